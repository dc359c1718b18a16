"""What tests, events and time in each state count for."""

from typing import Any, NamedTuple

import numpy as np

from msmcanprog.likelihood.grid import Floats
from msmcanprog.model.model import Model
from msmcanprog.model.roles import Roles
from msmcanprog.simulation.interventions import Economics
from msmcanprog.simulation.scenario import Scenario

VALUES = ("costs", "qalys", "discounted_years")


class Prices(NamedTuple):
    """Each has the quantities of `VALUES` along its first axis."""

    decay: Any
    """The continuous rate of discounting, in the model's unit of time."""
    of_time: Any
    """(state)"""
    of_move: Any
    """(from, to)"""
    of_detection: Any
    """(state)"""


def prices_of(model: Model, roles: Roles, scenario: Scenario) -> Prices:
    given, per_year = scenario.economics or Economics(), model.spec.columns.per_year

    def by_state(amounts: dict[str, float], default: float) -> Floats:
        return np.array([amounts.get(name, default) for name in model.space.recorded_as], float)

    entry, only_costs = by_state(given.entry_costs, 0), np.array([1.0, 0, 0])
    # Moving between the hidden phases of one state is no new entry into it.
    recorded = np.array(model.space.recorded_as)
    of_move = entry * (recorded[:, None] != recorded) + given.symptom_cost * np.outer(roles.undiagnosed, roles.clinical)
    on_detection = [entry[model.space.detected[s]] if s in model.space.detected else 0.0 for s in range(len(entry))]
    of_costs = given.discount if given.discount_costs is None else given.discount_costs
    yearly = np.array([by_state(given.yearly_costs, 0), by_state(given.utilities, 1), by_state({}, 1)])
    return Prices(
        np.log1p([of_costs, given.discount, given.discount]) / per_year,
        yearly * ~roles.dead / per_year,
        np.multiply.outer(only_costs, of_move),
        np.outer(only_costs, on_detection),
    )


def test_prices(scenario: Scenario, test: str | None) -> Floats:
    """(the test and its confirmation, quantity of `VALUES`)"""
    if test is None:
        given = scenario.economics or Economics()
        return np.array([[given.screen_cost, 0, 0], [given.biopsy_cost, 0, 0]])
    both = [scenario.tests.get(name or "") for name in (test, scenario.tests[test].confirm_with)]
    return np.array([[each.cost, -each.disutility, 0] if each else [0, 0, 0] for each in both], float)

"""What tests, events and time in each state count for."""

from typing import Any, NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.model.model import Model
from msmcanprog.model.roles import Roles
from msmcanprog.simulation.scenario.interventions import Economics
from msmcanprog.simulation.scenario.schema import Scenario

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


def _priced_as(model: Model, roles: Roles, amounts: dict[str, float]) -> list[str]:
    """By state: the written state whose amount it has.

    A hidden phase of a lead time has that of the state it copies, so that useless screening changes nothing by default.
    Where the screen-detected have an amount of their own, it holds up to and including the first diagnosed state.
    """
    space, names = model.space, list(model.states)
    up_to_diagnosis = roles.undiagnosed | roles.undiagnosed @ space.adjacent
    for name, phase in model.spec.phases.items():
        if phase.copy_of is None or (phase.detected in amounts and up_to_diagnosis[space.index[phase.copy_of]]):
            names[space.index[name]] = phase.detected
        else:
            names[space.index[name]] = phase.copy_of
    return names


def prices_of(model: Model, roles: Roles, scenario: Scenario) -> Prices:
    given, per_year, space = scenario.economics or Economics(), model.spec.columns.per_year, model.space

    def by_state(amounts: dict[str, float], default: float) -> Floats:
        return np.array([amounts.get(name, default) for name in _priced_as(model, roles, amounts)], float)

    # Moving between the hidden phases of one state is no new entry into it.
    priced, only_costs = np.array(_priced_as(model, roles, given.entry_costs)), np.array([1.0, 0, 0])
    of_move = by_state(given.entry_costs, 0) * (priced[:, None] != priced)
    of_move = of_move + given.symptom_cost * np.outer(roles.undiagnosed, roles.clinical)
    on_detection = np.zeros(space.size)
    for state, detected in space.detected.items():
        on_detection[state] = given.entry_costs.get(space.recorded_as[detected], 0.0)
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

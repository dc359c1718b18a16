"""What tests, events and time in each state add to costs, QALYs and discounted life years."""

from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.simulation.scenario.schema import Economics, Scenario
from msmcanprog.simulation.scenario.study import Study

VALUES = ("costs", "qalys", "discounted_years")


class Prices(NamedTuple):
    """Each field has the quantities of `VALUES` along its first axis."""

    decay: Floats
    """(quantity): the continuous rate of discounting, in the model's unit of time."""
    of_time: Floats
    """(quantity, state), for each unit of time spent there."""
    of_move: Floats
    """(quantity, from, to)"""
    of_detection: Floats
    """(quantity, state in which the cancer is found)"""


def _priced_as(study: Study, amounts: dict[str, float]) -> list[str]:
    """For each state, the state of the model file whose cost or utility it has.

    A hidden phase of a lead time has that of the state it copies, so that useless screening changes nothing by default.
    Where the screen-detected have an amount of their own, it holds up to and including the first diagnosed state.
    """
    space, roles, names = study.model.space, study.roles, list(study.model.states)
    up_to_diagnosis = roles.undiagnosed | roles.undiagnosed @ space.adjacent
    for name, phase in study.model.spec.phases.items():
        if phase.copy_of is None or (phase.detected in amounts and up_to_diagnosis[space.index[phase.copy_of]]):
            names[space.index[name]] = phase.detected
        else:
            names[space.index[name]] = phase.copy_of
    return names


def prices_of(study: Study) -> Prices | None:
    """None if the scenario puts a value on nothing."""
    if not study.scenario.is_valued:
        return None
    given, space, roles = study.scenario.economics or Economics(), study.model.space, study.roles

    def by_state(amounts: dict[str, float], default: float) -> Floats:
        return np.array([amounts.get(name, default) for name in _priced_as(study, amounts)], float)

    # Moving between the hidden phases of one state is no new entry into it.
    priced_as = np.array(_priced_as(study, given.entry_costs))
    of_move = by_state(given.entry_costs, 0) * (priced_as[:, None] != priced_as)
    of_move = of_move + given.symptom_cost * np.outer(roles.undiagnosed, roles.clinical)
    of_detection = np.zeros(space.size)
    for state, detected in space.detected.items():
        of_detection[state] = given.entry_costs.get(space.recorded_as[detected], 0.0)
    discount_costs = given.discount if given.discount_costs is None else given.discount_costs
    yearly = np.array([by_state(given.yearly_costs, 0), by_state(given.utilities, 1), by_state({}, 1)])
    only_costs = np.array([1.0, 0, 0])
    return Prices(
        decay=np.log1p([discount_costs, given.discount, given.discount]) / study.per_year,
        of_time=yearly * ~roles.dead / study.per_year,
        of_move=np.multiply.outer(only_costs, of_move),
        of_detection=np.outer(only_costs, of_detection),
    )


def prices_of_test(scenario: Scenario, test: str | None) -> Floats:
    """(the test and then its confirmation, quantity of `VALUES`). The model's own test has no name."""
    if test is None:
        given = scenario.economics or Economics()
        return np.array([[given.screen_cost, 0, 0], [given.biopsy_cost, 0, 0]])
    both = [scenario.tests[name] if name else None for name in (test, scenario.confirmation_of(test))]
    return np.array([[each.cost, -each.disutility, 0] if each else [0, 0, 0] for each in both], float)

"""The sums of one birth cohort in each triangle of the Lexis diagram, from the forward equations or by simulation.

A cohort's first group is the time before the census. Each calendar year then has two, parted by the birthday, and the
last group is the time after the projection ends.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, in_numpy
from msmcanprog.base.errors import InputError
from msmcanprog.optimize.compiling import quick_jit
from msmcanprog.simulation.exact.equations import Profiles, Structure, Timeline
from msmcanprog.simulation.exact.limits import refuse_what_needs_simulation
from msmcanprog.simulation.exact.outcomes import structure_of
from msmcanprog.simulation.exact.tally import stacked_sums
from msmcanprog.simulation.exact.timelines import CELLS, MOST_WORK, base_times, cells_needed, profiles_of, timelines_of
from msmcanprog.simulation.micro.batches import CalendarGroups
from msmcanprog.simulation.micro.cohort import blocks_of, draw_block, lives_of
from msmcanprog.simulation.micro.tally import Tally
from msmcanprog.simulation.projection.plan import Plan
from msmcanprog.simulation.scenario.interventions import Schedule, Strategy
from msmcanprog.simulation.scenario.invitations import invitations
from msmcanprog.simulation.scenario.schema import Outputs
from msmcanprog.simulation.scenario.study import Study

CohortSums: TypeAlias = dict[str, Floats]
"""Each is (strategy, batch, triangle), with no screening first. The `people` of each batch have a single group."""

_MOST_STRETCHES = 12
_FEWEST_PEOPLE = 64
_UNUSED = ("_ages", "_since", "_gained", "sojourns", "lead_times", "caught", "discounted_years", "at_horizon")
"""How the names of the sums end that no outcome by calendar year needs."""


def _is_used(name: str) -> bool:
    return "." in name or not (name == "years" or name.endswith(_UNUSED))


def _used_sums(
    structure: Structure, theta: Array, profiles: Profiles, timelines: Timeline, weights: Floats
) -> dict[str, Array]:
    """Leaving the other sums out here spares compiling them."""
    sums = stacked_sums(structure, theta, profiles, timelines, weights)
    return {name: value for name, value in sums.items() if _is_used(name)}


_compiled_sums = quick_jit(_used_sums)


def _turning_birthdays(plan: Plan, schedule: Schedule) -> Floats:
    """The times since the last birthday, at the census, at which an invitation crosses into another year or period."""
    year, horizon = plan.per_year, plan.study.cohort.horizon
    undated = schedule.model_copy(update={"rounds": None, "catch_up": None})
    ages = np.array([float(age) for age in invitations(undated, 0.0, None, horizon)])
    if schedule.catch_up and len(ages):
        ages = np.add.outer(ages, schedule.catch_up * np.arange(_MOST_STRETCHES + 1))
    opens, closes = schedule.years or (0, -1)
    dates = [0, opens, closes + 1, *(since for since, _ in schedule.uptake_by_year or ())]
    return np.subtract.outer(np.append(ages, schedule.stop or 0), dates).ravel() / year % 1


def _birthdays(plan: Plan, strategies: Mapping[str, Strategy]) -> tuple[Floats, Floats]:
    """Gauss nodes and weights for the share of a year since the last birthday, on stretches where sums are smooth."""
    turning = [_turning_birthdays(plan, each) for own in strategies.values() for each in own.schedules if each.screens]
    cuts = np.unique(np.round(np.concatenate([[0.0, 1.0], *turning]), 2))
    cuts = cuts if len(cuts) <= _MOST_STRETCHES + 1 else np.linspace(0, 1, _MOST_STRETCHES + 1)
    points, weights = np.polynomial.legendre.leggauss(2)
    nodes = [low + (high - low) * (points + 1) / 2 for low, high in pairwise(cuts)]
    return np.concatenate(nodes), np.outer(np.diff(cuts), weights / 2).ravel()


class ExactCohorts:
    """The cohorts as arrays for the forward equations. Each wave of a phased programme is solved as a strategy."""

    def __init__(self, plan: Plan, study: Study, extremes: Sequence[Mapping[str, float]] = ()) -> None:
        self._study = study
        named = {name: plan.programme(own) for name, own in study.scenario.strategies.items()}
        waves = [(name, *wave) for name, own in named.items() if own.screens_anyone for wave in own.waves]
        strategies = {str(place): wave for place, (*_, wave) in enumerate(waves)}
        shares = [
            [(owner == name) * (highest - lowest) for owner, lowest, highest, _ in waves] for name in [None, *named]
        ]
        self._mixture = np.array([[1 - sum(own), *own] for own in shares])
        """(strategy, wave): the share of the people in each. No screening comes first on both axes."""
        entry, year = study.cohort.age[0], plan.per_year

        def born(group: int, age: float, strategies: Mapping[str, Strategy]) -> Study:
            """The study of people who are exactly this old at the census."""
            edges = np.add.outer(np.arange(plan.n_years + 1), [age, np.floor(age) + 1]).ravel()[:-1] * year
            outputs = Outputs.model_construct(age_groups=tuple(edges.tolist()), follow_up=(study.cohort.horizon,))
            dates = {"year": (plan.first - age) * year + entry, "birth_years": None}
            return plan.study_of(study, group, dates, strategies=strategies, outputs=outputs)

        refuse_what_needs_simulation(born(0, 0.5, {name: own.waves[0][2] for name, own in named.items()}))
        birthdays, self._weights = _birthdays(plan, strategies)
        self._structure = structure_of(born(0, 0.5, strategies), for_targets=True)._replace(for_calendar=True)
        grids = {}
        for group in plan.groups.index:
            own = born(group, 0.5, strategies)
            covariates, profiles = profiles_of(own, most=MOST_WORK // (len(plan.followed) * CELLS))
            grids[group] = covariates, profiles, base_times(own, profiles, extremes)
        studies = {(g, age): [born(g, age + part, strategies) for part in birthdays] for g, age in plan.followed}
        cells = max(
            (cells_needed(each, grids[g][2], entry) for (g, _), own in studies.items() for each in own), default=0
        )
        self._arrays = {}
        for (group, age), of_birthdays in studies.items():
            covariates, profiles, base = grids[group]
            timelines = [timelines_of(each, covariates, base, np.array([entry]), cells) for each in of_birthdays]
            self._arrays[group, age] = profiles, jax.tree.map(lambda *arrays: np.concatenate(arrays), *timelines)

    def sums(self, values: Mapping[str, float] | None, cohort: tuple[int, int]) -> CohortSums:
        """For the cohort of this group and age, as one batch of one person."""
        theta = np.array(self._study.theta(values))
        sums = in_numpy(_compiled_sums, self._structure, theta, *self._arrays[cohort], self._weights)
        if not all(np.isfinite(value).all() for value in sums.values()):
            raise InputError("A hazard overflows. Check the parameters.")
        return {name: (self._mixture @ value)[:, None] for name, value in sums.items()}


class SimulatedCohorts:
    """The cohorts as `size` simulated people in all, with as many in each. Their sums are kept in so many `batches`."""

    def __init__(self, plan: Plan, study: Study, size: int, stream: tuple[int, ...], batches: int) -> None:
        self._plan, self._study, self._stream, self._batches = plan, study, stream, batches
        self._each = max(_FEWEST_PEOPLE, size // max(len(plan.followed), 1))
        self._strategies = [Strategy(), *map(plan.programme, study.scenario.strategies.values())]

    def sums(self, values: Mapping[str, float] | None, cohort: tuple[int, int]) -> CohortSums:
        """For the cohort of this group and age. Every strategy is laid over the same people."""
        (group, age), plan, year = cohort, self._plan, self._plan.per_year
        born = plan.first - age - 1
        study = plan.study_of(self._study, group, {"birth_years": (born * year, (born + 1) * year - 1)})
        lives, totals = lives_of(study, values), CohortSums()
        for span in blocks_of(self._each):
            block = draw_block(study, lives, (*self._stream, group, abs(born), born < 0), *span)
            tally = Tally(block, "age", CalendarGroups(block, plan.first * year, age * year, plan.n_years))
            sums = [tally.sums_under(strategy) for strategy in self._strategies]
            for name in filter(_is_used, sums[0]):
                folded = [own[name].reshape(-1, self._batches, own[name].shape[1]).sum(axis=0) for own in sums]
                # A sum that nothing was added to still has a single group.
                totals[name] = totals.get(name, 0.0) + np.stack(np.broadcast_arrays(*folded))
        return totals | {"alive_exits": totals["cancer_deaths"] + totals["other_deaths"]}

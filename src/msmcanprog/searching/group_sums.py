"""The sums of several strategies with each risk group apart: from the forward equations, or from simulated people."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats, Integers, in_numpy
from msmcanprog.base.errors import InputError, listing
from msmcanprog.optimize.compiling import quick_jit
from msmcanprog.searching.offers import Keys
from msmcanprog.searching.question import Question
from msmcanprog.simulation.exact.equations import Timeline
from msmcanprog.simulation.exact.limits import refuse_what_needs_simulation
from msmcanprog.simulation.exact.outcomes import structure_of
from msmcanprog.simulation.exact.tally import stacked_sums
from msmcanprog.simulation.exact.timelines import CELLS, MOST_WORK, base_times, entry_ages, profiles_of, timelines_of
from msmcanprog.simulation.measures import with_study_sums
from msmcanprog.simulation.micro.batches import BATCHES
from msmcanprog.simulation.micro.cohort import blocks_of, draw_block, lives_of
from msmcanprog.simulation.micro.tally import Tally
from msmcanprog.simulation.scenario.economics import prices_of
from msmcanprog.simulation.scenario.study import Study, schedule_of

AT_ONCE = 15
"""How many strategies are computed together. The forward equations always get this many, and so are compiled once."""
SPARE_CELLS = 80
"""Cells are added for the screens so many at a time, for the same reason."""

GroupSums: TypeAlias = dict[str, Floats]
"""Each is (strategy, risk group, batch, age group), per person of the whole cohort. Exact ones have a single batch."""

_stacked_sums = quick_jit(stacked_sums)


class Setting(NamedTuple):
    """One draw, or else the central values."""

    parameters: Mapping[str, float] | None
    inputs: Mapping[str, float]
    """The values of the scenario's own distributions."""
    stream: tuple[int, ...]
    """What fixes the simulated people."""


def _with_strategies(study: Study, strategies: Sequence[Keys], inputs: Mapping[str, float]) -> Study:
    """The study with only these strategies, and with no breakdown by age or follow-up, which would only cost time."""
    other, youngest, horizon = copy.copy(study), study.cohort.age[0], study.cohort.horizon
    other.content = {key: value for key, value in study.content.items() if key != "trial"}
    other.content["strategies"] = {str(number): strategy for number, strategy in enumerate(strategies)}
    other.content["outputs"] = {"age_groups": [youngest, horizon], "follow_up": [horizon - youngest]}
    return other.with_inputs(inputs)


def _group_of(question: Question, people: pd.DataFrame) -> Integers:
    """Each person's risk group."""
    if not question.keys.groups:
        return np.zeros(len(people), np.intp)
    group = schedule_of(question.example, people)
    if (left_out := group == len(question.groups)).any():
        name = next(name for name, given in question.keys.groups.items() if not _covers(given, people[name]))
        missing = set(people[name][left_out].astype(str)) - set(question.keys.groups[name])
        raise InputError(f"search.groups.{name}: people with {listing(sorted(missing))} are in no group. Add that.")
    return group


def _covers(given: tuple[float, ...] | tuple[str, ...], column: pd.Series) -> bool:
    return not isinstance(given[0], str) or set(column.astype(str)) <= set(given)


class ExactSums:
    """Raises `NeedsSimulationError` where the forward equations do not apply."""

    def __init__(self, question: Question, extremes: Sequence[Mapping[str, float]] = ()) -> None:
        self.study = study = question.study
        refuse_what_needs_simulation(study)
        self._structure = structure_of(_with_strategies(study, [{}], {}))
        self._ages, self._weights = entry_ages(study)
        self._covariates, profiles = profiles_of(study, most=MOST_WORK // (len(self._ages) * 4 * CELLS), rough=True)
        members = _group_of(question, self._covariates) == np.arange(len(question.groups))[:, None]
        self._profiles = profiles._replace(members=members.astype(float))
        # The screens add cells of their own, and the winners are checked on the usual grid.
        self._base = base_times(study, profiles, extremes, CELLS // 2)
        self._cells = 16 * math.ceil((len(self._base) + SPARE_CELLS) / 16)
        cells = self._timelines(study).start.shape[1]
        self.work = len(self._ages) * len(self._covariates) * cells * (cells / 8 if study.design.layout.clocked else 1)
        """Roughly in proportion to the time that one strategy takes."""

    def _timelines(self, study: Study) -> Timeline:
        timelines = timelines_of(study, self._covariates, self._base, self._ages, self._cells)
        if more := -(timelines.start.shape[1] - self._cells) % SPARE_CELLS:
            return timelines_of(study, self._covariates, self._base, self._ages, timelines.start.shape[1] + more)
        return timelines

    def __call__(self, strategies: Sequence[Keys], settings: Sequence[Setting]) -> list[GroupSums]:
        """For each setting. There are `AT_ONCE` strategies at most."""
        padded = [*strategies, *[{}] * (AT_ONCE - len(strategies))]
        found: list[GroupSums] = []
        for setting in settings:
            if not found or setting.inputs:
                study = _with_strategies(self.study, padded, setting.inputs)
                arrays = self._profiles._replace(prices=prices_of(study)), self._timelines(study), self._weights
            sums = in_numpy(_stacked_sums, self._structure, np.array(study.theta(setting.parameters)), *arrays)
            # The first strategy is no screening, which the equations add by themselves.
            own = {name: each.swapaxes(0, 1)[1 : len(strategies) + 1, :, None] for name, each in sums.items()}
            found.append(with_study_sums(study, own))
        return found


class SimulatedSums:
    """Every strategy is laid over the same `size` people, who depend on the setting alone."""

    def __init__(self, question: Question, size: int) -> None:
        self.question, self.size = question, size

    def __call__(self, strategies: Sequence[Keys], settings: Sequence[Setting]) -> list[GroupSums]:
        return [self._at(strategies, setting) for setting in settings]

    def _at(self, strategies: Sequence[Keys], setting: Setting) -> GroupSums:
        study, n_groups = _with_strategies(self.question.study, strategies, setting.inputs), len(self.question.groups)
        lives, batches = lives_of(study, setting.parameters), BATCHES // n_groups
        totals: GroupSums = {}
        for first, count in blocks_of(self.size):
            block = draw_block(study, lives, setting.stream, first, count)
            # Each risk group gets a run of batches to itself.
            batch = _group_of(self.question, block.covariates) * batches + (first + np.arange(count)) % batches
            tally = Tally(replace(block, batch=batch))
            each = [tally.sums_under(strategy) for strategy in study.scenario.strategies.values()]
            for name in each[0]:
                sums = np.stack([own[name][: n_groups * batches] for own in each]) / self.size
                totals[name] = totals.get(name, 0.0) + sums.reshape(len(each), n_groups, batches, -1)
        return with_study_sums(study, totals)

"""The candidates that have been evaluated so far, with their outcomes in each risk group."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.executor import Executor
from msmcanprog.searching.goal import parts_of, ratio
from msmcanprog.searching.group_sums import AT_ONCE, ExactSums, Setting, SimulatedSums
from msmcanprog.searching.offers import Keys
from msmcanprog.searching.question import Question
from msmcanprog.searching.schedules import NO_SCREENING, Candidate

Choice: TypeAlias = tuple[Candidate, ...]
"""A candidate for each risk group."""


@dataclass(frozen=True)
class Evaluation:
    """The job that gives (strategy, setting, risk group, outcome, 2): the numerators and denominators of `outcomes`."""

    sums: ExactSums | SimulatedSums
    settings: Sequence[Setting]
    outcomes: Sequence[str]

    def __call__(self, strategies: Sequence[Keys]) -> Floats:
        found = [parts_of(sums, self.outcomes).sum(axis=2) for sums in self.sums(strategies, self.settings)]
        # An executor wants arrays of one shape.
        return np.pad(np.stack(found, axis=1), [(0, AT_ONCE - len(strategies)), *[(0, 0)] * 4])


class Pool:
    """Each candidate is evaluated in every risk group, so any choice of one for each group is known by adding up."""

    def __init__(self, question: Question, evaluation: Evaluation, executor: Executor) -> None:
        self.question, self.evaluation, self.executor = question, evaluation, executor
        self.outcomes = list(evaluation.outcomes)
        self.candidates = [NO_SCREENING]
        self._position = {NO_SCREENING: 0}
        self.by_setting = self.evaluate([{}])
        """(candidate, setting, risk group, outcome, 2)"""
        self.usable = np.isfinite(self.by_setting).all(axis=(0, 2, 3, 4))
        """False for a draw at which a hazard overflows."""
        if not self.usable.any():
            raise InputError(
                "Nobody reaches cohort.age alive and undiagnosed, or a hazard overflows. Check the parameters."
            )
        self.parts = self.mean(self.by_setting)
        """(candidate, risk group, outcome, 2)"""

    def mean(self, by_setting: Floats) -> Floats:
        return by_setting[:, self.usable].mean(axis=1)

    def evaluate(self, strategies: Sequence[Keys]) -> Floats:
        """(strategy, setting, risk group, outcome, 2), for any strategies. They do not join the pool."""
        together = [strategies[first : first + AT_ONCE] for first in range(0, len(strategies), AT_ONCE)]
        found = self.executor.run(self.evaluation, together, "candidates", keep=False)
        return np.concatenate(list(found))[: len(strategies)]

    def add(self, candidates: Iterable[Candidate]) -> bool:
        """Evaluate those that are new, and say whether there were any."""
        new = [each for each in dict.fromkeys(candidates) if each not in self._position]
        n_groups, step = len(self.question.groups), 20 * AT_ONCE
        for first in range(0, len(new), step):
            some = new[first : first + step]
            found = self.evaluate([self.question.strategy([each] * n_groups) for each in some])
            self._position |= {each: len(self.candidates) + index for index, each in enumerate(some)}
            self.candidates += some
            self.by_setting = np.concatenate([self.by_setting, found])
            self.parts = np.concatenate([self.parts, self.mean(found)])
            self.executor.report(f"{len(self.candidates):,} schedules tried")
        return bool(new)

    def of(self, outcome: str) -> Floats:
        """(candidate, risk group, 2)"""
        return self.parts[:, :, self.outcomes.index(outcome)]

    def positions(self, choice: Choice) -> list[int]:
        return [self._position[candidate] for candidate in choice]

    def total(self, choice: Choice, outcome: str) -> Floats:
        """The outcome's numerator and denominator over the whole cohort."""
        return self.of(outcome)[self.positions(choice), range(len(choice))].sum(axis=0)

    def value(self, choice: Choice, outcome: str) -> float:
        return float(ratio(self.total(choice, outcome)))

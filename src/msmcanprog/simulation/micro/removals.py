"""The removal of lesions, which puts off or prevents the cancers that they would have become."""

from dataclasses import replace

import numpy as np

from msmcanprog.base.arrays import Floats, Integers, expand
from msmcanprog.simulation.micro.cohort import CohortBlock


class Removals:
    """The lesions of the people in the stay before any cancer, as a strategy leaves them. Rows are that stay's."""

    def __init__(self, block: CohortBlock) -> None:
        self.stay, self.otherwise, self.lesions, self.counts = block.precursors
        self.firsts = np.cumsum(self.counts) - self.counts
        self.earliest = np.where(self.counts > 0, np.append(self.lesions.onset, np.inf)[self.firsts], np.inf)
        self.removal = np.full(len(self.lesions.owner), np.inf)
        self.hazard, self.horizon = block.study.lesion_hazard or 0, block.study.cohort.horizon
        self.onset = self.stay.due[self.hazard].copy()
        self.end = np.minimum(self.onset, self.otherwise)

    def _of(self, rows: Integers) -> tuple[Integers, Integers]:
        which, rank = expand(self.counts[rows])
        return which, self.firsts[rows][which] + rank

    def present(self, rows: Integers, age: Floats) -> tuple[Integers, Integers]:
        """Each lesion's position among `rows`, and its index."""
        some = np.flatnonzero(self.earliest[rows] <= age)
        which, lesion = self._of(rows[some])
        there = (self.lesions.onset[lesion] <= age[some][which]) & np.isinf(self.removal[lesion])
        return some[which[there]], lesion[there]

    def remove(self, lesion: Integers, age: Floats, rows: Integers) -> None:
        self.removal[lesion] = age
        if len(rows):
            left, counts = self._of(rows)[1], self.counts[rows]
            conversions = np.where(np.isinf(self.removal[left]), self.lesions.conversion[left], np.inf)
            first = np.minimum.reduceat(conversions, np.cumsum(counts) - counts)
            self.onset[rows] = np.where(first < self.horizon, first, np.inf)
            self.end[rows] = np.minimum(self.onset[rows], self.otherwise[rows])

    def lived_again(self, block: CohortBlock) -> CohortBlock:
        before = self.stay.due[self.hazard]
        rows = np.flatnonzero((self.onset != before) & (before < self.otherwise))
        if not len(rows):
            return block
        changed = np.zeros(len(block), bool)
        changed[self.stay.person[rows]] = True
        again = replace(self.stay, due=self.stay.due | {self.hazard: self.onset}).take(rows)
        course = block.lives.run(block.crowd, [again], self.horizon, "natural")
        return replace(block, natural=block.natural.without(changed) + course, relived=(changed, course))

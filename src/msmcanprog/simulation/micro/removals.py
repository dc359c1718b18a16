"""The removal of lesions, which puts off or prevents the cancers that they would have become."""

from dataclasses import replace

import numpy as np

from msmcanprog.base.arrays import Floats, Integers, expand
from msmcanprog.simulation.micro.cohort import CohortBlock


class Removals:
    """The lesions of the people in the stay before any cancer, as a strategy leaves them.

    A `row` is a person's position in that stay, and a `lesion` is a position in `lesions`.
    """

    def __init__(self, block: CohortBlock) -> None:
        self.stay, self._end_without_cancer, self.lesions, self._counts = block.precursors
        self._hazard, self._horizon = block.study.lesion_hazard or 0, block.study.cohort.horizon
        self._firsts = np.cumsum(self._counts) - self._counts
        self._first_onset = np.where(self._counts > 0, np.append(self.lesions.onset, np.inf)[self._firsts], np.inf)
        self._cancer_onset = self.stay.due[self._hazard].copy()
        self.removal = np.full(len(self.lesions.owner), np.inf)
        """The age at which each lesion was removed, or infinity."""
        self.end = np.minimum(self._cancer_onset, self._end_without_cancer)
        """When each row's stay ends, given the removals so far."""

    def _lesions_of(self, rows: Integers) -> tuple[Integers, Integers]:
        """All that these people ever have: each one's owner, as a position in `rows`, and the lesion."""
        owner, number = expand(self._counts[rows])
        return owner, self._firsts[rows][owner] + number

    def present(self, rows: Integers, age: Floats) -> tuple[Integers, Integers]:
        """The lesions that these people have at this age: each one's owner, as a position in `rows`, and the lesion."""
        some = np.flatnonzero(self._first_onset[rows] <= age)
        owner, lesion = self._lesions_of(rows[some])
        there = (self.lesions.onset[lesion] <= age[some][owner]) & np.isinf(self.removal[lesion])
        return some[owner[there]], lesion[there]

    def remove(self, lesion: Integers, age: Floats, rows: Integers) -> None:
        """Remove lesions, and work out again when cancer begins in the `rows` that had them."""
        self.removal[lesion] = age
        if len(rows):
            own, counts = self._lesions_of(rows)[1], self._counts[rows]
            conversions = np.where(np.isinf(self.removal[own]), self.lesions.conversion[own], np.inf)
            first = np.minimum.reduceat(conversions, np.cumsum(counts) - counts)
            self._cancer_onset[rows] = np.where(first < self._horizon, first, np.inf)
            self.end[rows] = np.minimum(self._cancer_onset[rows], self._end_without_cancer[rows])

    def lived_again(self, block: CohortBlock) -> CohortBlock:
        """The block with new lives for those whose cancer was put off or prevented."""
        before = self.stay.due[self._hazard]
        rows = np.flatnonzero((self._cancer_onset != before) & (before < self._end_without_cancer))
        if not len(rows):
            return block
        changed = np.zeros(len(block), bool)
        changed[self.stay.person[rows]] = True
        stay = replace(self.stay, due=self.stay.due | {self._hazard: self._cancer_onset}).take(rows)
        again = block.lives.run(block.people, [stay], self._horizon, "natural")
        return replace(block, natural=block.natural.without(changed) + again, relived=(changed, again))

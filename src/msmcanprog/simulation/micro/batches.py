"""Sums kept apart for a fixed number of batches of people.

The spread between batches gives every outcome, and every difference between strategies, its Monte Carlo error, in
memory that does not grow.
"""

from collections.abc import Sequence

import numpy as np

from msmcanprog.base.arrays import Floats, Integers
from msmcanprog.simulation.micro.cohort import CohortBlock
from msmcanprog.simulation.scenario.invitations import ROUNDING

BATCHES = 512
"""It is a power of two, so that a person's batch is found by a mask and not by a slower division."""

Sums = dict[str, Floats]
"""Each is (batch, group). `TimeGroups` changes arrays in place, so sums still being added to share none."""


class TimeGroups:
    """Groups of age or of time since entry, with one more before the first edge and one after the last.

    A cell is one group in one batch, as a position in the flattened (group, batch) array.
    """

    def __init__(self, block: CohortBlock, edges: Sequence[float], origin: Floats | None = None) -> None:
        """With an `origin` for each person, the edges count from that, while events are still given by their ages."""
        self._origin = origin
        self.edges, self.size, self._block = np.array(edges), len(edges) + 1, block
        widths = np.diff(self.edges)
        self._width = widths[0] if len(widths) and (widths == widths[0]).all() and widths[0] % 1 == 0 else None

    def zeros(self) -> Floats:
        """(batch, group): a sum that nothing has been added to."""
        return np.zeros((BATCHES, self.size), order="F")

    def cells(self, person: Integers, time: Floats) -> Integers:
        """The cell of each event."""
        if self._origin is not None:
            time = time - self._origin[person]
        # A screen that is meant to fall on an edge must not be rounded to just below it.
        edges = self.edges - ROUNDING
        if self._width is None:
            group = np.searchsorted(edges, time, side="right")
        else:
            # For groups of equal width, this is several times faster than a search.
            scaled = time - (edges[0] - self._width)
            scaled *= 1 / self._width
            group = scaled.clip(0.0, self.size - 1.0, out=scaled).astype(np.intp)
        group *= BATCHES
        group += _batches(self._block, person)
        return group

    def add(self, sums: Sums, name: str, cells: Integers, values: Floats | None = None, sign: int = 1) -> None:
        """Add the events' values, or else their number, to a sum. A `sign` of -1 takes them away."""
        if len(cells):
            total = sums[name] = np.asfortranarray(sums[name])
            amounts = 1.0 if values is None else values
            np.add.at(total.ravel("F"), cells, amounts if sign > 0 else -amounts)

    def counts(self, cells: Integers) -> Floats:
        """(batch, group): the number of events."""
        return np.bincount(cells, minlength=BATCHES * self.size).reshape(self.size, BATCHES).T.astype(float)

    def add_time(self, sums: Sums, name: str, person: Integers, start: Floats, end: Floats, rate: float = 1.0) -> None:
        """Add the time from each person's `start` to their `end`, times a `rate`, in the groups where it is spent.

        That is the time from the first edge to `end`, less that to `start`.
        """
        origin = 0.0 if self._origin is None else self._origin[person]
        begins, parts = np.append(self.edges[0], self.edges), {"people": self.zeros(), "within": self.zeros()}
        for time, sign in ((end, 1), (start, -1)):
            cells = self.cells(person, time)
            self.add(parts, "people", cells, sign=sign)
            self.add(parts, "within", cells, time - origin - begins[cells // BATCHES], sign)
        # Someone lives the whole of each group that comes before their own.
        whole = -parts["people"].cumsum(axis=1) * np.diff(begins, append=begins[-1])
        sums[name] = sums[name] + rate * (parts["within"] + whole)


class CalendarGroups(TimeGroups):
    """For people born in one year: each calendar year up to their birthday, and then the rest of it.

    These are the triangles of a Lexis diagram. Each lies within one calendar year and one year of age.
    """

    def __init__(self, block: CohortBlock, start: float, age: float, n_years: int) -> None:
        """The first year begins at the calendar time `start`, when everyone's last birthday was at this `age`."""
        assert block.birth is not None
        self._block, self.size, self._year = block, 2 * n_years + 2, block.study.per_year
        self._age_at_start = np.broadcast_to(start - block.birth, len(block))
        self._to_birthday = age + self._year - self._age_at_start

    def _place(self, person: Integers, time: Floats) -> tuple[Integers, Floats]:
        """The group of each event, and the time since that group began. The first group counts back from its end."""
        since, to_birthday = time - self._age_at_start[person], self._to_birthday[person]
        year = np.floor((since + ROUNDING) / self._year).clip(-1, self.size // 2 - 1)
        since -= year.clip(0) * self._year
        is_past = (since + ROUNDING >= to_birthday) & (year >= 0) & (year < self.size // 2 - 1)
        return (2 * year + 1 + is_past).clip(0).astype(np.intp), since - is_past * to_birthday

    def cells(self, person: Integers, time: Floats) -> Integers:
        return self._place(person, time)[0] * BATCHES + _batches(self._block, person)

    def add_time(self, sums: Sums, name: str, person: Integers, start: Floats, end: Floats, rate: float = 1.0) -> None:
        """The time lived up to `end`, less that up to `start`. It needs no array of every person in every group."""
        batches, before = _batches(self._block, person), self._to_birthday[person]
        is_before = (np.arange(self.size) % 2 == 1)[:, None]
        for time, sign in ((end, rate), (start, -rate)):
            group, within = self._place(person, time)
            part, first, second = (
                np.bincount(group * BATCHES + batches, each, BATCHES * self.size).reshape(self.size, BATCHES)
                for each in (within, before, self._year - before)
            )
            # Someone lives the whole of each group that comes before their own.
            first, second = (each.sum(axis=0) - each.cumsum(axis=0) for each in (first, second))
            whole = np.where(is_before, first, second)
            whole[0] = 0
            sums[name] = sums[name] + sign * (part + whole).T


def _batches(block: CohortBlock, person: Integers) -> Integers:
    if block.batch is not None:
        return block.batch[person]
    return (person + block.first if block.first % BATCHES else person) & (BATCHES - 1)


def by_batch(block: CohortBlock, person: Integers, values: Floats | None = None) -> Floats:
    """(batch, 1): the sum of these people's values, or else their number."""
    return np.bincount(_batches(block, person), values, BATCHES).astype(float)[:, None]


def everyone_by_batch(block: CohortBlock, values: Floats) -> Floats:
    """The same for one value of each person's. People take turns, so whole turns are added up without a search."""
    turns = 0 if block.batch is not None else len(block) // BATCHES
    whole = np.roll(values[: turns * BATCHES].reshape(turns, BATCHES).sum(axis=0), block.first)
    return whole[:, None] + by_batch(block, np.arange(turns * BATCHES, len(block)), values[turns * BATCHES :])


def with_each_left_out(batches: Floats) -> Floats:
    """The total, and then the total without each batch."""
    total = batches.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - batches]) if len(batches) > 1 else total


def jackknife(values: Floats) -> Floats:
    """The standard error of a function of `with_each_left_out`, along the first axis."""
    return np.sqrt((len(values) - 2) * values[1:].var(axis=0)) if len(values) > 1 else np.full(values.shape[1:], np.nan)

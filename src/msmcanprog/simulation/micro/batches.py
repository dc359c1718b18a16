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
"""Each is (batch, group). No array is ever changed in place, so several sums and strategies can share one."""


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
            group = scaled.clip(0, self.size - 1, out=scaled).astype(np.intp)
        group *= BATCHES
        group += _batches(self._block, person)
        return group

    def add(
        self, sums: Sums, name: str | list[str], cells: Integers, values: Floats | Integers | None = None, sign: int = 1
    ) -> None:
        """Add the events' values, or else their number, to one sum or to several. A `sign` of -1 takes them away."""
        if len(cells):
            total = np.bincount(cells, values, BATCHES * self.size).reshape(self.size, BATCHES).T
            for each in [name] if isinstance(name, str) else name:
                sums[each] = sums[each] + total if sign > 0 else sums[each] - total

    def add_time(self, sums: Sums, name: str, person: Integers, start: Floats, end: Floats) -> None:
        """Add the time from each person's `start` to their `end`, in the groups in which it is spent."""
        edges, origin = np.array([-np.inf, *self.edges, np.inf]), 0.0 if self._origin is None else self._origin[person]
        since, until = (np.clip((each - origin)[:, None], edges[:-1], edges[1:]) for each in (start, end))
        cells = _batches(self._block, person)[:, None] + BATCHES * np.arange(self.size)
        self.add(sums, name, cells.ravel(), (until - since).ravel())


def _batches(block: CohortBlock, person: Integers) -> Integers:
    if block.batch is not None:
        return block.batch[person]
    return (person + block.first if block.first % BATCHES else person) & (BATCHES - 1)


def by_batch(block: CohortBlock, person: Integers, values: Floats | None = None) -> Floats:
    """(batch, 1): the sum of these people's values, or else their number."""
    return np.bincount(_batches(block, person), values, BATCHES).astype(float)[:, None]


def with_each_left_out(batches: Floats) -> Floats:
    """The total, and then the total without each batch."""
    total = batches.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - batches]) if len(batches) > 1 else total


def jackknife(values: Floats) -> Floats:
    """The standard error of a function of `with_each_left_out`, along the first axis."""
    return np.sqrt((len(values) - 2) * values[1:].var(axis=0)) if len(values) > 1 else np.full(values.shape[1:], np.nan)

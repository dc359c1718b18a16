"""Stretches of time cut into steps, with the matrices that carry people through each. NumPy in and out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jax import Array

from msmcanprog.base.arrays import Flags, Floats, Integers, by_rank, in_numpy
from msmcanprog.base.graph import adjacency
from msmcanprog.dynamics.grid import cut_again, cut_at, cuts_since_entry, event_times, time_grid
from msmcanprog.dynamics.rates import rates_at
from msmcanprog.dynamics.step import Step, dense
from msmcanprog.model.layout import Layout
from msmcanprog.optimize.compiling import quick_jit

_BATCH = 1024
_COARSE_CELLS = 24


@quick_jit
def _matrices(
    layout: Layout,
    theta: Array,
    kept: Array,
    covariates: Array,
    start: Array,
    length: Array,
    end: Array,
    arrives: Array,
) -> tuple[Array, Array, Array]:
    """Each is (from, to, step): the chances, the entries, and the rates at the step's end."""
    step = Step(layout, list(theta), covariates, start, length, kept=kept, arrives=dict(enumerate(arrives)))
    chances, _, entries = step.occupancy()
    return chances, entries, dense(rates_at(layout, list(theta), covariates, end), range(layout.n_states), end)


class GapSteps:
    """Some stretches of time, cut into steps at the times of a grid, with the matrices of each step.

    `stretch`, `start`, `length` and `kind` are by step. `counts` and `last` give each stretch's number of steps, and
    its last one. Steps that are alike share a `kind`, which indexes `chances`, `entries` and `rates_at_end`. Each of
    those is (kind, from, to).
    """

    def __init__(
        self,
        layout: Layout,
        theta: Floats,
        stretches: tuple[Floats, Floats],
        grid: Floats,
        covariates: Floats,
        arrives: Flags,
        kept: Flags | None = None,
        unobserved: Flags | None = None,
    ) -> None:
        """`stretches` are the starts and the ends, and `covariates` are (column, stretch).

        Those who enter a state that is not in `arrives` (state, stretch) vanish, and only the `kept` (from, to) moves
        happen. Nothing is counted during the `unobserved` stretches, so they take a coarser grid.
        """
        self.stretch, self.start, self.length = cut_at(*stretches, grid)
        if unobserved is not None and unobserved.any():
            stretch, start, length = cut_at(*stretches, time_grid(layout, grid[0], grid[-1], _COARSE_CELLS))
            order = np.flatnonzero(np.append(~unobserved[self.stretch], unobserved[stretch]))
            stretch = np.append(self.stretch, stretch)
            order = order[np.argsort(stretch[order], kind="stable")]
            self.start, self.length = np.append(self.start, start)[order], np.append(self.length, length)[order]
            self.stretch = stretch[order]
        since_entry = cuts_since_entry(layout, float(np.diff(grid).max(initial=0)), covariates)
        self.stretch, self.start, self.length = cut_again(self.stretch, self.start, self.length, since_entry)
        self.counts = np.bincount(self.stretch)
        self.last = np.cumsum(self.counts) - 1
        end = self.start + self.length
        end[self.last] = stretches[1]
        end = event_times(layout, end)

        used = sorted(set().union(*(hazard.columns for hazard in layout.hazards)))
        profile = _distinct([*covariates[used], *arrives])[0][self.stretch]
        self.kind, first = _distinct([profile, self.start, self.length])
        kept = adjacency(layout.n_states, layout.moves) if kept is None else kept
        results = []
        for begin in range(0, len(first), _BATCH):
            these = first[np.minimum(begin + np.arange(_BATCH), len(first) - 1)]
            stretch = self.stretch[these]
            inputs = covariates[:, stretch], self.start[these], self.length[these], end[these], arrives[:, stretch]
            results.append(in_numpy(_matrices, layout, theta, kept, *inputs))
        self.chances, self.entries, self.rates_at_end = (
            np.concatenate([np.moveaxis(part, -1, 0) for part in parts]) for parts in zip(*results, strict=True)
        )

    def across(self) -> Floats:
        """(stretch, from, to): the chances over the whole of each stretch."""
        ranks = by_rank(self.counts)
        product = self.chances[self.kind[next(ranks)]]
        for these in ranks:
            product[self.stretch[these]] = product[self.stretch[these]] @ self.chances[self.kind[these]]
        return product


def _distinct(columns: Sequence[Floats | Integers | Flags]) -> tuple[Integers, Integers]:
    """Each row's number among the distinct rows, and the first row with each number."""
    number = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        number = pd.factorize(number * len(values) + codes)[0]
    return number, np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))

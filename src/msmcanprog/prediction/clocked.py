"""Unscreened people in a model with state clocks, where it matters how long each has been in their state."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Flags, Floats, in_numpy
from msmcanprog.dynamics.grid import time_grid
from msmcanprog.dynamics.renewal import ENTRIES as ENTRIES_IN_A_CELL, ByState, Cells, entry_times
from msmcanprog.dynamics.stay import Exits
from msmcanprog.model.layout import Layout
from msmcanprog.optimize.compiling import quick_jit
from msmcanprog.optimize.derivatives import carrying
from msmcanprog.prediction.unscreened import CELLS, CHANCE, ENTRIES, Start, Stays, UnscreenedPeople, in_blocks

_COHORTS = 576
"""The room that is made at first. It is doubled when full, which takes compiling again."""
_HALVINGS = 2.0 ** -np.arange(12)
_QUICK_TO_LEAVE = 0.25
"""Where new cohorts have this much hazard within the last cell before a result, that cell is halved."""


@carrying(3)
def _follow(
    layout: Layout, theta: Array, present: Array, joining: Array, covariates: Array, *shared: Array
) -> tuple[Array, Array]:
    """The cohorts (profile, cohort of any state) after some cells, and (profile, cell, quantity, state) in each."""
    times, kept, entered, first_cohort = shared

    def one_profile(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        columns, cohorts, first = inputs
        cells = Cells(
            layout, list(theta), columns, times, dict.fromkeys(range(layout.n_states), entered), kept, first_cohort
        )
        ends = np.cumsum([len(each) for each in cells.nobody().values()])
        now: ByState = dict(enumerate(jnp.split(cohorts, ends[:-1])))
        now, occupancy = cells.follow(now, first)
        return jnp.concatenate(list(now.values())), jnp.stack(occupancy, axis=1)

    # People in one batch share the work on any hazard that has no covariates.
    return lax.map(one_profile, (covariates.T, present, joining), batch_size=min(len(present), 64))


@quick_jit
def _leaving(layout: Layout, theta: Array, columns: Array, times: Array, waits: Array) -> Array:
    """(time, wait): the most hazard that anyone meets who enters a state that long before that time."""
    entered, entering = (times[:, None] - waits)[..., None], {target for _, target in layout.moves}
    exits = (Exits(layout, state, list(theta), columns, uncut=True) for state in entering)
    amounts = [each.over(entered, waits[:, None], entered) + 0 * entered for each in exits]
    return jnp.stack([each.max(axis=-1) for each in amounts]).max(axis=0)


class ClockedPeople(UnscreenedPeople):
    """Whoever begins in a state has just entered it, unless they are given as `Stays`."""

    # Work grows with the square of the number of cells, so these grow by 7% each.
    waits = np.append(0.0, 2 ** np.append(np.arange(-9, -1, 1 / 2), np.arange(-1, 24.01, 1 / 10)))

    def _grid_until(self, since: float, times: Floats) -> Floats:
        """A state that is soon left holds only the last arrivals, so the cells shrink before each result."""
        end, theta = times.max(), self.theta(np.array(list(self.profiles.model.parameters.values())))
        waits = (end - since) / CELLS * _HALVINGS
        quick = in_numpy(_leaving, self.layout, theta, self.columns, np.resize(times, 64 * -(-len(times) // 64)), waits)
        shrinking = (times[:, None] - waits / 2)[quick[: len(times)] > _QUICK_TO_LEAVE]
        return time_grid(self.layout, since, end, CELLS, [*times, *shrinking, *(since + waits[1:6:2])])

    def _stages(self, values: Floats, start: Start, grid: Floats, kept: Flags) -> Iterator[tuple[float, Floats, Stays]]:
        """For a few cells at a time: the time reached, (profile, cell, quantity, state) in each, and who is left."""
        states, count = range(self.layout.n_states), len(self.profiles)
        stays, joining = (start, np.zeros((count, len(states)))) if isinstance(start, Stays) else (None, start)
        present, entered = stays or ({state: np.zeros((count, 1)) for state in states}, np.zeros(0))
        for times in in_blocks(grid):
            first_cohort, entered = len(entered), np.append(entered, entry_times(times))
            room = _COHORTS << max(int(np.ceil(np.log2(len(entered) / _COHORTS))), 0)
            sizes = [room if state in self.layout.clocked else 1 for state in states]
            cohorts = np.hstack([np.pad(present[s], ((0, 0), (0, sizes[s] - present[s].shape[1]))) for s in states])
            shared = times, kept, np.pad(entered, (0, room - len(entered)), "edge"), np.array(first_cohort)
            cohorts, each = _follow(self.layout, self.theta(values), cohorts, joining, self.columns, *shared)
            present, joining = dict(enumerate(np.split(cohorts, np.cumsum(sizes)[:-1], axis=1))), 0 * joining
            # The cells that only fill up the block hold nobody.
            entered = entered[: first_cohort + len(ENTRIES_IN_A_CELL) * max(int(times.argmax()), 1)]
            yield times[-1], each, Stays(present, entered)

    def _pieces(
        self, values: Floats, chances: Start, grid: Floats, kept: Flags
    ) -> Iterator[tuple[float, Floats, Floats]]:
        before: Floats | float = 0.0
        for time, each, _ in self._stages(values, chances, grid, kept):
            totals = before + np.cumsum(each, axis=1)
            totals[:, :, CHANCE], before = each[:, :, CHANCE], totals[:, -1:].copy()
            yield time, totals[:, -1], totals

    def _stays_at(self, values: Floats, since: float, time: float) -> Stays:
        grid = np.append(since, self._grid_until(since, np.array([time])))
        *_, (_, _, stays) = self._stages(values, self.starting(values, None), grid, self.everything)
        return stays

    def chosen_at(self, values: Floats, since: float, times: Floats, weights: Floats) -> Iterator[tuple[Floats, Stays]]:
        for time, own in zip(times, np.moveaxis(weights, 1, 0), strict=True):
            stays = self._stays_at(values, since, time)
            chosen = {state: each * own[:, [state]] for state, each in stays.present.items()}
            total = np.sum([each.sum(axis=1) for each in chosen.values()], axis=0)
            yield total, Stays({state: each / total[:, None] for state, each in chosen.items()}, stays.entered)

    def entry_rates(self, values: Floats, since: float, times: Floats, moves: Flags) -> Floats:
        """(profile, time, state): the rate at which people enter each state by these (from, to) moves."""
        instant, rates = 1e-7 * (np.abs(times).max() + abs(since) or 1.0), []
        for time in times:
            grid = np.array([time, time + instant])
            ((_, each, _),) = self._stages(values, self._stays_at(values, since, time), grid, moves)
            rates.append(each[:, 0, ENTRIES] / instant)
        return np.stack(rates, axis=1)

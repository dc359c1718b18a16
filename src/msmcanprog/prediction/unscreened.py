"""The course of unscreened lives from a given state and time, as functions of the parameters.

The functions are NumPy around compiled pieces, so that the end of an open-ended wait can depend on the values. The
values, and every array made from them, may be complex: optimize/derivatives.py carries derivatives that way.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.graph import adjacency, reachability
from msmcanprog.dynamics.grid import time_grid
from msmcanprog.dynamics.rates import starting_chances
from msmcanprog.dynamics.step import Step
from msmcanprog.model.families import Exponential
from msmcanprog.model.hazards import family_key
from msmcanprog.model.layout import Hazard, Layout
from msmcanprog.model.observations import Detection
from msmcanprog.model.parameters import NATURAL_HISTORY
from msmcanprog.model.predictor import Predictor
from msmcanprog.model.validate import refuse_frozen_time
from msmcanprog.optimize.derivatives import carrying
from msmcanprog.prediction.people import CovariateProfiles

CHANCE, TIME, ENTRIES = range(3)
"""The places along a `quantity` axis: the chance of being in a state, the time spent there, and the entries into it."""
_CELLS_AT_ONCE = 32
CELLS = 56
# An open-ended wait is cut into cells that grow by 4.4% each, from half a unit of time to 16 million.
_WAITS = np.append(0.0, 2 ** np.append(np.arange(-9, -1, 1 / 4), np.arange(-1, 24.01, 1 / 16)))
_AFTER_ORIGIN = 2 ** np.arange(-12, -2, 1 / 3)
_NOBODY = 1e-11


class Stays(NamedTuple):
    """People in a model with state clocks: by state, the (profile, cohort) chances, and when each cohort `entered`."""

    present: dict[int, Floats]
    entered: Floats


Start = Floats | Stays
"""Whom to follow: (profile, state) chances or, if some have been in their states for a while, their `Stays`."""


@carrying()
def _at_entry(layout: Layout, theta: Array, columns: Array) -> Array:
    chances, ones = starting_chances(layout.start, list(theta), columns), jnp.ones(columns.shape[1])
    return jnp.stack([chances.get(state, 0.0) * ones for state in range(layout.n_states)], axis=1)


@carrying(2)
def _follow(
    layout: Layout, theta: Array, now: Array, covariates: Array, times: Array, kept: Array
) -> tuple[Array, Array]:
    """Carry people from the first of `times` to each later one, by the `kept` (from, to) transitions.

    `now` is (profile, quantity, state), with the quantities of `Occupancy` so far. So is the first result, at the
    last time. The second has every time: (profile, time, quantity, state).
    """

    def one_profile(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, first = inputs
        occupancy = Step(layout, list(theta), columns[:, None], times[:-1], jnp.diff(times), kept=kept).occupancy()

        def advance(so_far: Array, step: Array) -> tuple[Array, Array]:
            so_far = so_far.at[CHANCE].set(0.0) + (so_far[CHANCE][:, None] * step).sum(axis=1)
            return so_far, so_far

        return lax.scan(advance, first, jnp.moveaxis(jnp.stack(occupancy), -1, 0))

    return lax.map(one_profile, (covariates.T, now))


def in_blocks(grid: Floats) -> Iterator[Floats]:
    """The edges of a few cells at a time, always as many, so that compiled code is reused."""
    for first in range(0, max(len(grid) - 1, 1), _CELLS_AT_ONCE):
        times = grid[first : first + _CELLS_AT_ONCE + 1]
        yield np.pad(times, (0, _CELLS_AT_ONCE + 1 - len(times)), mode="edge")


def _with_decay(layout: Layout, position: int) -> Layout:
    """With a last state, to which all others lead at the log rate at this `position` in `theta`."""
    family, states = Exponential(), tuple(range(layout.n_states))
    decay = Hazard(states, (len(states),), family, family_key(family), 0.0, Predictor(position), (), (), None)
    return replace(layout, hazards=(*layout.hazards, decay), detection=Detection((*states, len(states))))


class UnscreenedPeople:
    """Follows some profiles through time. `chances` are (profile, state), and `kept` the (from, to) moves allowed."""

    waits = _WAITS

    def __init__(self, profiles: CovariateProfiles, decay: float = 0.0) -> None:
        """To discount at the continuous rate `decay`, everyone leaves at that rate for one more state."""
        with profiles.model.naming_file():
            refuse_frozen_time(profiles.model.spec)
        self.profiles, self.layout = profiles, profiles.design.layout
        self.columns = profiles.columns([kind for kind in profiles.kinds if kind in NATURAL_HISTORY])
        self.everything, self._added = profiles.model.space.adjacent, np.log([decay] if decay else [])
        if decay:
            self.layout = _with_decay(self.layout, len(profiles.design.names))
            self.everything = adjacency(self.layout.n_states, self.layout.moves)

    def theta(self, values: Floats) -> Floats:
        return np.append(self.profiles.theta(values), self._added)

    def starting(self, values: Floats, state: int | None) -> Floats:
        """(profile, state): all in one state, or as the model has people enter."""
        if state is None and self.layout.start is not None and len(self.layout.start.states) > 1:
            return _at_entry(self.layout, self.theta(values), self.columns)
        state = (self.layout.start.states[0] if self.layout.start else 0) if state is None else state
        return np.tile(np.eye(self.layout.n_states)[state], (len(self.profiles), 1))

    def _pieces(
        self, values: Floats, chances: Start, grid: Floats, kept: Flags
    ) -> Iterator[tuple[float, Floats, Floats]]:
        """For a few cells of the grid at a time: the time reached, and the two results of `_follow`."""
        assert not isinstance(chances, Stays)
        theta, now = self.theta(values), chances[:, None] * np.array([1.0, 0.0, 0.0])[:, None]
        for times in in_blocks(grid):
            now, each = _follow(self.layout, theta, now, self.columns, times, kept)
            yield times[-1], now, each

    def _grid_until(self, since: float, times: Floats) -> Floats:
        end = times.max()
        return time_grid(self.layout, since, end, 1 if self.layout.stepwise else CELLS, times, (end - since) / CELLS)

    def until(self, values: Floats, chances: Floats, since: float, times: Floats, kept: Flags | None = None) -> Floats:
        """(profile, time, quantity, state): the quantities of `Occupancy`."""
        grid = np.append(since, self._grid_until(since, times))
        pieces = [each for _, _, each in self._pieces(values, chances, grid, self.everything if kept is None else kept)]
        return np.concatenate(pieces, axis=1)[:, np.searchsorted(grid[1:], times)]

    def chosen_at(self, values: Floats, since: float, times: Floats, weights: Floats) -> Iterator[tuple[Floats, Start]]:
        """Pick people at each time, with (profile, time, state) chances, from lives that begin as the model says.

        Gives the share who are picked, by profile, and who they are, scaled to add up to 1.
        """
        chosen = self.until(values, self.starting(values, None), since, times)[:, :, CHANCE] * weights
        for own in np.moveaxis(chosen, 1, 0):
            yield own.sum(axis=1), own / own.sum(axis=1, keepdims=True)

    def for_ever(self, values: Floats, chances: Start, since: float, kept: Flags, live: Flags) -> tuple[float, Floats]:
        """Follow people until nobody is left in the `live` states, or nobody ever moves again.

        Gives the time that this took, and (profile, quantity, state) then. A lull proves nothing, since a hazard may
        begin later, so while anyone is left they are followed to the end of the grid.
        """
        origins = [
            hazard.origin for hazard in self.layout.hazards if hazard.family.starts_at_origin and not hazard.state_clock
        ]
        # Just after a later origin the cells start small again, since a power of the time is not smooth there.
        near_origins = [origin + (origin - since) * _AFTER_ORIGIN for origin in origins if origin > since]
        cuts = np.concatenate([since + self.waits, *near_origins])
        grid = time_grid(self.layout, since, since + self.waits[-1], 1, cuts, 0.5)
        stages: list[tuple[float, Floats]] = []
        for end, now, _ in self._pieces(values, chances, grid, kept):
            if stages and not np.isfinite(now).all():  # A rising hazard overflows long after its state has emptied.
                break
            stages.append((end - since, now))
            if not (now[:, CHANCE].real @ live > _NOBODY).any():
                break
        # Waits lose precision with the time followed, so the first stage after which nothing happens is given.
        moves = [now[:, ENTRIES].real.sum(axis=1) for _, now in stages]
        settled = (stage for stage, own in zip(stages, moves, strict=True) if (moves[-1] - own < _NOBODY / 100).all())
        return next(settled, stages[-1])

    def passage(
        self, values: Floats, chances: Start, since: float, target: Flags, kept: Flags
    ) -> tuple[Floats, Floats]:
        """By profile: the chance of ever reaching `target`, and the mean wait for it times that chance."""
        kept = kept & ~target[:, None]
        live = reachability(len(target), zip(*kept.nonzero(), strict=True)) @ target & ~target
        span, last = self.for_ever(values, chances, since, kept, live)
        reached = last @ target.astype(float)
        return reached[:, CHANCE], span * reached[:, CHANCE] - reached[:, TIME]

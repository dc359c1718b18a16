"""The sojourn that lies ahead of each onset, were nobody to die first: what `predict` calls the sojourn time."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Floats
from msmcanprog.dynamics.expm import matmul
from msmcanprog.dynamics.grid import time_grid
from msmcanprog.dynamics.step import Step, Stopwatch, dense
from msmcanprog.model.layout import Layout

# Beyond the last age, sojourns are followed on cells that grow by 6% each, for nearly three more lifespans.
_BEYOND = np.cumsum(1.06 ** np.arange(64)) / 240


class Sojourns(NamedTuple):
    """The states that a sojourn passes through and ends in, and the lifespan that says how long to follow it."""

    with_cancer: tuple[int, ...]
    clinical: tuple[int, ...]
    dead: tuple[int, ...]
    lifespan: float

    def followed_until(self, last_age: float) -> float:
        return last_age + self.lifespan * float(_BEYOND[-1])


def beyond(layout: Layout, sojourns: Sojourns, edges: Floats) -> Floats:
    """The edges of these cells, and of more that follow the last sojourns to their end."""
    later = edges[-1] + sojourns.lifespan * _BEYOND
    return np.append(edges[:-1], time_grid(layout, edges[-1], later[-1], 1, later, later[0] - edges[-1]))


def prospects(layout: Layout, sojourns: Sojourns, theta: Sequence[Array], columns: Floats, edges: Floats) -> Array:
    """(quantity, state, profile, cell): the chance of symptoms, and the wait for them times that chance."""
    times = beyond(layout, sojourns, edges)
    profiles, states = columns.shape[1], np.arange(layout.n_states)
    timed = sojourns.with_cancer + sojourns.clinical
    start, length = jnp.repeat(times[:-1], profiles), jnp.repeat(np.diff(times), profiles)
    kept = np.outer(np.isin(states, sojourns.with_cancer), ~np.isin(states, sojourns.dead))
    arrives = {state: False for state in states.tolist() if state not in timed}
    step = Step(layout, theta, jnp.tile(columns, len(times) - 1), start, length, kept=kept, arrives=arrives)
    places = [*timed, *(state + layout.n_states for state in timed)]
    moves = dense(step.chances(Stopwatch(sojourns.with_cancer, sojourns.clinical)), places, length)

    def retreat(ahead: Array, cell: Array) -> tuple[Array, Array]:
        now = matmul(cell, ahead)
        return now, now

    # In the end, the chance of symptoms is that of the clinical states, and the wait is what their stopwatches show.
    counted = np.kron(np.eye(2), np.isin(timed, sojourns.clinical)[:, None])
    at_the_end = jnp.broadcast_to(counted[..., None], (len(places), 2, profiles))
    by_cell = jnp.moveaxis(moves.reshape(len(places), len(places), -1, profiles), 2, 0)
    at_edges = lax.scan(retreat, at_the_end, by_cell, reverse=True)[1][: len(edges), : len(sojourns.with_cancer)]
    return jnp.transpose((at_edges[:-1] + at_edges[1:]) / 2, (2, 1, 3, 0))

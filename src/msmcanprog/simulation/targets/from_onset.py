"""The sojourn that lies ahead of each onset, were nobody to die first: what `predict` calls the sojourn time."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Floats
from msmcanprog.dynamics.expm import expm, matmul
from msmcanprog.dynamics.rates import Sparse, integrated_rates
from msmcanprog.likelihood.packing import cut_times
from msmcanprog.model.layout import Layout

# Beyond the last age, sojourns are followed on cells that grow by 6% each, for nearly three more lifespans.
_BEYOND = np.cumsum(1.06 ** np.arange(64)) / 240
# An integrated rate beyond which everyone has long since left.
_CERTAIN = 1e4


class Sojourns(NamedTuple):
    with_cancer: tuple[int, ...]
    clinical: tuple[int, ...]
    dead: tuple[int, ...]
    lifespan: float

    def followed_until(self, last_age: float) -> float:
        return last_age + self.lifespan * float(_BEYOND[-1])


def _generator(sojourns: Sojourns, rates: Sparse, length: Array) -> Array:
    """Over the states with a cancer and then symptoms; and over them again, for their chances times the time so far."""
    zero, states = jnp.zeros_like(length), sojourns.with_cancer
    kept = {pair: jnp.minimum(rate, _CERTAIN) for pair, rate in rates.items() if pair[1] not in sojourns.dead}

    def row(i: int) -> list[Array]:
        leaving = sum((rate for (source, _), rate in kept.items() if source == i), zero)
        symptoms = sum((kept.get((i, j), zero) for j in sojourns.clinical), zero)
        return [*(-leaving if i == j else kept.get((i, j), zero) for j in states), symptoms]

    moves = jnp.array([*map(row, states), [zero] * (len(states) + 1)])
    ageing = np.diag([1.0] * len(states) + [0.0])[..., None] * length
    return jnp.concatenate([jnp.concatenate([moves, ageing], 1), jnp.concatenate([0 * ageing, moves], 1)])


def prospects(layout: Layout, sojourns: Sojourns, theta: Sequence[Array], columns: Floats, edges: Floats) -> Array:
    """(quantity, state, profile, cell): the chance of symptoms, and the wait for them times that chance."""
    later = edges[-1] + sojourns.lifespan * _BEYOND
    cuts = [cut for cut in cut_times(layout, later[0] - edges[-1]) if edges[-1] < cut < later[-1]]
    times, profiles = np.append(edges, np.unique([*later, *cuts])), columns.shape[1]
    start, length = (jnp.asarray(np.repeat(each, profiles)) for each in (times[:-1], np.diff(times)))
    parts = integrated_rates(layout, "accurate", theta, jnp.tile(columns, len(times) - 1), start, length)
    first, *others = (expm(_generator(sojourns, rates, length / len(parts))) for rates in parts)
    steps = matmul(first, others[0]) if others else first
    size = len(sojourns.with_cancer) + 1

    def retreat(ahead: Array, step: Array) -> tuple[Array, Array]:
        now = matmul(step, ahead)
        return now, now

    at_the_end = jnp.broadcast_to(jnp.eye(2 * size)[:, [size - 1, 2 * size - 1], None], (2 * size, 2, profiles))
    by_cell = jnp.moveaxis(steps.reshape(2 * size, 2 * size, -1, profiles), 2, 0)
    at_edges = lax.scan(retreat, at_the_end, by_cell, reverse=True)[1][: len(edges), : size - 1]
    return jnp.transpose((at_edges[:-1] + at_edges[1:]) / 2, (2, 1, 3, 0))

"""Where people are, how long they stay and how often they move, over steps of time.

Time in a state and the count of entries obey linear equations beside the probabilities, so the likelihood's
fourth-order step carries them too. All three are exact for constant hazards, however fast.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from msmcanprog.dynamics.expm import expm_and_mean, matmul
from msmcanprog.dynamics.rates import Sparse, integrated_rates
from msmcanprog.model.layout import Layout
from msmcanprog.optimize.derivatives import carrying

# An integrated rate beyond which everyone has long since left. It keeps far-off ages finite.
_CERTAIN = 1e8


class Occupancy(NamedTuple):
    chances: Any
    time: Any
    entries: Any


def dense(size: int, sparse: Sparse, like: Array) -> Array:
    """(from, to, step)"""
    zero = jnp.zeros_like(like)
    return jnp.stack([jnp.stack([sparse.get((i, j), zero) + zero for j in range(size)]) for i in range(size)])


def step_rates(layout: Layout, theta: Sequence[Array], covariates: Array, start: Array, length: Array) -> Array:
    """(from, to, part, step): the integrated rates that act in turn, each for an equal part of the step."""
    parts = integrated_rates(layout, "accurate", theta, covariates, start, length)
    return jnp.minimum(jnp.stack([dense(layout.n_states, rates, start) for rates in parts], axis=2), _CERTAIN)


def cross(rates: Array, arriving: Array, length: Array) -> Occupancy:
    """Each is (from, to, step). People leave by all of `rates`, and those of them not `arriving` vanish."""
    size, _, parts, _ = rates.shape
    moves, means = expm_and_mean(arriving - jnp.eye(size)[:, :, None, None] * rates.sum(axis=1, keepdims=True))
    chances, time = moves[:, :, 0], means[:, :, 0]
    entries = matmul(time, rates[:, :, 0])
    for part in range(1, parts):
        stay = matmul(chances, means[:, :, part])
        chances, time = matmul(chances, moves[:, :, part]), time + stay
        entries += matmul(stay, rates[:, :, part])
    return Occupancy(chances, time * length / parts, entries)


@carrying(2)
def follow(
    layout: Layout, theta: Array, now: Array, covariates: Array, times: Array, kept: Array
) -> tuple[Array, Array]:
    """Carry people from the first of `times` to each later one, by the `kept` (from, to) transitions.

    `now` is (profile, quantity, state), with the quantities of `Occupancy` so far. So is the first result, at the
    last time. The second has every time: (profile, time, quantity, state).
    """
    length = jnp.diff(times)

    def one_profile(inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, first = inputs
        rates = step_rates(layout, list(theta), columns[:, None], times[:-1], length)
        rates = jnp.where(kept[:, :, None, None], rates, 0.0)

        def advance(so_far: Array, step: Array) -> tuple[Array, Array]:
            so_far = so_far.at[0].set(0.0) + (so_far[0][:, None] * step).sum(axis=1)
            return so_far, so_far

        return lax.scan(advance, first, jnp.moveaxis(jnp.stack(cross(rates, rates, length)), -1, 0))

    return lax.map(one_profile, (covariates.T, now))

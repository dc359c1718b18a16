"""The general way through time, for any model: one step of fourth order, taken for many stretches at once.

Within a step, the rates are replaced by one or two constant generators that act in turn (`integrated_rates`). So a
step is exact for constant hazards, however fast they are. Arrays have the steps along their last axis.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msmcanprog.base.arrays import Flags, Numbers
from msmcanprog.dynamics.expm import expm_and_mean, matmul
from msmcanprog.dynamics.rates import Sparse, integrated_rates
from msmcanprog.dynamics.sparse import exponential, outflows_of, product
from msmcanprog.model.layout import Layout
from msmcanprog.model.predictor import Theta

# An integrated rate beyond which everyone has long since left. It keeps far-off ages finite.
CERTAIN = 1e8


class Stopwatch(NamedTuple):
    """Follows the time spent in a run of states, such as the time since onset.

    A state's chance times that time obeys a linear equation too. So it is carried as a further state, whose index is
    the state's own plus the number of states.
    """

    running: tuple[int, ...] = ()
    stopped: tuple[int, ...] = ()
    """States that keep the time on the watch when people arrive in them. Any others forget it."""


class Occupancy(NamedTuple):
    """Each is (from, to, step): where people are after the step, how long they spent there, and how often they came."""

    chances: Array
    time: Array
    entries: Array


class Step:
    """Steps with these starts and lengths, for people with these (column, step) covariates.

    `kept` (from, to) switches off all other transitions. `arrives` says, for all steps or for each, whether people can
    arrive in a state. If they cannot, those bound for it still leave, and vanish. By default they can.
    """

    def __init__(
        self,
        layout: Layout,
        theta: Theta,
        covariates: Numbers,
        start: Array,
        length: Array,
        *,
        rule: str = "accurate",
        kept: Flags | Array | None = None,
        arrives: Mapping[int, bool | Array] | None = None,
    ) -> None:
        self._size = layout.n_states
        self._length = length
        self._arrives = arrives or {}
        self._parts = integrated_rates(layout, rule, theta, covariates, start, length)
        if kept is not None:
            # Leaving out what is known to be switched off keeps the matrices small.
            pairs = [pair for pair in self._parts[0] if isinstance(kept, Array) or kept[pair]]
            self._parts = [
                {pair: jnp.where(kept[pair], jnp.minimum(rates[pair], CERTAIN), 0.0) for pair in pairs}
                for rates in self._parts
            ]

    @property
    def rates(self) -> Sparse:
        """The rates, integrated over the whole step."""
        return {pair: reduce(jnp.add, (rates[pair] for rates in self._parts)) for pair in self._parts[0]}

    def _arriving(self, rates: Sparse) -> Sparse:
        """The part of these rates by which people arrive in the target state, and do not vanish."""
        masks = {pair: self._arrives.get(pair[1], True) for pair in rates}
        return {pair: jnp.where(mask, rates[pair], 0.0) for pair, mask in masks.items() if mask is not False}

    def generators(self) -> list[Sparse]:
        """The matrices whose exponentials, multiplied in order, are the `chances`."""
        return [outflows_of(rates) | self._arriving(rates) for rates in self._parts]

    def chances(self, stopwatch: Stopwatch | None = None) -> Sparse:
        """The chance of ending the step in each state, from each."""
        size, factors = self._size, []
        running, stopped = stopwatch or Stopwatch()
        for rates in self._parts:
            leaving, arriving = dict(rates), self._arriving(rates)
            for source, target in (pair for pair in rates if pair[0] in running):
                leaving[source + size, target + size] = rates[source, target]
                if target in running + stopped:
                    arriving[source + size, target + size] = arriving[source, target]
            arriving |= {(state, state + size): self._length / len(self._parts) for state in running}
            factors.append(exponential(2 * size if running else size, leaving, arriving))
        return reduce(product, factors)

    def occupancy(self) -> Occupancy:
        """The chances, with the time in each state and the entries into it. It has forward-mode derivatives only."""

        def by_part(matrices: Iterable[Sparse]) -> Array:
            return jnp.stack([dense(each, range(self._size), self._length) for each in matrices], axis=2)

        rates, arriving = by_part(self._parts), by_part(map(self._arriving, self._parts))
        moves, means = expm_and_mean(arriving - jnp.eye(self._size)[..., None, None] * rates.sum(axis=1, keepdims=True))
        chances, time = moves[:, :, 0], means[:, :, 0]
        entries = matmul(time, rates[:, :, 0])
        for part in range(1, len(self._parts)):
            stay = matmul(chances, means[:, :, part])
            chances, time = matmul(chances, moves[:, :, part]), time + stay
            entries += matmul(stay, rates[:, :, part])
        return Occupancy(chances, time * self._length / len(self._parts), entries)


def dense(sparse: Sparse, states: Sequence[int], like: Array) -> Array:
    """(from, to, step): a sparse matrix as an array, between these states only. `like` has the shape of the steps."""
    zero = jnp.zeros_like(like)
    return jnp.stack([jnp.stack([sparse.get((i, j), zero) + zero for j in states]) for i in states])

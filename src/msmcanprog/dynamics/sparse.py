"""Sparse matrix exponentials, taken apart into groups of states that exchange people."""

import jax.numpy as jnp
from jax import Array

from msmcanprog.base.graph import components, reachability
from msmcanprog.dynamics.expm import expm
from msmcanprog.dynamics.rates import Sparse, accumulate
from msmcanprog.model.hazards import NEAR_ZERO, exprel_near_zero


def product(left: Sparse, right: Sparse) -> Sparse:
    """The matrix product, for each step."""
    result: Sparse = {}
    for (source, via), first in left.items():
        for (onward, target), second in right.items():
            if via == onward:
                accumulate(result, (source, target), first * second)
    return result


def outflows_of(rates: Sparse) -> Sparse:
    """The diagonal of a generator: minus the total rate of leaving each state."""
    outflows: Sparse = {}
    for (source, _), rate in rates.items():
        accumulate(outflows, (source, source), -rate)
    return outflows


def exponential(n_states: int, rates: Sparse, flows: Sparse) -> Sparse:
    """The chance of ending a step in each state.

    People leave by all of `rates`, but arrive only by `flows`. Leaving out the arrivals in exactly timed
    states splits a screening model into groups in which nobody can move twice, and those have closed forms.
    """
    zero = jnp.zeros_like(next(iter(rates.values())))
    generator = outflows_of(rates) | flows
    reachable = reachability(n_states, flows)

    result: Sparse = {}
    for group in components(reachable):
        inside = [pair for pair in flows if pair[0] in group]
        if not {source for source, _ in inside} & {target for _, target in inside}:
            for state in group:
                result[state, state] = jnp.exp(generator.get((state, state), zero))
            for source, target in inside:
                a, b = (generator.get((state, state), zero) for state in (source, target))
                mean = _mean_exponential(a, b, result[source, source], result[target, target])
                result[source, target] = flows[source, target] * mean
        else:
            dense = expm(jnp.stack([jnp.stack([generator.get((i, j), zero) for j in group]) for i in group]))
            for row, source in enumerate(group):
                for column, target in enumerate(group):
                    if reachable[source, target]:
                        result[source, target] = dense[row, column]
    return result


def _mean_exponential(a: Array, b: Array, exp_a: Array, exp_b: Array) -> Array:
    """The mean of exp over the interval from a to b."""
    gap = a - b
    close = jnp.abs(gap) < NEAR_ZERO
    return jnp.where(close, exp_b * exprel_near_zero(gap), (exp_a - exp_b) / jnp.where(close, 1.0, gap))

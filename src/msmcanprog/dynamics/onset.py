"""The integral over the age at onset, for Markov models in which nobody can move twice unrecorded.

Across a piece of time someone either stays, or moves once, at some moment. The first has a closed form, and the second
is a smooth integral over that moment. So a few Gauss nodes cross a piece of many years, where steps would be many.
"""

from collections.abc import Mapping
from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Numbers
from msmcanprog.dynamics.rates import Sparse, on_clock
from msmcanprog.dynamics.stay import Exits
from msmcanprog.model.layout import Layout
from msmcanprog.model.predictor import Theta

_REACH_PER_NODE = 1.75
"""How far, as a logarithm, the integrand may fall within the nodes' reach. At 6 nodes the error is then under 1e-4."""


@cache
def gauss(nodes: int) -> tuple[Floats, Floats]:
    """The Gauss-Legendre nodes on (0, 1), and their weights."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def crowded(x: Floats) -> Floats:
    """A map of (0, 1) to itself that is flat at both ends. A power of the time is smooth enough in `x`."""
    return x**4 * (35 - 84 * x + 70 * x**2 - 20 * x**3)


def crowded_gauss(nodes: int) -> tuple[Floats, Floats]:
    """Nodes on (0, 1) that crowd towards both ends, where a hazard may be infinite, and their weights."""
    x, weights = gauss(nodes)
    return crowded(x), 140 * (x * (1 - x)) ** 3 * weights


def moves_once(layout: Layout) -> bool:
    """Whether no hidden move can follow another between two rows."""
    moves = layout.hidden_moves
    return not {source for source, _ in moves} & {target for _, target in moves}


def _window(source: Exits, target: Exits, start: Array, length: Array, reach: float) -> tuple[Array, Array, Array]:
    """The part of a piece in which the move can have been: the time before it, its length, and the time after it.

    It is the whole piece unless one state is left far faster than the other. Then the move was just before the end,
    or just after the start, and nodes that were spread over the whole piece would miss it.
    """
    excess = target.over(start, length) - source.over(start, length)
    late, width = excess > 0, length * reach / jnp.maximum(jnp.abs(excess), reach)
    # That width is right for constant rates. One correction allows for rates that change.
    first = start + jnp.where(late, length - width, 0.0)
    found = (target.over(first, width) - source.over(first, width)) * jnp.sign(excess)
    whole = found * length <= reach * width
    width = jnp.where(whole, length, width * reach / jnp.where(whole, 1.0, found))
    return jnp.where(late, length - width, 0.0), width, jnp.where(late, 0.0, length - width)


def chances_by_onset(
    layout: Layout,
    theta: Theta,
    covariates: Numbers,
    start: Array,
    length: Array,
    arrives: Mapping[int, bool | Array],
    nodes: int,
    plain: bool = False,
) -> Sparse:
    """What `Step.chances` gives, for long pieces with no cut inside them.

    If `plain`, the nodes are spread over the whole of every piece. That is quicker, and does for mild hazards.
    """
    exits = [Exits(layout, state, theta, covariates) for state in range(layout.n_states)]
    leaving = [each.over(start, length) for each in exits]
    chances: Sparse = {(state, state): jnp.exp(-amount) for state, amount in enumerate(leaving)}
    for source, target in (move for move in layout.hidden_moves if arrives.get(move[1]) is not False):
        first, width, after = jnp.zeros(()), length, jnp.zeros(())
        if not plain:
            first, width, after = _window(exits[source], exits[target], start, length, _REACH_PER_NODE * nodes)
        points, weights = (jnp.asarray(each)[:, None] for each in gauss(nodes))
        powers = [each for each in (*exits[source].hazards, *exits[target].hazards) if each.family.starts_at_origin]
        if powers and not plain:
            # A power of the time is not smooth at its origin, so there the nodes crowd towards the start.
            since = (on_clock(each, covariates, start) for each in powers)
            near = reduce(jnp.logical_or, (jnp.abs(time) < length / 8 for time in since))
            points, weights = jnp.where(near, points**2, points), jnp.where(near, 2 * points * weights, weights)
        chance = unweighted = jnp.zeros(())
        # Plain nodes are written out one by one, which takes longer to compile and runs a quarter faster.
        for own in [slice(node, node + 1) for node in range(nodes)] if plain else [slice(None)]:
            wait = first + width * points[own]
            # A piece of no length must not turn an infinite hazard at the origin into NaN.
            rate = exits[source].rates([target], start + jnp.where(length > 0, wait, 1.0))[target]
            moving = rate * (width * weights[own])
            staying = exits[source].over(start, wait)
            if plain:
                staying += leaving[target] - exits[target].over(start, wait)
            else:
                # That difference is quicker, but at a very fast rate it would be all rounding.
                staying += exits[target].over(start + wait, after + width * (1 - points[own]))
            chance, unweighted = chance + (moving * jnp.exp(-staying)).sum(axis=0), unweighted + moving.sum(axis=0)
        if any(each.family.starts_at_origin for each in exits[source].towards([target])):
            # What the nodes miss of an infinite hazard lies at the very start, and its total is known.
            missed = exits[source].rates_over([target], start, first + width)[target] - unweighted
            chance += missed * chances[target, target]
        chances[source, target] = jnp.where(arrives.get(target, True), chance, 0.0)
    return chances

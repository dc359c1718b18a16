"""Products of sparse matrices along lanes, with the derivative from the forward-backward identity.

Differentiating the forward loop as written stores and replays every intermediate, at several times the
cost of the loop itself. One backward loop gives the same derivative.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from msmcanprog.dynamics.rates import Sparse

Vector = dict[int, Array]


def _total(terms: Iterable[Array], like: Array) -> Array:
    """The sum of the terms, or zeros in the shape of `like` if there are none."""
    first, *rest = list(terms) or [jnp.zeros(like.shape)]
    return sum(rest, first)


def _zeros(moves: Sparse, first: Array) -> Vector:
    """A zero for each lane, in every state that the matrices touch."""
    return {state: jnp.zeros(first.shape[1]) for pair in moves for state in pair}


def _forward(moves: Sparse, first: Array) -> tuple[Vector, Array]:
    """The state probabilities before each slot, and the probability of the slot itself."""

    def advance(unscaled: Vector, inputs: tuple[Sparse, Array]) -> tuple[Vector, Vector]:
        matrix, begins = inputs
        total = _total(unscaled.values(), begins)
        scale = 1 / jnp.where(total > 0, total, 1.0)
        before = {state: jnp.where(begins, 1.0, chance * scale) for state, chance in unscaled.items()}
        after = {k: _total([before[i] * entry for (i, j), entry in matrix.items() if j == k], begins) for k in before}
        return after, before

    _, before = lax.scan(advance, _zeros(moves, first), (moves, first))
    return before, _total([before[i] * entry for (i, _), entry in moves.items()], first)


@jax.custom_jvp
def log_products(moves: Sparse, first: Array, counted: Array) -> Array:
    """(position, lane): terms that add up, over a history, to its log probability.

    A history begins with a vector of ones wherever `first` is set. Slots that are not `counted` are
    conditioned on. Only sums over whole histories have meaningful derivatives.
    """
    return jnp.log(jnp.where(counted, _forward(moves, first)[1], 1.0))


@log_products.defjvp
def _log_products_jvp(
    primals: tuple[Sparse, Array, Array], tangents: tuple[Sparse, Array, Array]
) -> tuple[Array, Array]:
    moves, first, counted = primals
    before, totals = _forward(moves, first)

    def retreat(later: Vector, inputs: tuple[Sparse, Array, Array, Array]) -> tuple[Vector, Vector]:
        matrix, begins, counts, scale = inputs
        after = {state: (effect + counts) * scale for state, effect in later.items()}
        earlier = {k: _total([entry * after[j] for (i, j), entry in matrix.items() if i == k], begins) for k in after}
        return {state: jnp.where(begins, 0.0, effect - counts) for state, effect in earlier.items()}, after

    inputs = moves, first, counted.astype(float), 1 / jnp.where(totals > 0, totals, 1.0)
    _, after = lax.scan(retreat, _zeros(moves, first), inputs, reverse=True)
    change = _total([before[i] * after[j] * entry for (i, j), entry in tangents[0].items()], first)
    return jnp.log(jnp.where(counted, totals, 1.0)), change

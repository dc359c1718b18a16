"""Products of sparse matrices along lanes, with the derivative from the forward-backward identity.

Differentiating the forward loop as written stores and replays every intermediate, at several times the
cost of the loop itself. One backward loop gives the same derivative.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from msmcanprog.likelihood.rates import Sparse

Vector = list[Array]


def _total(terms: list[Array], like: Array) -> Array:
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(like)


def _forward(n_states: int, moves: Sparse, first: Array) -> tuple[Vector, Array]:
    """The state probabilities before each slot, and the probability of the slot itself."""

    def advance(unscaled: Vector, inputs: tuple[Sparse, Array]) -> tuple[Vector, Vector]:
        matrix, begins = inputs
        total = _total(unscaled, begins)
        scale = 1 / jnp.where(total > 0, total, 1.0)
        before = [jnp.where(begins, 1.0, chance * scale) for chance in unscaled]
        after = [
            _total([before[i] * entry for (i, j), entry in matrix.items() if j == state], total)
            for state in range(n_states)
        ]
        return after, before

    _, before = lax.scan(advance, [jnp.zeros(first.shape[1])] * n_states, (moves, first))
    return before, _total([before[i] * entry for (i, _), entry in moves.items()], first)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_products(n_states: int, moves: Sparse, first: Array, counted: Array) -> Array:
    """(position, lane): terms that add up, over a history, to its log probability.

    A history begins with a vector of ones wherever `first` is set. Slots that are not `counted` are
    conditioned on. Only sums over whole histories have meaningful derivatives.
    """
    return jnp.log(jnp.where(counted, _forward(n_states, moves, first)[1], 1.0))


@log_products.defjvp
def _log_products_jvp(
    n_states: int, primals: tuple[Sparse, Array, Array], tangents: tuple[Sparse, Array, Array]
) -> tuple[Array, Array]:
    moves, first, counted = primals
    before, totals = _forward(n_states, moves, first)
    scales = 1 / jnp.where(totals > 0, totals, 1.0)

    def retreat(later: Vector, inputs: tuple[Sparse, Array, Array, Array]) -> tuple[Vector, Vector]:
        matrix, begins, counts, scale = inputs
        after = [(effect + counts) * scale for effect in later]
        earlier = [
            _total([entry * after[j] for (i, j), entry in matrix.items() if i == state], scale)
            for state in range(n_states)
        ]
        return [jnp.where(begins, 0.0, effect - counts) for effect in earlier], after

    inputs = moves, first, counted.astype(float), scales
    _, after = lax.scan(retreat, [jnp.zeros(first.shape[1])] * n_states, inputs, reverse=True)
    change = _total([before[i] * after[j] * entry for (i, j), entry in tangents[0].items()], totals)
    return jnp.log(jnp.where(counted, totals, 1.0)), change

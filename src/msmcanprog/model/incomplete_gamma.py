"""The gamma distribution's survival, to any order of derivative. JAX's own has no second derivative in the shape."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

_MOST_TERMS = 400
"""Enough for shapes of up to about 3,000, at which the wait varies by only 2%."""
_OfTwo = Callable[[Array, Array], Array]


def log_density(shape: Array, x: Array) -> Array:
    return (shape - 1) * jnp.log(x) - x - gammaln(shape)


def _by_expansion(shape: Array, x: Array) -> Array:
    """By the power series of the lower tail for a small `x`, and else the continued fraction of the upper one."""
    small = x < shape + 3
    low, high = jnp.where(small, x, 1.0), jnp.where(small, shape + 3, x)
    terms = jnp.minimum(24 + 7 * jnp.sqrt(lax.stop_gradient(shape)), _MOST_TERMS).astype(int)

    def one_term(done: Array, tails: tuple[Array, Array]) -> tuple[Array, Array]:
        n = (terms - done).astype(float)
        return 1 + tails[0] * low / (shape + n), n * (shape - n) / (high + 2 * n + 1 - shape + tails[1])

    series, fraction = lax.fori_loop(0, terms, one_term, (jnp.ones_like(low), jnp.zeros_like(high)))
    lower_tail = jnp.exp(log_density(shape, low)) * low / shape * series
    upper_tail = log_density(shape, high) + jnp.log(high / (high + 1 - shape + fraction))
    return jnp.where(small, jnp.log1p(-lower_tail), upper_tail)


def _partial_derivative(function: _OfTwo, along: tuple[float, float]) -> _OfTwo:
    """A derivative in forward mode, as are its own, since JAX cannot reverse a loop of unknown length."""

    def derivative(shape: Array, x: Array) -> Array:
        return jax.jvp(function, (shape, x), (jnp.full_like(shape, along[0]), jnp.full_like(x, along[1])))[1]

    def rule(at: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Array, Array]:
        by_shape, by_x = (_partial_derivative(derivative, axis)(*at) for axis in ((1, 0), (0, 1)))
        return wrapped(*at), by_shape * change[0] + by_x * change[1]

    wrapped = jax.custom_jvp(derivative)
    wrapped.defjvp(rule)
    return wrapped


@jax.custom_jvp
def log_survival(shape: Array, x: Array) -> Array:
    """The log chance that a gamma variable of rate 1 exceeds `x`, which must be above 0. Both are scalars."""
    return _by_expansion(shape, x)


@log_survival.defjvp
def _log_survival_jvp(at: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Array, Array]:
    value = log_survival(*at)
    by_shape, by_x = _partial_derivative(_by_expansion, (1, 0))(*at), -jnp.exp(log_density(*at) - value)
    return value, by_shape * change[0] + by_x * change[1]

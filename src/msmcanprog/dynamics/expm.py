"""Exponentials of many small matrices at once, for any stiffness and to any order of derivative.

Arrays are (from, to, ...): the batch runs along the last axes, where the CPU vectorises.

The number of squarings depends on the rates, and JAX cannot reverse a loop of unknown length. It need
not: the k-th derivative of exp at A is linear in each direction, and its transpose in one of them is
the same derivative at the transposed matrices. So one primitive, evaluated in forward mode, serves for all.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_SERIES_RADIUS = 1 / 8
# Each squaring doubles the rounding error, which here reaches about 1e-6. Beyond, the result is NaN.
_MOST_SQUARINGS = 34


def expm(generator: Array) -> Array:
    """The exponential of each matrix. No row's off-diagonal entries may outweigh its diagonal."""
    return _derivative_p.bind(generator)


def matmul(left: Array, right: Array) -> Array:
    """Matrix products over the two leading axes, as one fused loop."""
    product = left[:, 0, None] * right[None, 0]
    for inner in range(1, left.shape[1]):
        product += left[:, inner, None] * right[None, inner]
    return product


def _scaled(generator: Array) -> tuple[Array, Array, Array]:
    """The identity, each matrix halved until a short series will do, and how many halvings that took."""
    size = generator.shape[0]
    identity = jnp.eye(size, dtype=generator.dtype).reshape(size, size, *[1] * (generator.ndim - 2))
    outflow = lax.stop_gradient(-generator[0, 0])
    for state in range(1, size):
        outflow = jnp.maximum(outflow, lax.stop_gradient(-generator[state, state]))
    squarings = jnp.maximum(jnp.frexp(outflow / _SERIES_RADIUS)[1], 0)
    usable = squarings <= _MOST_SQUARINGS
    squarings = jnp.where(usable, squarings, 0)
    return identity, generator * jnp.where(usable, 1.0 / (jnp.int64(1) << squarings), jnp.nan), squarings


def _series(identity: Array, small: Array, skipped: int) -> Array:
    """The Taylor series of exp(A) or, with one term skipped, of (exp(A) - 1) / A, by Horner's rule."""
    # An entry that takes k jumps begins at the k-th term, so larger matrices need more terms.
    terms = 5 + small.shape[0]

    def add_term(done: Array, tail: Array) -> Array:
        return identity + matmul(small, tail) * (1.0 / (terms - done))

    return lax.fori_loop(1, terms - skipped, add_term, identity + small / terms)


def _scale_and_square(generator: Array) -> Array:
    identity, small, squarings = _scaled(generator)

    def square(done: Array, power: Array) -> Array:
        return jnp.where(done < squarings, matmul(power, power), power)

    return lax.fori_loop(0, jnp.max(squarings), square, _series(identity, small, skipped=0))


def expm_and_mean(generator: Array) -> tuple[Array, Array]:
    """exp(A), and the mean of exp(uA) over u from 0 to 1. For forward-mode derivatives only."""
    identity, small, squarings = _scaled(generator)

    def double(done: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        power, mean = both
        going = done < squarings
        return jnp.where(going, matmul(power, power), power), jnp.where(going, (mean + matmul(power, mean)) / 2, mean)

    mean = _series(identity, small, skipped=1)
    return lax.fori_loop(0, jnp.max(squarings), double, (identity + matmul(small, mean), mean))


def _derivative(generator: Array, *directions: Array) -> Array:
    """The derivative of exp at `generator`, once along each direction. With no direction it is exp itself."""
    if not directions:
        return _scale_and_square(generator)
    return jax.jvp(lambda at: _derivative(at, *directions[1:]), (generator,), (directions[0],))[1]


def _jvp(primals: Sequence[Array], tangents: Sequence[Array | ad.Zero]) -> tuple[Array, Array]:
    """A change in the generator adds a direction. A change in a direction replaces it, since it enters linearly."""
    terms = []
    for index, tangent in enumerate(tangents):
        if type(tangent) is not ad.Zero:
            kept = primals if index == 0 else [*primals[:index], *primals[index + 1 :]]
            terms.append(_derivative_p.bind(*kept, tangent))
    return _derivative_p.bind(*primals), sum(terms[1:], terms[0])


def _transpose(cotangent: Array | ad.Zero, *operands: Array | ad.UndefinedPrimal) -> list[Array | None]:
    if type(cotangent) is ad.Zero:
        return [None] * len(operands)
    known = [jnp.swapaxes(operand, 0, 1) for operand in operands if not isinstance(operand, ad.UndefinedPrimal)]
    pulled_back = _derivative_p.bind(*known, cotangent)
    return [pulled_back if isinstance(operand, ad.UndefinedPrimal) else None for operand in operands]


def _batch(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    moved = [
        operand[:, :, None] if axis is None else jnp.moveaxis(operand, axis, 2)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    return _derivative_p.bind(*jnp.broadcast_arrays(*moved)), 2


_derivative_p = Primitive("expm_derivative")
_derivative_p.def_impl(jax.jit(_derivative))
_derivative_p.def_abstract_eval(lambda generator, *_: jax.core.ShapedArray(generator.shape, generator.dtype))
mlir.register_lowering(_derivative_p, mlir.lower_fun(_derivative, multiple_results=False))
ad.primitive_jvps[_derivative_p] = _jvp
ad.primitive_transposes[_derivative_p] = _transpose
batching.primitive_batchers[_derivative_p] = _batch

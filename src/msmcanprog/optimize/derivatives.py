"""Takes derivatives through NumPy code that calls compiled JAX pieces.

Tracing such code would compile each of its small operations, for seconds in all. Instead a derivative travels as
the imaginary part of its value: NumPy's arithmetic carries it exactly, and each piece passes it on by autodiff.
"""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Floats, Numbers, in_numpy
from msmcanprog.optimize.compiling import Result, quick_jit

STEP = 1e-30
"""The imaginary step. It is so small that its square vanishes beside any value."""


def carrying(varying: int = 1) -> Callable[[Callable[..., Result]], Callable[..., Any]]:
    """Make a JAX function into a compiled piece, which takes and gives NumPy arrays and passes derivatives on.

    Its first argument is static. The next `varying` may be complex, and any others must be real.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        def with_tangents(static: Hashable, at: list[Array], along: list[Array], *others: Array) -> tuple[Result, ...]:
            return jax.jvp(lambda *first: function(static, *first, *others), at, along)

        plain, both = quick_jit(function), quick_jit(with_tangents)

        @wraps(function)
        def call(static: Hashable, *arguments: Floats) -> Result:
            first, others = arguments[:varying], arguments[varying:]
            if not any(map(np.iscomplexobj, first)):
                return in_numpy(plain, static, *arguments)
            found = in_numpy(both, static, list(map(np.real, first)), list(map(np.imag, first)), *others)
            # The parts are joined without arithmetic, in which an infinite tangent would spoil its value.
            return jax.tree.map(lambda *parts: np.stack(parts, -1).astype(float).view(complex)[..., 0], *found)

        return call

    return decorate


def from_jax(function: Callable[[Array], object]) -> Callable[[Numbers], Floats]:
    """Make a JAX function of one vector into such a piece."""
    piece = carrying()(lambda _, values: function(values))
    return lambda values: piece(None, values)


def value_and_slopes(function: Callable[[Floats], ArrayLike], values: Floats) -> tuple[Floats, Floats]:
    """A function's value, and its (..., parameter) derivatives. It is called with complex values."""
    with np.errstate(all="ignore"):
        results = np.stack([function(values + 1j * STEP * axis) for axis in np.eye(len(values))], axis=-1)
    return results.real[..., 0], results.imag / STEP

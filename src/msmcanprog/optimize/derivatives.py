"""Derivatives through NumPy code that calls compiled JAX pieces.

Tracing such code would compile each of its small operations, for seconds in all. Instead a derivative travels as
the imaginary part of its value: NumPy's arithmetic carries it exactly, and each piece passes it on by autodiff.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.optimize.compiling import quick_jit

STEP = 1e-30


def carrying(varying: int = 1) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a JAX function of one static argument, then so many that may be complex, then any others."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def with_tangents(static: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...], others: Any) -> Any:
            return jax.jvp(lambda *at: function(static, *at, *others), primals, tangents)

        plain, both = quick_jit(function), quick_jit(with_tangents)

        @wraps(function)
        def call(static: Any, *arguments: Any) -> Any:
            first, others = arguments[:varying], arguments[varying:]
            with jax.enable_x64(True):
                if not any(map(np.iscomplexobj, first)):
                    return jax.device_get(plain(static, *arguments))
                found = jax.device_get(both(static, tuple(map(np.real, first)), tuple(map(np.imag, first)), others))
            return jax.tree.map(
                lambda value, tangent: np.stack([value, tangent], -1).astype(float).view(complex)[..., 0], *found
            )

        return call

    return decorate


def from_jax(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Any JAX function of a vector, as such a piece."""
    piece = carrying()(lambda _, values: function(values))
    return lambda values: piece(None, values)


def value_and_slopes(function: Callable[[Any], Any], values: Floats) -> tuple[Floats, Floats]:
    """The slopes have the parameters along their last axis."""
    with np.errstate(all="ignore"):
        results = np.stack([function(values + 1j * STEP * axis) for axis in np.eye(len(values))], axis=-1)
    return results.real[..., 0], results.imag / STEP

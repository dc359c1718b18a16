"""Compiles JAX functions, with the choice of a quick compilation where the wait for it would be most of the job."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")


@cache
def _options(quick: bool) -> dict[str, Any] | None:
    """XLA's options. Its older code generator compiles in half the time, and its code runs up to half as fast."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if quick else {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # This version of XLA does not have the option.
        return None
    return options


def compiled(lowered: jax.stages.Lowered, quick: bool) -> jax.stages.Compiled:
    """Compile in 64-bit: quickly, or else for the code to run fast."""
    with jax.enable_x64(True):
        return lowered.compile(_options(quick))


def quick_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """A `jit` that compiles quickly. The first argument is static, and it cannot be called inside another `jit`."""
    # Trying the options starts JAX's backend, so that waits for the first call.
    jitted = cache(lambda: jax.jit(function, static_argnums=0, compiler_options=_options(True)))
    return wraps(function)(lambda *arguments: jitted()(*arguments))

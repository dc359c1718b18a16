"""Compiling, where the wait for it would be most of the job."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

Options = dict[str, Any]


@cache
def _options(quick: bool) -> Options | None:
    """XLA's older code generator compiles in half the time, and its code runs up to half as fast."""
    options: Options = {"xla_cpu_use_fusion_emitters": False} if quick else {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # an XLA that no longer has the option
        return None
    return options


def compiled(lowered: jax.stages.Lowered, quick: bool) -> Any:
    with jax.enable_x64(True):
        return lowered.compile(_options(quick))


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` with a static first argument, for a function that is never called inside another `jit`."""

    @cache
    def jitted() -> Any:
        return jax.jit(function, static_argnums=0, compiler_options=_options(True))

    return wraps(function)(lambda *arguments: jitted()(*arguments))

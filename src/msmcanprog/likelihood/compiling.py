"""Compiling, where the wait for it would be most of the job."""

from typing import Any

import jax

# XLA's older code generator compiles in half the time, and its code runs up to half as fast.
_QUICK: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}


def compiled(lowered: jax.stages.Lowered, quick: bool) -> Any:
    with jax.enable_x64(True):
        try:
            return lowered.compile(_QUICK if quick else None)
        except jax.errors.JaxRuntimeError:  # an XLA that no longer has the option
            return lowered.compile()

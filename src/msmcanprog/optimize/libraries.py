"""Searches with Optax or JAXopt. They use the default search's coordinates, and are judged by the same test."""

from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, optional_module
from msmcanprog.optimize.objective import Ending, Evaluation, Report, Surface

if TYPE_CHECKING:
    from optax import GradientTransformation

Optimizer: TypeAlias = "str | GradientTransformation"
"""'newton', 'optax', 'jaxopt', or an Optax gradient transformation."""
_SMALL_GRADIENT = 1e-5


def _ending(surface: Surface, x: Floats, at: Evaluation, iterations: int, most: int) -> Ending:
    reason = f"it used up its {most} iterations" if iterations >= most else "the optimiser stopped short"
    return Ending(x, at, surface.hessian(x, at.gradient), iterations, reason)


def optax_search(given: Optimizer, surface: Surface, x: Floats, at: Evaluation, most: int, report: Report) -> Ending:
    """Follow a gradient transformation for up to `most` iterations. Given 'optax', use L-BFGS with backtracking."""
    import optax

    backtrack = isinstance(given, str)
    lbfgs = optax.chain(optax.scale_by_lbfgs(memory_size=30), optax.scale(-1.0))
    transformation: GradientTransformation = lbfgs if backtrack else given
    iterations = 0
    with jax.enable_x64(True):
        state, update = transformation.init(jax.numpy.asarray(x)), jax.jit(transformation.update)
        while iterations < most and np.linalg.norm(at.gradient) > _SMALL_GRADIENT:
            try:
                proposal, state = update(at.gradient, state, x)
            except TypeError as error:
                raise InputError(
                    f"This Optax transformation needs more than gradients ({error}). For L-BFGS, use 'optax'."
                ) from None
            step = np.asarray(proposal)
            if backtrack:  # The step is turned downhill, and cut to at most 4 units.
                step = step * (-1 if step @ at.gradient > 0 else 1) / max(1.0, float(np.linalg.norm(step)) / 4)
            for _ in range(40):
                trial = surface.evaluate(x + step)
                enough = at.value + 1e-4 * (step @ at.gradient) + 1e-14 * abs(at.value)
                if trial.finite and (trial.value <= enough or not backtrack):
                    break
                step = step / 2
            else:
                break
            x, at, iterations = x + step, trial, iterations + 1
            report(iterations, at.value)
    return _ending(surface, x, at, iterations, most)


def jaxopt_search(surface: Surface, x: Floats, at: Evaluation, most: int, report: Report) -> Ending:
    """Run L-BFGS-B for up to `most` iterations, through JAXopt's wrapper of SciPy."""
    jaxopt = optional_module("jaxopt", "The 'jaxopt' optimiser", "jaxopt")
    values: list[float] = []
    latest = at

    def value_and_gradient(point: jax.Array) -> tuple[float, Floats]:
        nonlocal latest
        latest = surface.evaluate(np.asarray(point))
        # The line search backs away from a high value, but stops at NaN.
        return (latest.value, latest.gradient) if latest.finite else (at.value + 1e6, at.gradient)

    def after_iteration(_: jax.Array) -> None:
        values.append(latest.value)
        report(len(values), latest.value)

    with jax.enable_x64(True):
        solver = jaxopt.ScipyMinimize(
            fun=value_and_gradient,
            value_and_grad=True,
            jit=False,
            method="L-BFGS-B",
            maxiter=most,
            callback=after_iteration,
            options={"ftol": 0.0, "gtol": _SMALL_GRADIENT, "maxcor": 30},
        )
        x = np.asarray(solver.run(jax.numpy.asarray(x)).params)
    return _ending(surface, x, surface.evaluate(x), len(values), most)

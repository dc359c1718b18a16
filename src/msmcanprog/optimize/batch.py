"""Minimises many small problems of one form at once, by Levenberg and Marquardt's method."""

from collections.abc import Callable, Sequence

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.optimize.newton import FLAT_CURVATURE

_TOLERANCE = 1e-6
"""The squared distance from its minimum, in standard errors, at which a problem is done."""
_MOST_ITERATIONS = 100


def minimize_many(evaluate: Callable[[Floats], Sequence[Floats]], start: Floats, units: Floats) -> tuple[Floats, Flags]:
    """Search from the (problem, parameter) points `start`, in steps of at most 2 `units` in any parameter.

    `evaluate` gives each point's value, gradient and information. The results are the final points, and whether each
    is within a thousandth of a standard error of a minimum that has no flat direction.
    """
    x, at, damping = start, evaluate(start), np.zeros(len(start))
    for _ in range(_MOST_ITERATIONS):
        value, gradient, information = at
        usable = np.isfinite(information.sum(axis=(1, 2)) + gradient.sum(axis=1))
        gradient = np.where(usable[:, None], gradient, 0.0)
        information = np.where(usable[:, None, None], information, 0.0) + 1e-9 * np.diag(units**-2)
        newton = np.linalg.solve(information, gradient[..., None])[..., 0]
        done = np.sum(newton * gradient, axis=1) < _TOLERANCE
        if done.all():
            break
        damped = information * (1 + damping[:, None, None] * np.eye(len(units)))
        step = np.linalg.solve(damped, gradient[..., None])[..., 0]
        trial = x - step / np.maximum(np.abs(step / units).max(axis=1, keepdims=True) / 2, 1)
        found = evaluate(trial)
        better = ~done & (found[0] <= value + 1e-12 * np.abs(value))
        damping = np.where(better, damping / 10, np.maximum(10 * damping, 1e-3)).clip(0, 1e12)
        x, *at = (np.where(better, new.T, old.T).T for new, old in zip((trial, *found), (x, *at), strict=True))
    return x, done & usable & (np.linalg.eigvalsh(information * np.outer(units, units))[:, 0] > FLAT_CURVATURE)

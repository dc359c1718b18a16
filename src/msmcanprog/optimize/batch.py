"""Many small problems of one form at once, by Levenberg and Marquardt's method."""

from collections.abc import Callable

import numpy as np

from msmcanprog.base.arrays import Flags, Floats

_TOLERANCE = 1e-6


def minimize_many(
    evaluate: Callable[[Floats], tuple[Floats, Floats, Floats]], start: Floats, units: Floats, most: int = 100
) -> tuple[Floats, Flags]:
    """`evaluate` gives each (problem, parameter) point's value, gradient and information. No step is over 2 `units`.

    Gives the points, and whether each came within a thousandth of a standard error of a determined minimum.
    """
    x, damping, identity = start, np.zeros(len(start)), np.diag(units**-2)
    at = evaluate(x)
    for _ in range(most):
        value, gradient, information = at
        usable = np.isfinite(information.sum(axis=(1, 2)) + gradient.sum(axis=1))
        gradient = np.where(usable[:, None], gradient, 0.0)
        information = np.where(usable[:, None, None], information, 0.0) + 1e-9 * identity
        newton = np.linalg.solve(information, gradient[..., None])[..., 0]
        done = np.sum(newton * gradient, axis=1) < _TOLERANCE
        if done.all():
            break
        step = np.linalg.solve(information * (1 + damping[:, None, None] * np.eye(len(units))), gradient[..., None])[
            ..., 0
        ]
        trial = x - step / np.maximum(np.abs(step / units).max(axis=1, keepdims=True) / 2, 1)
        found = evaluate(trial)
        better = ~done & (found[0] <= value + 1e-12 * np.abs(value))
        damping = np.where(better, damping / 10, np.maximum(10 * damping, 1e-3)).clip(0, 1e12)
        x, *merged = (np.where(better, new.T, old.T).T for new, old in zip((trial, *found), (x, *at), strict=True))
        at = merged[0], merged[1], merged[2]
    return x, done & usable & (np.linalg.eigvalsh(information * np.outer(units, units))[:, 0] > 1e-4)

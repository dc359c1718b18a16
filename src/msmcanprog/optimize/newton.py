"""The default search, which takes Newton steps within a trust region.

Exact Hessians cost a pass per parameter. So where the objective offers an outer product of gradients,
the search runs on that, corrects it by BFGS near the optimum, and turns to the exact Hessian to finish.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.optimize.objective import Coordinates, Ending, Evaluate, Evaluation, Report, Surface, silent

_TOLERANCE = 1e-9
"""The decrement at which a search has arrived."""
_COSTLY_TOLERANCE, _FIRM_CURVATURE = 2e-6, 10.0
"""The same where each evaluation is costly, if every direction has at least that curvature."""
_NEAR = 4.0
"""The decrement under which BFGS updates take over from the outer product."""
_MOST_OUTER_STEPS = 25
_LARGEST_RADIUS = 16.0
FLAT_CURVATURE = 1e-4
"""A direction is flat if its standard error is over 100 substantial changes."""


def flat_below(curvatures: Floats) -> float:
    """The curvature under which a direction counts as flat, allowing for rounding beside the largest."""
    return max(FLAT_CURVATURE, 1e-12 * float(np.abs(curvatures).max()))


def _floored(curvatures: Floats) -> Floats:
    """Their sizes, kept far enough from 0 to divide by."""
    return np.maximum(np.abs(curvatures), 1e-9 + 1e-15 * np.abs(curvatures).max())


def decrement(gradient: Floats, hessian: Floats) -> float:
    """Newton's decrement: the squared distance to the optimum, in standard errors."""
    curvatures, axes = np.linalg.eigh(hessian)
    return float(np.sum((gradient @ axes) ** 2 / _floored(curvatures)))


def _step(gradient: Floats, hessian: Floats, radius: float) -> Floats:
    """A step that goes downhill along every axis of the Hessian, damped until it fits within the radius."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes, stiffness = gradient @ axes, _floored(curvatures)
    damping = 0.0
    for _ in range(50):
        step = -slopes / (stiffness + damping)
        length = np.linalg.norm(step)
        if length <= 1.01 * radius:
            break
        damping += (length / radius - 1) * length**2 / np.sum(step**2 / (stiffness + damping))
    if curvatures[0] < -flat_below(curvatures):
        # At a saddle the gradient shows no way out, but the curvature does.
        step[0] += np.copysign(np.sqrt(max(radius**2 - step @ step, 0.0)), step[0])
    return axes @ step


def _bfgs(hessian: Floats, step: Floats, change: Floats) -> Floats:
    """Update the Hessian by the `change` in gradient over a step. Powell's damping keeps it positive definite."""
    expected = hessian @ step
    assumed, found = step @ expected, step @ change
    if assumed <= 0:
        return hessian
    if found < 0.2 * assumed:
        share = 0.8 * assumed / (assumed - found)
        change, found = share * change + (1 - share) * expected, 0.2 * assumed
    return hessian - np.outer(expected, expected) / assumed + np.outer(change, change) / found


@dataclass
class _TrustRegion:
    """The current point of a search, and the radius within which its quadratic model is trusted."""

    evaluate: Callable[[Floats], Evaluation]
    x: Floats
    at: Evaluation
    most: int
    """The limit on `iterations`."""
    report: Report = silent
    radius: float = 1.0
    iterations: int = 0

    def advance(self, hessian: Floats) -> bool:
        """Take one step that lowers the objective, if there is one."""
        noise = 1e-14 * (1 + abs(self.at.value))
        while self.radius > 1e-10 and self.iterations < self.most:
            step = _step(self.at.gradient, hessian, self.radius)
            length = float(np.linalg.norm(step))
            promised = -(self.at.gradient @ step + step @ hessian @ step / 2)
            trial = self.evaluate(self.x + step)
            gained = self.at.value - trial.value if trial.finite else -np.inf
            ratio = (gained + 10 * noise) / (max(float(promised), 0.0) + 10 * noise)
            if ratio < 0.25:
                self.radius = length / 4
            elif ratio > 0.6:
                self.radius = min(max(self.radius, 2 * length), _LARGEST_RADIUS)
            if ratio > 0.01:
                self.x, self.at, self.iterations = self.x + step, trial, self.iterations + 1
                self.report(self.iterations, trial.value)
                return True
        return False


def _approach(region: _TrustRegion, hessian: Floats, tolerance: float = _TOLERANCE / 10) -> None:
    """Step towards the optimum without the exact Hessian: on outer products while far off, and then by BFGS."""
    for iteration in range(min(_MOST_OUTER_STEPS + 40 + 4 * len(region.x), region.most // 2)):
        x, gradient = region.x, region.at.gradient
        distance = decrement(gradient, hessian)
        if distance < tolerance or not region.advance(hessian):
            return
        if distance > _NEAR and iteration < _MOST_OUTER_STEPS and region.at.outer is not None:
            hessian = region.at.outer
        else:
            hessian = _bfgs(hessian, region.x - x, region.at.gradient - gradient)


class Descent(NamedTuple):
    """Where `descend` stopped, and whether that is the optimum."""

    x: Floats
    at: Evaluation
    reached: bool


def descend(
    function: Evaluate, coordinates: Coordinates, x: Floats, tolerance: float = 1e-6, most: int = 400
) -> Descent:
    """Go from near an optimum to it, without the exact Hessian. It is reached at a decrement of about `tolerance`."""
    region = _TrustRegion(partial(coordinates.evaluate, function), x, coordinates.evaluate(function, x), most)
    for _ in range(4):
        if not region.at.finite or (outer := region.at.outer) is None:
            break
        # Directions that are flat, as on a boundary, need not be followed to their end.
        hessian = outer + FLAT_CURVATURE * np.eye(len(x))
        if decrement(region.at.gradient, hessian) < 100 * tolerance:
            return Descent(region.x, region.at, reached=True)
        region.radius = 1.0
        _approach(region, hessian, tolerance)
    return Descent(region.x, region.at, reached=False)


def lowest_within(surface: Surface, x: Floats, axes: Floats, hessian: Floats) -> float:
    """The least value reached from `x` along `axes` alone, given a guess at the Hessian among them."""

    def evaluate(offset: Floats) -> Evaluation:
        at = surface.evaluate(x + axes @ offset)
        return Evaluation(at.value, at.gradient @ axes)

    start = np.zeros(axes.shape[1])
    region = _TrustRegion(evaluate, start, evaluate(start), most=100)
    if len(start) and region.at.finite:
        _approach(region, hessian)
    return region.at.value


def newton(surface: Surface, x: Floats, at: Evaluation, most: int, report: Report, costly: bool = False) -> Ending:
    """Search from `x`, where the objective is `at`, for up to `most` iterations."""
    region, tolerance = _TrustRegion(surface.evaluate, x, at, most, report), _TOLERANCE
    if at.outer is not None:
        if costly and np.linalg.eigvalsh(at.outer)[0] > _FIRM_CURVATURE:
            tolerance = _COSTLY_TOLERANCE
        _approach(region, at.outer, tolerance / 10)
        region.radius = max(region.radius, 1.0)
    polishes = 0
    while True:
        gradient = region.at.gradient
        hessian = surface.hessian(region.x, gradient)
        reason = "the second derivatives overflowed"
        if not np.isfinite(hessian).all():
            break
        curvatures = np.linalg.eigvalsh(hessian).astype(float)
        if decrement(gradient, hessian) < tolerance and curvatures[0] > -flat_below(curvatures):
            # Beside a curved ridge, or short of a boundary, a flat direction seems to have a curvature
            # as large as the gradient. So go on until the gradient is well below the smallest.
            polishes += 1
            reason = ""
            if np.linalg.norm(gradient) < max(curvatures[0] / 100, 1e-7) or polishes > 6:
                break
        else:
            spent = region.iterations >= most
            reason = f"it used up its {most} iterations" if spent else "no step, however short, improved it"
        if not region.advance(hessian):
            break
    return Ending(region.x, region.at, hessian, region.iterations, reason)

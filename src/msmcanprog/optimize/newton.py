"""The default search: Newton steps within a trust region.

Exact Hessians cost a pass per parameter. So where the objective offers an outer product of gradients,
the search runs on that, corrects it by BFGS near the optimum, and turns to the exact Hessian to finish.
"""

from collections.abc import Callable

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.optimize.objective import Ending, Evaluation, Report, Surface

# On the decrement, which is the squared distance to the optimum in standard errors.
_TOLERANCE = 1e-9
_NEAR = 4.0
_MOST_OUTER_STEPS = 25
_LARGEST_RADIUS = 16.0


def flat_below(curvatures: Floats) -> float:
    """The curvature under which a direction counts as flat: a standard error of 100 substantial changes."""
    return max(1e-4, 1e-12 * float(np.abs(curvatures).max()))


def _floored(curvatures: Floats) -> Floats:
    return np.maximum(np.abs(curvatures), 1e-9 + 1e-15 * np.abs(curvatures).max())


def decrement(gradient: Floats, hessian: Floats) -> float:
    curvatures, axes = np.linalg.eigh(hessian)
    return float(np.sum((gradient @ axes) ** 2 / _floored(curvatures)))


def _step(gradient: Floats, hessian: Floats, radius: float) -> Floats:
    """Downhill along every axis of the Hessian, damped until it fits within the radius."""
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
    """The update with Powell's damping, which keeps the matrix positive."""
    expected = hessian @ step
    assumed, found = step @ expected, step @ change
    if assumed <= 0:
        return hessian
    if found < 0.2 * assumed:
        share = 0.8 * assumed / (assumed - found)
        change, found = share * change + (1 - share) * expected, 0.2 * assumed
    return hessian - np.outer(expected, expected) / assumed + np.outer(change, change) / found


class _Walk:
    """The current point, and the radius within which its quadratic model is trusted."""

    def __init__(
        self, evaluate: Callable[[Floats], Evaluation], x: Floats, at: Evaluation, most: int, report: Report
    ) -> None:
        self.evaluate, self.x, self.at, self.most, self.report = evaluate, x, at, most, report
        self.radius, self.iterations = 1.0, 0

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


def _approach(walk: _Walk, hessian: Floats, tolerance: float = _TOLERANCE / 10) -> None:
    for iteration in range(min(_MOST_OUTER_STEPS + 40 + 4 * len(walk.x), walk.most // 2)):
        x, gradient = walk.x, walk.at.gradient
        distance = decrement(gradient, hessian)
        if distance < tolerance or not walk.advance(hessian):
            return
        if distance > _NEAR and iteration < _MOST_OUTER_STEPS and walk.at.outer is not None:
            hessian = walk.at.outer
        else:
            hessian = _bfgs(hessian, walk.x - x, walk.at.gradient - gradient)


def descend(surface: Surface, x: Floats, tolerance: float = 1e-6, most: int = 400) -> tuple[Floats, Evaluation, bool]:
    """From near an optimum to it, with no exact Hessian. Also whether it got within `tolerance` by the decrement."""
    walk = _Walk(surface.evaluate, x, surface.evaluate(x), most, lambda iteration, value: None)
    for _ in range(4):
        if not walk.at.finite or (outer := walk.at.outer) is None:
            break
        # Directions that are flat, as on a boundary, need not be followed to their end.
        hessian = outer + 1e-4 * np.eye(len(x))
        if decrement(walk.at.gradient, hessian) < 100 * tolerance:
            return walk.x, walk.at, True
        walk.radius = 1.0
        _approach(walk, hessian, tolerance)
    return walk.x, walk.at, False


def lowest_within(surface: Surface, x: Floats, axes: Floats, hessian: Floats) -> float:
    """The least value reached from `x` along `axes` alone, given a guess at the Hessian among them."""

    def evaluate(offset: Floats) -> Evaluation:
        at = surface.evaluate(x + axes @ offset)
        return Evaluation(at.value, at.gradient @ axes)

    start = np.zeros(axes.shape[1])
    walk = _Walk(evaluate, start, evaluate(start), 100, lambda iteration, value: None)
    if len(start) and walk.at.finite:
        _approach(walk, hessian)
    return walk.at.value


def newton(surface: Surface, x: Floats, at: Evaluation, most: int, report: Report) -> Ending:
    walk = _Walk(surface.evaluate, x, at, most, report)
    if at.outer is not None:
        _approach(walk, at.outer)
        walk.radius = max(walk.radius, 1.0)
    polishes = 0
    while True:
        gradient = walk.at.gradient
        hessian = surface.hessian(walk.x, gradient)
        reason = "the second derivatives overflowed"
        if not np.isfinite(hessian).all():
            break
        curvatures = np.linalg.eigvalsh(hessian).astype(float)
        if decrement(gradient, hessian) < _TOLERANCE and curvatures[0] > -flat_below(curvatures):
            # Beside a curved ridge, or short of a boundary, a flat direction seems to have a curvature
            # as large as the gradient. So go on until the gradient is well below the smallest.
            polishes += 1
            reason = ""
            if np.linalg.norm(gradient) < max(curvatures[0] / 100, 1e-7) or polishes > 6:
                break
        else:
            spent = walk.iterations >= most
            reason = f"it used up its {most} iterations" if spent else "no step, however short, improved it"
        if not walk.advance(hessian):
            break
    return Ending(walk.x, walk.at, hessian, walk.iterations, reason)

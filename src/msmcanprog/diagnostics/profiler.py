"""Walks along a profile likelihood, and finds the region in which its deviance is low.

The quantity is pulled towards a value by a stiff quadratic penalty. Wherever the search then ends is exactly a point
of the profile, so no constraint has to be met exactly. A walk follows one branch of optima, so each end that it comes
to is challenged from other starts.
"""

from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.progress import Progress
from msmcanprog.diagnostics.profiled import Profiled
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.optima import spread_starts
from msmcanprog.fitting.refit import Refit
from msmcanprog.fitting.result import Fit
from msmcanprog.fitting.schemes import is_exact
from msmcanprog.fitting.starting_values import StartingValues
from msmcanprog.fitting.summed import finer_total
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.optimize.diagnose import Rival
from msmcanprog.optimize.newton import descend
from msmcanprog.optimize.objective import Evaluate, Evaluation
from msmcanprog.optimize.rivals import descend_from, other_optima

_MOST_STEPS = 60
_FARTHEST = 25.0
"""In substantial changes: a profile that is still low this far out has no end."""
_TOLERANCE = 1e-3
"""How close the deviance at an end must be to its critical value."""
_BETTER = 0.01
"""By how much of the deviance another branch must win."""
_ACCURACY = 0.05
"""How far a finer grid or integral may move the deviance at an end."""
_ROUNDED_TO_AN_END = 1e-4
_JUMPS = "jumps, or cannot be computed,"


class TooCoarseError(Exception):
    """The likelihood is not accurate enough at the `value`, by the factor `excess`."""

    def __init__(self, value: float, excess: float) -> None:
        self.value, self.excess = value, excess


class Point(NamedTuple):
    """A point of the profile: the `value` at which a search on some `branch` ended, when pulled towards `aim`."""

    aim: float
    value: float
    deviance: float
    x: Floats
    reached: bool
    branch: int


class Profiler:
    """Keeps every point that it finds. Their deviances are from the best optimum, which may have a `gain` on the fit.

    `unit` is a substantial change in the quantity. `spread` is its standard error, or `unit` if that is less.
    """

    def __init__(
        self, fit: Fit, refit: Refit, likelihood: ChunkedLikelihood, profiled: Profiled, report: Progress
    ) -> None:
        self.refit, self.profiled, self.report, self._branches = refit, profiled, report, count()
        self.objective, self._checks = PanelObjective(likelihood, refit.constrained), fit.rule != "left"
        with np.errstate(all="ignore"):
            value, slopes = profiled.at(refit.theta)
            at_start = refit.constrained.slopes(refit.coordinates.values(refit.start))
            self._inland, slopes_there = profiled.at(refit.theta_at(refit.start))
            """The quantity's value at the estimates, once those are drawn back from any boundary."""
            pull = slopes_there @ at_start
        self.estimate = float(value)
        self.unit = float(np.linalg.norm(pull @ refit.coordinates.jacobian(refit.start)))
        if not (np.isfinite(value) and self.unit > 1e-12):
            raise InputError(f"'{profiled.name}' is fixed, or not finite, so it has no profile.")
        known = fit._uncertainty.determined(slopes)
        self.spread = min(float(fit._uncertainty.standard_error(slopes)) if known else np.inf, self.unit)
        self.slack = self.spread / 10

        starter, values = StartingValues(refit.panel), refit.theta[refit.free]
        self._prior = starter.weak_prior(starter.first_points()[0])
        self._starts = list(spread_starts(self._prior, values))
        own = Rival(values, self.objective.evaluate(values, refit.coordinates.scale).value)
        others = other_optima(self.objective.evaluate, self._prior.coordinates, [own], self._starts)
        optima = [own, *(each for each in others if self._error_at(each.values) < 1)]
        self.lowest = min(each.minimum for each in optima)
        self.gain = (own.minimum - self.lowest) * self.objective.unit
        self._usual_error = self._error_at(values, signed=True)
        self.optima = [point for point in map(self._at_optimum, optima) if np.isfinite(point.value)]
        self.points = list(self.optima)

    def _at_optimum(self, optimum: Rival) -> Point:
        x = self.refit.coordinates.locate(optimum.values)
        deviance = 2 * (optimum.minimum - self.lowest) * self.objective.unit
        return Point(self._value_at(x), self._value_at(x), deviance, x, True, next(self._branches))

    def _value_at(self, x: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(self.profiled.at(self.refit.theta_at(x))[0])

    def _is_level_at(self, x: Floats) -> bool:
        """Whether the quantity has stopped changing, as it does at the end of its own range."""
        refit = self.refit
        with np.errstate(all="ignore"):
            slopes = self.profiled.at(refit.theta_at(x))[1] @ refit.constrained.slopes(refit.coordinates.values(x))
        return not np.linalg.norm(slopes @ refit.coordinates.jacobian(x)) > self.unit / 5

    def _error_at(self, values: Floats, signed: bool = False) -> float:
        """How far a finer grid or integral would move the deviance."""
        objective = self.objective
        if is_exact(objective.likelihood) or not self._checks:
            return 0.0
        with np.errstate(all="ignore"):
            finer = finer_total(self.refit.panel, objective.likelihood, objective.constrained.theta(values))[0]
            error = -2 * (finer + objective.value_and_gradient(values)[0] * objective.unit)
        return error if signed else abs(error)

    def _require_accuracy(self, point: Point) -> None:
        """The fit checked its accuracy at the estimates only. Far from those, a hazard may be much sharper."""
        error = abs(self._error_at(self.refit.coordinates.values(point.x), signed=True) - self._usual_error)
        if not error < _ACCURACY:
            raise TooCoarseError(float(self.profiled.back(point.value)), error / _ACCURACY)

    def _penalised(self, aim: float) -> Evaluate:
        """The objective, with a penalty of a half for a quantity that misses its aim by `slack`."""
        constrained = self.refit.constrained

        def evaluate(values: Floats, basis: Floats) -> Evaluation:
            at = self.objective.evaluate(values, basis)
            value, slopes = self.profiled.at(constrained.theta(values))
            miss, pull = (value - aim) / self.slack, slopes @ constrained.slopes(values) @ basis / self.slack
            assert at.outer is not None
            return Evaluation(at.value + miss**2 / 2, at.gradient + miss * pull, at.outer + np.outer(pull, pull))

        return evaluate

    def _point(self, aim: float, x: Floats, penalised: float, reached: bool, branch: int) -> Point:
        value = self._value_at(x)
        deviance = (2 * (penalised - self.lowest) - ((value - aim) / self.slack) ** 2) * self.objective.unit
        self.report(f"profile at {self.profiled.back(value):.4g}: deviance {deviance:.2f}")
        return Point(aim, value, float(deviance), x, reached, branch)

    def _beats(self, one: Point, other: Point) -> bool:
        """Whether it is clearly the better of two points with one aim."""
        penalties = [((each.value - each.aim) / self.slack) ** 2 * self.objective.unit for each in (one, other)]
        return bool(one.deviance + penalties[0] < other.deviance + penalties[1] - _BETTER)

    def _solve(self, aim: float, inner: Point) -> Point:
        """Find the point for `aim` on the branch of an `inner` one, since outer ones may be stuck on a boundary."""
        refit = self.refit
        starts = [inner.x] if np.array_equal(refit.x, refit.start) else [inner.x, inner.x + refit.start - refit.x]
        endings = [descend(self._penalised(aim), refit.coordinates, start) for start in starts]
        x, at, reached = min(endings, key=lambda ending: (not ending.reached, ending.at.value))
        if not reached and at.finite:
            # On a plateau a search can end without being sure. A second one that gains nothing settles it.
            before, (x, at, reached) = at.value, descend(self._penalised(aim), refit.coordinates, x)
            reached = reached or before - at.value < _TOLERANCE / 10
        return self._point(aim, x, at.value, reached, inner.branch)

    def _kept(self, point: Point) -> Point:
        self.points.append(point)
        return point

    def _challenge(self, point: Point) -> Point | None:
        """A better point with the same aim, from the other optima or from the spread of starts, if there is one."""
        found, theirs = [self._solve(point.aim, each) for each in self.optima if each.branch != point.branch], None
        for start in self._starts:
            y, at, reached = descend_from(self._penalised(point.aim), self._prior.coordinates, start)
            with np.errstate(all="ignore"):
                x = self.refit.coordinates.locate(self._prior.coordinates.values(y))
            found.append(self._point(point.aim, x, at.value, reached, next(self._branches)))
        for other in found:
            if self._beats(other, theirs or point) and self._error_at(self.refit.coordinates.values(other.x)) < 1:
                theirs = other
        return theirs

    def end(self, origin: Point, side: int, critical: float, limit: float = np.inf) -> float:
        """Step out to the `side` -1 or 1, until the deviance passes `critical` or is seen never to do so.

        With a `limit` on the distance, the walk is towards another optimum, in steps too short to miss a ridge.
        """
        inner, step = origin, self.spread / 2
        for _ in range(_MOST_STEPS):
            if side * (inner.value - origin.value) > limit - self.slack:
                return origin.value + side * limit
            left = limit - side * (inner.value - origin.value)
            step = min(step, max(min(left / 3, limit / 8), min(left, self.spread / 4)))
            outer = self._kept(self._solve(inner.aim + side * step, inner))
            if outer.deviance < -_BETTER:
                self._require_accuracy(outer)
            crossed, stuck = not outer.deviance < critical, abs(outer.value - inner.value) < 1e-3 * step
            if crossed or stuck:
                last = self._crossing(inner, outer, critical) if crossed else outer
                if last.deviance < critical - _TOLERANCE and not stuck:
                    inner, step = last, step / 2
                elif (better := self._challenge(last)) is not None:
                    inner, step = self._kept(better), self.spread / 2
                else:
                    if crossed:
                        self._require_accuracy(last)
                        # One more point lets the curve be drawn a little past the end.
                        self._kept(self._solve(outer.aim + side * min(step, self.spread) / 2, last))
                    elif self._ends_its_range(last, side):
                        return side * np.inf
                    elif not self._is_level_at(last.x):
                        raise self._not_located(last, _JUMPS)
                    return last.value
                continue
            travelled = min(side * (outer.value - value) for value in (origin.value, self._inland))
            if travelled > _FARTHEST * self.unit and outer.deviance < inner.deviance + 0.01:
                return side * np.inf
            rise = np.sqrt(max(outer.deviance, 0)) - np.sqrt(max(inner.deviance, 0))
            # Steps grow along a plateau, but must not leap over what lies at its end.
            longest = max(self.unit, abs(outer.value - self._inland) / 2)
            inner, step = outer, min(step * (2 if rise < 0.3 else 1), longest)
        raise self._not_located(inner, "was still rising")

    def _ends_its_range(self, point: Point, side: int) -> bool:
        """Whether it is a share so near 0 or 1 that its log odds are mostly rounding."""
        ends = self.profiled.back(side * np.inf), self.profiled.back(-side * np.inf)
        return bool(np.isfinite(ends).all() and abs(self.profiled.back(point.value) - ends[0]) < _ROUNDED_TO_AN_END)

    def _not_located(self, point: Point, trouble: str) -> InputError:
        where = f"{self.profiled.back(point.value):.4g}, where the deviance is {point.deviance:.2f}"
        return InputError(
            f"An end of the profile of {self.profiled.name} could not be located: it {trouble} at {where}. "
            "Profile a parameter that it rests on, or simplify the model."
        )

    def _crossing(self, inner: Point, outer: Point, critical: float) -> Point:
        """Close in on the point whose deviance is `critical`. The root of the deviance is nearly straight.

        If `outer` turns out to have been high only because its search went astray, this gives a lower point there.
        """
        for attempt in range(1, 37):
            low, high = np.sqrt(np.maximum([inner.deviance, outer.deviance], 0))
            part = float(np.nan_to_num((np.sqrt(critical) - low) / (high - low), nan=0.5)) if attempt % 3 else 0.5
            found = self._kept(self._solve(inner.aim + np.clip(part, 0.05, 0.95) * (outer.aim - inner.aim), inner))
            if abs(found.deviance - critical) < _TOLERANCE and found.reached:
                return found
            inner, outer = (found, outer) if found.deviance < critical else (inner, found)
            if 0 < (rise := outer.deviance - inner.deviance) < 30 * _TOLERANCE and inner.reached and outer.reached:
                # Searches cannot tell aims this close apart, and over so short a way the curve is straight.
                value = inner.value + (critical - inner.deviance) / rise * (outer.value - inner.value)
                return inner._replace(value=value, deviance=critical)
            if attempt % 6 == 0 and (again := self._solve(outer.aim, inner)).deviance < critical - _TOLERANCE:
                return self._kept(again)
        self._require_accuracy(inner)
        if self._ends_its_range(inner, side := 1 if outer.aim > inner.aim else -1):
            return inner._replace(value=side * np.inf, deviance=critical)
        raise self._not_located(inner, _JUMPS)

    def region(self, critical: float) -> list[float]:
        """The ends of the pieces in which the deviance is below `critical`, in order. Each piece holds an optimum."""
        optima = sorted((point for point in self.optima if point.deviance < critical), key=lambda point: point.value)
        ends = [self.end(optima[0], -1, critical)]
        for first, second in pairwise(optima):
            distance = second.value - first.value
            if distance > self.slack and (upper := self.end(first, 1, critical, distance)) < second.value - self.slack:
                lower = self.end(second, -1, critical, second.value - upper)
                ends += [upper, lower] if lower > upper + self.slack / 10 else []
        return [*ends, self.end(optima[-1], 1, critical)]

    def curve(self) -> list[Point]:
        """The points in order, each on the best branch that its neighbours lead to."""
        points = sorted((point for point in self.points if np.isfinite(point.deviance)), key=lambda point: point.aim)
        for _ in range(2):
            for index in range(1, len(points)):
                before, point = points[index - 1], points[index]
                if before.branch != point.branch or not point.reached:
                    other = self._solve(point.aim, before)
                    points[index] = other if self._beats(other, point) else point
            points.reverse()
        return points

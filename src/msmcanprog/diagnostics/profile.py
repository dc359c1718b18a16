"""Profile-likelihood intervals, for a parameter or any function of the parameters.

The function is pulled towards a value by a stiff quadratic penalty. Wherever the search then ends is exactly a
point of the profile, so no constraint has to be met exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, expit, logit

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import FitWarning, InputError, suggest, warn_caller
from msmcanprog.base.html import notebook_html
from msmcanprog.base.progress import Progress
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.refit import Refit, panel_of
from msmcanprog.fitting.result import Fit, as_fit
from msmcanprog.model.parameters import competitors
from msmcanprog.optimize.derivatives import from_jax, value_and_slopes
from msmcanprog.optimize.objective import Evaluation
from msmcanprog.panel.weights import refuse_sampling_weights
from msmcanprog.prediction.people import people_table
from msmcanprog.prediction.predict import of_vector
from msmcanprog.prediction.quantities import Quantities, as_times

_NAMED = ("sojourn_time", "sensitivity", "overdiagnosis")
_MOST_STEPS = 40
# In substantial changes: a profile that is still low this far out has no end.
_FARTHEST = 25.0


@dataclass(frozen=True, eq=False)
class Profile:
    name: str
    estimate: float
    lower: float
    upper: float
    level: float
    curve: pd.DataFrame
    """`value`, and `deviance`: twice the fall in log-likelihood."""

    def _repr_html_(self) -> str:
        ends = pd.DataFrame([{"estimate": self.estimate, "lower": self.lower, "upper": self.upper}])
        return notebook_html(f"{self.level:.0%} profile-likelihood interval of {self.name}", (), ends)


class _Target(NamedTuple):
    """What is profiled, on a scale without bounds."""

    name: str
    at: Callable[[Floats], tuple[float, Floats]]
    """From all parameters, to the value and its gradient."""
    back: Callable[[Any], Any]


class _Point(NamedTuple):
    aim: float
    value: float
    deviance: float
    x: Floats
    reached: bool


@dataclass(frozen=True)
class _Pulled:
    free: PanelObjective
    target: _Target
    aim: float
    slack: float

    def evaluate(self, values: Floats, basis: Floats) -> Evaluation:
        at = self.free.evaluate(values, basis)
        value, slopes = self.target.at(self.free.theta(values))
        miss, pull = (value - self.aim) / self.slack, slopes @ self.free.constrained.slopes(values) @ basis / self.slack
        assert at.outer is not None
        return Evaluation(at.value + miss**2 / 2, at.gradient + miss * pull, at.outer + np.outer(pull, pull))

    def hessian(self, values: Floats, basis: Floats) -> Floats:
        raise NotImplementedError("The search needs only the outer product.")


def _linked(name: str, at: Callable[[Floats], tuple[Any, Any]], link: str) -> _Target:
    def on_scale(theta: Floats) -> tuple[float, Floats]:
        value, slopes = at(theta)
        if np.size(value) != 1:
            raise InputError(f"'{name}' gives {np.size(value)} numbers. A profile needs one: give a function for it.")
        value, slopes = np.ravel(value)[0], np.ravel(slopes)
        if link == "log":
            return np.log(value), slopes / value
        return (logit(value), slopes / (value * (1 - value))) if link == "logit" else (value, slopes)

    return _Target(name, on_scale, {"log": np.exp, "logit": expit}.get(link, np.asarray))


def _target(refit: Refit, what: Any, time: Any, covariates: Any) -> _Target:
    design = refit.panel.design
    if callable(what):
        function = from_jax(of_vector(what, design.names))
        return _linked(getattr(what, "__name__", "function"), lambda theta: value_and_slopes(function, theta), "")
    if what in _NAMED:
        times = as_times("at", np.median(refit.panel.rows.time) if time is None else time)
        of = Quantities(design.model, people_table(design.model, covariates))
        parts = getattr(of, what)(times, *{"sojourn_time": (False,), "overdiagnosis": (None,)}.get(what, ())).parts

        def ratio(values: Any) -> Any:
            top, bottom = parts(values)
            return top / bottom

        link = "log" if what == "sojourn_time" else "logit"
        return _linked(f"{what} at {times[0]:g}", lambda theta: value_and_slopes(ratio, theta), link)

    aliases = {block.alias: block for block in design.blocks.values() if len(competitors(design.model.spec, block)) < 2}
    name = aliases[what].intercept if what in aliases else what
    if name not in design.names:
        raise InputError(f"Cannot profile '{what}'. {suggest(what, [*design.names, *aliases, *_NAMED])}")
    index = design.names.index(name)
    link = "log" if design.positive[index] else ""
    target = _linked(what, lambda theta: (theta[index], np.eye(len(theta))[index]), link)
    return target._replace(back=np.exp if aliases[what].kind == "hazard" else expit) if what in aliases else target


class _Profiler:
    def __init__(self, fit: Fit, refit: Refit, target: _Target, report: Progress) -> None:
        self.refit, self.target, self.report = refit, target, report
        self.objective = refit.objective(refit.likelihood)
        self.lowest = self.objective.evaluate(refit.theta[refit.free], refit.coordinates.scale).value
        with np.errstate(all="ignore"):
            value, slopes = target.at(refit.theta)
            at_start = refit.constrained.slopes(refit.coordinates.values(refit.start))
            pull = target.at(refit.theta_at(refit.start))[1] @ at_start
        self.unit = float(np.linalg.norm(pull @ refit.coordinates.jacobian(refit.start)))
        if not (np.isfinite(value) and self.unit > 1e-12):
            raise InputError(f"'{target.name}' is fixed, or not finite, so it has no profile.")
        known = fit._uncertainty.determined(slopes)
        self.spread = min(float(fit._uncertainty.standard_error(slopes)) if known else np.inf, self.unit)
        self.points = [_Point(float(value), float(value), 0.0, refit.x, True)]

    def solve(self, aim: float, inner: _Point) -> _Point:
        """From a point nearer the estimate, since others may have run to a boundary that they cannot leave."""
        refit, pulled = self.refit, _Pulled(self.objective, self.target, aim, self.spread / 10)
        starts = [inner.x] if np.array_equal(refit.x, refit.start) else [inner.x, inner.x + refit.start - refit.x]
        x, total, reached = min((refit.search(pulled, start) for start in starts), key=lambda end: (not end[2], end[1]))
        with np.errstate(all="ignore"):
            value = self.target.at(refit.theta_at(x))[0]
        deviance = (2 * (total - self.lowest) - ((value - aim) / pulled.slack) ** 2) * self.objective.unit
        self.points.append(_Point(aim, float(value), float(deviance), x, reached))
        self.report(f"profile at {self.target.back(value):.4g}: deviance {deviance:.2f}")
        return self.points[-1]

    def end(self, side: int, critical: float) -> float:
        inner = centre = self.points[0]
        step = self.spread / 2
        for _ in range(_MOST_STEPS):
            outer = self.solve(inner.aim + side * step, inner)
            if not outer.deviance < critical:
                self.solve(outer.aim + side * min(step, self.spread) / 2, outer)
                return self._crossing(inner, outer, critical)
            if abs(outer.value - inner.value) < 1e-3 * step:
                return outer.value
            if abs(outer.value - centre.value) > _FARTHEST * self.unit and outer.deviance < inner.deviance + 0.01:
                return side * np.inf
            rise = np.sqrt(max(outer.deviance, 0)) - np.sqrt(max(inner.deviance, 0))
            inner, step = outer, step * (2 if rise < 0.3 else 1)
        message = f"The profile was still rising at {self.target.back(inner.value):.4g}, so that end is missing."
        warn_caller(message, FitWarning)
        return np.nan

    def _crossing(self, inner: _Point, outer: _Point, critical: float) -> float:
        for _ in range(12):
            low, high = np.sqrt(np.maximum([inner.deviance, outer.deviance], 0))
            part = float(np.nan_to_num((np.sqrt(critical) - low) / (high - low), nan=0.5))
            found = self.solve(inner.aim + np.clip(part, 0.05, 0.95) * (outer.aim - inner.aim), inner)
            if abs(found.deviance - critical) < 1e-3:
                break
            inner, outer = (found, outer) if found.deviance < critical else (inner, found)
        return found.value


def profile(
    fit: Fit,
    visits: Any,
    what: str | Callable[[dict[str, Any]], Any],
    *,
    at: float | None = None,
    covariates: Any = None,
    level: float = 0.95,
    progress: bool = True,
) -> Profile:
    """The values that a likelihood-ratio test does not reject. An end that is open is infinite, or 0 or 1.

    Args:
        what: A parameter, such as 'symptoms.rate'; 'sojourn_time', 'sensitivity' or 'overdiagnosis', as in `predict`;
            or a JAX function from a dict of parameter values to a number.
        at, covariates: For the three named quantities. `at` defaults to the median time of the visits.
    """
    if not 0 < level < 1:
        raise InputError(f"'level' must be between 0 and 1, not {level}.")
    fit = as_fit(fit)
    refuse_sampling_weights(fit.model, "A profile")
    refit = Refit(fit, panel_of(fit, visits, identified=False))
    profiler = _Profiler(fit, refit, target := _target(refit, what, at, covariates), Progress(progress))
    critical = float(chdtri(1, 1 - level))
    lower, upper = (float(target.back(profiler.end(side, critical))) for side in (-1, 1))

    points = pd.DataFrame(profiler.points)
    if fit._settings.get("cluster") or fit._uncertainty.method == "person":
        warn_caller("A profile trusts the likelihood, and so ignores the fit's robust standard errors.", FitWarning)
    if failed := int((~points["reached"]).sum()):
        warn_caller(f"{failed} of the profile's searches stopped short, so the interval may be too narrow.", FitWarning)
    if (lowest := points["deviance"].min()) < -0.02:
        message = f"The profile found a log-likelihood {-lowest / 2:.3g} above the fit's. Fit again with more starts."
        warn_caller(message, FitWarning)
    curve = pd.DataFrame({"value": target.back(points["value"].to_numpy()), "deviance": points["deviance"]})
    curve = curve.dropna().sort_values("value", ignore_index=True)
    return Profile(target.name, float(target.back(points["value"][0])), lower, upper, level, curve)

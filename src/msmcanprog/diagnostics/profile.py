"""Finds profile-likelihood intervals, for a parameter or any function of the parameters.

The function is pulled towards a value by a stiff quadratic penalty. Wherever the search then ends is exactly a
point of the profile, so no constraint has to be met exactly.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from scipy.special import chdtri, expit, logit

from msmcanprog.base.arrays import Floats, Scalar
from msmcanprog.base.errors import InputError, announced, suggest
from msmcanprog.base.files import FilePath
from msmcanprog.base.progress import Progress
from msmcanprog.base.result import BaseResult
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.refit import Refit
from msmcanprog.fitting.result import Fit, as_fit
from msmcanprog.model.parameters import competitors
from msmcanprog.optimize.derivatives import from_jax, value_and_slopes
from msmcanprog.optimize.newton import descend
from msmcanprog.optimize.objective import Evaluation, ValueAndGradient
from msmcanprog.panel.panel import Panel
from msmcanprog.panel.weights import refuse_sampling_weights
from msmcanprog.prediction.people import people_table
from msmcanprog.prediction.predict import of_vector
from msmcanprog.prediction.quantities import Quantities, as_times
from msmcanprog.tables.read import TableSource

_NAMED = ("sojourn_time", "sensitivity", "overdiagnosis")
_MOST_STEPS = 40
_FARTHEST = 25.0
"""In substantial changes: a profile that is still low this far out has no end."""

_What = str | Callable[[dict[str, Array]], Scalar]
_Person = Mapping[str, object] | TableSource | None


@dataclass(frozen=True, eq=False, repr=False)
class Profile(BaseResult):
    """A profile-likelihood interval, as `profile` returns it.

    Attributes
    ----------
    name : str
        What was profiled.
    estimate : float
        Its value at the fit's estimates.
    lower, upper : float
        The ends of the interval. An end that the data do not bound is infinite, or 0 or 1. One that was not found is
        NaN, with a warning.
    level : float
        The confidence level, such as 0.95.
    curve : pandas.DataFrame
        The points that were found: each `value`, and its `deviance`, which is twice the fall in log-likelihood.
    warnings : tuple of str
        The caveats of the fit, of the visits, and of the profile itself.
    """

    name: str
    estimate: float
    lower: float
    upper: float
    level: float
    curve: pd.DataFrame
    warnings: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """Give the interval.

        Returns
        -------
        pandas.DataFrame
            One row, with `estimate`, `lower` and `upper`.
        """
        return pd.DataFrame([{"estimate": self.estimate, "lower": self.lower, "upper": self.upper}])

    @property
    def _heading(self) -> str:
        return f"{self.level:.0%} profile-likelihood interval of {self.name}"

    def _content(self) -> dict[str, object]:
        return vars(self) | {"curve": self.curve.to_dict("records")}


class _Target(NamedTuple):
    """What is profiled, on a scale without bounds."""

    name: str
    at: ValueAndGradient
    """Gives its value and gradient on that scale, from all the parameters."""
    back: Callable[[float | Floats], Floats]
    """Takes values back to the scale on which they are reported."""


class _Point(NamedTuple):
    """A point of the profile: the `value` at which a search ended, when it was pulled towards `aim`."""

    aim: float
    value: float
    deviance: float
    x: Floats
    reached: bool


def _linked(name: str, at: Callable[[Floats], tuple[Floats, Floats]], link: Literal["log", "logit", "none"]) -> _Target:
    """The target on the scale of `link`. `at` gives its value and gradient on its own scale."""

    def on_scale(theta: Floats) -> tuple[float, Floats]:
        values, slopes = map(np.ravel, at(theta))
        if len(values) != 1:
            raise InputError(f"'{name}' gives {len(values)} numbers. A profile needs one: give a function for it.")
        value = values[0]
        if link == "log":
            return np.log(value), slopes / value
        return (logit(value), slopes / (value * (1 - value))) if link == "logit" else (value, slopes)

    return _Target(name, on_scale, {"log": np.exp, "logit": expit}.get(link, np.asarray))


def _target(panel: Panel, what: _What, time: float | None, covariates: _Person) -> _Target:
    """Read `what` as a function, a named quantity, a parameter, or the rate or probability of an intercept."""
    design = panel.design
    if callable(what):
        function = from_jax(of_vector(what, design.names))
        return _linked(getattr(what, "__name__", "function"), partial(value_and_slopes, function), "none")
    if what in _NAMED:
        times = as_times("at", np.median(panel.rows.time) if time is None else time)
        of = Quantities(design.model, people_table(design.model, covariates))
        if what == "sojourn_time":
            quantity = of.sojourn_time(times, deaths=False)
        else:
            quantity = of.sensitivity(times) if what == "sensitivity" else of.overdiagnosis(times, since=None)
        ratio = partial(value_and_slopes, lambda theta: np.divide(*quantity.parts(theta)))
        return _linked(f"{what} at {times[0]:g}", ratio, "log" if what == "sojourn_time" else "logit")

    aliases = {block.alias: block for block in design.blocks.values() if len(competitors(design.model.spec, block)) < 2}
    name = aliases[what].intercept if what in aliases else what
    if name not in design.names:
        raise InputError(f"Cannot profile '{what}'. {suggest(what, [*design.names, *aliases, *_NAMED])}")
    index = design.names.index(name)
    slopes = np.eye(len(design.names))[index]
    target = _linked(what, lambda theta: (theta[index], slopes), "log" if design.positive[index] else "none")
    return target._replace(back=np.exp if aliases[what].kind == "hazard" else expit) if what in aliases else target


class _Profiler:
    """Walks out along a profile, and keeps every point that it finds.

    `unit` is a substantial change in the target. `spread` is its standard error, or `unit` if that is less.
    """

    def __init__(self, fit: Fit, refit: Refit, target: _Target, report: Progress) -> None:
        self.refit, self.target, self.report = refit, target, report
        self.objective = PanelObjective(refit.likelihood, refit.constrained)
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
        self.points = [_Point(float(value), float(value), 0.0, refit.x, reached=True)]
        self.caveats: list[str] = []

    def solve(self, aim: float, inner: _Point) -> _Point:
        """Find the point for `aim`. Start from an `inner` one, since outer ones may be stuck on a boundary."""
        refit, slack = self.refit, self.spread / 10

        def penalised(values: Floats, basis: Floats) -> Evaluation:
            """The objective, with a penalty of a half for a target that misses its aim by `slack`."""
            at = self.objective.evaluate(values, basis)
            value, slopes = self.target.at(refit.constrained.theta(values))
            miss, pull = (value - aim) / slack, slopes @ refit.constrained.slopes(values) @ basis / slack
            assert at.outer is not None
            return Evaluation(at.value + miss**2 / 2, at.gradient + miss * pull, at.outer + np.outer(pull, pull))

        starts = [inner.x] if np.array_equal(refit.x, refit.start) else [inner.x, inner.x + refit.start - refit.x]
        endings = [descend(penalised, refit.coordinates, start) for start in starts]
        x, at, reached = min(endings, key=lambda ending: (not ending.reached, ending.at.value))
        with np.errstate(all="ignore"):
            value = self.target.at(refit.theta_at(x))[0]
        deviance = (2 * (at.value - self.lowest) - ((value - aim) / slack) ** 2) * self.objective.unit
        self.points.append(_Point(aim, float(value), float(deviance), x, reached))
        self.report(f"profile at {self.target.back(value):.4g}: deviance {deviance:.2f}")
        return self.points[-1]

    def end(self, side: int, critical: float) -> float:
        """Step out to the `side` -1 or 1, until the deviance passes `critical` or is seen never to do so."""
        inner = centre = self.points[0]
        step = self.spread / 2
        for _ in range(_MOST_STEPS):
            outer = self.solve(inner.aim + side * step, inner)
            if not outer.deviance < critical:
                # One more point lets the curve be drawn a little past the end.
                self.solve(outer.aim + side * min(step, self.spread) / 2, outer)
                return self._crossing(inner, outer, critical)
            if abs(outer.value - inner.value) < 1e-3 * step:
                return outer.value
            if abs(outer.value - centre.value) > _FARTHEST * self.unit and outer.deviance < inner.deviance + 0.01:
                return side * np.inf
            rise = np.sqrt(max(outer.deviance, 0)) - np.sqrt(max(inner.deviance, 0))
            inner, step = outer, step * (2 if rise < 0.3 else 1)
        last = self.target.back(inner.value)
        self.caveats.append(f"The profile was still rising at {last:.4g}, so that end is missing.")
        return np.nan

    def _crossing(self, inner: _Point, outer: _Point, critical: float) -> float:
        """Close in on the value whose deviance is `critical`. The root of the deviance is nearly straight."""
        for _ in range(12):
            low, high = np.sqrt(np.maximum([inner.deviance, outer.deviance], 0))
            part = float(np.nan_to_num((np.sqrt(critical) - low) / (high - low), nan=0.5))
            found = self.solve(inner.aim + np.clip(part, 0.05, 0.95) * (outer.aim - inner.aim), inner)
            if abs(found.deviance - critical) < 1e-3:
                break
            inner, outer = (found, outer) if found.deviance < critical else (inner, found)
        return found.value


def profile(
    fit: Fit | FilePath,
    visits: TableSource,
    what: _What,
    *,
    at: float | None = None,
    covariates: _Person = None,
    level: float = 0.95,
    progress: bool = True,
) -> Profile:
    """Find the values of a quantity that a likelihood-ratio test does not reject.

    This also works on a boundary, and for parameters that are not identified.

    Parameters
    ----------
    fit : Fit, str or path
        A maximum-likelihood fit, or the path of a saved one.
    visits : pandas.DataFrame, str or path
        The table that it was fitted to. No other is accepted.
    what : str or callable
        A parameter, or a rate or probability such as 'symptoms.rate'; 'sojourn_time', 'sensitivity' or
        'overdiagnosis', as in `predict`; or a JAX function from a dict of parameter values to one number.
    at : float, optional
        The time at which to take one of the three named quantities. By default it is the median time of the visits.
    covariates : dict, pandas.DataFrame, str or path, optional
        The covariates of the one person for whom to take a named quantity.
    level : float, default 0.95
        The confidence level, between 0 and 1.
    progress : bool, default True
        Whether to report on standard error if the run takes more than a few seconds.

    Returns
    -------
    Profile
        The `estimate`, the interval from `lower` to `upper`, and the `curve` of the deviance. An end that the data do
        not bound is infinite, or 0 or 1.

    Examples
    --------
    Two deaths in ten person-years give a lopsided interval for the rate.

    >>> import pandas as pd
    >>> import msmcanprog as mcp
    >>> model = mcp.Model(
    ...     states={"alive": 1, "dead": 2},
    ...     transitions={"death": {"from": "alive", "to": "dead"}},
    ...     observation={"exact": ["dead"]},
    ... )
    >>> visits = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "age": [0, 2, 0, 3, 0, 5], "state": [1, 2, 1, 2, 1, 1]})
    >>> found = mcp.profile(mcp.fit(model, visits), visits, "death.rate")
    >>> round(found.estimate, 2), round(found.lower, 2), round(found.upper, 2)
    (0.2, 0.03, 0.62)
    """
    if not 0 < level < 1:
        raise InputError(f"'level' must be between 0 and 1, not {level}.")
    fit = as_fit(fit)
    refuse_sampling_weights(fit.model, "A profile")
    refit = Refit(fit, visits, identified=False)
    target = _target(refit.panel, what, at, covariates)
    profiler = _Profiler(fit, refit, target, Progress(progress))
    critical = float(chdtri(1, 1 - level))
    lower, upper = (float(target.back(profiler.end(side, critical))) for side in (-1, 1))

    points, caveats = pd.DataFrame(profiler.points), profiler.caveats
    if fit._settings.get("cluster") or fit._uncertainty.method == "person":
        caveats.append("A profile trusts the likelihood, and so ignores the fit's robust standard errors.")
    if failed := int((~points["reached"]).sum()):
        caveats.append(f"{failed} of the profile's searches stopped short, so the interval may be too narrow.")
    if (gain := -points["deviance"].min() / 2) > 0.01:
        caveats.append(f"The profile found a log-likelihood {gain:.3g} above the fit's. Fit again with more starts.")
    curve = pd.DataFrame({"value": target.back(points["value"].to_numpy()), "deviance": points["deviance"]})
    curve = curve.dropna().sort_values("value", ignore_index=True)
    warnings = (*fit.model.caveats, *refit.panel.warnings, *announced(caveats))
    return Profile(target.name, float(target.back(points["value"][0])), lower, upper, level, curve, warnings)

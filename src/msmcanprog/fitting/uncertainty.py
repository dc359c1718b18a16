"""Holds how uncertain a set of parameters is, and carries that over to any function of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import FitWarning, counted, warn_caller
from msmcanprog.base.intervals import (
    INTERVAL,
    QUANTILE_RULE,
    UNBOUNDED,
    Bounds,
    QuantileRule,
    central_interval,
    reaching,
    wald,
)
from msmcanprog.base.parallel import in_order
from msmcanprog.optimize.derivatives import value_and_slopes

INTERVALS_FROM = {
    "normal": "the normal approximation",
    "likelihood": "draws that follow the likelihood under weak priors, widened to reach its 95% region",
    "bootstrap": "the percentiles of a bootstrap",
    "laplace": "a normal approximation to the posterior",
    "posterior": "the posterior",
    "stated": "the stated distributions",
}
_BY_CURVATURE = ("information", "person", "cluster")
_NEGLIGIBLE = 0.01
"""A unit move in a flat direction may shift a quantity by this share of its standard error."""


def intervals_from(intervals: str, source: str | None = None) -> str:
    """A sentence that says where intervals come from. `source` names a table of draws, if a user gave one."""
    if source:
        return f"Estimates and intervals are the means and central 95% over the posterior draws in {source}."
    return f"Intervals come from {INTERVALS_FROM[intervals]}."


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The uncertainty of all the parameters, in the model's order."""

    method: str
    """Where it came from, such as 'information', 'person', 'cluster', 'bootstrap' or 'posterior'."""
    matrix: Floats
    """(parameter, parameter): the covariance."""
    usable: Flags
    """Which parameters have a standard error."""
    flat: Floats
    """(parameter, direction): moves that the data cannot see. `matrix` leaves them out."""
    draws: Floats | None = None
    """(draw, parameter), from the likelihood, a posterior or a bootstrap."""
    quantile_rule: QuantileRule = QUANTILE_RULE
    far_points: Floats | None = None
    """(point, parameter), beside draws from the likelihood: the far points of its 95% region, which intervals reach."""

    @property
    def follows_likelihood(self) -> bool:
        """Whether a fit by maximum likelihood has draws from that. `matrix` is then still the normal approximation."""
        return self.draws is not None and self.method in _BY_CURVATURE

    @property
    def intervals(self) -> str:
        """What intervals come from, as a key of `INTERVALS_FROM`."""
        if self.method in _BY_CURVATURE:
            return "normal" if self.draws is None else "likelihood"
        return self.method

    def ends(self, estimate: Floats, results: Floats, function: Callable[[Floats], ArrayLike] = np.asarray) -> Floats:
        """(end, quantity): the intervals from the (draw, quantity) results of a function of the parameters."""
        ends = central_interval(results, self.quantile_rule)
        if not self.follows_likelihood:
            return ends
        far = [] if self.far_points is None else list(in_order(function, self.far_points))
        return reaching(ends, np.array([estimate, *far]))

    @classmethod
    def from_draws(cls, method: str, draws: Floats) -> "Uncertainty":
        size = draws.shape[1]
        matrix = np.cov(draws - draws[0], rowvar=False).reshape(size, size)
        return cls(method, matrix, np.ones(size, bool), np.zeros((size, 0)), draws)

    @classmethod
    def none(cls, size: int) -> "Uncertainty":
        """For so many parameters that are taken as known."""
        return cls("none", np.zeros((size, size)), np.ones(size, bool), np.zeros((size, 0)))

    def widened(self, names: list[str], wider: list[str]) -> "Uncertainty":
        """That of the `wider` list of parameters, in which any beyond its own `names` are known to be 0."""
        places = [names.index(name) if name in names else len(names) for name in wider]

        def spread(values: Floats) -> Floats:
            return np.pad(values, ((0, 0), (0, 1)))[:, places]

        return replace(
            self,
            matrix=spread(spread(self.matrix).T).T,
            usable=np.append(self.usable, True)[places],
            flat=spread(self.flat.T).T,
            draws=None if self.draws is None else spread(self.draws),
            far_points=None if self.far_points is None else spread(self.far_points.reshape(-1, len(names))),
        )

    def at(self, values: Floats, scores: Floats) -> Floats:
        """Turn (draw, parameter) independent normal scores into draws from the normal approximation around `values`."""
        sizes = np.sqrt(np.diag(self.matrix))
        scale = np.where(sizes > 0, sizes, 1.0)
        variances, axes = np.linalg.eigh(self.matrix / np.outer(scale, scale))
        root = axes * np.sqrt(np.where(variances > 1e-14, variances, 0)) @ axes.T
        return values + scores @ root * sizes

    def sample(self, values: Floats, count: int, seed: int) -> Floats:
        """Up to `count` of its own draws, evenly spaced. If it has none, new ones from the normal approximation."""
        if self.draws is None:
            return self.at(values, np.random.default_rng(seed).standard_normal((count, len(values))))
        return self.draws[np.linspace(0, len(self.draws) - 1, min(count, len(self.draws))).round().astype(int)]

    def determined(self, slopes: Floats, room: float | Floats = 0.0) -> Flags:
        """Whether quantities with these (..., parameter) derivatives stay put along the flat directions.

        `room` is how far each is from its nearest bound, beside which rounding is judged.
        """
        drift = np.linalg.norm(slopes @ self.flat, axis=-1)
        return drift <= _NEGLIGIBLE * self.standard_error(slopes) + 1e-9 * np.abs(room)

    def standard_error(self, slopes: Floats) -> Floats:
        """The delta method, for quantities with these (..., parameter) derivatives."""
        return np.sqrt(np.maximum(np.sum(slopes @ self.matrix * slopes, axis=-1), 0))


def intervals(
    function: Callable[[Floats], ArrayLike],
    values: Floats,
    uncertainty: Uncertainty | None,
    bounds: Bounds = UNBOUNDED,
    draws: Floats | None = None,
) -> dict[str, Floats]:
    """The columns of `INTERVAL` for a function from the parameters to a vector.

    They come from the (draw, parameter) `draws` if given, and else from the delta method, for which the function
    must take complex values. A quantity that moves along a flat direction gets no interval.
    """
    with np.errstate(all="ignore"):
        if uncertainty is None:
            value = np.asarray(function(values))
            return dict(zip(INTERVAL, (value, np.zeros_like(value), value * np.nan, value * np.nan), strict=True))
        if draws is None or (uncertainty.flat.size and not uncertainty.follows_likelihood):
            value, slopes = value_and_slopes(function, values)
            room = np.minimum(np.minimum(value - bounds[0], bounds[1] - value), np.abs(value))
            known = uncertainty.determined(slopes, room) & np.isfinite(value)
        else:
            value = np.asarray(function(values))
            known = np.isfinite(value)
        if draws is None:
            se = uncertainty.standard_error(slopes)
            lower, upper = wald(value, se, bounds)
        else:
            distinct, which = np.unique(draws, axis=0, return_inverse=True)
            results = np.array(list(in_order(function, distinct)))[which]
            mean, se = _mean_and_spread(results, known)
            lower, upper = uncertainty.ends(value, results, function)
            value = np.where(known, mean, value) if uncertainty.method == "posterior" else value
    return dict(zip(INTERVAL, (value, *(np.where(known, each, np.nan) for each in (se, lower, upper))), strict=True))


def _mean_and_spread(results: Floats, wanted: Flags) -> Floats:
    """The mean and standard deviation of (draw, quantity) results. Draws that failed are counted in a warning."""
    finite = np.isfinite(results)
    if failed := int((~finite & wanted).any(axis=1).sum()):
        warn_caller(
            f"{counted(failed, 'draw')} of {len(results):,} gave no finite result. The intervals rest on the others, "
            "and may be too narrow.",
            FitWarning,
        )
    enough = finite.sum(axis=0) > 1
    kept = np.where(enough, np.where(finite, results, np.nan), 0.0)
    return np.where(enough, [np.nanmean(kept, axis=0), np.nanstd(kept, axis=0, ddof=1)], np.nan)

"""How every 95% interval is made: from a standard error, or from draws."""

from typing import Literal, TypeAlias

import numpy as np
from scipy.special import expit

from msmcanprog.base.arrays import Floats

Z_95 = 1.959963984540054
"""How many standard errors a 95% interval reaches to each side."""

INTERVAL = ("estimate", "se", "lower", "upper")

Bounds: TypeAlias = tuple[float | Floats, float | Floats]
"""The range of a quantity: unbounded, above a lower end, or between two ends."""
UNBOUNDED: Bounds = (-np.inf, np.inf)
POSITIVE: Bounds = (0.0, np.inf)
SHARE: Bounds = (0.0, 1.0)


def wald(value: Floats, se: Floats, bounds: Bounds) -> tuple[Floats, Floats]:
    """A 95% interval that is symmetric on the log or logit scale, so that it stays within the bounds."""
    low, high = bounds
    sides = np.array([[-Z_95], [Z_95]]) * se
    with np.errstate(all="ignore"):
        on_log = low + (value - low) * np.exp(sides / (value - low))
        slope = 1 / (value - low) + 1 / (high - value)
        on_logit = low + (high - low) * expit(np.log((value - low) / (high - value)) + sides * slope)
    ends = np.where(np.isinf(low), value + sides, np.where(np.isinf(high), on_log, on_logit))
    lower, upper = np.where((value <= low) | (value >= high) | (se == 0), value, ends)
    return lower, upper


QuantileRule: TypeAlias = Literal["median_unbiased", "linear"]
QUANTILE_RULE: QuantileRule = "median_unbiased"
"""NumPy's default, 'linear', would leave a 94% interval from 200 draws. Only fits saved by release 0.1.0 keep that."""


def central_interval(draws: Floats, rule: QuantileRule = QUANTILE_RULE) -> Floats:
    """The central 95% of (draw, quantity) values, as (end, quantity). It is NaN where under two draws are finite."""
    if not draws.size:
        return np.zeros((2, 0))
    finite = np.isfinite(draws)
    enough = finite.sum(axis=0) > 1
    usable = np.where(enough, np.where(finite, draws, np.nan), 0.0)
    return np.where(enough, np.nanquantile(usable, [0.025, 0.975], axis=0, method=rule), np.nan)


def reaching(ends: Floats, values: Floats) -> Floats:
    """(end, quantity) intervals, widened to hold these (quantity) or (point, quantity) values, but for NaN."""
    values = np.asarray(values, float).reshape(-1 if np.size(values) else 1, *np.shape(ends)[1:])
    lowest, highest = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    return np.array([np.minimum(ends[0], lowest), np.maximum(ends[1], highest)])


def inverse(values: float | Floats) -> Floats:
    """The effort per unit of benefit, from the benefit per unit of effort. With no benefit, no effort is enough."""
    with np.errstate(divide="ignore"):
        return 1 / np.maximum(values, 0.0)

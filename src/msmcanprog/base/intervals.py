"""How every 95% interval is made: from a standard error, or from draws."""

from typing import TypeAlias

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
        if np.all(np.isinf(low)):
            ends = value + sides
        elif np.all(np.isinf(high)):
            ends = low + (value - low) * np.exp(sides / (value - low))
        else:
            slope = 1 / (value - low) + 1 / (high - value)
            ends = low + (high - low) * expit(np.log((value - low) / (high - value)) + sides * slope)
    lower, upper = np.where((value <= low) | (value >= high) | (se == 0), value, ends)
    return lower, upper


def central_interval(draws: Floats) -> Floats:
    """The central 95% of (draw, quantity) values, as (end, quantity). It is NaN where under two draws are finite."""
    finite = np.isfinite(draws)
    enough = finite.sum(axis=0) > 1
    usable = np.where(enough, np.where(finite, draws, np.nan), 0.0)
    # NumPy's default rule would leave a 94% interval from 200 draws.
    return np.where(enough, np.nanquantile(usable, [0.025, 0.975], axis=0, method="median_unbiased"), np.nan)

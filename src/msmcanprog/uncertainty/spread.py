"""Splitting the spread between runs into parameter uncertainty and Monte Carlo error."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.intervals import central_interval, inverse, reaching
from msmcanprog.uncertainty.regression import principal_axes


class Spread(NamedTuple):
    """How the runs vary, by quantity. `parameter_se` and the 95% interval leave Monte Carlo error out."""

    mean: Floats
    parameter_se: Floats
    noise: Floats
    """The Monte Carlo standard error of one run."""
    lower: Floats
    upper: Floats
    draws: Floats
    """(draw, quantity), drawn in towards their mean until the Monte Carlo part of their variance is gone."""
    n_known: Floats
    """The number of draws that gave a finite value."""

    @property
    def swamped(self) -> Flags:
        """Whether noise hides the parameters' part, and is large enough to matter."""
        return self.noise > np.maximum(2 * self.parameter_se, 0.02 * np.abs(self.mean))

    def inverted(self) -> "Spread":
        """That of an effort for each unit of benefit, from this one of its reciprocal. It may have no upper end."""
        draws, centre = inverse(self.draws), inverse(self.mean)
        with np.errstate(invalid="ignore"):
            se = np.where(self.lower > 0, self.parameter_se * centre**2, np.inf)
            noise = np.where(self.noise > 0, self.noise * centre**2, 0.0)
        return Spread(centre, se, noise, inverse(self.upper), inverse(self.lower), draws, self.n_known)


def _mean(values: Floats) -> Floats:
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0)


def spread_of(values: Floats, apart: Floats | None, far: Floats | None = None) -> Spread:
    """From (draw, quantity) results, and the differences between the two independent halves of each run, if any.

    The interval also reaches any (point, quantity) results at the `far` points of a likelihood region.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    mean, count = _mean(values), np.isfinite(values).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        total = _mean((values - mean) ** 2) * count / (count - 1)
        # The mean of two halves has a quarter of the variance of their difference.
        noise = np.zeros_like(mean) if apart is None else np.nan_to_num(_mean(apart**2) / 4)
        variance = np.maximum(total - noise, 0)
        kept = np.where(total > 0, np.sqrt(variance / total), 0)
        draws, far = (mean + (each - mean) * kept for each in (values, values[:0] if far is None else far))
    lower, upper = reaching(central_interval(draws), far) if len(far) else central_interval(draws)
    return Spread(mean, np.sqrt(variance), np.sqrt(noise), lower, upper, draws, count)


def variance_explained(inputs: pd.DataFrame, outcome: Floats, groups: dict[str, list[str]]) -> pd.DataFrame:
    """The share of an outcome's variance that each group of inputs explains by itself, as a quadratic's adjusted R²."""
    known = np.isfinite(outcome)
    y = outcome[known] - (outcome[known].mean() if known.any() else 0.0)
    rows = []
    for label, names in groups.items():
        axes = principal_axes(inputs[names].to_numpy()[known])
        design, share = np.column_stack([np.ones(len(y)), axes, axes**2]), np.nan
        if len(y) > 2 * design.shape[1] and y.any():
            rest = y - design @ np.linalg.lstsq(design, y)[0]
            share = max(1 - rest @ rest / (len(y) - design.shape[1]) / (y @ y / (len(y) - 1)), 0.0)
        rows.append((label, share))
    return pd.DataFrame(rows, columns=["input", "share"]).sort_values("share", ascending=False, ignore_index=True)

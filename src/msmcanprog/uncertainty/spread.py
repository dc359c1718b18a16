"""Parting the spread between runs into parameter uncertainty and Monte Carlo error."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats


class Spread(NamedTuple):
    """By quantity."""

    mean: Floats
    parameter_se: Floats
    noise: Floats
    """The Monte Carlo standard error of one run."""
    lower: Floats
    upper: Floats
    draws: Floats
    """(draw, quantity), drawn in towards their mean until the Monte Carlo part of their variance is gone."""
    n_known: Floats

    @property
    def swamped(self) -> Flags:
        """Whether noise hides the parameters' part, and is large enough to matter."""
        return self.noise > np.maximum(2 * self.parameter_se, 0.02 * np.abs(self.mean))


def _mean(values: Floats) -> Floats:
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0)


def spread_of(values: Floats, apart: Floats | None) -> Spread:
    """From (draw, quantity) results, and the differences between the two independent halves of each run."""
    values = np.where(np.isfinite(values), values, np.nan)
    mean, count = _mean(values), np.isfinite(values).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        total = _mean((values - mean) ** 2) * count / (count - 1)
        noise = np.zeros_like(mean) if apart is None else np.nan_to_num(_mean(apart**2) / 4)
        variance = np.maximum(total - noise, 0)
        draws = mean + (values - mean) * np.where(total > 0, np.sqrt(variance / total), 0)
    # NumPy's default would leave a 94% interval from 200 draws.
    ends = np.nanquantile(np.where(count > 1, draws, 0.0), [0.025, 0.975], axis=0, method="median_unbiased")
    ends = np.where(count > 1, ends, np.nan)
    return Spread(mean, np.sqrt(variance), np.sqrt(noise), ends[0], ends[1], draws, count)


def explained(inputs: pd.DataFrame, outcome: Floats, groups: dict[str, list[str]]) -> pd.DataFrame:
    """The share of an outcome's variance that each group of inputs explains by itself, by quadratic regression."""
    known = np.isfinite(outcome)
    y, rows = outcome[known] - outcome[known].mean() if known.any() else outcome[known], []
    for label, names in groups.items():
        x = inputs[names].to_numpy()[known]
        left, strengths, _ = np.linalg.svd(
            (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300), full_matrices=False
        )
        axes = left[:, strengths > 1e-8 * strengths[0]]
        design, share = np.column_stack([np.ones(len(y)), axes, axes**2]), np.nan
        if len(y) > 2 * design.shape[1] and y.any():
            rest = y - design @ np.linalg.lstsq(design, y)[0]
            share = max(1 - rest @ rest / (len(y) - design.shape[1]) / (y @ y / (len(y) - 1)), 0.0)
        rows.append((label, share))
    return pd.DataFrame(rows, columns=["input", "share"]).sort_values("share", ascending=False, ignore_index=True)

"""Plots of an uncertainty analysis."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msmcanprog.plots.style import INK, axes, bands, chosen, colour, legend, require, text

_MOST_BARS = 15


def _ranked(ax: Axes, names: Any) -> Axes:
    ax.set_yticks(np.arange(len(names)), map(text, names))
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.grid(axis="y", visible=False)
    return ax


def tornado(table: pd.DataFrame, outcome: Any = None, *, ax: Axes | None = None) -> Axes:
    """The fifteen inputs with the widest swings in one outcome, by default the first."""
    table = require(table, ("outcome", "input", "at_low", "at_high"), "tornado")
    own = chosen(table, "outcome", outcome := table["outcome"].iloc[0] if outcome is None else outcome)[:_MOST_BARS]
    ax, centre = axes(ax, outcome), own["centre"].iloc[0]
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", nbins=4)
    bars = [
        ax.barh(np.arange(len(own)), own[end] - centre, 0.65, centre, color=colour(i), alpha=0.8)
        for i, end in enumerate(("at_low", "at_high"))
    ]
    ax.axvline(centre, color=INK, linewidth=1)
    legend(ax, bars, ["input low", "input high"])
    return _ranked(ax, own["input"])


def importance(table: pd.DataFrame, outcome: Any = None, *, ax: Axes | None = None) -> Axes:
    """Shares of variance, from `importance` or, for one outcome, from `sobol`."""
    table, ax = require(table, ("input",), "importance"), axes(ax, "Share of variance")
    if "outcome" in table:
        table = chosen(table, "outcome", table["outcome"].iloc[0] if outcome is None else outcome)
    columns = [name for name in ("total", "first_order", "share") if name in table]
    own = table.sort_values(columns[0], ascending=False)[:_MOST_BARS]
    bars = [
        ax.barh(np.arange(len(own)), own[name], 0.65, color=colour(0), alpha=0.35 if name == "total" else 0.85)
        for name in columns
    ]
    if len(bars) > 1:
        legend(ax, bars, ["total", "first order"])
    return _ranked(ax, own["input"])


def band(table: pd.DataFrame, x: str = "outcome", by: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Any table's `estimate` against its column `x`, with `lower` to `upper` shaded, and a line for each of `by`."""
    keys = [by] if by else []
    return bands(axes(ax, x), require(table, (x, "estimate", *keys), "summary"), x, keys)

"""Plots of how well a model fits, and of how well it is determined."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import chdtri

from msmcanprog.base.errors import InputError
from msmcanprog.base.intervals import Z_95
from msmcanprog.diagnostics.expected import margin
from msmcanprog.diagnostics.profile import Profile
from msmcanprog.plots.style import FAINT, INK, axes, chosen, colour, legend, require, text

_BY = {"round": "round", "age": "age_from", "follow_up": "follow_up_from", "arm": "arm"}


def observed_expected(
    table: pd.DataFrame, outcome: str | None = None, *, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """Observed counts as dots, and expected ones as bars whose whiskers hold 95% of what the model would give.

    Args:
        table: From `observed_expected`.
        outcome: By default, the first.
        by: 'round', 'age', 'arm' or 'follow_up'; by default, what the table is by.
        ax: Where to draw; by default, on new axes.

    Returns:
        The axes.
    """
    table = require(table, ("outcome", "observed", "expected"), "observed_expected")
    by = by or next((name for name, column in _BY.items() if column in table), "age")
    if _BY.get(by) not in table:
        raise InputError(f"This table cannot be plotted by '{by}'. Make it with that 'by', or with by='both'.")
    outcome = table["outcome"].iloc[0] if outcome is None else outcome
    own = margin(chosen(table, "outcome", outcome), by)
    if by in ("round", "arm"):
        labels = [text(label) for label in own[by]]
    else:
        labels = [f"{a:g}\N{EN DASH}{b:g}" for a, b in own[[f"{by}_from", f"{by}_to"]].values]
    if by == "follow_up":
        labels = [
            f"{label}\n{text(arm)}" if own["arm"].nunique() > 1 else label
            for label, arm in zip(labels, own["arm"], strict=True)
        ]
    ax = axes(ax, "Time since joining" if by == "follow_up" else by.capitalize(), "People")
    place, reach = np.arange(len(own)), Z_95 * np.sqrt(own["variance"])
    whiskers = [np.minimum(reach, own["expected"]), reach]
    expected = ax.bar(place, own["expected"], 0.65, color="#b9d7ea", yerr=whiskers, ecolor=colour(0), capsize=2)
    (observed,) = ax.plot(place, own["observed"], "o", color=INK, markersize=5, zorder=5, clip_on=False)
    every = 1 + len(own) // 16
    ax.set_xticks(place[::every], list(labels)[::every], rotation=40 if by == "age" and len(own) > 4 else 0)
    ax.set_title(text(outcome), fontsize="medium")
    ax.grid(axis="x", visible=False)
    ax.set_ylim(0, ax.get_ylim()[1] * 1.2)
    legend(ax, [observed, expected], ["observed", "expected"])
    return ax


def incidence_curves(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Non-parametric curves as steps with bands, and the fitted ones dashed."""
    table = require(table, ("outcome", "time", "observed", "fitted"), "incidence_curves")
    ax, lines = axes(ax, "Time", "Probability"), []
    for index, (_, own) in enumerate(table.groupby("outcome", sort=False)):
        lines += ax.plot(own["time"], own["observed"], color=colour(index), drawstyle="steps-post", linewidth=1.2)
        ax.fill_between(own["time"], own["lower"], own["upper"], step="post", color=colour(index), alpha=0.16, lw=0)
        fitted = ax.plot(own["time"], own["fitted"], "--", color=INK, linewidth=1.1)
    legend(ax, lines + fitted, [*table["outcome"].unique(), "fitted"])
    return ax


def profile(result: Profile, *, ax: Axes | None = None) -> Axes:
    ax, critical = axes(ax, result.name, "Deviance"), chdtri(1, 1 - result.level)
    curve = result.curve[np.isfinite(result.curve["value"])]
    ax.plot(curve["value"], curve["deviance"], "-o", color=colour(0), markersize=3)
    ax.axhline(critical, color=FAINT, linestyle="--")
    left, right = ax.get_xlim()
    ax.axvspan(max(result.lower, left), min(result.upper, right), color=colour(0), alpha=0.1, linewidth=0)
    ax.set(xlim=(left, right), ylim=(min(0, curve["deviance"].min()) - 0.1, 2.2 * critical))
    ax.set_title(f"{result.level:.0%} interval: {result.lower:.3g} to {result.upper:.3g}", fontsize="medium")
    return ax

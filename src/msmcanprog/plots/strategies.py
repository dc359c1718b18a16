"""Plots that compare screening strategies."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msmcanprog.base.intervals import Z_95
from msmcanprog.plots.style import INK, axes, bands, chosen, colour, legend, text
from msmcanprog.simulation.measures import label_of
from msmcanprog.simulation.result import Simulation


def with_ends(table: pd.DataFrame) -> pd.DataFrame:
    """The uncertainty interval if there is one, and else that of the Monte Carlo error."""
    if "lower" in table:
        return table
    return table.assign(lower=table["estimate"] - Z_95 * table["se"], upper=table["estimate"] + Z_95 * table["se"])


def strategies(result: Simulation, outcome: str = "overdiagnosis", *, ax: Axes | None = None) -> Axes:
    """One outcome under each strategy, with 95% intervals."""
    own = with_ends(chosen(result.summary(), "outcome", outcome)).dropna(subset="estimate")
    ax, place = axes(ax, label_of(outcome)), np.arange(len(own))
    ax.barh(place, own["estimate"], 0.6, color=colour(0), alpha=0.75)
    ax.hlines(place, own["lower"], own["upper"], color=INK)
    ax.set_yticks(place, map(text, own["strategy"]))
    ax.set_ylim(len(own) - 0.4, -0.6)
    ax.grid(axis="y", visible=False)
    return ax


def by_age(result: Simulation, outcome: str, *, ax: Axes | None = None) -> Axes:
    """One outcome in each age group, with a line for each strategy."""
    own = with_ends(chosen(result.by_age(), "outcome", outcome))
    own = own.assign(age=(own["age_from"] + own["age_to"]) / 2)
    return bands(axes(ax, "Age", label_of(outcome)), own, "age", ["strategy"])


def frontier(result: Simulation, cost: str | None = None, effect: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Effect against cost, with the efficient strategies joined. Dominated ones are hollow."""
    table, (cost, effect) = result.frontier(cost, effect), result._axes(cost, effect)
    ax, efficient = axes(ax, label_of(cost), label_of(effect)), table[table["status"] == "frontier"]
    ax.plot(efficient["cost"], efficient["effect"], color=INK, linewidth=1.2)
    order = {name: index for index, name in enumerate(result._names)}
    dots = []
    for row in table.itertuples():
        own = colour(order[row.strategy])
        if result._draws:
            x, y = (result._drawn(row.strategy, name)[:300] for name in (cost, effect))
            ax.scatter(x, y, s=5, color=own, alpha=0.2, linewidths=0)
        face = own if row.status == "frontier" else "white"
        dots += ax.plot(row.cost, row.effect, "o", color=own, markerfacecolor=face, markersize=7, markeredgewidth=1.8)
    legend(ax, dots[::-1], table["strategy"][::-1], beside=True)
    return ax

"""Plots that compare screening strategies."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msmcanprog.base.intervals import Z_95
from msmcanprog.outcomes.definitions import label_of, simulated_row
from msmcanprog.plots.style import INK, axes, bands, chosen, colour, legend, name_the_bars
from msmcanprog.simulation.result import Simulation


def _with_interval(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the interval from draws of the parameters if there is one, and else add that of the Monte Carlo error."""
    if "lower" in table:
        return table
    bounds = simulated_row(table["outcome"].iloc[0]).bounds
    lower, upper = ((table["estimate"] + side * Z_95 * table["se"]).clip(*bounds) for side in (-1, 1))
    return table.assign(lower=lower, upper=upper)


def strategies(result: Simulation, outcome: str = "overdiagnosis", *, ax: Axes | None = None) -> Axes:
    """Plot one outcome as a bar for each strategy, with its 95% interval.

    The interval is that of the parameters if the simulation has draws of them, and else that of Monte Carlo error.

    Parameters
    ----------
    result : Simulation
        What `msmcanprog.simulate` gives.
    outcome : str, default 'overdiagnosis'
        An outcome of `Simulation.summary`. Strategies for which it is undefined are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    own = _with_interval(chosen(result.summary(), "outcome", outcome)).dropna(subset="estimate")
    own = own[np.isfinite(own["estimate"])]
    ax, place = axes(ax, label_of(outcome)), range(len(own))
    ax.barh(place, own["estimate"], 0.6, color=colour(0), alpha=0.75)
    # An interval with no upper end runs off the plot.
    edge = 2 * own["estimate"].max()
    ax.hlines(place, own["lower"], own["upper"].replace(np.inf, 2 * edge), color=INK)
    if np.isinf(own["upper"]).any():
        ax.set_xlim(0, edge)
    return name_the_bars(ax, own["strategy"])


def by_age(result: Simulation, outcome: str, *, ax: Axes | None = None) -> Axes:
    """Plot one outcome at the middle of each age group, with a line and a 95% band for each strategy.

    The band is that of the parameters if the simulation has draws of them, and else that of Monte Carlo error.

    Parameters
    ----------
    result : Simulation
        What `msmcanprog.simulate` gives.
    outcome : str
        An outcome of `Simulation.by_age`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    own = _with_interval(chosen(result.by_age(), "outcome", outcome))
    own = own.assign(age=(own["age_from"] + own["age_to"]) / 2)
    return bands(axes(ax, "Age", label_of(outcome)), own, "age", ["strategy"])


def frontier(result: Simulation, cost: str | None = None, effect: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot each strategy's effect against its cost, with the efficient strategies joined.

    The other strategies are hollow. With draws of the parameters, the first 300 are shown as clouds of small dots.

    Parameters
    ----------
    result : Simulation
        What `msmcanprog.simulate` gives.
    cost : str, optional
        The outcome on the horizontal axis. By default, as for `Simulation.frontier`: extra costs, or else tests.
    effect : str, optional
        The outcome on the vertical axis. By default, QALYs gained, or else life years gained.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    table = result.frontier(cost, effect)
    cost, effect = result._axes(cost, effect)
    ax = axes(ax, label_of(cost), label_of(effect))
    efficient = table[table["status"] == "frontier"]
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

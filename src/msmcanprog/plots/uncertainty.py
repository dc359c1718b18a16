"""Plots of an uncertainty analysis."""

from collections.abc import Hashable

import pandas as pd
from matplotlib.axes import Axes

from msmcanprog.plots.style import INK, axes, bands, chosen, colour, legend, name_the_bars, require

_MOST_BARS = 15


def tornado(table: pd.DataFrame, outcome: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """Plot how far one outcome moves when each input is low or high, for the 15 inputs with the widest swings.

    Parameters
    ----------
    table : pandas.DataFrame
        What `uncertainty.tornado` or `Simulation.tornado` gives.
    outcome : str or other label, optional
        One of the table's outcomes. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(table, ("outcome", "input", "at_low", "at_high"), "tornado")
    outcome = table["outcome"].iloc[0] if outcome is None else outcome
    own = chosen(table, "outcome", outcome)[:_MOST_BARS]
    ax, centre = axes(ax, outcome), own["centre"].iloc[0]
    ax.use_sticky_edges = False
    ax.locator_params(axis="x", nbins=4)
    at_low = ax.barh(range(len(own)), own["at_low"] - centre, 0.65, centre, color=colour(0), alpha=0.8)
    at_high = ax.barh(range(len(own)), own["at_high"] - centre, 0.65, centre, color=colour(1), alpha=0.8)
    ax.axvline(centre, color=INK, linewidth=1)
    legend(ax, [at_low, at_high], ["input low", "input high"])
    return name_the_bars(ax, own["input"])


def importance(table: pd.DataFrame, outcome: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """Plot the share of an outcome's variance that each input explains, for the 15 that explain most.

    Parameters
    ----------
    table : pandas.DataFrame
        What an `importance` or a `sobol` function or method gives. Sobol's total and first-order indices are overlaid.
    outcome : str or other label, optional
        For a table with an `outcome` column: the one to show. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(table, ("input",), "importance")
    ax = axes(ax, "Share of variance")
    if "outcome" in table:
        table = chosen(table, "outcome", table["outcome"].iloc[0] if outcome is None else outcome)
    columns = [name for name in ("total", "first_order", "share") if name in table]
    own = table.sort_values(columns[0], ascending=False)[:_MOST_BARS]
    bars = [
        ax.barh(range(len(own)), own[name], 0.65, color=colour(0), alpha=0.35 if name == "total" else 0.85)
        for name in columns
    ]
    if len(bars) > 1:
        legend(ax, bars, ["total", "first order"])
    return name_the_bars(ax, own["input"])


def band(table: pd.DataFrame, x: str = "outcome", by: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot any table's estimates as lines, with their intervals shaded.

    Parameters
    ----------
    table : pandas.DataFrame
        It needs the column `estimate`, and for the shading `lower` and `upper`.
    x : str, default 'outcome'
        The column on the horizontal axis.
    by : str, optional
        A column that gets a line for each of its values. By default, there is one line.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pandas as pd
    >>> import msmcanprog as mcp
    >>> table = pd.DataFrame({"age": [50, 60], "estimate": [2, 5], "lower": [1, 3], "upper": [3, 7]})
    >>> ax = mcp.plots.band(table, "age")
    >>> ax.lines[0].get_ydata().tolist()
    [2, 5]
    """
    keys = [by] if by else []
    require(table, (x, "estimate", *keys), "summary")
    return bands(axes(ax, x), table, x, keys)

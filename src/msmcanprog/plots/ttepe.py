"""Plots of a TTEPE fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from msmcanprog.base.errors import require_one_of
from msmcanprog.plots.style import axes, bands, chosen, colour, legend, require
from msmcanprog.ttepe.result import Result

_CURVES = {
    "prevalence": ("birth_year", "Birth year", "Birth prevalence"),
    "pressure": ("year", "Diagnostic year", "Diagnostic pressure"),
    "eligibility": ("age", "Age", "Eligible share of cases"),
    "undiagnosed": ("birth_year", "Birth year", "Undiagnosed share of cases"),
}


def _whole_ticks(ax: Axes) -> Axes:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return ax


def ttepe_curve(result: Result, curve: str = "prevalence", *, ax: Axes | None = None) -> Axes:
    """Plot one curve of a TTEPE fit, with a line and a 95% band for each stratum.

    Parameters
    ----------
    result : ttepe.Result
        What `ttepe.fit` gives.
    curve : {'prevalence', 'pressure', 'eligibility', 'undiagnosed'}, default 'prevalence'
        The method of the result whose table is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require_one_of(curve, _CURVES, "Unknown curve")
    key, *labels = _CURVES[curve]
    ax = bands(axes(ax, *labels), getattr(result, curve)(), key, ["stratum"])
    ax.set_ylim(bottom=0)
    return _whole_ticks(ax)


def ttepe_fit(
    result: Result, birth_years: list[int] | None = None, *, stratum: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot some birth cohorts' first diagnoses per 100,000 by age: the data as dots, and the model as lines.

    A hollow dot is a cell that the model takes as observed, and does not fit.

    Parameters
    ----------
    result : ttepe.Result
        What `ttepe.fit` gives.
    birth_years : list of int, optional
        The cohorts to show. By default, up to five, spread evenly from the first that was fitted to the last.
    stratum : str, optional
        The stratum to show. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    cells = result.cells()
    cells = chosen(cells, "stratum", cells["stratum"][0] if stratum is None else stratum)
    born = np.unique(cells.dropna(subset="fitted")["birth_year"])
    if birth_years is None:
        birth_years = np.unique(born[np.linspace(0, len(born) - 1, 5).round().astype(int)]).tolist()
    ax, lines = axes(ax, "Age", "First diagnoses per 100,000"), []
    for index, year in enumerate(birth_years):
        own = chosen(cells, "birth_year", year).sort_values("age")
        faces = np.where(own["fitted"].isna(), "white", colour(index))
        ax.scatter(own["age"], 1e5 * own["rate"], 16, faces.tolist(), edgecolors=colour(index), zorder=3)
        lines += ax.plot(own["age"], 1e5 * own["fitted"], color=colour(index))
    legend(ax, lines, [f"born {year}" for year in birth_years])
    return _whole_ticks(ax)


def ttepe_scan(table: pd.DataFrame, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot one parameter's estimate and 95% interval against the age from which all cases are assumed eligible.

    Parameters
    ----------
    table : pandas.DataFrame
        What `ttepe.scan` gives.
    parameter : str, optional
        One of the table's parameters. By default, the first trend, or else the first of all.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    require(table, ("eligible_from", "parameter"), "ttepe.scan")
    names = table["parameter"]
    parameter = parameter or next((name for name in names if ".trend" in name), names.iloc[0])
    own = chosen(table, "parameter", parameter)
    ax = axes(ax, "Assumed age of full eligibility", parameter)
    ax.vlines(own["eligible_from"], own["lower"], own["upper"], color=colour(0))
    ax.plot(own["eligible_from"], own["estimate"], "o", color=colour(0))
    return _whole_ticks(ax)

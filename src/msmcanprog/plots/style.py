"""What the plots share."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from msmcanprog.base.errors import InputError, listing, suggest

# Okabe and Ito's palette, which the colour-blind can tell apart, then more from Paul Tol's.
_COLOURS = "#0072b2 #d55e00 #009e73 #cc79a7 #e69f00 #56b4e9 #555555 #882255 #999933 #332288 #44aa99 #bbbbbb"
INK, FAINT = "#222222", "#9aa3ab"


def colour(index: int) -> str:
    colours = _COLOURS.split()
    return colours[index % len(colours)]


def text(value: object) -> str:
    """Users' text, which Matplotlib must not read as mathematics."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(value)).replace("$", r"\$")


def axes(ax: Axes | None, x: object = "", y: object = "") -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=text(x), ylabel=text(y), axisbelow=True)
    ax.grid(color="#e6e9ec", linewidth=0.7)
    return ax


def legend(ax: Axes, handles: Sequence[Any], labels: Iterable[object], beside: bool = False) -> None:
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if beside or len(handles) > 5 else {}
    # The space keeps a label that begins with an underscore from being left out.
    ax.legend(handles, [f" {text(label)}" for label in labels], frameon=False, fontsize="small", **place)


def require(table: Any, columns: Sequence[str], source: str) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table) or table.empty:
        raise InputError(f"This plot needs the table that `{source}` gives, with {listing(columns)}.")
    return table


def chosen(table: pd.DataFrame, column: str, wanted: Any) -> pd.DataFrame:
    if wanted not in set(table[column]):
        raise InputError(f"There is no {column} '{wanted}'. {suggest(wanted, table[column].unique())}")
    return table[table[column] == wanted]


def bands(ax: Axes, table: pd.DataFrame, x: str, keys: Sequence[str]) -> Axes:
    """A line for each group of the keys that vary, with its interval shaded."""
    varying = [key for key in keys if table[key].nunique() > 1]
    lines, labels = [], []
    for index, (label, own) in enumerate(table.groupby(varying, sort=False) if varying else [((), table)]):
        if (own := own.dropna(subset="estimate").sort_values(x)).empty:
            continue
        lines += ax.plot(own[x], own["estimate"], color=colour(index), marker="o" if len(own) == 1 else None)
        if "lower" in own:
            ax.fill_between(own[x], own["lower"], own["upper"], color=colour(index), alpha=0.16, linewidth=0)
        labels.append(
            ", ".join(f"row {part}" if key == "row" else str(part) for key, part in zip(varying, label, strict=True))
        )
    if varying:
        legend(ax, lines, labels)
    return ax

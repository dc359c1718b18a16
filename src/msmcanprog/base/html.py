"""Tables as HTML, in which users' text stays text."""

import math
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 400


def number_text(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "\N{EN DASH}"
    if math.isinf(value):
        return "-" * (value < 0) + "\N{INFINITY}"
    if abs(value) < 1e12 and (value.is_integer() or abs(value) >= 10 ** (digits - 1)):
        return f"{value + 0.0:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".")


def titled(table: "pd.DataFrame") -> "pd.DataFrame":
    """For reading: with the intervals named, and without columns that are empty throughout."""
    empty = [
        name
        for name in ("stratum", "group", "strategy", "note", "lower", "upper", "target", "target_se")
        if name in table and not table[name].fillna("").astype(bool).any()
    ]
    return table.drop(columns=empty).rename(columns={"lower": "lower 95%", "upper": "upper 95%"})


def _cell(value: Any) -> str:
    return escape(number_text(value) if isinstance(value, float) else "" if value is None else str(value))


def table_html(frame: "pd.DataFrame") -> str:
    aligned = [
        ' style="text-align:right"' if kind.kind in "iuf" else ' style="text-align:left"' for kind in frame.dtypes
    ]

    def row(tag: str, cells: Iterable[Any]) -> str:
        marked = (f"<{tag}{how}>{_cell(cell)}</{tag}>" for cell, how in zip(cells, aligned, strict=True))
        return f"<tr>{''.join(marked)}</tr>"

    body = "\n".join(row("td", cells) for cells in frame.head(MOST_ROWS).itertuples(index=False))
    more = f"<p>The first {MOST_ROWS} of {len(frame):,} rows.</p>" if len(frame) > MOST_ROWS else ""
    return f"<table><thead>{row('th', map(str, frame.columns))}</thead><tbody>\n{body}</tbody></table>{more}"


def notebook_html(heading: str, warnings: Iterable[str], frame: "pd.DataFrame") -> str:
    """The classes keep a notebook from reading dollar signs as mathematics."""
    notes = "".join(f"<p>Warning: {escape(message)}</p>" for message in warnings)
    content = f"<p><strong>{escape(heading)}</strong></p>{notes}{table_html(frame)}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'

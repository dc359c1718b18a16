"""The values of markers in a table of visits: as laboratories write them, and as tests that lead to biopsies."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.model.marker_families import HIGHEST_COUNT_LIMIT
from msmcanprog.model.marker_family import MarkerFamily
from msmcanprog.model.markers import ABOVE, BELOW, MEASURED
from msmcanprog.tables import cells
from msmcanprog.tables.table import Table

_LIMIT = re.compile(r"(<=?|>=?|≤|≥)\s*(\S.*)")
_SIGNS = {"<": (BELOW, 0), ">": (ABOVE, 0), "<=": (BELOW, 1), "≤": (BELOW, 1), ">=": (ABOVE, 1), "≥": (ABOVE, 1)}
"""The side of its limit that each sign puts a value on, and whether the limit itself is included."""


def side_column(marker: str) -> str:
    """Among the rows' covariates: the column that says which values lay beyond a limit. It is there only if any did."""
    return f"{marker}, against its limit"


def parse_marker(table: Table, column: pd.Series, family: MarkerFamily) -> tuple[Floats, Floats, dict[str, Flags]]:
    """The values or limits, the side of the limit that each lay on, and by reason the cells that cannot be used."""
    sides, included = np.full(len(column), MEASURED), np.zeros(len(column))
    if words := family._words:
        column = cells.in_codes(table, column, {}, words)
        indices, texts = cells.labels(column, keep=frozenset(words))
        values = np.array([*(words.get(cells.code_key(text), np.nan) for text in texts), np.nan])[indices]
        return values, sides, {f"It must be {family.support}.": np.isnan(values) & (indices >= 0)}
    values, unreadable = cells.numbers(table, column)
    if unreadable.any():
        indices, texts = cells.labels(column)
        found = [_LIMIT.fullmatch(text) for text in texts]
        bare = [match[2] if match else text for match, text in zip(found, texts, strict=True)]
        sides, included = np.array([*(_SIGNS[m[1]] if m else (MEASURED, 0) for m in found), (MEASURED, 0)])[indices].T
        plain = pd.Series(np.array([*bare, ""], object)[indices], column.index, name=column.name)
        values = cells.numbers(replace(table, codes={}), plain)[0]
        unreadable = np.isnan(values) & (indices >= 0)
    if family.discrete:
        values = values - sides * included
    given, limited = ~np.isnan(values), ~np.isnan(values) & (sides != MEASURED)
    outside = given & ~family.allows(np.where(given, values, family._stand_in))
    if family.discrete:
        outside |= limited & ~family.allows(np.where(given, values + sides, family._stand_in))
    faults = {
        "It must be a number, or a limit such as <0.1. Mend or empty the cell.": unreadable,
        f"That is outside the range of the family '{family.name}'. It must be {family.support}.": outside,
        f"The family '{family.name}' takes no limits: it has no `log_tail`.": limited & (not family._takes_limits),
        f"The limit of a count can be at most {HIGHEST_COUNT_LIMIT}.": (
            limited & family.discrete & (values > HIGHEST_COUNT_LIMIT)
        ),
    }
    return values, sides, faults


def as_written(family: MarkerFamily, values: Floats) -> pd.Series:
    """Simulated values as a table would hold them: categories by their names, and counts as whole numbers."""
    if (categories := getattr(family, "categories", None)) and categories != list(range(len(categories))):
        return pd.Series(pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), categories))
    return pd.Series(values).astype("Int64" if family.discrete else float)

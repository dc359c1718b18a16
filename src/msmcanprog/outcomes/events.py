"""Reading a table of event times into checked arrays, and the form of the tables that are made from it."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.intervals import INTERVAL
from msmcanprog.tables import cells
from msmcanprog.tables.identifiers import identifiers
from msmcanprog.tables.read import TableSource, read_table


class Events:
    """One row per person or, if `person` names a column, one per episode or lesion."""

    def __init__(self, table: TableSource, expected: Sequence[str | None], person: str | None = None) -> None:
        self.table = read_table(table, [name for name in (*expected, person) if name])
        self.person = np.arange(len(self.table.cells))
        if person is not None:
            self.person = identifiers(self.table, self.table.column(person, "given as 'person'"))[0]
            self.refuse(self.person < 0, f"'{person}' is missing. Give every row its person.")
        self._first_rows = np.unique(self.person, return_index=True)[1]
        self.n_people = len(self._first_rows)

    def refuse(self, bad: Flags, why: str) -> None:
        others = f" So it is in {bad.sum() - 1:,} more rows." if bad.sum() > 1 else ""
        self.table.refuse(bad, f"{why}{others}")

    def times(self, name: str | None, required: bool = False) -> Floats:
        """A column of times, by row. It is infinite where the event never happens."""
        if name is None:
            return np.full(len(self.person), np.inf)
        column = self.table.column(name, "given as a time")
        values, unreadable = cells.numbers(self.table, column)
        never = np.zeros_like(unreadable)
        never[unreadable] = pd.to_numeric(column[unreadable], errors="coerce").to_numpy(float) == np.inf
        self.refuse(unreadable & ~never, f"'{name}' is not a number. Give a time, or leave it empty for never.")
        if required:
            self.refuse(np.isnan(values) & ~never, f"'{name}' is missing. Give the time at which follow-up ended.")
        return np.where(np.isnan(values), np.inf, values)

    def by_person(self, time: str | float) -> Floats:
        """A time that belongs to the person: a column, or one number for everyone."""
        if not isinstance(time, str):
            if not isinstance(time, Real):
                raise InputError(f"A time must be the name of a column or a number, not {time!r}.")
            return np.full(self.n_people, float(time))
        values = self.times(time, required=True)
        own = values[self._first_rows]
        self.refuse(values != own[self.person], f"'{time}' differs from the person's first row. Make them equal.")
        return own

    def episodes(self, start: str, end: str | None, may_overlap: bool = False) -> tuple[Floats, Floats]:
        """The start and the end of each row's episode."""
        starts, ends = self.times(start), self.times(end)
        self.refuse((ends < starts) & np.isfinite(starts), f"'{end}' comes before '{start}'. Mend the row.")
        if not may_overlap and self.n_people < len(starts):
            order = np.lexsort((ends, starts, self.person))
            overlaps = np.zeros(len(starts), bool)
            overlaps[order[1:]] = (np.diff(self.person[order]) == 0) & (starts[order[1:]] < ends[order[:-1]])
            self.refuse(overlaps, "this episode begins before the person's last one ends. Merge them.")
        return starts, ends

    def total(self, values: Floats | Flags) -> Floats:
        """Add rows up by person."""
        return np.bincount(self.person, values, self.n_people).astype(float)


def age_ranges(ages: ArrayLike, instants: bool = True) -> list[tuple[float, float]]:
    """The ranges between increasing edges. For a measure of `instants`, they are finite, and may be one age."""
    try:
        edges = np.array(ages, float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if instants and edges.ndim == 0 and np.isfinite(edges):
        return [(float(edges), float(edges))]
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all() or (instants and np.isinf(edges).any()):
        wanted = "increasing finite edges" if instants else "increasing edges"
        raise InputError(f"'ages' must be {wanted} such as [50, 60, 70], not {ages!r}.")
    return list(pairwise(edges.tolist()))


def tidy(rows: Sequence[Sequence[str | float]], *leading: str) -> pd.DataFrame:
    """A table whose rows hold the `leading` columns, and then an `Estimate`."""
    return pd.DataFrame(rows, columns=[*leading, *INTERVAL])

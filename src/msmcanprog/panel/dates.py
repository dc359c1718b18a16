"""A table of visits that gives dates in place of ages."""

from dataclasses import replace

import numpy as np

from msmcanprog.base.errors import DataWarning, warn_caller
from msmcanprog.model.schema import Columns
from msmcanprog.tables import cells, dates
from msmcanprog.tables.identifiers import identifiers
from msmcanprog.tables.read import Table

USUAL_DATES = ("date", "visit_date")
USUAL_BIRTHS = ("dob", "date_of_birth", "birth_date", "birthdate")


def _only(table: Table, usual: tuple[str, ...]) -> str | None:
    """The one of these usual names that the table has as a column. It is None if it has none, or several."""
    found = [name for name in usual if table.has(name)]
    return found[0] if len(found) == 1 else None


def with_ages(table: Table, columns: Columns) -> Table:
    """The table with a column of times, worked out from its dates if need be.

    A column of times is used as it is, unless the model names a column of dates that the table has too.
    """
    if table.has(columns.time) and not (columns.date and table.has(columns.date)):
        if _only(table, USUAL_DATES) and _only(table, USUAL_BIRTHS):
            times, _ = cells.numbers(table, table.column(columns.time, ""))
            if not np.any(np.nan_to_num(times) % 1):
                rounded = f"'{columns.time}' is used, though in whole {columns.unit or 'years'}"
                mend = "To use the dates, set columns.date and columns.birth."
                warn_caller(f"{table.name}: {rounded}. {mend}", DataWarning)
        return table
    visit, birth = columns.date or _only(table, USUAL_DATES), columns.birth or _only(table, USUAL_BIRTHS)
    if visit is None or (birth is None and columns.date is None):
        return table
    visited = table.column(visit, "which the model names as columns.date")
    born = table.column(birth or USUAL_BIRTHS[0], "for the date of birth. Name that in the model, as columns.birth")
    person, _ = identifiers(table, table.column(columns.subject, "which the model names as columns.subject"))
    (ages,) = dates.ages(table, [visited], born, person, columns.day_first)
    name = table.column(columns.time, "").name if table.has(columns.time) else columns.time
    frame = table.cells.copy(deep=False)
    frame[name] = ages * columns.per_year
    return replace(table, cells=frame)

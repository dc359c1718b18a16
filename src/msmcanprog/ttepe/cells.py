"""First diagnoses by birth year and age, from a long or a wide table."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError, counted, listing
from msmcanprog.tables import cells as parsing
from msmcanprog.tables.read import Table, TableSource, read_table

_YEAR_COLUMNS = ("diagnostic_year", "diagnosis_year", "year")
_EXPECTED = ("birth_year", "age", *_YEAR_COLUMNS, "diagnoses", "population", "rate")
_HEADING = re.compile(r"(?:age|year|x)?[ _]?(\d+)(\.0)?")
_MOST_AGES, _MOST_YEARS = 130, 400
_Entries = tuple[Integers, Integers, Floats, bool]
"""For each cell, the position of its row in the table, its age and its value; and whether the values are counts."""


@dataclass(frozen=True)
class Cells:
    """The checked data, with a row for each stratum, birth year and age. `n_rows` is of the table as it was given."""

    name: str
    table: pd.DataFrame
    """`stratum`, `birth_year`, `age`, `rate`, `population` (NaN if not given), and the `position` of the row."""
    warnings: tuple[str, ...]
    n_rows: int

    @property
    def has_counts(self) -> bool:
        return bool(self.table["population"].notna().all())


def _numbers(table: Table, column: pd.Series) -> Floats:
    values, unreadable = parsing.numbers(table, column)
    table.refuse(unreadable, "not a number. Mend it, or empty it if it is suppressed.", column)
    return values


def _whole_years(table: Table, name: str, why: str = "") -> Integers:
    values = parsing.required_numbers(table, table.column(name, why))
    if (bad := (values % 1 != 0) | (np.abs(values) > 1e6)).any():
        table.refuse(bad, f"'{name}' is {values[bad][0]:g}. Give whole years.")
    return values.astype(int)


def _long(table: Table, born: Integers) -> _Entries:
    """Read a table with a row for each cell. Its age may be given, or implied by the diagnostic year."""
    implied_ages = {name: _whole_years(table, name) - born for name in _YEAR_COLUMNS if table.has(name)}
    age = _whole_years(table, "age") if table.has("age") else next(iter(implied_ages.values()))
    mend = "The method has one cell for each: drop one of the columns, and add up the cells."
    for name, implied in implied_ages.items():
        table.refuse(implied != age, f"'{name}' is not birth_year + age. {mend}")
    counts = table.has("diagnoses") and (table.has("population") or not table.has("rate"))
    if counts:
        table.column("population", "which counts need")
    column = table.column("diagnoses" if counts else "rate", "nor 'diagnoses'")
    return np.arange(len(born)), age, _numbers(table, column), counts


def _wide(table: Table, born: Integers, per: float | None) -> _Entries:
    """Read a table with a row for each cohort, and a column headed by each age or diagnostic year."""
    found = {name: _HEADING.fullmatch(str(name).strip().casefold()) for name in table.cells}
    headed = {name: int(match[1]) for name, match in found.items() if match}
    if not headed:
        lacking = "there is no column 'age' or 'diagnostic_year', and none headed by an age"
        raise InputError(f"{table.name}: {lacking}. It has: {listing(table.cells)}.")
    if other := [str(name) for name in found if name not in headed and re.search(r"\d", str(name))]:
        raise InputError(f"{table.name}: '{other[0]}' is not one age or year. Split it, or remove the column.")
    values = np.column_stack([_numbers(table, table.column(name, "")) for name in headed])
    headings = np.tile(list(headed.values()), (len(born), 1))
    ages = headings - born[:, None] if min(headed.values()) > 1000 else headings
    counts = table.has("population") and per is None
    if counts and np.any(np.nan_to_num(values) % 1):
        raise InputError(f"{table.name}: beside a population, cells are counts, but some are not whole. Give 'per'.")
    # The empty corners of a wide table are cells that lie outside the study.
    rows, columns = np.nonzero(~np.isnan(values) & ((ages >= 0) | (values != 0)))
    return rows, ages[rows, columns], values[rows, columns], counts


def read_cells(source: TableSource, strata: str | None, per: float | None) -> Cells:
    """Read and check a table. `strata` names a column of groups, and `per` is what any rates are per."""
    table = read_table(source, _EXPECTED)
    born = _whole_years(table, "birth_year", "which TTEPE needs")
    is_long = any(map(table.has, ("age", *_YEAR_COLUMNS)))
    at, age, value, counts = _long(table, born) if is_long else _wide(table, born, per)
    if counts and per is not None:
        raise InputError(f"{table.name} gives counts, and 'per' is for rates. Leave it out.")
    population = (_numbers(table, table.column("population", "")) if table.has("population") else born * np.nan)[at]
    groups, names = parsing.labels(table.column(strata, "given as the strata")) if strata else (0 * born, [""])
    frame = pd.DataFrame({"position": at, "age": age, "birth_year": born[at], "population": population})
    frame["stratum"] = np.array([*names, ""], object)[groups[at]]

    def refuse(bad: Flags, why: str) -> None:
        if bad.any():
            cell = frame[np.asarray(bad)].iloc[0]
            where = listing(filter(None, [f"birth year {cell['birth_year']}", f"age {cell['age']}", cell["stratum"]]))
            more = f" So it is in {counted(int(bad.sum()) - 1, 'more cell')}." if bad.sum() > 1 else ""
            raise InputError(f"{table.name}, row {table.cells.index[cell['position']]} ({where}): {why}{more}")

    empty = np.isnan(value)
    refuse(groups[at] < 0, f"'{strata}' is missing. Give every row its stratum.")
    refuse((age < 0) | (age > _MOST_AGES), f"the age must be from 0 to {_MOST_AGES}. Mend the years.")
    refuse(born[at] < born.max(initial=0) - _MOST_YEARS, "the birth year is centuries before the last. Mend it.")
    refuse(value < 0, "the diagnoses are negative. Mend the cell, or empty it if it is unknown.")
    refuse(~empty & ~(population > 0) & table.has("population"), "the population must be above 0. Mend it.")
    frame["rate"] = value / (frame["population"] if counts else per or 1)
    give_per = "If rates are per 1,000, give per=1000."
    refuse(frame["rate"] > 1, f"there are more diagnoses than people. {'Mend one.' if counts else give_per}")
    mend = "Add them up or, if they are groups, name their column as the strata."
    refuse(frame.duplicated(["stratum", "birth_year", "age"]), f"this cell is given twice. {mend}")
    cumulative = frame.groupby(["stratum", "birth_year"])["rate"].cumsum()
    refuse(cumulative > 1 + 1e-9, f"over its ages, the cohort has more diagnoses than people. {give_per}")
    warnings = []
    if empty.any():
        rows = listing(table.cells.index[at[empty]], most=5)
        warnings.append(f"{table.name}: left out {counted(int(empty.sum()), 'empty cell')} (rows {rows}).")
    frame = frame[~empty].reset_index(drop=True)
    if not frame["rate"].any():
        raise InputError(f"{table.name}: there are no diagnoses, so there is nothing to fit.")
    return Cells(table.name, frame, tuple(warnings), len(table.cells))

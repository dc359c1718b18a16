"""First diagnoses by birth year and age, from a long or a wide table."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, counted, listing
from msmcanprog.tables import cells as parsing
from msmcanprog.tables.read import Table, read_table

_YEAR_COLUMNS = ("diagnostic_year", "diagnosis_year", "year")
_EXPECTED = ("birth_year", "age", *_YEAR_COLUMNS, "diagnoses", "population", "rate")
MOST_AGES, MOST_YEARS = 130, 400


@dataclass(frozen=True)
class Cells:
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
    if unreadable.any():
        row = int(unreadable.argmax())
        raise InputError(
            f"{table.name}, row {column.index[row]}: '{column.name}' is '{column.iloc[row]}', not a number. Mend it, "
            "or empty it if it is suppressed."
        )
    return values


def _whole(table: Table, name: str, why: str) -> Any:
    values = parsing.required_numbers(table, column := table.column(name, why))
    if (bad := (values % 1 != 0) | (np.abs(values) > 1e6)).any():
        row = int(bad.argmax())
        raise InputError(f"{table.name}, row {column.index[row]}: '{name}' is {values[row]:g}. Give whole years.")
    return values.astype(int)


def _long(table: Table, born: Any) -> tuple[dict[str, Any], bool]:
    """Also whether the values are counts."""
    years = {name: _whole(table, name, "") - born for name in _YEAR_COLUMNS if table.has(name)}
    age = _whole(table, "age", "") if table.has("age") else next(iter(years.values()))
    for name, implied in years.items():
        if (differs := implied != age).any():
            raise InputError(
                f"{table.name}, row {table.cells.index[differs.argmax()]}: '{name}' is not birth_year + age. "
                "The method has one cell for each: drop one of the columns, and add up the cells."
            )
    counts = table.has("diagnoses") and (table.has("population") or not table.has("rate"))
    if counts:
        table.column("population", "which counts need")
    column = table.column("diagnoses" if counts else "rate", "nor 'diagnoses'")
    return {"position": np.arange(len(born)), "age": age, "value": _numbers(table, column)}, counts


def _wide(table: Table, born: Any, per: float | None) -> tuple[dict[str, Any], bool]:
    found = {
        name: re.fullmatch(r"(?:age|year|x)?[ _]?(\d+)(\.0)?", str(name).strip().casefold()) for name in table.cells
    }
    headed = {name: int(match[1]) for name, match in found.items() if match}
    if not headed:
        raise InputError(
            f"{table.name}: there is no column 'age' or 'diagnostic_year', and none headed by an age. "
            f"It has: {listing(table.cells)}."
        )
    if other := [str(name) for name in found if name not in headed and re.search(r"\d", str(name))]:
        raise InputError(f"{table.name}: '{other[0]}' is not one age or year. Split it, or remove the column.")
    values = np.column_stack([_numbers(table, table.column(name, "")) for name in headed])
    ages = np.array(list(headed.values())) - (born[:, None] if min(headed.values()) > 1000 else 0 * born[:, None])
    counts = table.has("population") and per is None
    if counts and np.any(np.nan_to_num(values) % 1):
        raise InputError(f"{table.name}: beside a population, cells are counts, but some are not whole. Give 'per'.")
    # The empty corners of a wide table are cells that lie outside the study.
    rows, columns = np.nonzero(~np.isnan(values) & ((ages >= 0) | (values != 0)))
    return {"position": rows, "age": ages[rows, columns], "value": values[rows, columns]}, counts


def read_cells(source: Any, strata: str | None, per: float | None) -> Cells:
    if per is not None and not (isinstance(per, Real) and 0 < float(per) < np.inf):
        raise InputError(f"'per' must be a number above 0, not {per!r}.")
    table = read_table(source, _EXPECTED)
    parsing.refuse_thousands_points(table, "diagnoses", "population")
    born, long = _whole(table, "birth_year", "which TTEPE needs"), any(map(table.has, ("age", *_YEAR_COLUMNS)))
    columns, counts = _long(table, born) if long else _wide(table, born, per)
    if counts and per is not None:
        raise InputError(f"{table.name} gives counts, and 'per' is for rates. Leave it out.")
    at = columns["position"]
    population = _numbers(table, table.column("population", "")) if table.has("population") else born * np.nan
    groups, names = parsing.labels(table.column(strata, "given as the strata")) if strata else (0 * born, [""])
    frame = pd.DataFrame(columns | {"birth_year": born[at], "population": population[at]})
    frame["stratum"] = np.array([*names, ""], object)[groups[at]]

    def refuse(bad: Any, why: str) -> None:
        if bad.any():
            cell = frame[np.asarray(bad)].iloc[0]
            where = f"birth year {cell['birth_year']}, age {cell['age']}{', ' * bool(cell['stratum'])}{cell['stratum']}"
            more = f" So it is in {counted(int(bad.sum()) - 1, 'more cell')}." if bad.sum() > 1 else ""
            raise InputError(f"{table.name}, row {table.cells.index[cell['position']]} ({where}): {why}{more}")

    value, size = frame["value"], frame["population"]
    refuse(groups[at] < 0, f"'{strata}' is missing. Give every row its stratum.")
    refuse((frame["age"] < 0) | (frame["age"] > MOST_AGES), f"the age must be from 0 to {MOST_AGES}. Mend the years.")
    refuse(
        frame["birth_year"] < born.max(initial=0) - MOST_YEARS, "the birth year is centuries before the last. Mend it."
    )
    refuse(value < 0, "the diagnoses are negative. Mend the cell, or empty it if it is unknown.")
    refuse(value.notna() & ~(size > 0) & table.has("population"), "the population must be above 0. Mend it.")
    frame["rate"] = value / (size if counts else per or 1)
    refuse(
        frame["rate"] > 1,
        "there are more diagnoses than people. "
        + ("Mend one." if counts else "If rates are per 1,000, give per=1000."),
    )
    mend = "Add them up or, if they are groups, name their column as the strata."
    refuse(frame.duplicated(["stratum", "birth_year", "age"]), f"this cell is given twice. {mend}")
    refuse(
        frame.groupby(["stratum", "birth_year"])["rate"].cumsum() > 1 + 1e-9,
        "over its ages, the cohort has more diagnoses than people. If rates are per 1,000, give per=1000.",
    )
    warnings = []
    if (empty := value.isna()).any():
        rows = listing(table.cells.index[at[empty]], most=5)
        warnings.append(f"{table.name}: left out {counted(int(empty.sum()), 'empty cell')} (rows {rows}).")
    frame = frame[~empty].drop(columns="value").reset_index(drop=True)
    if not frame["rate"].any():
        raise InputError(f"{table.name}: there are no diagnoses, so there is nothing to fit.")
    return Cells(table.name, frame, tuple(warnings), len(table.cells))

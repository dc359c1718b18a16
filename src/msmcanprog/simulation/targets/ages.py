"""The ages of a table of targets: two columns of numbers, or one of bands as a registry prints them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError
from msmcanprog.tables import cells
from msmcanprog.tables.bands import includes_last_year, looks_like_completed_years, parse_band, read_bands
from msmcanprog.tables.table import Table

_HEADING_OF_BANDS = r"(ages?\W*(band|group|grp|range|class|category|interval)?|band)s?\W*((in )?(years|yrs))?\W*"
_OF_AGE = r"(?<![a-z])age"
_IN_YEARS = re.compile(r"year|yr|\d\s*y\b", re.I)
_OLDEST = 130
_YOUNGEST_SUSPECT = 15
"""Below this, a lone range such as 0 to 4 is more likely a time in a study than a registry's band."""
_MIDDLE_AGE = 40
"""A range that reaches this is of ages wherever it starts, as in a registry's cumulative risk from 0 to 74."""


def column_of_bands(table: Table, unused: Iterable[str]) -> str | None:
    """The column that gives the ages as bands, if 'age_from' and 'age_to' do not. No column of ages is ever ignored."""
    unused, lacking = list(unused), [name for name in ("age_from", "age_to") if not table.has(name)]
    of_age = [name for name in unused if re.search(_OF_AGE, name, re.I)]
    if len(lacking) == 2:
        headed = [name for name in unused if re.fullmatch(_HEADING_OF_BANDS, name.replace("_", " "), re.I)]
        if len(headed) == 1:
            return headed[0]
        of_age += [name for name in unused if _holds_bands(table.column(name, ""))]
    if lacking and of_age:
        mend = "Rename it, or if it holds bands such as 50-54, name it 'age'."
        raise InputError(
            f"{table.name}: the column '{of_age[0]}' would be ignored, and there is no '{lacking[0]}'. {mend}"
        )
    return None


def _holds_bands(column: pd.Series) -> bool:
    bands = [parse_band(label) for label in cells.labels(column)[1]]
    ranges = [band for band in bands if band and band.first < band.last]
    return all(bands) and any(_YOUNGEST_SUSPECT <= band.first < _OLDEST for band in ranges)


def labelled_ages(
    table: Table, column: pd.Series, lasts_a_year: Flags, per_year: float
) -> tuple[Floats, Floats, list[str]]:
    """The start and end of each band, which are NaN where it is open, and any warning.

    `lasts_a_year` says in which rows a single age stands for that whole year of age.
    """
    start, end, doubtful = read_bands(table, column)
    end = np.where(lasts_a_year & (start == end), end + 1, end)
    warnings = []
    if doubtful.any():
        row = int(doubtful.argmax())
        warnings.append(
            f"{table.name}, row {table.cells.index[row]}: '{column.iloc[row]}' is taken to end on reaching "
            f"{end[row]:g}. If that year of age belongs to it, write {start[row]:g}-<{end[row] + 1:g}."
        )
    labels = [cells.text_of(label) for label in column]
    # '<50' begins wherever the model does, which may be later than birth.
    from_the_start = (start == 0) & np.array([not re.search(r"(?<![\d.])0+(?![\d.])", label) for label in labels])
    unit = per_year if _says_years(column) else 1.0
    return np.where(from_the_start, np.nan, start) * unit, np.where(np.isinf(end), np.nan, end) * unit, warnings


def _says_years(column: pd.Series) -> bool:
    return any(map(_IN_YEARS.search, [str(column.name), *map(cells.text_of, column)]))


def unit_caveats(table: Table, column: pd.Series, per_year: float) -> list[str]:
    """Warn if a model's time is not in years, and the bands name no unit but could be years of age."""
    starts = [band.first for band in map(parse_band, column) if band]
    if per_year == 1 or _says_years(column) or not _YOUNGEST_SUSPECT <= max(starts, default=0) < _OLDEST:
        return []
    return [
        f"{table.name}: the bands under '{column.name}' are taken in the model's unit of time, which is not years. If "
        "they are years, write them as '50-54 years', or name the column 'age (years)'."
    ]


def closed_gaps(
    table: Table, first: Floats, last: Floats, series: Integers, heading: str = "age_to"
) -> tuple[Floats, list[str]]:
    """Give the ends of ranges of numbers, a year later where 50 to 54 is followed by 55 to 59, and any warnings.

    `series` numbers the rows that measure the same thing at different ages. Only those are neighbours.
    `heading` names the column of the ends.
    """
    includes, untold = np.zeros((2, len(first)), bool)
    for rows in (series == number for number in np.unique(series)):
        includes[rows], untold[rows] = includes_last_year(first[rows], last[rows])
    usual = looks_like_completed_years(first, last)
    if (includes & usual).any():
        includes |= untold & usual
    # 60 to 61 and then 62 to 63 may just as well be single years of age, one in every two.
    single_years = includes & (last - first == 1)
    includes &= ~single_years
    doubtful = single_years | (untold & usual & ~includes & ((first >= _YOUNGEST_SUSPECT) | (last >= _MIDDLE_AGE)))

    def first_of(rows: Flags) -> tuple[str, float]:
        row = int(rows.argmax())
        return f"{table.name}, row {table.cells.index[row]}: ages {first[row]:g} to {last[row]:g}", last[row]

    warnings = []
    if includes.any():
        where, age = first_of(includes)
        warnings.append(
            f"{where} are taken to run until {age + 1:g}, where the next band begins. In all, {includes.sum()} of the "
            f"rows are read so, in completed years. To say so yourself, add 1 to their '{heading}'."
        )
    if doubtful.any():
        where, age = first_of(doubtful)
        warnings.append(
            f"{where} end on reaching {age:g}. If that year of age is meant too, as in a registry's table, let "
            f"'{heading}' be {age + 1:g}. In all, {doubtful.sum()} of the rows are in doubt."
        )
    return last + includes, warnings

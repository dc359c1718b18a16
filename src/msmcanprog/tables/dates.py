"""Turning dates into ages, without ever guessing which of two numbers is the day."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats, Integers
from msmcanprog.base.errors import InputError
from msmcanprog.tables import cells
from msmcanprog.tables.table import Table

DAYS_IN_A_YEAR = 365.25
_TIME = r"(?:[ T:,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. ](\d\d?)[-/. ](?P<day>\d\d?)|(\d\d)(?P<packed_day>\d\d))" + _TIME)
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4})" + _TIME)
_DAY_MONTH = r"(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{3})[a-z]*"
_MONTH_DAY = r"(?P<earlier_month>[a-z]{3})[a-z]*[-/. ]*(?P<later_day>\d\d?)\b"
_NAMED = re.compile(rf"(?:{_DAY_MONTH}|{_MONTH_DAY})[-/., ]*(?P<year>\d{{4}}){_TIME}", re.I)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def _day_number(text: str, day_first: bool) -> float:
    """Give a date's number in a running count of days, or NaN if the text is not a date."""
    try:
        if match := _YEAR_FIRST.fullmatch(text):
            year, month, day = (int(part) for part in match.groups() if part)
        elif match := _YEAR_LAST.fullmatch(text):
            first, second, year = map(int, match.groups())
            day, month = (first, second) if day_first else (second, first)
        elif match := _NAMED.fullmatch(text):
            day, year = int(match["day"] or match["later_day"]), int(match["year"])
            month = _MONTHS.index((match["month"] or match["earlier_month"]).lower()) + 1
        else:
            return np.nan
        return date(year, month, day).toordinal()
    except ValueError:
        return np.nan


def _is_day_first(table: Table, texts: list[str]) -> bool:
    """Tell the order of day and month from any date in which one of them is over 12."""
    found = [(text, int(match[1]), int(match[2])) for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    days = next((text for text, first, _ in found if first > 12), None)
    months = next((text for text, _, second in found if second > 12), None)
    if days and months:
        raise InputError(f"{table.name}: '{days}' has the day first, but '{months}' the month. Use one order.")
    if not (days or months) and (doubtful := next((text for text, a, b in found if a != b), None)):
        raise InputError(
            f"{table.name}: '{doubtful}' could have the day or the month first, and no other date tells. "
            "Set columns.day_first to true or false in the model, or write dates as 2024-01-31."
        )
    return bool(days)


def _day_numbers(table: Table, columns: Sequence[pd.Series], day_first: bool | None) -> list[Floats]:
    """Give the day numbers of each column. They all share one order of day and month."""
    parsed = [cells.labels(column) for column in columns]
    if day_first is None:
        day_first = _is_day_first(table, [text for _, texts in parsed for text in texts])
    found = []
    for column, (indices, texts) in zip(columns, parsed, strict=True):
        year_first = [match for text in texts if (match := _YEAR_FIRST.fullmatch(text))]
        could_be_swapped = all(int(match["day"] or match["packed_day"]) <= 12 for match in year_first)
        if year_first and could_be_swapped and any(map(_YEAR_LAST.fullmatch, texts)):
            raise InputError(
                f"{table.name}, column '{column.name}': it mixes dates and text, as when a spreadsheet has swapped day "
                f"and month wherever it could ('{year_first[0].string}'). Export it again, with dates as 2024-01-31."
            )
        found.append(np.array([*(_day_number(text, day_first) for text in texts), np.nan])[indices])
        if (bad := np.isnan(found[-1]) & (indices >= 0)).any():
            raise InputError(
                f"{table.name}, row {column.index[bad.argmax()]}: '{column.name}' is '{texts[indices[bad.argmax()]]}', "
                "which is not a date with a four-digit year, in the order of the others. Write it as 2024-01-31."
            )
    return found


def ages(
    table: Table, dates: Sequence[pd.Series], birth: pd.Series, person: Integers, day_first: bool | None
) -> list[Floats]:
    """Give the age in years at each column of `dates`. A birth date need be on only one of a person's rows.

    `person` is each row's subject, or -1 if it has none. If `day_first` is None, the dates must show their own order.
    """
    given, *days = _day_numbers(table, [birth, *dates], day_first)
    # A row without a subject is a group of its own.
    group = np.where(person < 0, -1 - np.arange(len(person)), person)
    born = pd.Series(given).groupby(group).transform("first").to_numpy()
    found = [(each - born) / DAYS_IN_A_YEAR for each in days]
    table.refuse(np.abs(given - born) > 0, f"'{birth.name}' differs from an earlier row of the same subject. Mend it.")
    has_dates = ~np.isnan(days).all(axis=0) & (person >= 0)
    table.refuse(np.isnan(born) & has_dates, f"'{birth.name}' is missing, so there is no age. Mend it.")
    table.refuse(np.any(np.array(found) < 0, axis=0), f"'{birth.name}' is after another of the row's dates. Mend it.")
    return found

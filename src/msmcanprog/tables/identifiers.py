"""Reading the ids of people, and refusing those that have been rounded, since that makes several people one."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Integers
from msmcanprog.base.errors import InputError
from msmcanprog.tables import cells
from msmcanprog.tables.table import Table

_SCIENTIFIC = re.compile(r"\d(?:[.,](?P<decimals>\d+)(?=[eE])|(?=[eE]\+))(?P<letter>[eE])\+?(?P<power>\d{1,2})")
_SPREADSHEET_DIGITS = 15


def identifiers(table: Table, column: pd.Series) -> tuple[Integers, list[str]]:
    """Give each cell's index into the distinct ids, or -1 if it is missing, and then those ids."""
    indices, ids = cells.labels(column)
    if rounded := _too_long_for_floats(column, ids) or _in_powers_of_ten(ids) or _cut_to_zeros(ids):
        row = column.index[np.argmax(indices == ids.index(rounded))]
        raise InputError(
            f"{table.name}, row {row}: '{column.name}' is '{rounded}', a long number that has been rounded, so "
            "different people may now share it. Export the data again, with that column as text."
        )
    return indices, ids


def _too_long_for_floats(column: pd.Series, ids: list[str]) -> str | None:
    """The first id beyond the whole numbers that its column's type can tell apart."""
    if not pd.api.types.is_float_dtype(column.dtype):
        return None
    limit = 2**24 if column.dtype.itemsize == 4 else 2**53
    return next((each for each in ids if each.isdecimal() and int(each) > limit), None)


def _in_powers_of_ten(ids: list[str]) -> str | None:
    """The first id such as 1.002E+11, which shows fewer digits than it stands for."""
    matches = (_SCIENTIFIC.fullmatch(each) for each in ids if "E" in each or "e" in each)
    short = [match for match in matches if match and len(match["decimals"] or "") < int(match["power"])]
    # R writes the odd round id, such as 100000, as 1e+05, and loses nothing by it. Spreadsheets write a capital.
    are_most = len(short) > len(ids) / 2
    for match in short:
        power = int(match["power"])
        if match["letter"] == "E" or power >= _SPREADSHEET_DIGITS or (are_most and match["decimals"] and power > 6):
            return match.string
    return None


def _cut_to_zeros(ids: list[str]) -> str | None:
    """The first of the very long ids, if none of them has more than the 15 digits that a spreadsheet keeps."""
    long = [each for each in ids if len(each) > _SPREADSHEET_DIGITS and each.isdecimal() and each[0] != "0"]

    def is_cut(text: str) -> bool:
        kept = f"{Decimal(text):.{_SPREADSHEET_DIGITS - 1}e}"
        return Decimal(text) in (Decimal(kept), Decimal(float(kept)))

    digits_lost = sum(len(each) - _SPREADSHEET_DIGITS for each in long)
    return long[0] if digits_lost > 1 and all(map(is_cut, long)) else None

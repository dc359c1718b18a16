"""Telling the marks for decimals and for thousands apart, in numbers that are written as text.

Most numbers show which is which. 19,711 and 19.711 do not. They are read as the rest of their column or table writes
numbers, or else refused.
"""

import re
from collections.abc import Iterable
from typing import NoReturn

import pandas as pd

from msmcanprog.base.errors import DataWarning, InputError, warn_caller
from msmcanprog.tables.table import Table, folded

_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ \u00a0\u2009\u202f'\u2019]\d{3})+(?:[.,]\d+)?")
_EITHER = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ",."}
"""By mark: a number in which it could be for decimals or for thousands."""
_DECIMAL = {mark: re.compile(rf"[+-]?\d*[{mark}]\d+(?:[eE][+-]?\d+)?") for mark in ",."}
_GROUPED = {
    # India groups by hundreds above a thousand, as in 1,00,000.
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:,\d{3})*|(?:,\d\d)+),\d{3}(?:\.\d+)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?"),
}
_WHOLE_COUNTS = frozenset({"cancers", "count", "diagnoses", "people", "population", "total"})
_COUNTS = _WHOLE_COUNTS | {"person years"}
"""The columns of our tables that count people or their years. These are seldom given to three decimals."""
_NOT_A_DECIMAL_COMMA = re.compile(r"[^\d,\n-]|,(?!\d+(?:\n|$))")
_ROWS_TO_JUDGE_BY = 2000


def is_unaffected(table: Table, texts: Iterable[str]) -> bool:
    """Whether texts that Python reads as numbers surely mean those numbers. It stops at the first that tells."""
    if not table.decimal_comma:
        return True
    doubtful = False
    for text in texts:
        if "." in text and not (doubtful := bool(_EITHER["."].fullmatch(text.strip()))):
            break
    return not doubtful


def with_plain_marks(table: Table, column: pd.Series, texts: list[str], counts: bool = False) -> list[str]:
    """Rewrite a column's distinct `texts` with decimal points and no thousands marks. Other text stays as it is."""
    # A large column with nothing but decimal commas is rewritten in one go.
    if table.decimal_comma and _decimal_marks(texts[:_ROWS_TO_JUDGE_BY]) == {","}:
        joined = "\n".join(texts)
        if not _NOT_A_DECIMAL_COMMA.search(joined) and joined.count("\n") == len(texts) - 1:
            return joined.replace(",", ".").split("\n")
    texts = [text.replace("\N{MINUS SIGN}", "-") for text in texts]
    texts = [re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text for text in texts]
    thousands = _thousands_mark(table, column, texts, counts or folded(column.name) in _COUNTS)

    def plain(text: str) -> str:
        if thousands and _GROUPED[thousands].fullmatch(text):
            return text.replace(thousands, "").replace(",", ".")
        return text.replace(",", ".") if table.decimal_comma and _DECIMAL[","].fullmatch(text) else text

    return list(map(plain, texts))


def _decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some of these numbers show to be for decimals, or whose rival they show to be for thousands."""
    found = set()
    for text in texts:
        for mark, rival in (",.", ".,"):
            if mark in text and not _EITHER[mark].fullmatch(text):
                if _DECIMAL[mark].fullmatch(text):
                    found.add(mark)
                elif _GROUPED[mark].fullmatch(text):
                    found.add(rival)
    return found


def _decimal_marks_of(table: Table) -> set[str]:
    """The marks for decimals that the first rows of a whole table show."""
    found = set()
    for name, column in table.cells.head(_ROWS_TO_JUDGE_BY).items():
        texts = {cell.strip() for cell in column if isinstance(cell, str)}
        found |= _decimal_marks(texts) | {mark for mark in ",." if _are_ages(name, texts, mark)}
    return found


def _are_ages(name: object, texts: Iterable[str], mark: str) -> bool:
    """Whether a column has an age such as 45,125. That must have decimals, because nobody lives 45,000 days."""
    doubtful = filter(_EITHER[mark].fullmatch, texts)
    return folded(name).startswith("age") and any(45 <= float(text.replace(",", ".")) < 125 for text in doubtful)


def _thousands_mark(table: Table, column: pd.Series, texts: list[str], counts: bool) -> str | None:
    """The mark for thousands in a column, or None if it has none."""
    marked = [text for text in texts if "," in text or "." in text]
    doubtful = {mark: next(filter(_EITHER[mark].fullmatch, marked), None) for mark in ",."}
    shown = _decimal_marks(marked)
    if len(shown) > 1 or all(doubtful.values()):
        with_comma = next((text for text in marked if _DECIMAL[","].fullmatch(text)), None)
        if with_comma and table.decimal_comma:
            _refuse(table, column, with_comma, ",")
        # The cells that go against a decimal point are left as text, and so are reported as not being numbers.
        return None
    for mark, rival in (",.", ".,"):
        if any(_GROUPED[mark].fullmatch(text) and not _EITHER[mark].fullmatch(text) for text in marked):
            return mark
        if (text := doubtful[mark]) and mark not in shown and not _are_ages(column.name, marked, mark):
            judge = _comma_is_for_thousands if mark == "," else _point_is_for_thousands
            return mark if judge(table, column, text, rival in shown, counts) else None
    return None


def _comma_is_for_thousands(table: Table, column: pd.Series, text: str, among_points: bool, counts: bool) -> bool:
    """Judge a column whose every comma is as in 19,711. `among_points` says that it has decimal points too."""
    shown = _decimal_marks_of(table)
    is_count = counts and not (table.decimal_comma and "," in shown)
    # Among decimal points, a lone 1,250 may well have been typed by someone who is used to decimal commas.
    if is_count or ("," not in shown and (not table.decimal_comma or (shown and not among_points))):
        # Weights, years and covariates may all have been written to three decimals, with a comma.
        # Another column's point proves little where commas may be decimals: it could be in a code, such as 174.9.
        if counts:
            is_guess = table.decimal_comma and not shown and folded(column.name) not in _WHOLE_COUNTS
        else:
            is_guess = table.decimal_comma or (not shown and all("," in str(cell) for cell in column))
        if is_guess:
            taken = f"the comma in '{text}' is taken for thousands"
            warn_caller(f"{_place(table, column, text)}: {taken}. If it marks decimals, use a point.", DataWarning)
        return True
    if table.decimal_comma and shown == {","} and not counts:
        return False
    _refuse(table, column, text, ",")


def _point_is_for_thousands(table: Table, column: pd.Series, text: str, among_commas: bool, counts: bool) -> bool:
    """Judge a column whose every point is as in 19.711. Such a point is never taken for thousands on a guess."""
    if not table.decimal_comma or not any(isinstance(cell, str) and text in cell for cell in column):
        return False
    shown = _decimal_marks_of(table)
    if among_commas or shown == {","} or (counts and (shown != {"."} or folded(column.name) in _WHOLE_COUNTS)):
        _refuse(table, column, text, ".")
    if shown != {"."}:
        mend = "If it marks thousands, save the column with no thousands separator."
        warn_caller(f"{_place(table, column, text)}: the point in '{text}' is taken for decimals. {mend}", DataWarning)
    return False


def _place(table: Table, column: pd.Series, text: str) -> str:
    row = next((label for label, cell in column.items() if text.lstrip("-") in str(cell)), column.index[0])
    return f"{table.name}, row {row}, column '{column.name}'"


def _refuse(table: Table, column: pd.Series, text: str, mark: str) -> NoReturn:
    raise InputError(
        f"{_place(table, column, text)}: the {'comma' if mark == ',' else 'point'} in '{text}' could mark decimals or "
        "thousands. Save the table with one mark for decimals throughout, and no thousands separator."
    )

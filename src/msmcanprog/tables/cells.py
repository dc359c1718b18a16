"""Turning cells into numbers, labels and covariates, in the same way whether they came from a file or a DataFrame."""

import re
import unicodedata
from collections.abc import Container, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import DataWarning, InputError, warn_caller
from msmcanprog.base.files import FORMULA_SIGNS
from msmcanprog.tables import numerals
from msmcanprog.tables.table import Table

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", ".", "<na>"})
_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def text_of(value: object) -> str:
    """A cell as text, without the '.0' that a missing value elsewhere gives to whole numbers."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    text = str(value).strip()
    # Our own CSVs guard such text against spreadsheets with an apostrophe.
    return text[1:] if text[:1] == "'" and text[1:2] in FORMULA_SIGNS else text


def _composed(text: str) -> str:
    """Join each accent to its letter. macOS may store the two apart, which looks the same."""
    return unicodedata.normalize("NFC", text)


def code_key(code: object) -> str:
    """What codes are compared by: 1, '1.0' and ' 01' are one code, and letter case does not matter."""
    text = _composed(str(code)).strip().casefold()
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return text
    return str(int(number)) if number.is_integer() else text


def labels(column: pd.Series, keep: frozenset[str] = frozenset()) -> tuple[Integers, list[str]]:
    """Give each cell's index into the distinct texts, or -1 if it is missing, and then those texts.

    `keep` holds texts in lower case that are real labels here, though they usually mean missing, such as 'na'.
    """
    try:
        indices, distinct = pd.factorize(column)
    except TypeError:
        raise InputError(f"The column '{column.name}' holds lists or records. Give one value in each cell.") from None
    missing, cells = MISSING - keep, distinct.tolist()
    # The subjects of a large trial are mostly plain numbers, which need no cleaning one by one.
    with suppress(TypeError):
        if all(map(str.isdigit, cells)):
            return indices, cells
    position: dict[str, int] = {}
    spelling: dict[str, str] = {}
    texts = [text if text.isascii() else spelling.setdefault(_composed(text), text) for text in map(text_of, cells)]
    merged = [-1 if text.casefold() in missing else position.setdefault(text, len(position)) for text in texts]
    # pandas gives an empty cell the index -1, which picks the last entry.
    return np.array([*merged, -1], np.intp)[indices], list(position)


def numbers(table: Table, column: pd.Series, counts: bool = False) -> tuple[Floats, Flags]:
    """Give the values, which are NaN where there is none, and which cells hold something other than a finite number.

    `counts` says that the column counts people, whatever its name. That helps to read 19,711 and 19.711.
    """
    column = table.codes.get(column.name, column)
    if pd.api.types.is_numeric_dtype(column.dtype):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isinf(values), np.nan, values), np.isinf(values)
    # A column of clean text is converted in one go. That would read "1_0" as 10, so underscores rule it out.
    with suppress(ValueError, TypeError):
        if column.dtype == object and "_" not in "".join(column):
            values = column.to_numpy().astype(float)
            if numerals.is_unaffected(table, column.to_numpy()):
                return np.where(np.isinf(values), np.nan, values), np.isinf(values)
    indices, texts = labels(column)
    texts = numerals.with_plain_marks(table, column, texts, counts)
    parsed = [float(text) if _NUMBER.fullmatch(text) else _TRUTH.get(text.casefold(), np.nan) for text in texts]
    values = np.array([*parsed, np.nan])[indices]
    values[np.isinf(values)] = np.nan
    return values, np.isnan(values) & (indices >= 0)


def required_numbers(table: Table, column: pd.Series) -> Floats:
    """Give the values of a column in which every cell must be a finite number."""
    values, _ = numbers(table, column)
    table.refuse(np.isnan(values), "not a number.", column)
    return values


def covariate(table: Table, column: pd.Series, factor: bool, may_mix: bool) -> tuple[Floats | pd.Categorical, Flags]:
    """Give a covariate's values, and which of its cells are unreadable.

    It is a Categorical if it is known to be a `factor`, is one already, or has text and no numbers. Text among numbers
    is unreadable, unless the two `may_mix`, which makes a Categorical too.
    """
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not (factor or declared):
        if column.name in table.partly_labelled:
            warn_caller(
                f"{table.name}: '{column.name}' is taken as plain numbers, though some have labels. If it is a factor, "
                f"write C({column.name}). If a label means unknown, make those values missing.",
                DataWarning,
            )
        values, not_numbers = numbers(table, column)
        if not not_numbers.any() or (np.isfinite(values).any() and not may_mix):
            return values, not_numbers
    indices, texts = labels(column)
    if len({text.casefold() for text in texts}) < len(texts):
        warn_caller(f"{table.name}: '{column.name}' has levels that differ only in letter case.", DataWarning)
    order = [text_of(level) for level in column.cat.categories] if declared else sorted(texts)
    levels = [level for level in dict.fromkeys(order) if level in set(texts)]
    return pd.Categorical.from_codes(indices, texts).set_categories(levels), np.zeros(len(column), bool)


def in_codes(table: Table, column: pd.Series, states: Mapping[str, object], valid: Container[str]) -> pd.Series:
    """Give a column of states by its labels if those are all `valid` codes, and else by the numbers behind them.

    `states` holds the model's code for each state. A label that names a state must stand on that state's code.
    """
    if column.name not in table.codes or all(code_key(label) in valid for label in column.dropna().unique()):
        return column
    named = {code_key(state): code_key(code) for state, code in states.items()}
    for label, number in set(zip(column.dropna(), table.codes[column.name].dropna(), strict=True)):
        if named.get(code_key(label), code_key(number)) != code_key(number):
            raise InputError(
                f"{table.name}, column '{column.name}': {text_of(number)} is labelled '{label}', but the model gives "
                f"that state the code {named[code_key(label)]}. Mend [states]."
            )
    return table.codes[column.name]


def typed(table: Table, column: pd.Series) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """Give a column of text as numbers if all of it reads as numbers, and any other column as it is."""
    if column.dtype != object:
        return column.array
    values, not_numbers = numbers(table, column)
    return column.to_numpy() if not_numbers.any() else values

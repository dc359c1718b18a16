"""Age bands as registries, life tables and papers print them, such as '50-54 years', '85+' and '<1'.

Registries count completed years, so their 50-54 runs up to the 55th birthday. Other tables write that band as 50-55.
A label alone seldom says which is meant, but the band that follows it does.
"""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.tables import cells
from msmcanprog.tables.table import Table

_AGE = r"(\d+(?:[.,]\d+)?)"
_DASHES = re.compile("[\N{HYPHEN}-\N{HORIZONTAL BAR}\N{MINUS SIGN}]|--")
_FILLERS = re.compile(r"(?<![a-z])(?:aged?|ages|of|years?|yrs?|y|olds?|from)(?![a-z])\.?")
_OR = r"(?:and|or|&)"
_OPEN_ABOVE = (
    rf"{_AGE}(?:\+|plus|-|{_OR}(?:over|older|above|more|up))",
    rf"(?:>=?|\N{{GREATER-THAN OR EQUAL TO}}|over|above){_AGE}",
    r"[\[(](\d+(?:\.\d+)?)[,;]inf[\])]",
)
_BELOW = (rf"(?:<|under|below|lessthan|youngerthan){_AGE}",)
_UP_TO_AND_WITH = (rf"(?:<=|\N{{LESS-THAN OR EQUAL TO}}){_AGE}", rf"{_AGE}{_OR}(?:under|younger|below|less)")
_BETWEEN_BIRTHDAYS = (
    rf"{_AGE}(?:-|to|and)(?:<|under|lessthan){_AGE}",
    r"\[(\d+(?:\.\d+)?)[,;-](\d+(?:\.\d+)?)\)",
    r"\((\d+(?:\.\d+)?)[,;](\d+(?:\.\d+)?)\]",
)
_RANGE = (rf"{_AGE}(?:-|to|through){_AGE}",)


class Band(NamedTuple):
    """The two ages of a label. They are equal for a single age, and `last` is infinite for an open band."""

    first: float
    last: float
    settled: bool
    """Whether the label itself says that the band ends at `last`, as '<1' does and '50-54' does not."""


class Bands(NamedTuple):
    """Bands that each run from `start` up to, but not including, `end`."""

    start: Floats
    end: Floats
    """It is infinite for an open band, and equal to `start` for a single age."""
    doubtful: Flags
    """Where neither the label nor the other bands say whether the last year printed belongs to the band."""


def parse_band(label: object) -> Band | None:
    """Read one label, or give None if it is not an age or a band of ages."""
    text = unicodedata.normalize("NFKC", cells.text_of(label)).casefold()
    text = _FILLERS.sub(" ", _DASHES.sub("-", text))
    if re.search(r"\d\s+\d", text):
        return None
    text = "".join(text.split())

    def ages(patterns: tuple[str, ...]) -> list[float]:
        match = next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)
        return [float(age.replace(",", ".")) for age in match.groups()] if match else []

    if text == "all" or text == "allages":
        return Band(0.0, np.inf, True)
    if found := ages((_AGE,)):
        return Band(found[0], found[0], True)
    if found := ages(_OPEN_ABOVE):
        return Band(found[0], np.inf, True)
    if found := ages(_BELOW):
        return Band(0.0, found[0], True)
    if found := ages(_UP_TO_AND_WITH):
        return Band(0.0, found[0] + 1, True)
    for patterns, settled in ((_BETWEEN_BIRTHDAYS, True), (_RANGE, False)):
        if (found := ages(patterns)) and found[0] <= found[1]:
            return Band(found[0], found[1], settled)
    return None


def looks_like_completed_years(first: Floats, last: Floats) -> Flags:
    """Which bands have a registry's usual shape, such as 50-54, 55-69 or 1-4."""
    with np.errstate(invalid="ignore"):
        return ((first % 5 == 0) | (first == 1)) & (last % 5 == 4)


def includes_last_year(first: Floats, last: Floats) -> tuple[Flags, Flags]:
    """Say which bands take in the year of age that they end on, and for which the other bands do not tell.

    50-54 takes in age 54 if a band starts at 55, and does not if one starts at 54. A band with neither after it, as the
    oldest has, is read like the one before it, or else like the bands of its own shape. Single ages, open bands, ages
    that are not whole and NaN never take in a further year.
    """
    with np.errstate(invalid="ignore"):
        whole = (first % 1 == 0) & (last % 1 == 0) & (first < last)
        round_ages = (first % 5 == 0) & (last % 5 == 0)
    usual, starts = looks_like_completed_years(first, last), first[first != last]
    abuts, skips = whole & np.isin(last, starts), whole & np.isin(last + 1, starts)
    includes = skips & (~abuts | usual)
    known = abuts | skips
    for place in sorted(np.flatnonzero(whole & ~known), key=lambda place: first[place]):
        after_a_gap = (includes & (last + 1 == first[place])).any()
        # 80-85 after 75-79 may be either, but 50-70 beside 45-49 and 50-54 is surely not twenty-one years long.
        if after_a_gap and not round_ages[place]:
            includes[place] = known[place] = True
        elif (known & ~includes & (last == first[place])).any() and not usual[place]:
            known[place] = True
    if (includes & usual).any():
        includes, known = includes | (usual & ~known), known | usual
    return includes, whole & ~known


def read_bands(table: Table, column: pd.Series) -> Bands:
    """Read a column of labels. Empty cells give NaN, and any other cell that is not a band is an error.

    Where the other bands do not tell, 50-54 is taken to run up to 55, and 50-70 up to 70. Any other shape, such as
    47-73, is taken to end at its last age, and is marked as doubtful.
    """
    indices, labels = cells.labels(column)
    parsed = [parse_band(label) for label in labels]
    unreadable = np.array([*(band is None for band in parsed), False])[indices]
    examples = "such as 50-54, 85+ or <1. If a spreadsheet has turned it into a date, format the column as text."
    table.refuse(unreadable, f"not an age or a band of ages, {examples}", column)
    first, last, settled = np.array([*filter(None, parsed), (np.nan, np.nan, True)], float)[indices].T
    # A settled band still shows where its neighbour ends, as '85+' does for '80-84'.
    includes, untold = includes_last_year(first, np.where(settled == 1, np.inf, last))
    usual = looks_like_completed_years(first, last)
    with np.errstate(invalid="ignore"):
        round_ages = (first % 5 == 0) & (last % 5 == 0)
    return Bands(first, last + (includes | (untold & usual)), untold & ~usual & ~round_ages & (last - first > 1))

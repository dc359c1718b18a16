"""Signs that the rows of a printed table do not mean what they would be taken to mean."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import combinations, product

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags
from msmcanprog.base.errors import InputError
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import NATURAL_HISTORY
from msmcanprog.model.people import covariate_names
from msmcanprog.panel.count_cells import Cells
from msmcanprog.panel.problems import Problems
from msmcanprog.tables.groups import is_grouping

_LIKENESS = 0.75
_ROUND = re.compile(r"(screen(ing)?[\W_]*)?round([\W_]*(no|number))?\.?|screen([\W_]*(no|number))?\.?", re.IGNORECASE)
_FIRST_ROUND = ("first", "1st", "prevalent", "prevalence", "initial", "baseline")
OWN_COHORT = "If they are different people, give each group a cohort of its own."


def _changes(cells: Cells, column: pd.Series) -> Flags:
    """By row: whether it has a value other than the last one that its cohort had."""
    before = column.groupby(cells.cohort).ffill().groupby(cells.cohort).shift()
    return (column.notna() & before.notna() & column.ne(before)).to_numpy(bool)


def _warn_of_other_people(model: Model, cells: Cells, problems: Problems) -> None:
    """Warn of signs that a cohort's rows are not one group of people, since each is given all its earlier screens."""
    negative = pd.Series(np.where(cells.is_screen, cells.people - cells.cancers, np.nan))
    fewest = negative.fillna(np.inf).groupby(cells.cohort).cummin().groupby(cells.cohort).shift().to_numpy()
    # Papers often leave the cancers that were found in the divisor. That does little harm, and tells of no strangers.
    found = pd.Series(np.nan_to_num(cells.cancers) * cells.is_screen).groupby(cells.cohort).cumsum().to_numpy()
    if (larger := cells.at_risk(model.spec.columns.per_year) > fewest + found).any():
        problems.warn(
            f"there are more people in {cells.count(larger)} than at an earlier screen of the same cohort, yet all are "
            f"taken as negative at every earlier screen. Many who missed one would bias the fit. {OWN_COHORT}"
        )
    lasting = [name for name in covariate_names(model, NATURAL_HISTORY) if name != model.spec.columns.time]
    changing = {name: _changes(cells, cells.covariates[name]) for name in lasting}
    # A column that the model does not use matters only where rows are given earlier screens.
    screened = np.isin(cells.cohort, cells.cohort[cells.is_screen])
    for name in filter(is_grouping, cells.further.columns.difference(lasting)):
        changing[name] = _changes(cells, cells.further[name]) & screened
    for name, changes in changing.items():
        if changes.any():
            rows = cells.count(changes)
            problems.warn(f"took '{name}' to change in the lives of the same people, at {rows}. {OWN_COHORT}")


def _check_rounds(cells: Cells, problems: Problems) -> None:
    """Hold any column of rounds against the screens that each cohort is given.

    First screens are often printed by age. Taken as one cohort's rounds, they can make a sojourn ten times too long.
    """
    screens = cells.take(cells.is_screen)
    earlier = pd.Series(screens.cohort).groupby(screens.cohort).cumcount().to_numpy()
    for name in filter(_ROUND.fullmatch, cells.further):
        texts = screens.further[name].fillna("").str.casefold()
        stated = pd.to_numeric(texts.mask(texts.isin(_FIRST_ROUND), "1"), errors="coerce").to_numpy()
        # Some trials call their first round 0.
        stated = stated - (0 if (stated == 0).any() else 1)
        for row in np.flatnonzero((stated == 0) & (earlier > 0)).tolist():
            fault = f"by '{name}' the {screens.describe(row)} is a first one, but '{screens.name[row]}' has an earlier"
            problems.error(None, screens.label[row], f"{fault}. {OWN_COHORT}")
        if (lacking := stated > earlier).any():
            problems.warn(
                f"by '{name}', the people of {screens.count(lacking)} had more earlier screens than their cohort has "
                "rows for, which biases the fit. Add a row for each such screen, with 'cancers' empty if unknown."
            )


def _warn_of_stray_rows(cells: Cells, problems: Problems) -> None:
    """A mistyped name makes a cohort of one row, and leaves a hole just its size in the cohort that was meant."""
    cohorts = np.split(np.arange(len(cells)), np.flatnonzero(cells.first)[1:])
    names = [unicodedata.normalize("NFKC", name).casefold() for name in cells.name]
    for (row,), rows in product((own for own in cohorts if len(own) == 1), (own for own in cohorts if len(own) > 1)):
        age, until = cells.age[rows], cells.until[rows]
        overlaps = (age < cells.until[row]) & (until > cells.age[row])
        overlaps |= (age == cells.age[row]) & (cells.is_screen[rows] == cells.is_screen[row])
        adjoins = (age == cells.until[row]) | (until == cells.age[row])
        if adjoins.any() and not overlaps.any() and _alike(names[row], names[rows[0]]):
            problems.warn(
                f"took row {cells.label[row]} as a cohort by itself, '{cells.name[row]}'. If it belongs to "
                f"'{cells.name[rows[0]]}', whose rows it would complete, mend its name."
            )


def _alike(stray: str, other: str) -> bool:
    """Whether one cohort's name could be a slip for another's. Names that differ in their numbers are meant to."""
    name = other.partition(", ")[0]
    same_numbers = re.findall(r"\d+", stray) == re.findall(r"\d+", name)
    return name in stray or (same_numbers and SequenceMatcher(None, stray, name).ratio() >= _LIKENESS)


def _warn_of_lost_time(cells: Cells, problems: Problems) -> None:
    """Months 0 to 11 and then 12 to 23 are completed months, which as exact times would lose one in twelve."""
    is_long = (cells.until - cells.age >= 4) & ~np.append(cells.first[1:], True)
    if (short := is_long & np.isclose(np.roll(cells.age, -1) - cells.until, 1)).any():
        row = int(short.argmax())
        problems.warn(
            f"took {cells.count(short)} to end one unit of time before the next row begins. If the "
            f"{cells.describe(row)} runs up to {cells.until[row] + 1:g}, write that as its 'until'."
        )


def check_tables_apart(tables: Sequence[Cells], problems: Problems) -> None:
    """Each table is of its own people. Refuse signs that two are of the same."""
    for (first, one), (second, other) in combinations(enumerate(tables, 1), 2):
        place = f"{problems.source}: tables {first} and {second} of the counts"
        if len(one) == len(other) and all(
            np.array_equal(getattr(one, key), getattr(other, key), equal_nan=key != "name")
            for key in ("name", "age", "cancers", "people", "person_years")
        ):
            raise InputError(f"{place} are the same, which would count everyone twice. Give one.")
        screened = [
            pd.Series(each.is_screen).groupby([name.casefold() for name in each.name]).any() for each in (one, other)
        ]
        for name in screened[0].index.intersection(screened[1].index):
            if screened[0][name] != screened[1][name]:
                raise InputError(
                    f"{place} both have a cohort '{name}', but only one has its screens. If they are the same people, "
                    "put their rows in one table. If not, rename one."
                )


def check_cohorts(model: Model, cells: Cells, problems: Problems) -> None:
    """Of cells in order, with no overlaps."""
    _check_rounds(cells, problems)
    _warn_of_other_people(model, cells, problems)
    _warn_of_stray_rows(cells, problems)
    _warn_of_lost_time(cells, problems)

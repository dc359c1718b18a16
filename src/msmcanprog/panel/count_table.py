"""Reads a printed table of cancers by round, and finds what is wrong with its cells."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError, listing
from msmcanprog.model.model import Model
from msmcanprog.model.people import covariate_names, parse_covariate
from msmcanprog.model.roles import roles_of
from msmcanprog.panel.count_cells import Cells
from msmcanprog.panel.problems import Problems
from msmcanprog.tables import cells
from msmcanprog.tables.bands import parse_band, read_bands
from msmcanprog.tables.groups import is_grouping
from msmcanprog.tables.read import Table

COLUMNS = ("cohort", "event", "age", "until", "cancers", "people", "person_years")
_PURPOSE = f"which printed counts need (their columns are {', '.join(COLUMNS)})"
_PERSON_YEARS = re.compile(r"(person|wom[ae]n|m[ae]n)\W*years?( at risk)?|pyrs?", re.IGNORECASE)
_TOTALS = re.compile(r"(grand |sub-?)?totals?|overall|combined|persons|(all|both)( \w+)?", re.IGNORECASE)
_OLDEST = 110.0
"""Where an open band of ages ends, in years."""


def looks_like_counts(model: Model, table: Table) -> bool:
    """Whether a table is one of printed counts, and not of visits."""
    columns = model.spec.columns
    telling = sum(table.has(name) for name in COLUMNS if name != "age")
    return telling >= 3 and not (table.has(columns.subject) and table.has(columns.state))


class _Reader:
    """Reads the columns of one table, and records each fault with its row."""

    def __init__(self, table: Table, problems: Problems) -> None:
        self.table, self.problems, self.label = table, problems, table.cells.index.to_numpy()
        self.at_fault = np.zeros(len(table.cells), bool)

    def refuse(self, bad: Flags, why: str | Callable[[int], str]) -> None:
        """A row's first fault is the only one that is reported, since the others often follow from it."""
        for row in np.flatnonzero(bad & ~self.at_fault).tolist():
            self.problems.error(None, self.label[row], why if isinstance(why, str) else why(row))
        self.at_fault |= bad

    def refuse_cells(self, column: pd.Series, bad: Flags, why: str) -> None:
        def message(row: int) -> str:
            cell = column.iloc[row]
            shown = "empty" if pd.isna(cell) or not cells.text_of(cell) else f"'{cells.text_of(cell)}'"
            return f"'{column.name}' is {shown}. {why}"

        self.refuse(bad, message)

    def amount(self, name: str, whole: bool) -> Floats:
        """A column of numbers that are 0 or more. If the table lacks it, all are NaN."""
        if not self.table.has(name):
            return np.full(len(self.label), np.nan)
        column = self.table.column(name, _PURPOSE)
        values, bad = cells.numbers(self.table, column)
        mend = " If a screen's count was not printed, leave it empty." if name == "cancers" else ""
        self.refuse_cells(column, bad | (values < 0), f"It must be a number, 0 or more.{mend}")
        if whole:
            self.refuse_cells(column, values % 1 > 0, "It must be a whole number: a count, not a rate or a share.")
        return values

    def texts(self, name: str, purpose: str, why: str) -> tuple[Integers, list[str]]:
        column = self.table.column(name, purpose)
        indices, texts = cells.labels(column)
        self.refuse_cells(column, indices < 0, why)
        # Letter case makes no difference, and the first spelling is kept.
        spelling = {text.casefold(): text for text in reversed(texts)}
        same, distinct = pd.factorize(np.array([spelling[text.casefold()] for text in texts], object))
        return np.append(same, -1)[indices], list(distinct)

    def refuse_totals(self, column: pd.Series) -> None:
        """A row that adds up others would count their people twice."""
        indices, texts = cells.labels(column)
        is_total = np.array([bool(_TOTALS.fullmatch(text)) for text in texts] + [False])
        if not is_total[:-1].all():
            why = "That looks like a total of other rows. Remove it or, if these are other people, rename it."
            self.refuse_cells(column, is_total[indices], why)


def _screens(reader: _Reader) -> Flags:
    """By row: whether it counts cancers found by a screen, and not by symptoms."""
    why = "It must be 'screen' for cancers found by a screen, or 'interval' for diagnoses by symptoms."
    indices, texts = reader.texts("event", _PURPOSE, why)
    words = np.array([*(text.casefold() for text in texts), ""])[indices]
    reader.refuse_cells(reader.table.column("event", _PURPOSE), ~np.isin(words, ("screen", "interval")), why)
    return np.asarray(words == "screen")


def _ages(model: Model, reader: _Reader, is_screen: Flags) -> tuple[Floats, Floats]:
    """Where each cell begins and ends. An interval may be written as a band, such as 50-54, in the column `age`."""
    table, column = reader.table, reader.table.column("age", _PURPOSE)
    (age, is_text), until = cells.numbers(table, column), reader.amount("until", whole=False)
    is_band = is_text & np.array([parse_band(cell) is not None for cell in column], bool)
    reader.refuse_cells(column, np.isnan(age) & ~is_band, "It must be a number or, for an interval, a band like 50-54.")
    reader.refuse_cells(column, is_band & ~np.isnan(until), "Give either a band or 'until', and not both.")
    if model.spec.columns.per_year != 1:
        why = f"The model's unit is {model.spec.columns.unit}, so give 'age' and 'until' as numbers in that."
        reader.refuse_cells(column, is_band, why)
    if is_band.any():
        age, until, bands = age.copy(), until.copy(), read_bands(table, column[is_band])
        age[is_band], until[is_band] = bands.start, np.where(bands.end > bands.start, bands.end, np.nan)
        if bands.doubtful.any():
            rows = listing(reader.label[is_band][bands.doubtful], most=5)
            reader.problems.warn(f"took the band in row {rows} to end on its last birthday. Else give 'until'.")
    mend = "If its people differed in age, give their mean age, and a cohort to each age group."
    reader.refuse(is_screen & (np.abs(until - age) > 0), f"a screen has one 'age', not a band or an 'until'. {mend}")
    if roles_of(model.space).dead.any():
        until = np.where(np.isinf(until), _OLDEST * model.spec.columns.per_year, until)
    why = "The model has no deaths, to say how long people stay in an open band. Give its first age, and 'until'."
    reader.refuse_cells(column, np.isinf(until), why)
    reader.refuse(~is_screen & ~(until > age), "an interval needs an 'until' that is later than its 'age'.")
    return age, np.where(is_screen, age, until)


def _counts(reader: _Reader, is_screen: Flags) -> tuple[Floats, Floats, Floats]:
    """The cancers, the people and the person-years."""
    table = reader.table
    table.column("cancers", _PURPOSE)
    if not table.has("person_years"):
        table.column("people", _PURPOSE)
    cancers, people = reader.amount("cancers", whole=True), reader.amount("people", whole=True)
    years = reader.amount("person_years", whole=False)
    has_people, has_years = ~np.isnan(people), ~np.isnan(years)
    reader.refuse(np.isnan(cancers) & ~is_screen, "'cancers' is empty. Give the count, even if 0, or remove the row.")
    reader.refuse(is_screen & has_years, "a screen takes no time. Give the 'people' screened, and no 'person_years'.")
    mend = "Keep 'person_years' if some were followed for only part of the interval, and else 'people'."
    reader.refuse(has_people & has_years, f"it has both 'people' and 'person_years'. {mend}")
    printed = ~np.isnan(cancers)
    reader.refuse(printed & ~has_people & ~has_years, "it has neither 'people' nor 'person_years'. Give one.")
    reader.refuse(
        cancers > people,
        lambda row: f"more cancers ({cancers[row]:,.0f}) than people ({people[row]:,.0f}). Mend one of the two.",
    )
    reader.refuse((cancers > 0) & (years == 0), "it has cancers, but no person-years. Mend one of the two.")
    return cancers, np.where(printed, people, np.nan), years


def _covariates(model: Model, reader: _Reader, age: Floats) -> pd.DataFrame:
    """The model's covariates. Those that the table lacks are NaN, which is an error only where they are needed."""
    table, time, found = reader.table, model.spec.columns.time, {}
    for name in covariate_names(model):
        if name == time:
            found[name] = age
        elif name == "age":
            fault = f"its column 'age' holds the model's time, '{time}', so it cannot be a covariate too"
            raise InputError(f"{table.name}: {fault}. Give that covariate another name.")
        elif table.has(name):
            column = table.column(name, "which the model needs")
            found[name], bad = parse_covariate(model, table, column, name)
            reader.refuse_cells(column, bad, f"Other rows hold numbers. Mend it or, for a factor, write C({name}).")
        else:
            found[name] = np.full(len(age), np.nan)
    return pd.DataFrame(found, index=pd.RangeIndex(len(age)))


def _further_columns(table: Table) -> pd.DataFrame:
    """The columns beyond `COLUMNS`, as text that is missing where the cell is."""
    found = {}
    for place, name in enumerate(table.cells.columns):
        # A column that cannot be read, as a matrix from R cannot, must not block a table that does not use it.
        with suppress(InputError, TypeError):
            if "_".join(str(name).casefold().split()) not in COLUMNS:
                indices, texts = cells.labels(table.cells.iloc[:, place])
                found[str(name)] = np.array([*texts, None], object)[indices]
    return pd.DataFrame(found, index=pd.RangeIndex(len(table.cells)))


def read_cells(model: Model, table: Table, problems: Problems, cluster: str | None) -> Cells:
    """The rows as the table has them, without those that have an error."""
    renamed = table.cells.rename(columns=lambda name: "person_years" if _PERSON_YEARS.fullmatch(str(name)) else name)
    table = replace(table, cells=renamed[renamed.notna().any(axis=1)])
    reader, further = _Reader(table, problems), _further_columns(table)
    groupings = [name for name in further if is_grouping(name) or name in covariate_names(model)]
    for column in (table.column("cohort", _PURPOSE), *(further[name] for name in groupings)):
        reader.refuse_totals(column)
    cohort, names = reader.texts("cohort", _PURPOSE, "Name the cohort on every row.")
    is_screen = _screens(reader)
    age, until = _ages(model, reader, is_screen)
    counts = _counts(reader, is_screen)
    clusters = reader.texts(cluster, "which was named as the cluster", "Fill it in.")[0] if cluster else cohort
    covariates, name = _covariates(model, reader, age), np.array([*names, ""], object)[cohort]
    found = Cells(cohort, name, is_screen, age, until, *counts, clusters, reader.label, covariates, further)
    # Two trials may well both have a cohort called 'invited'.
    for column in (table.column(key, "") for key in ("trial", "study") if table.has(key)):
        indices, studies = reader.texts(str(column.name), "", "Fill it in, since it tells the cohorts apart.")
        if len(studies) > 1:
            name = np.array([*studies, ""], object)[indices] + ": " + found.name
            found = replace(found, cohort=pd.factorize(name)[0], name=name)
    return found.take(~reader.at_fault)

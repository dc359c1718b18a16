"""The rows of a table of visits: parsed, in order, and with one weight per person."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import counted, listing, suggest
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import READINGS, blocks
from msmcanprog.model.people import parse_covariate
from msmcanprog.model.states import StateSpace
from msmcanprog.panel.marker_values import parse_marker, side_column
from msmcanprog.panel.problems import Problems
from msmcanprog.tables import cells
from msmcanprog.tables.identifiers import identifiers
from msmcanprog.tables.read import Table

UNREAD = -1
"""The code of a row that gives a time, but no state."""


@dataclass(frozen=True)
class Rows:
    person: Integers
    """An index into `subjects`."""
    time: Floats
    code: Integers
    """An index into the model's codes, or `UNREAD`."""
    known: Flags
    """Whether the row is marked as free of misclassification."""
    weight: Floats
    cluster: Integers
    label: NDArray[np.generic]
    """How messages name the row: its line in the file, or its label in the DataFrame."""
    position: Integers
    """Its place in the table as given."""
    covariates: pd.DataFrame
    """It holds the values of the markers too, and any column that says which rows are timed."""
    subjects: list[str]

    def __len__(self) -> int:
        return len(self.person)

    def take(self, which: Flags | Integers) -> "Rows":
        """These rows alone, by a mask or by their indices."""
        if which.dtype == bool and which.all():
            return self
        names = [field.name for field in fields(self) if field.name not in ("covariates", "subjects")]
        arrays = {name: getattr(self, name)[which] for name in names}
        # In a table with no clusters or no weights, these two take no memory, and are kept so.
        if self.cluster is self.person:
            arrays["cluster"] = arrays["person"]
        if len(self) and self.weight.strides == (0,):
            arrays["weight"] = np.broadcast_to(self.weight[:1], len(arrays["weight"]))
        return replace(self, **arrays, covariates=self.covariates.iloc[which].reset_index(drop=True))

    @cached_property
    def first(self) -> Flags:
        """By row: whether it is a person's first."""
        return np.diff(self.person, prepend=-2) != 0

    @cached_property
    def last(self) -> Flags:
        return np.diff(self.person, append=-2) != 0

    @property
    def counts(self) -> Integers:
        """How many rows each person has."""
        return np.diff(np.flatnonzero(self.first), append=len(self))

    def has_values(self, model: Model) -> Flags:
        """(row, marker): whether it was measured."""
        return self.covariates[list(model.spec.markers or ())].notna().to_numpy(bool)

    def anywhere(self, flags: Flags) -> Flags:
        """For each row, whether any row of the same person is flagged."""
        return np.isin(self.person, self.person[flags])

    def first_flagged(self, flags: Flags) -> list[int]:
        """Each person's first flagged row, if they have one."""
        _, firsts = np.unique(self.person[flags], return_index=True)
        return np.flatnonzero(flags)[firsts].tolist()

    def name(self, row: int) -> int | str:
        label = self.label[row]
        return int(label) if isinstance(label, int | np.integer) else str(label)

    def report(self, problems: Problems, row: int, message: str) -> None:
        """Record an error that names this row and its subject."""
        problems.error(self.subjects[self.person[row]], self.name(row), message)

    def count(self, flags: Flags) -> str:
        """The flagged rows as messages show them, such as "3 rows (12, 40, 41)"."""
        return f"{counted(int(flags.sum()), 'row')} ({listing(self.label[flags], most=5)})"

    def count_people(self, flags: Flags) -> str:
        """The people with a flagged row as messages show them, such as "2 subjects (7, 31)"."""
        people = [self.subjects[person] for person in np.unique(self.person[flags])]
        return f"{counted(len(people), 'subject')} ({listing(people, most=5)})"


def after_first(flags: Flags, person: Integers) -> Flags:
    """For each row, whether an earlier row of the same person is flagged."""
    return pd.Series(flags).groupby(person).cumsum().to_numpy() > flags


def read_rows(model: Model, table: Table, problems: Problems, cluster: str | None) -> Rows:
    """The rows in order by person and time. People with an error are left out, so that later checks can go on."""
    rows, errors = _parse(model, table, cluster)
    if (nameless := rows.person < 0).any():
        if (counts := nameless & (rows.weight != 0)).any():
            problems.warn(f"dropped {rows.count(counts)} with no '{model.spec.columns.subject}'.")
        rows = rows.take(~nameless)
    rows = _one_per_person(rows, "weight", model.spec.columns.weight, problems)
    rows = rows.take(rows.weight != 0)
    at_fault = np.isin(rows.position, list(errors))
    for row in np.flatnonzero(at_fault).tolist():
        for message in errors[rows.position[row]]:
            rows.report(problems, row, message)
    rows = _one_per_person(rows.take(~rows.anywhere(at_fault)), "cluster", cluster, problems)
    if (timeless := np.isnan(rows.time)).any():
        problems.warn(f"dropped {rows.count(timeless)} with no '{model.spec.columns.time}'.")
        rows = rows.take(~timeless)
    rows = _in_order(rows, model.space)
    return _settle_unread(rows, model, problems)


def _in_order(rows: Rows, space: StateSpace) -> Rows:
    """By person, time and `same_time_order`. Most tables are so already, which is far quicker to see than to make."""
    keys = same_time_order(space)[rows.code], rows.time, rows.person
    follows = np.ones(max(len(rows) - 1, 0), bool)
    for key in keys:
        follows = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & follows)
    return rows if follows.all() else rows.take(np.lexsort(keys))


def _parse(model: Model, table: Table, cluster: str | None) -> tuple[Rows, dict[int, list[str]]]:
    """The rows as the table has them, and the messages for unreadable cells by the position of their row."""
    columns, space, size = model.spec.columns, model.space, len(table.cells)
    errors: dict[int, list[str]] = {}

    def refuse(column: pd.Series, bad: Flags, why: str) -> None:
        for row, cell in zip(np.flatnonzero(bad).tolist(), column[bad].tolist(), strict=True):
            errors.setdefault(row, []).append(f"'{column.name}' is '{cells.text_of(cell)}'. {why}")

    def numeric(key: str, default: float, why: str, valid: Callable[[Floats], Flags]) -> Floats:
        if (name := getattr(columns, key)) is None:
            return np.broadcast_to(default, size)  # It takes no memory.
        column = table.column(name, f"which the model names as columns.{key}")
        values, bad = cells.numbers(table, column, counts=key == "weight" and columns.weight_kind != "sampling")
        bad = bad | ~(np.isnan(values) | valid(values))
        refuse(column, bad, why)
        return np.where(bad, default, values)

    person, subjects = identifiers(table, table.column(columns.subject, "which the model names as columns.subject"))
    for_dates = "For dates, set columns.date and columns.birth."
    time = numeric("time", np.nan, f"It must be a number, such as an age in years. {for_dates}", np.isfinite)
    weight = numeric("weight", 1.0, "A weight must be a number, 0 or more.", lambda values: values >= 0)
    known = numeric("known", 0.0, "It must be 1 (known) or 0.", lambda values: (values == 0) | (values == 1)) == 1

    column = table.column(columns.state, "which the model names as columns.state")
    column = cells.in_codes(table, column, model.spec.states, space.code_index)
    indices, texts = cells.labels(column, keep=frozenset(space.code_index))
    code = np.array([*(space.code_index.get(cells.code_key(text), -2) for text in texts), UNREAD])[indices]
    for index, text in enumerate(texts):
        if cells.code_key(text) not in space.code_index:
            mend = "Mend the row, or add the code to [states] or to observation.censored."
            refuse(column, indices == index, f"That is an unknown code. {suggest(text, space.codes)} {mend}")

    covariates = {}
    for block in blocks(model.spec):
        for name in block.variables:
            if name not in covariates:
                column = table.column(name, block.reason_for(name))
                if name == columns.time:
                    column = pd.Series(time, column.index, name=name)
                covariates[name], bad = parse_covariate(model, table, column.where(weight != 0), name)
                if name != columns.time:
                    mend = f"Mend or empty the cell or, for a factor, write C({name})."
                    refuse(column, bad, f"Other rows hold numbers. {mend}")
    for name, marker in (model.spec.markers or {}).items():
        column = table.column(name, "which the model names as a marker")
        covariates[name], sides, faults = parse_marker(table, column, marker.family)
        if sides.any():
            covariates[side_column(name)] = sides
        for why, bad in faults.items():
            refuse(column, bad, why)
    if columns.timed:
        timed = numeric("timed", 0.0, "It must be 1 (timed) or 0.", lambda values: (values == 0) | (values == 1))
        covariates[columns.timed] = np.nan_to_num(timed)
    clusters = identifiers(table, table.column(cluster, "which was named as the cluster"))[0] if cluster else person
    frame = pd.DataFrame(covariates, index=pd.RangeIndex(size))
    labels = table.cells.index.to_numpy()
    return Rows(person, time, code, known, weight, clusters, labels, np.arange(size), frame, subjects), errors


def _one_per_person(rows: Rows, field: str, column: str | None, problems: Problems) -> Rows:
    """A person's weight or cluster may be given on any of their rows, and must be the same on all."""
    if column is None:
        return rows
    values = pd.Series(getattr(rows, field), dtype=float).where(lambda value: value >= 0)
    shared = values.groupby(rows.person).transform("first").to_numpy()
    differs = values.notna().to_numpy() & (values.to_numpy() != shared)
    for row in rows.first_flagged(differs):
        rows.report(problems, row, f"'{column}' differs from an earlier row. Give each subject one {field}.")
    if (absent := np.isnan(shared)).any():
        problems.warn(f"dropped {rows.count_people(absent)} with no '{column}' on any row.")
    filled = np.nan_to_num(shared).astype(getattr(rows, field).dtype)
    return replace(rows, **{field: filled}).take(~absent & ~rows.anywhere(differs))


def same_time_order(space: StateSpace) -> Floats:
    """By code: a key that sorts one person's rows of the same time.

    No state comes first, then a censored code, a screen, the state after detection, and last the exact events in the
    order in which they can happen. So a screen comes before the diagnosis on its day, and a diagnosis before the death.
    """
    onward = (space.correct @ space.reachable).sum(axis=1)
    after_detection = np.isin(np.arange(len(onward)), space.state_codes[list(space.detected.values())])
    order = np.where(space.censored, 1.0, np.where(after_detection & ~space.detects, 3.0, 2.0))
    order = np.where(space.timed, 4.0 + space.size - onward, order)
    order[UNREAD] = 0
    return order


def covariate_changes(rows: Rows) -> pd.DataFrame:
    """(row, covariate): whether the row gives it a value other than the row before."""
    return rows.covariates.notna() & rows.covariates.ne(rows.covariates.shift())


def _settle_unread(rows: Rows, model: Model, problems: Problems) -> Rows:
    """A row with no state is kept for what else it says: a marker, when someone entered, or a covariate's change."""
    unread = rows.code == UNREAD
    if model.spec.markers:
        begun = after_first(~unread, rows.person) | (model.spec.entry is not None)
        unread &= ~(begun & rows.has_values(model).any(axis=1))
    if not unread.any():
        return rows
    read = pd.Series(~unread).groupby(rows.person)
    seen_before, total = read.cumsum().to_numpy(), read.transform("sum").to_numpy()
    held = any(block.variables for block in blocks(model.spec) if block.kind not in READINGS)
    begun = (seen_before > 0) | (model.spec.entry is not None)
    useful = begun & (seen_before < total) & (rows.first | (held & covariate_changes(rows).any(axis=1).to_numpy()))
    column = model.spec.columns.state
    if (dropped := unread & ~useful).any():
        has_values = (dropped & rows.has_values(model).any(axis=1)).any()
        mend = " To use their markers, say in an [entry] table where people begin." if has_values else ""
        problems.warn(f"dropped {rows.count(dropped)} with no '{column}'.{mend}")
    if (kept := unread & useful).any():
        problems.warn(f"used {rows.count(kept)} with no '{column}' only for the time of entry or the covariates.")
    return rows.take(~dropped)

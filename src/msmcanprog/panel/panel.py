"""A table of visits, checked against a model and ready for the likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError
from msmcanprog.likelihood.packing import Gaps
from msmcanprog.model.design import Design
from msmcanprog.model.model import Model
from msmcanprog.model.observations import Misclassification
from msmcanprog.model.units import require_years
from msmcanprog.panel import histories
from msmcanprog.panel.covariates import covariate_rows, encode_rows
from msmcanprog.panel.dates import with_ages
from msmcanprog.panel.missing import mend_missing
from msmcanprog.panel.positives import end_at_positive_screens, refuse_false_positives_with_detection
from msmcanprog.panel.problems import Problem, Problems
from msmcanprog.panel.rows import Rows, read_rows
from msmcanprog.panel.weights import with_weights_settled
from msmcanprog.tables.cells import code_key
from msmcanprog.tables.read import TableSource, read_table


class Sizes(TypedDict):
    n_subjects: int
    n_people: float
    n_rows: int


@dataclass(frozen=True)
class Panel:
    design: Design
    rows: Rows
    path: histories.PossiblePaths
    covariates: Floats
    """(column, row)"""
    warnings: tuple[str, ...]
    index: pd.Index
    """The labels of all rows of the table as given, used or not."""

    @cached_property
    def subjects(self) -> tuple[str, ...]:
        return tuple(self.rows.subjects[person] for person in self.rows.person[self.rows.first])

    @cached_property
    def weights(self) -> Floats:
        """By person: their weight."""
        return self.rows.weight[self.rows.first]

    @cached_property
    def variance_weights(self) -> Floats:
        """By row: what a count's variance is multiplied by, where the count itself is multiplied by the weight."""
        sampled = self.design.model.spec.columns.weight_kind == "sampling"
        return self.rows.weight**2 if sampled else self.rows.weight

    @cached_property
    def digest(self) -> str:
        """Tells whether two fits used the same histories, in whatever order, and however the states are numbered."""
        rows, codes = self.rows, np.array([*map(code_key, self.design.model.space.codes), ""])
        cells = pd.DataFrame({"time": rows.time.round(8), "code": codes[rows.code], "weight": rows.weight})
        return f"{int(pd.util.hash_pandas_object(cells, index=False).to_numpy().sum()):016x}"

    @cached_property
    def idle(self) -> Flags:
        """The rows of people who add nothing to the likelihood. Their states and risks can still be predicted."""
        return histories.idle_rows(self.design.model, self.rows, self.path)

    @property
    def sizes(self) -> Sizes:
        """How much the likelihood rests on. `n_people` counts each subject by their weight."""
        weights = self.weights[~self.idle[self.rows.first]]
        return {"n_subjects": len(weights), "n_people": float(weights.sum()), "n_rows": int((~self.idle).sum())}

    @property
    def description(self) -> dict[str, Any]:
        """What a fit remembers of its data: enough to know them again, and their first, median and last time."""
        return {"data": self.digest, "times": np.quantile(self.rows.time, [0, 0.5, 1]).tolist()}

    @property
    def followed_from(self) -> Floats:
        """For each row, the time at which the time at risk before it began."""
        truncated = self.rows.first & (self.design.model.space.given is not None)
        return np.where(truncated, self.rows.time, self.path.since)

    @cached_property
    def possible(self) -> Flags:
        """(state, row): what each row says for certain. The code of an examination says nothing for certain."""
        return self.design.model.space.correct[self.rows.code].T | ~self.path.as_read

    @cached_property
    def readings(self) -> tuple[Floats | NDArray[np.int16], ...]:
        """By row, for each of the layout's `observations`."""
        codes = np.where(self.path.as_read, Misclassification.missing, self.rows.code).astype(np.int16)
        return (codes, *(self.rows.covariates[each.column].to_numpy(float) for each in self.design.layout.markers))

    @cached_property
    def gaps(self) -> Gaps:
        """The histories as the likelihood takes them. Rows that follow a final state say nothing, and are left out."""
        rows, paths, model = self.rows, self.path, self.design.model
        space = model.space
        own_row = np.array([column.own_row for column in self.design.columns], bool)
        gaps = Gaps(
            person=np.cumsum(rows.first) - 1,
            start=paths.since,
            end=rows.time,
            covariates=np.where(own_row[:, None], self.covariates, self.covariates[:, covariate_rows(rows)]),
            possible=self.possible,
            readings=self.readings,
            unseen=paths.unrecorded.T[list(self.design.layout.entered_unseen)],
            event=paths.event,
            detects=space.detects[rows.code],
            counted=~rows.first | (model.spec.entry is not None),
        )
        informative = rows.first | (paths.before & ~space.final).any(axis=1)
        if space.given is None:
            return gaps.take(np.flatnonzero(informative))
        # Left truncation: reaching the first row in one of `given` is a gap of its own, conditioned on.
        copies = np.repeat(np.arange(len(rows)), np.where(rows.first, 2, informative))
        gaps = gaps.take(copies)
        entering = np.flatnonzero(np.diff(copies) == 0)
        gaps.start[entering + 1] = gaps.end[entering]
        gaps.possible[:, entering], gaps.unseen[:, entering] = space.given[:, None], True
        for family, readings in zip(self.design.layout.observations, gaps.readings, strict=True):
            readings[entering] = family.missing
        gaps.detects[entering] = gaps.counted[entering] = False
        return gaps


def examine(
    model: Model, visits: TableSource, cluster: str | None = None, fitting: bool = True
) -> tuple[Problems, Rows | None, Panel | None]:
    """Every problem, the rows as read, and the panel of the people who have no error.

    Without `fitting`, the rows serve to describe each person, so what would only harm a fit goes unmentioned.
    """
    problems, all_rows = Problems("the table"), None
    try:
        with model.naming_file():
            refuse_false_positives_with_detection(model)
        columns = model.spec.columns
        table = with_ages(read_table(visits, columns.names, model.space.codes), columns)
        problems.source = table.name
        rows = all_rows = read_rows(model, table, problems, cluster)
        require_years(model.spec, rows.time.max(initial=0))
        rows = end_at_positive_screens(model, rows, problems)
        rows = rows.take(~rows.anywhere(histories.check_times(model, rows, problems)))
        paths = histories.possible_paths(model, rows)
        if (at_fault := histories.check_histories(model, rows, paths, problems)).any():
            rows = rows.take(~rows.anywhere(at_fault))
            paths = histories.possible_paths(model, rows)
        rows, paths = mend_missing(model, rows, paths, problems)
        if len(rows):
            histories.warn_of_assumptions(model, rows, paths, problems)
            if fitting:
                histories.warn_of_idle_subjects(model, rows, paths, problems)
                rows = with_weights_settled(model, rows, problems)
            design, covariates = encode_rows(model, rows, paths, problems)
            index = visits.index if isinstance(visits, pd.DataFrame) else pd.RangeIndex(len(table.cells))
            warnings = tuple(problems.messages("warning"))
            return problems, all_rows, Panel(design, rows, paths, covariates, warnings, index)
        if not problems.messages("error"):
            raise InputError(f"{table.name}: no rows are left to use. Check the file, and any warnings above.")
    except InputError as error:
        problems.found.append(Problem("error", str(error)))
    return problems, all_rows, None


def load_panel(model: Model, visits: TableSource, cluster: str | None = None, fitting: bool = True) -> Panel:
    """The panel of a table of visits. It warns of whatever was dropped, and raises any error."""
    problems, _, panel = examine(model, visits, cluster, fitting)
    problems.announce()
    assert panel is not None
    return panel

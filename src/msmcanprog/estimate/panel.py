"""A table of visits, checked against a model and ready for the likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.errors import InputError
from msmcanprog.estimate import histories
from msmcanprog.estimate.covariates import encode_rows, holders
from msmcanprog.estimate.dated import with_ages
from msmcanprog.estimate.missing import mend_missing
from msmcanprog.estimate.problems import Problem, Problems
from msmcanprog.estimate.rows import Rows, read_rows
from msmcanprog.likelihood.grid import Floats, Gaps
from msmcanprog.model.design import Design
from msmcanprog.model.model import Model
from msmcanprog.tables.cells import code_key
from msmcanprog.tables.read import read_table


@dataclass(frozen=True)
class Panel:
    design: Design
    rows: Rows
    path: histories.Trace
    covariates: Floats
    """(column, row)"""
    warnings: tuple[str, ...]
    index: Any
    """The labels of all rows of the table as given, used or not."""

    @cached_property
    def subjects(self) -> tuple[str, ...]:
        return tuple(self.rows.subjects[person] for person in self.rows.person[self.rows.first])

    @cached_property
    def weights(self) -> Floats:
        return self.rows.weight[self.rows.first]

    @cached_property
    def digest(self) -> str:
        """Tells whether two fits used the same histories, in whatever order, and however the states are numbered."""
        rows, codes = self.rows, np.array([*map(code_key, self.design.model.space.codes), ""])
        cells = pd.DataFrame({"time": rows.time.round(8), "code": codes[rows.code], "weight": rows.weight})
        return f"{int(pd.util.hash_pandas_object(cells, index=False).to_numpy().sum()):016x}"

    @property
    def sizes(self) -> dict[str, Any]:
        return {"n_subjects": len(self.weights), "n_people": float(self.weights.sum()), "n_rows": len(self.rows)}

    @property
    def description(self) -> dict[str, Any]:
        """What a fit remembers of its data: enough to know them again, and their first, median and last time."""
        return {"data": self.digest, "times": np.quantile(self.rows.time, [0, 0.5, 1]).tolist()}

    @cached_property
    def gaps(self) -> Gaps:
        rows, path, model = self.rows, self.path, self.design.model
        space = model.space
        own_row = np.array([column.own_row for column in self.design.columns], bool)
        gaps = Gaps(
            person=np.cumsum(rows.first) - 1,
            start=path.since,
            end=rows.time,
            covariates=np.where(own_row[:, None], self.covariates, self.covariates[:, holders(rows)]),
            allowed=space.correct[rows.code].T,
            reading=np.where(path.as_read, -1, rows.code).astype(np.int16),
            event=path.event,
            detects=space.detects[rows.code],
            counted=~rows.first | (model.spec.entry is not None),
        )
        informative = rows.first | (path.before & ~space.final).any(axis=1)
        copies = np.repeat(np.arange(len(rows)), informative * (1 + rows.first * (space.given is not None)))
        gaps = Gaps._make(array[..., copies] for array in gaps)
        if space.given is None:
            return gaps
        # Left truncation: reaching the first row in one of `given` is a gap of its own, conditioned on.
        entering = np.flatnonzero(np.diff(copies) == 0)
        gaps.start[entering + 1] = gaps.end[entering]
        gaps.allowed[:, entering] = space.given[:, None]
        gaps.reading[entering] = -1
        gaps.detects[entering] = gaps.counted[entering] = False
        return gaps


def examine(model: Model, visits: Any, cluster: str | None = None) -> tuple[Problems, Rows | None, Panel | None]:
    """Every problem, the rows as read, and the panel of the people who have no error."""
    problems, as_read = Problems("the table"), None
    try:
        columns = model.spec.columns
        table = with_ages(read_table(visits, columns.names, model.space.codes), columns)
        problems.source = table.name
        rows = as_read = read_rows(model, table, problems, cluster)
        rows = rows.take(~rows.anywhere(histories.check_times(model, rows, problems)))
        path = histories.trace(model, rows)
        if (at_fault := histories.check_histories(model, rows, path, problems)).any():
            rows = rows.take(~rows.anywhere(at_fault))
            path = histories.trace(model, rows)
        rows, path = mend_missing(model, rows, path, problems)
        if len(rows):
            histories.warn_of_assumptions(model, rows, path, problems)
            design, covariates = encode_rows(model, rows, path, problems)
            index = visits.index if isinstance(visits, pd.DataFrame) else pd.RangeIndex(len(table.cells))
            return problems, as_read, Panel(design, rows, path, covariates, tuple(problems.messages("warning")), index)
        if not problems.messages("error"):
            raise InputError(f"{table.name}: no rows are left to use. Check the file, and any warnings above.")
    except InputError as error:
        problems.found.append(Problem("error", str(error)))
    return problems, as_read, None


def load_panel(model: Model, visits: Any, cluster: str | None = None) -> Panel:
    """Warn of whatever was dropped, and raise any error."""
    problems, _, panel = examine(model, visits, cluster)
    problems.announce()
    assert panel is not None
    return panel

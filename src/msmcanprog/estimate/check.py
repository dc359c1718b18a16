"""Checking a table of visits against a model, without fitting."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.estimate.panel import examine
from msmcanprog.estimate.rows import UNREAD
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.tables.html import notebook_html


@dataclass(frozen=True, eq=False)
class Check:
    """The counts are of what a fit would use; with errors, of the subjects whose rows could be read."""

    n_subjects: int
    n_people: float
    """The subjects' weights, added up."""
    n_rows: int
    transitions: pd.DataFrame
    """`from`, `to` and `count`: how many people went from one code to another between successive rows."""
    problems: pd.DataFrame
    """`severity` ('error' or 'warning'), `message`, `subject` and `row`."""

    @property
    def ok(self) -> bool:
        """Whether the table can be fitted: there may be warnings, but no errors."""
        return not (self.problems["severity"] == "error").any()

    def _repr_html_(self) -> str:
        heading = f"Check: {self.n_subjects:,} subjects, {self.n_rows:,} rows, {len(self.problems):,} problems"
        return notebook_html(heading, (), self.problems if len(self.problems) else self.transitions)

    def to_dict(self) -> dict[str, Any]:
        return {
            "ok": self.ok,
            "n_subjects": self.n_subjects,
            "n_people": self.n_people,
            "n_rows": self.n_rows,
            "transitions": self.transitions.to_dict("records"),
            "problems": self.problems.to_dict("records"),
        }


def check(model: ModelSource, visits: Any) -> Check:
    """Count the visits and list every problem with them. Bad data are reported, not raised."""
    model = as_model(model)
    problems, rows, panel = examine(model, visits)
    if panel is not None and not problems.messages("error"):
        rows = panel.rows
    found = pd.DataFrame(map(asdict, problems.found), columns=["severity", "message", "subject", "row"], dtype=object)
    if rows is None:
        return Check(0, 0.0, 0, pd.DataFrame(columns=["from", "to", "count"]), found)

    read, codes = rows.take(rows.code != UNREAD), np.array(model.space.codes)
    later = np.flatnonzero(~read.first)
    counts = np.zeros((len(codes), len(codes)))
    np.add.at(counts, (read.code[later - 1], read.code[later]), read.weight[later])
    sources, targets = counts.nonzero()
    transitions = pd.DataFrame({"from": codes[sources], "to": codes[targets], "count": counts[sources, targets]})
    return Check(int(rows.first.sum()), float(rows.weight[rows.first].sum()), len(rows), transitions, found)

"""Checking a table of visits against a model, without fitting."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.html import notebook_html
from msmcanprog.fitting.loglik import require_finite
from msmcanprog.fitting.starting_values import Starter
from msmcanprog.fitting.step_length import first_step, on_grid
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.panel.panel import Panel, examine
from msmcanprog.panel.problems import Problem, Problems
from msmcanprog.panel.rows import UNREAD

ALL_FIXED = "Every parameter is fixed, so there is nothing to fit. Use `loglik`, or free one."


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


def require_histories(panel: Panel) -> None:
    if not panel.gaps.counted.any():
        raise InputError("No subject has a second row, so there is nothing to fit. Check columns.subject.")


def require_finite_start(panel: Panel, likelihood: ChunkedLikelihood, theta: Floats) -> None:
    logliks, scores = likelihood.scores(theta)
    require_finite(panel, logliks + scores.sum(axis=1), "the starting values")


def _take_first_steps(panel: Panel, problems: Problems) -> None:
    """Go as far as a fit does before its search, since only the likelihood itself shows every history of no chance."""
    if not panel.design.free:
        problems.found.append(Problem("warning", ALL_FIXED))
    try:
        require_histories(panel)
        likelihood = on_grid(panel, "accurate", first_step(panel, "accurate", None))
        centre, given = Starter(panel).first_points()
        if given is None or not all(np.isfinite(part).all() for part in likelihood.scores(given)):
            require_finite_start(panel, likelihood, centre)
    except InputError as error:
        problems.found.append(Problem("error", str(error)))


def check(model: ModelSource, visits: Any) -> Check:
    """Count the visits, and list every problem that `fit` would have with them. Bad data are reported, not raised.

    Args:
        model: A model, a fit, or the path of either.
        visits: A DataFrame or a path, with a row for each observation.

    Returns:
        The counts, the moves between codes, and the problems.
    """
    model = as_model(model)
    problems, rows, panel = examine(model, visits)
    if panel is not None and not problems.messages("error"):
        rows = panel.rows.take(~panel.idle)
        _take_first_steps(panel, problems)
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

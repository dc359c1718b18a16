"""Covariates of the rows: where each is needed, and its columns."""

from collections.abc import Mapping

import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError, naming_file
from msmcanprog.model import formulas
from msmcanprog.model.clocks import refuse_unfittable_clocks
from msmcanprog.model.design import Design
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import ParameterBlock, blocks
from msmcanprog.model.people import covariate_names
from msmcanprog.model.sources import CovariateSource
from msmcanprog.panel.histories import PossiblePaths
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import Rows


def covariate_rows(rows: Rows) -> Integers:
    """For each row, the row whose covariates hold during the gap before it: the previous one, or a first row itself."""
    return np.arange(len(rows)) - ~rows.first


def needed(model: Model, block: ParameterBlock, rows: Rows, paths: PossiblePaths, hindsight: bool = True) -> Flags:
    """The rows whose covariates can reach the likelihood through this block.

    Without `hindsight`, those that might, for all that was known before the row's outcome.
    """
    states = model.space.mask(block.states)
    if block.kind == "entry":
        return rows.first
    if block.marker:
        return rows.covariates[block.column].notna().to_numpy()
    if block.kind == "misclassification":
        return ~paths.as_read & ((paths.at if hindsight else paths.foreseen_at) @ states)
    flags = np.zeros(len(rows), bool)
    flags[covariate_rows(rows)[(paths.during if hindsight else paths.foreseen_during) @ states]] = True
    return flags


def _keeps_time(rows: Rows, name: str) -> bool:
    """Whether a covariate rises in step with the time, as age does in a model of years since entry."""
    if rows.covariates[name].dtype.kind != "f":
        return False
    rises, waits = (np.diff(each)[~rows.first[1:]] for each in (rows.covariates[name].to_numpy(), rows.time))
    rises, waits = rises[np.isfinite(rises)], waits[np.isfinite(rises)]
    return len(rises) >= 20 and rises @ waits > 0.95 * np.linalg.norm(rises) * np.linalg.norm(waits)


def _warn_of_clocks(model: Model, rows: Rows, problems: Problems) -> None:
    """Warn of a covariate that stands for time in a hazard, where it would move only at the rows."""
    time = model.spec.columns.time
    mend = 'For a rate that changes smoothly with time, use hazard = "gompertz"'
    for name, block in covariate_names(model, ("hazard",)).items():
        if name.casefold() == time.casefold():
            fault = f"the formula of '{block.prefix}' uses the time column '{time}'"
            problems.warn(f"{fault}, which then stays at each row's value until the next. {mend}.")
        elif _keeps_time(rows, name):
            problems.warn(
                f"'{name}' rises with '{time}', but in the formula of '{block.prefix}' it stays at each row's value "
                f"until the next, and in predictions for ever. {mend}, with the first row's '{name}' as the covariate."
            )


def rows_needed(model: Model, rows: Rows, paths: PossiblePaths) -> dict[CovariateSource, Flags]:
    """For each source of covariates, the rows that any block needs it for."""
    needs: dict[CovariateSource, Flags] = {}
    for block in blocks(model.spec):
        for source in block.sources:
            needs[source] = needs.get(source, False) | needed(model, block, rows, paths)
    return needs


def encode_rows(
    model: Model,
    rows: Rows,
    paths: PossiblePaths,
    problems: Problems,
    learnt: Mapping[str, formulas.Encoding] | None = None,
) -> tuple[Design, Floats]:
    """The design, and its covariates as (column, row). A row that is not needed borrows another's values.

    If the rows are one shard of a table, `learnt` holds the encodings of the whole.
    """
    encodings, matrices = dict(learnt or {}), {}
    for source, wanted in rows_needed(model, rows, paths).items():
        if learnt is not None and not wanted.any():
            matrices[source] = np.zeros((len(rows), 1 if source.table else len(learnt[source.name].terms)))
            continue
        frame = rows.covariates[list(source.variables)]
        used = np.flatnonzero(wanted if wanted.any() else frame.notna().all(axis=1))
        with naming_file(problems.source):
            if not len(used):
                raise InputError(f"no row has all the values that '{source.name}' needs. Remove it.")
            if not source.table and learnt is None:
                known = model.encodings.get(source.name)
                encodings[source.name] = known or formulas.learn(source.name, frame.iloc[used], rows.weight[used])
            values = source.encode(encodings, frame.iloc[used])
        for row in used[~np.isfinite(values).all(axis=1)]:
            rows.report(problems, row, f"'{source.name}' is not a finite number here. Mend the row, or the formula.")
        matrices[source] = np.repeat(values[:1], len(rows), axis=0)
        matrices[source][used] = values

    _warn_of_clocks(model, rows, problems)
    design = Design(model, encodings)
    with model.naming_file():
        refuse_unfittable_clocks(model.space, design.layout)
    columns = [matrices[column.source][:, column.term] for column in design.columns]
    return design, np.array(columns).reshape(len(columns), len(rows))

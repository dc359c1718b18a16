"""Covariates of the rows: where each is needed, what to do where it is missing, and its columns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msmcanprog.errors import InputError, listing
from msmcanprog.estimate.histories import Trace, ambiguous_starts, trace
from msmcanprog.estimate.problems import Problems
from msmcanprog.estimate.rows import Rows
from msmcanprog.likelihood.grid import Flags, Floats, Integers
from msmcanprog.model import formulas
from msmcanprog.model.design import Design
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import Block, blocks
from msmcanprog.model.sources import Source


def holders(rows: Rows) -> Integers:
    """For each row, the row whose covariates hold during the gap before it."""
    return np.arange(len(rows)) - ~rows.first


def needed(model: Model, block: Block, rows: Rows, path: Trace) -> Flags:
    """The rows whose covariates can reach the likelihood through this block."""
    states = model.space.mask(block.states)
    if block.kind == "entry":
        return rows.first
    if block.kind == "misclassification":
        return ~path.as_read & (path.at & states).any(axis=1)
    flags = np.zeros(len(rows), bool)
    flags[holders(rows)[(path.during & states).any(axis=1)]] = True
    return flags


def _needs(model: Model, rows: Rows, path: Trace) -> dict[Source, Flags]:
    needs: dict[Source, Flags] = {}
    for block in blocks(model.spec):
        for source in block.sources:
            needs[source] = needs.get(source, False) | needed(model, block, rows, path)
    return needs


def mend_missing(model: Model, rows: Rows, path: Trace, problems: Problems) -> tuple[Rows, Trace]:
    """Fill what the person's other rows supply, and drop only what is then still lacking."""
    absent = rows.covariates.isna()
    if not absent.to_numpy().any():
        return rows, path
    needs, filled = _needs(model, rows, path), rows.covariates.copy()
    lacking: dict[str, Flags] = {}
    for name in filled:
        wanted = np.any([flags for source, flags in needs.items() if name in source.variables], axis=0)
        if not (gaps := wanted & absent[name].to_numpy()).any():
            continue
        by_person = filled[name].groupby(rows.person)
        baseline = by_person.nunique().max() <= 1
        filled[name] = by_person.transform("first") if baseline else by_person.ffill()
        still = gaps & filled[name].isna().to_numpy()
        if (supplied := gaps & ~still).any():
            origin = "one recorded value" if baseline else "last recorded value"
            problems.warn(f"filled the missing '{name}' on {rows.count(supplied)} with the subject's {origin}.")
        if still.any():
            lacking[name] = still
    rows = replace(rows, covariates=filled)
    if not lacking:
        return rows, path

    names, unusable = listing(f"'{name}'" for name in lacking), np.any(list(lacking.values()), axis=0)
    leading = pd.Series(unusable[::-1]).groupby(rows.person[::-1]).cummax().to_numpy()[::-1]
    lost = rows.anywhere(unusable)
    if model.spec.entry is None and not leading.all():
        # The likelihood conditions on the first row, so any later row can take its place.
        rest = rows.take(~leading)
        viable = rest.first & ~rest.last & ~ambiguous_starts(model, rest, trace(model, rest))
        lost &= ~np.isin(rows.person, rest.person[viable])
    if lost.any():
        problems.warn(f"dropped {rows.count_people(lost)}, with {lost.sum():,} rows, for a missing {names}.")
    if (trimmed := leading & ~lost).any():
        problems.warn(f"dropped {rows.count(trimmed)} from before the subject's first recorded {names}.")
    rows = rows.take(~lost & ~leading)
    return rows, trace(model, rows)


def encode_rows(model: Model, rows: Rows, path: Trace, problems: Problems) -> tuple[Design, Floats]:
    """The design, and its covariates as (column, row). A row that is not needed borrows another's values."""
    encodings, matrices = {}, {}
    for source, wanted in _needs(model, rows, path).items():
        frame = rows.covariates[list(source.variables)]
        used = np.flatnonzero(wanted if wanted.any() else frame.notna().all(axis=1))
        try:
            if not len(used):
                raise InputError(f"no row has all the values that '{source.name}' needs. Remove it.")
            if not source.table:
                known = model.encodings.get(source.name)
                encodings[source.name] = known or formulas.learn(source.name, frame.iloc[used])
            values = source.encode(encodings, frame.iloc[used])
        except InputError as error:
            raise InputError(f"{problems.source}: {error}") from None
        for row in used[~np.isfinite(values).all(axis=1)]:
            rows.blame(problems, row, f"'{source.name}' is not a finite number here. Mend the row, or the formula.")
        matrices[source] = np.repeat(values[:1], len(rows), axis=0)
        matrices[source][used] = values

    time = model.spec.columns.time
    for block in blocks(model.spec):
        if block.kind == "hazard" and time in block.variables:
            problems.warn(
                f"the formula of '{block.prefix}' uses the time column '{time}', which then stays at each row's "
                'value until the next. For a rate that changes smoothly with time, use hazard = "gompertz".'
            )
    design = Design(model, encodings)
    with model.blamed():
        design.require_markov()
    columns = [matrices[column.source][:, column.term] for column in design.columns]
    return design, np.array(columns).reshape(len(columns), len(rows))

"""A person's rows of one time: repeats, double readings, and several exact moves on one day."""

from dataclasses import replace
from itertools import islice, permutations

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Integers
from msmcanprog.base.errors import InputError, listing
from msmcanprog.model.model import Model
from msmcanprog.model.roles import screening_roles
from msmcanprog.model.states import StateSpace
from msmcanprog.panel.marker_values import side_column
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import Rows, after_first, covariate_changes, same_time_order

_MOST_MOVES_IN_A_DAY = 6


def settle_ties(rows: Rows, model: Model, problems: Problems) -> Rows:
    """Drop rows that repeat another at the same time, and report those that contradict one."""
    space, order = model.space, same_time_order(model.space)[rows.code]
    same_time = ~rows.first & (rows.time == np.roll(rows.time, 1))
    if not (tied := same_time & (order == np.roll(order, 1))).any() and not (same_time.any() and model.spec.markers):
        return rows
    rows, moves = _in_order_of_moves(rows, tied, model, problems)
    twice = _double_readings(rows, tied & ~moves, model, problems)
    read_twice = problems.in_whole_table("Is any visit read twice?", int(twice.sum()))
    rows = rows if read_twice else _with_values_shared(rows, same_time, model, problems)
    same_code, changes = rows.code == np.roll(rows.code, 1), covariate_changes(rows)
    tied &= ~moves & ~twice
    tied &= ~_second_samples(rows, tied & same_code, changes, model, problems)
    conflicting = tied & (~same_code | changes.any(axis=1).to_numpy() | (rows.known != np.roll(rows.known, 1)))
    for row in np.flatnonzero(conflicting).tolist():
        states = f"conflicting states, {space.describe(rows.code[row - 1])} and {space.describe(rows.code[row])},"
        columns = listing(f"'{name}'" for name in changes.columns[changes.iloc[row]]) or f"'{model.spec.columns.known}'"
        what = f"the same state but conflicting covariates or values, in {columns}," if same_code[row] else states
        message = f"this and row {rows.name(row - 1)} give {what} at the same time, {rows.time[row]:g}."
        rows.report(problems, row, f"{message} Keep one, or mend the times.")
    if (repeated := tied & ~conflicting).any():
        message = f"dropped {rows.count(repeated)} with the same subject, time and state as another."
        if _may_be_read_twice(model) and model.spec.misclassification and model.spec.observation.double_reading is None:
            message += " If they are second readings, set observation.double_reading = true."
        problems.warn(message)
    rows = rows.take(~tied & ~rows.anywhere(conflicting))
    return rows if read_twice else _with_values_once(rows, model)


def _second_samples(rows: Rows, alike: Flags, changes: pd.DataFrame, model: Model, problems: Problems) -> Flags:
    """Of the rows with the time and code of the one before: those with no examination that differ only in a value."""
    markers = [name for name in model.spec.markers or () if name not in model.spec.tests]
    of_values = changes.columns.isin([*markers, *map(side_column, markers)])
    changed = changes.to_numpy(bool)
    second = alike & model.space.censored[rows.code] & (changed @ of_values) & ~(changed @ ~of_values)
    if second.any():
        problems.warn(f"took {rows.count(second)} with another value at the same time as second samples.")
    return second


def _with_values_shared(rows: Rows, same_time: Flags, model: Model, problems: Problems) -> Rows:
    """Give a visit's one value of each marker to all its rows that could hold it, as merged files scatter them."""
    visit, shared = np.cumsum(~same_time, dtype=np.intp), rows.covariates.copy()
    for name, measured in zip(model.spec.markers or (), model.space.measured, strict=True):
        columns = [column for column in (name, side_column(name)) if column in shared]
        can_hold = (model.space.readable @ measured)[rows.code]
        given = can_hold & shared[name].notna().to_numpy()
        by_visit = shared[columns].where(pd.Series(given), axis=0).groupby(visit)
        alone = can_hold & (by_visit.transform("nunique") == 1).all(axis=1).to_numpy()
        shared.loc[alone, columns] = by_visit.transform("first")[alone]
        if (repeats := alone & given & after_first(given, visit)).any():
            problems.warn(f"counted '{name}' once where {rows.count(repeats)} gave it again at the same time.")
    return replace(rows, covariates=shared)


def _with_values_once(rows: Rows, model: Model) -> Rows:
    """Leave a value that a visit's rows share on the last of them, which is that of any biopsy."""
    once, same_time = rows.covariates.copy(), ~rows.last & (rows.time == np.roll(rows.time, -1))
    for name in model.spec.markers or ():
        once[name] = once[name].mask(same_time & (once[name] == once[name].shift(-1)))
    return replace(rows, covariates=once)


def _may_be_read_twice(model: Model) -> bool:
    """A positive screen ends the hidden course of a cancer, so a second reading of it would be lost."""
    untreated = model.spec.observation.untreated and not model.space.detected
    return screening_roles(model.space) is None or bool(untreated)


def _double_readings(rows: Rows, tied: Flags, model: Model, problems: Problems) -> Flags:
    """The tied rows that are readings of their own. Unless the model says, they are if any two disagree."""
    space, stated = model.space, model.spec.observation.double_reading
    if stated and not _may_be_read_twice(model):
        with model.naming_file():
            mend = 'Give each reader a column, as a marker with family = "test".'
            raise InputError(f"observation.double_reading: in a screening model, a visit has one code. {mend}")
    earlier, further = np.roll(rows.code, 1), tied & ~space.timed[rows.code]
    if stated is not None or not _may_be_read_twice(model):
        return further & bool(stated)
    further &= ~space.censored[rows.code]
    disagree = further & (rows.code != earlier) & (space.readable[rows.code] & space.readable[earlier]).any(axis=1)
    if not problems.in_whole_table("Do two readings disagree?", disagree.any()) or not further.any():
        return np.zeros(len(rows), bool)
    problems.warn(
        f"took {rows.count(further)} at the same time as another as second readings, since some disagree. Each counts "
        "as independent, given the true state. Set observation.double_reading to true or false to say so."
    )
    return further


def _is_run_of_moves(space: StateSpace, first: int, codes: Integers) -> bool:
    """Whether each of these codes can be a timed entry, one straight after another."""
    states = space.readable[first] @ space.reachable_unrecorded
    for code in codes:
        states = states @ space.timed_moves & space.correct[code]
    return bool(states.any())


def _in_order_of_moves(rows: Rows, tied: Flags, model: Model, problems: Problems) -> tuple[Rows, Flags]:
    """Put exact moves of one time in the one order in which they can have happened. Also give the rows so placed."""
    order, placed = np.arange(len(rows)), np.zeros(len(rows), bool)
    space, groups, column = model.space, np.cumsum(~tied), model.spec.columns.timed
    timed = space.timed[rows.code] if column is None else rows.covariates[column].to_numpy() == 1
    for group in np.unique(groups[tied & timed & (rows.code != np.roll(rows.code, 1))]):
        own = np.arange(*np.searchsorted(groups, [group, group + 1]))
        if rows.first[own[0]] or not timed[own].all() or len(own) > _MOST_MOVES_IN_A_DAY:
            continue
        runs = {tuple(rows.code[list(each)]): each for each in permutations(own)}
        before = rows.code[order[own[0] - 1]]
        possible = list(
            islice((each for run, each in runs.items() if _is_run_of_moves(space, before, np.array(run))), 2)
        )
        if len(possible) == 1:
            order[own], placed[own] = possible[0], True
    rows = rows.take(order)
    if placed.any():
        problems.warn(f"took {rows.count(placed)} that share their times as moves, in the one order that is possible.")
    return rows, placed

"""A person's rows of one time: repeats, double readings, and several exact moves on one day."""

from itertools import islice, permutations

import numpy as np

from msmcanprog.base.arrays import Flags, Integers
from msmcanprog.base.errors import InputError
from msmcanprog.model.model import Model
from msmcanprog.model.roles import screening_roles
from msmcanprog.model.states import StateSpace
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import Rows, covariates_change, same_time_order

_MOST_MOVES_IN_A_DAY = 6


def settle_ties(rows: Rows, model: Model, problems: Problems) -> Rows:
    """Drop rows that repeat another at the same time, and report those that contradict one."""
    space, order = model.space, same_time_order(model.space)[rows.code]
    tied = ~rows.first & (rows.time == np.roll(rows.time, 1)) & (order == np.roll(order, 1))
    if not tied.any():
        return rows
    rows, moves = _in_order_of_moves(rows, tied, space, problems)
    tied &= ~moves & ~_double_readings(rows, tied, model, problems)
    same_code = rows.code == np.roll(rows.code, 1)
    conflicting = tied & (~same_code | covariates_change(rows) | (rows.known != np.roll(rows.known, 1)))
    for row in np.flatnonzero(conflicting).tolist():
        states = f"conflicting states, {space.describe(rows.code[row - 1])} and {space.describe(rows.code[row])},"
        what = "the same state but conflicting covariates" if same_code[row] else states
        message = f"this and row {rows.name(row - 1)} give {what} at the same time, {rows.time[row]:g}."
        rows.report(problems, row, f"{message} Keep one, or mend the times.")
    if (repeated := tied & ~conflicting).any():
        message = f"dropped {rows.count(repeated)} with the same subject, time and state as another."
        if _may_be_read_twice(model) and model.spec.misclassification and model.spec.observation.double_reading is None:
            message += " If they are second readings, set observation.double_reading = true."
        problems.warn(message)
    return rows.take(~tied & ~rows.anywhere(conflicting))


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
    if not (further & (rows.code != earlier) & (space.readable[rows.code] & space.readable[earlier]).any(axis=1)).any():
        return np.zeros(len(rows), bool)
    problems.warn(
        f"took {rows.count(further)} at the same time as another as second readings, since some disagree. Each counts "
        "as independent, given the true state. Set observation.double_reading to true or false to say so."
    )
    return further


def _is_run_of_moves(space: StateSpace, first: int, codes: Integers) -> bool:
    """Whether each of these codes can be an entry into an exact state, one straight after another."""
    states = space.readable[first] @ space.reachable_unrecorded
    for code in codes:
        states = states @ space.adjacent & space.exact & space.correct[code]
    return bool(states.any())


def _in_order_of_moves(rows: Rows, tied: Flags, space: StateSpace, problems: Problems) -> tuple[Rows, Flags]:
    """Put exact moves of one time in the one order in which they can have happened. Also give the rows so placed."""
    order, placed = np.arange(len(rows)), np.zeros(len(rows), bool)
    groups = np.cumsum(~tied)
    for group in np.unique(groups[tied & space.timed[rows.code] & (rows.code != np.roll(rows.code, 1))]):
        own = np.arange(*np.searchsorted(groups, [group, group + 1]))
        if rows.first[own[0]] or len(own) > _MOST_MOVES_IN_A_DAY:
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

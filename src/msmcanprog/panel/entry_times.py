"""When each person entered the states that have a clock of their own, and the histories that do not say."""

from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.model.clocks import Clocks, clock_keys, clocks_of
from msmcanprog.model.model import Model
from msmcanprog.panel.histories import PossiblePaths
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import Rows


class EntryTimes(NamedTuple):
    """By row: when the person entered a state, if they are in it. It is NaN where the data do not say."""

    before: Floats
    """During the gap before the row."""
    after: Floats
    """Once the row is over."""


def _entered_unseen(model: Model, rows: Rows, paths: PossiblePaths, state: int) -> Flags:
    """The rows before which an exact state may have been entered, with no row to say so."""
    unwatched = paths.unrecorded[:, state] | (rows.first & (model.space.given is not None))
    return unwatched & (paths.foreseen_during @ model.space.adjacent[:, state]) & (rows.time > paths.since)


def entry_times(model: Model, rows: Rows, paths: PossiblePaths, state: int) -> EntryTimes:
    """For a state whose clock is recorded. An entry is the row of an exact event, or of a detection."""
    space, there = model.space, paths.after[:, state]
    found_in = space.detection.matrix[:, state] & (np.arange(space.size) != state)
    detected = space.detects[rows.code] & ((paths.foreseen_at | paths.before) @ found_in)
    enters = there & ((paths.event & space.exact[state]) | detected)
    stays = there & paths.before[:, state] & ~paths.event
    unseen = _entered_unseen(model, rows, paths, state)
    doubtful = (enters & stays) | (unseen & there & ~paths.event)
    at_start = np.where(clocks_of(space).fresh_at_start[state], paths.since, np.nan)
    changed = np.where(doubtful, np.nan, np.where(enters, rows.time, at_start))
    latest = np.maximum.accumulate(np.where(enters | doubtful | rows.first, np.arange(len(rows)), 0))
    after = changed[latest]
    return EntryTimes(np.where(unseen, np.nan, np.where(rows.first, at_start, np.roll(after, 1))), after)


def _refuse_prevalent_cases(model: Model, rows: Rows, paths: PossiblePaths, clocks: Clocks) -> None:
    """Refuse to let people join the study in a state whose entry is recorded only within it."""
    space = model.space
    if space.given is None:
        return
    passed = clocks.recorded & (space.starting @ space.reachable @ space.adjacent) & (space.reachable @ space.given)
    if passed.any():
        names = listing(space.named(passed))
        message = (
            f"entry.given: people may have entered {names} before joining the study, at a time that the data do not "
            f"give, and {clock_keys(space, passed)} needs it."
        )
        if (already := rows.first & (paths.at @ passed)).any():
            message += f" On their first row, {rows.count_people(already)} may already be there."
        mend = f"Take {names} out of entry.given, and leave out those subjects"
        if (passed & ~space.given).any():
            mend = "Let entry.at be the first row, by removing it"
        raise InputError(f"{message} {mend}; or use phases = 2 or more in place of 'hazard' and 'clock'.")


def check_entry_times(model: Model, rows: Rows, paths: PossiblePaths, problems: Problems) -> Flags:
    """Report each history that needs a time of entry which it does not give, and return the rows at fault."""
    space, clocks, at_fault = model.space, clocks_of(model.space), np.zeros(len(rows), bool)
    with model.naming_file():
        _refuse_prevalent_cases(model, rows, paths, clocks)
    for state in np.flatnonzero(clocks.any_kind).tolist():
        name, at_risk = space.recorded_as[state], paths.during[:, state]
        needs = f"{clock_keys(space, np.arange(space.size) == state)} needs the time of entering '{name}'"
        began_there = rows.first & paths.after[:, state] & (model.spec.entry is None)
        unknown = np.roll(began_there, 1) & ~rows.first & at_risk
        if clocks.recorded[state]:
            entered = entry_times(model, rows, paths, state).before
            unknown = at_risk & np.isnan(entered)
            at_fault |= _report_instant_exits(model, rows, paths, state, at_risk & (entered == rows.time), problems)
        for row in rows.first_flagged(unknown & ~rows.anywhere(at_fault)):
            if row and began_there[row - 1] and not rows.first[row]:
                mend = (
                    "Add a row from before that, with the entry after it, or leave the subject out. If everyone's "
                    f'first row is the very moment of entering, add [entry] with state = "{name}".'
                )
                rows.report(problems, row - 1, f"the subject is already there on this first row, but {needs}. {mend}")
            else:
                mend = "Add the row of that entry, or end the history at the row before, or use 'phases' for the wait."
                rows.report(problems, row, f"{needs}, which may have happened before this row, unrecorded. {mend}")
        at_fault |= unknown
    return at_fault


def _report_instant_exits(
    model: Model, rows: Rows, paths: PossiblePaths, state: int, instant: Flags, problems: Problems
) -> Flags:
    """Report events at the very moment of entering a state, by a hazard that is then 0 or infinite."""
    space, at_fault = model.space, np.zeros(len(rows), bool)
    for name, move in model.spec.transitions.items():
        if move.semi_markov and move.family.starts_at_origin and space.names[state] in move.sources:
            ending = instant & paths.event & ~(paths.at @ ~space.mask(move.targets))
            for row in np.flatnonzero(ending).tolist():
                fault = f"this event is at the very time of entering '{space.recorded_as[state]}', {rows.time[row]:g}"
                mend = "Put it later by half the precision of the times: half a day, if they are dates."
                rows.report(problems, row, f"{fault}, where the hazard of '{name}' is 0 or infinite. {mend}")
            at_fault |= ending
    return at_fault

"""Which true states each history leaves possible, whatever the parameters."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers, by_rank, expand
from msmcanprog.base.errors import listing
from msmcanprog.model.model import Model
from msmcanprog.model.roles import screening_roles
from msmcanprog.model.states import StateSpace
from msmcanprog.model.validate import earliest_times
from msmcanprog.panel.positives import CODE_AS_NEGATIVE, screen_codes
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import UNREAD, Rows
from msmcanprog.tables.cells import code_key


@dataclass(frozen=True)
class PossiblePaths:
    """The true states that each person can have passed through. Arrays are by row, and tables are (row, state).

    A row's gap is the time since the person's previous row or, for a first row, since the entry time.
    """

    since: Floats
    """When the gap before the row began."""
    event: Flags
    """Whether the row is the moment of entering an exact state."""
    as_read: Flags
    """Whether the row is taken as read, with no misclassification: it is known, censored, or a first row as given."""
    unrecorded: Flags
    """The exact states that may have been entered during the gap, with no row to say so."""
    before: Flags
    """Possible when the gap began, given the earlier rows."""
    after: Flags
    """Possible once the row is over, given it and the earlier rows."""
    during: Flags
    """Possible at some point of the gap, given all rows."""
    at: Flags
    """Possible at the row, given all rows."""
    foreseen_during: Flags
    """Like `during`, but given the earlier rows alone."""
    foreseen_at: Flags


def _gap_rows(rows: Rows) -> Integers:
    """The row that speaks for each row's gap. One with no state says nothing of it, so the next row with one does."""
    index = np.arange(len(rows))
    if not (unread := rows.code == UNREAD).any():
        return index
    return pd.Series(index).mask(unread).groupby(rows.person).bfill().fillna(pd.Series(index)).to_numpy(np.intp)


def _within_gap(space: StateSpace, states: Flags, unrecorded: Flags, backwards: bool = False) -> Flags:
    """(row, state): where these states can lead within their gaps or, `backwards`, come from."""
    reached = states @ (space.reachable_unrecorded.T if backwards else space.reachable_unrecorded)
    for opened in np.unique(unrecorded[unrecorded.any(axis=1)], axis=0):
        leads_to, alike = space.reachable_avoiding(space.exact & ~opened), (unrecorded == opened).all(axis=1)
        reached[alike] = states[alike] @ (leads_to.T if backwards else leads_to)
    return reached


def _timed(model: Model, rows: Rows) -> Flags | None:
    """By row: whether it is marked as the moment of entering its state. It is None without `columns.timed`."""
    column = model.spec.columns.timed
    return None if column is None else (rows.covariates[column].to_numpy() == 1) & (rows.code != UNREAD)


def said_for_certain(model: Model, rows: Rows) -> Flags:
    """(row, state): what each row says if it is taken as read. A first row as given is in its code's first phase."""
    states = model.space.correct[rows.code]
    if model.spec.entry is None:
        states[rows.first] = model.space.first_phases[rows.code[rows.first]]
    return states


def _first_alike(rows: Rows, symbols: Integers) -> Integers:
    """By person: the first person whose rows have the very same run of these symbols."""
    runs, used = np.zeros(len(rows.counts), np.intp), 1
    people, firsts = np.arange(len(runs)), np.flatnonzero(rows.first)
    kinds = symbols.max(initial=0) + 1
    for rank in range(rows.counts.max(initial=0)):
        people = people[rows.counts[people] > rank]
        longer, distinct = pd.factorize(runs[people] * kinds + symbols[firsts[people] + rank])
        runs[people], used = used + longer, used + len(distinct)
    _, first, run = np.unique(runs, return_index=True, return_inverse=True)
    return first[run]


def possible_paths(model: Model, rows: Rows) -> PossiblePaths:
    """What logic alone says of each row. A large trial has few kinds of history, so each kind is worked out once."""
    entry = model.spec.entry
    since = np.where(rows.first, rows.time if entry is None or entry.at is None else entry.at, np.roll(rows.time, 1))
    symbols = 4 * (rows.code - UNREAD).astype(np.intp) + 2 * rows.known + (rows.time > since)
    for flags in (_timed(model, rows), *rows.has_values(model).T):
        symbols = symbols if flags is None else pd.factorize(2 * symbols + flags)[0]
    alike = _first_alike(rows, symbols)
    person, rank = expand(rows.counts)
    chosen = (alike == np.arange(len(alike)))[person]
    source = (np.cumsum(chosen) - 1)[np.flatnonzero(rows.first)[alike][person] + rank]
    found = _forward_and_back(model, rows.take(chosen), since[chosen])
    return PossiblePaths(**{name: each.take(source, axis=0) for name, each in vars(found).items()} | {"since": since})


def _forward_and_back(model: Model, rows: Rows, since: Floats) -> PossiblePaths:
    """The forward-backward algorithm, with "possible or not" in place of probabilities.

    The first loop goes through everyone's first rows, then their second rows and so on, and finds what the past allows.
    The second goes back, and strikes out the states from which the later rows could not follow.
    """
    space, entry = model.space, model.spec.entry
    moving = (rows.time > since)[:, None]
    as_read = rows.known | space.censored[rows.code] | (rows.first & (entry is None))
    agrees = np.where(as_read[:, None], said_for_certain(model, rows), space.readable[rows.code])
    agrees &= ~(rows.has_values(model) @ ~space.measured)
    detects, into_exact, timed = space.detects[rows.code], space.timed_moves, _timed(model, rows)

    before, during, at, after = (np.zeros_like(agrees) for _ in range(4))
    event = np.zeros(len(rows), bool)
    ranks, speaker = list(by_rank(rows.counts)), _gap_rows(rows)
    unrecorded = space.unrecorded[rows.code[speaker]]
    if timed is not None:
        unrecorded |= ((space.timed[rows.code] & ~timed)[:, None] & agrees & space.exact)[speaker]
    # The first row of an exact state is the entry, even if an earlier censored code left open that it had happened.
    on_record = np.zeros_like(agrees) if space.unrecorded.any() else after
    for rank, these in enumerate(ranks):
        before[these] = after[these - 1] if rank else space.starting if entry else agrees[these]
        truncated = rank == 0 and space.given is not None
        spread = before[these] @ space.reachable if truncated else _within_gap(space, before[these], unrecorded[these])
        reached = during[these] = np.where(moving[these], spread, before[these])
        recorded = on_record[these - 1] if rank else before[these]
        if truncated:
            reached = reached & space.given
        elif timed is not None:
            event[these] = timed[these] & (rank > 0 or entry is not None)
        else:
            event[these] = space.timed[rows.code[these]] & ~(recorded & agrees[these]).any(axis=1)
        at[these] = np.where(event[these, None], reached @ into_exact, reached) & agrees[these]
        after[these] = space.detection.after(at[these], detects[these])
        if on_record is not after:
            hidden = unrecorded[these] & ~(recorded @ space.reachable_unrecorded) & (not truncated)
            still_hidden = before[these] & ~recorded & ~event[these, None]
            on_record[these] = after[these] & ~hidden & ~still_hidden

    foreseen_during = during & (moving | event[:, None])
    foreseen_at = np.where(event[:, None], during @ into_exact, during)
    onward = np.ones_like(agrees)
    for rank, these in reversed(list(enumerate(ranks))):
        at[these] &= np.where(detects[these, None], onward[these] @ space.detection.matrix.T, onward[these])
        ends = np.where(event[these, None], at[these] @ into_exact.T, at[these])
        leads = np.where(moving[these], _within_gap(space, ends, unrecorded[these], backwards=True), ends)
        if rank:
            onward[these - 1] = leads
        elif space.given is not None:
            # Truncation divides by every path into the study, whatever this person's own.
            leads = space.reachable @ space.given
        during[these] &= leads & (moving[these] | event[these, None])
    return PossiblePaths(since, event, as_read, unrecorded, before, after, during, at, foreseen_during, foreseen_at)


def check_times(model: Model, rows: Rows, problems: Problems) -> Flags:
    """Report each person's first row if it comes before an origin, and return the rows at fault."""
    entry = model.spec.entry
    origins = earliest_times(model.spec)
    if entry is not None and entry.at is not None:
        origins = {"entry.at": entry.at} | origins
    if not origins:
        return np.zeros(len(rows), bool)
    key = max(origins, key=origins.__getitem__)
    early = rows.first & (rows.time < origins[key])
    for row in np.flatnonzero(early).tolist():
        message = f"the time {rows.time[row]:g} is before the origin, {origins[key]:g}."
        rows.report(problems, row, f"{message} Mend the time, or lower {key}.")
    return early


def ambiguous_starts(model: Model, rows: Rows, paths: PossiblePaths) -> Flags:
    """The first rows that leave several states possible, in a model with no `[entry]` to choose between them."""
    return rows.first & (paths.after.sum(axis=1) > 1) & (model.spec.entry is None)


def check_histories(model: Model, rows: Rows, paths: PossiblePaths, problems: Problems) -> Flags:
    """Report where each impossible history first goes wrong, and return the rows at fault."""
    impossible = paths.before.any(axis=1) & ~paths.after.any(axis=1)
    for row in np.flatnonzero(impossible).tolist():
        explain = _why_not_first if rows.first[row] else _why_not_next
        rows.report(problems, row, _why_not_here(model, rows, paths, row) or explain(model, rows, paths, row))
    ambiguous = ambiguous_starts(model, rows, paths) & ~rows.last
    if screening_roles(model.space) is None:
        # Equal shares are msm's rule. In a screening model they would give half of all controls a cancer.
        ambiguous &= ~model.space.censored[rows.code]
    for row in np.flatnonzero(ambiguous).tolist():
        message = f"the first row, {model.space.describe(rows.code[row])}, does not say which state to start from."
        rows.report(problems, row, f"{message} Add an [entry] table to the model.")
    return impossible | ambiguous


def _why_not_here(model: Model, rows: Rows, paths: PossiblePaths, row: int) -> str | None:
    """The message for a row whose code is possible, but not with a marker's value, or not as a timed entry."""
    space, one = model.space, rows.take(np.array([row]))
    reached = paths.before[row] @ space.reachable
    if not (states := reached & space.readable[rows.code[row]]).any():
        return None
    for name, given, measured in zip(model.spec.markers or (), one.has_values(model)[0], space.measured, strict=True):
        if given and not (states & measured).any():
            names = " or ".join(dict.fromkeys(space.recorded_as[state] for state in np.flatnonzero(states)))
            other = (
                "" if (model.spec.markers or {})[name].person_effect else f", or add the state to markers.{name}.states"
            )
            return f"'{name}' has a value, but is not measured in {names}. Empty the cell{other}."
    if model.spec.columns.timed and paths.event[row] and not (reached @ space.timed_moves @ states):
        fault = f"'{model.spec.columns.timed}' marks this as the moment of entering {space.describe(rows.code[row])}"
        return f"{fault}, but the subject was there already. Set it to 0."
    return None


def _why_not_first(model: Model, rows: Rows, paths: PossiblePaths, row: int) -> str:
    """The message for a first row that the model's `[entry]` rules out."""
    space, seen = model.space, f"{model.space.describe(rows.code[row])} at time {rows.time[row]:g}"
    if space.given is not None and not (space.readable[rows.code[row]] & space.given).any():
        mend = "Add the row at which they joined the study, or leave the subject out."
        return f"the first row is {seen}, but entry.given admits only {listing(space.named(space.given))}. {mend}"
    start = f"everyone in {' or '.join(space.named(paths.before[row]))} at time {paths.since[row]:g}"
    return f"impossible history: the first row is {seen}, but [entry] has {start}. Mend the row, or [entry]."


def _why_not_next(model: Model, rows: Rows, paths: PossiblePaths, row: int) -> str:
    """The message for a row that cannot follow the one before, with the likeliest mend."""
    space, before, code = model.space, paths.before[row], rows.code[row]
    seen, time = space.describe(code), f"{rows.time[row]:g}"
    states = " or ".join(space.named(before))
    leaving = f"which leaves the subject in {states}"
    earlier = f"{space.describe(rows.code[row - 1])} in row {rows.name(row - 1)}"
    if not (before & ~space.absorbing).any():
        mend = "Remove the later row, or mend the times."
        return f"{seen} at time {time} comes after {earlier}, and nothing can follow {states}. {mend}"
    if rows.time[row] == paths.since[row]:
        mend = "Keep one, or mend the times."
        if (roles := screening_roles(space)) and not (space.correct[code] & ~roles.dead).any():
            mend = "If both are right, put the death half a day later."
        elif space.detects[rows.code[row - 1]]:
            mend = "If the screen found the cancer, keep only the screen; if symptoms did, only the diagnosis."
        return f"conflicting states at the same time, {time}: {seen} here, and {earlier}, {leaving}. {mend}"
    mend = "Mend the row, or add the transition or misclassification that allows it."
    if space.detects[rows.code[row - 1]] and screen_codes(model).negative[code]:
        mend = f"A positive screen followed by more screens cannot have found a cancer. {CODE_AS_NEGATIVE}"
    elif space.detects[rows.code[row - 1]] and not (before @ space.reachable & space.readable[code]).any():
        detected = space.recorded_as[int(before.argmax())]
        mend = f"The positive screen is the diagnosis. Remove this row, or give it the code of '{detected}'."
        if space.censored[code]:
            mend = f"If {space.codes[code]} only means alive, add '{detected}' to its list under observation.censored."
    elif (before @ space.reachable & space.readable[code]).any() and not rows.known[row]:
        mend = "It would take an entry into an exact state that no row records. Add that row."
    return f"impossible history: {seen} at time {time} cannot follow {earlier}, {leaving}. {mend}"


def idle_rows(model: Model, rows: Rows, paths: PossiblePaths) -> Flags:
    """The rows of people who add nothing to the likelihood.

    Without `[entry]` it is conditional on the first row, so it needs a second row that could differ.
    """
    if model.spec.entry is not None:
        return np.zeros(len(rows), bool)
    return ~rows.anywhere(~rows.first & (paths.before @ ~model.space.absorbing))


def warn_of_idle_subjects(model: Model, rows: Rows, paths: PossiblePaths, problems: Problems) -> None:
    idle = idle_rows(model, rows, paths)
    if not problems.in_whole_table("Is anyone followed?", not idle.all()) or not idle.any():
        return
    message = f"left out {rows.count_people(idle)} with nothing to follow their first row, which is taken as given."
    if (ended := idle & rows.first & ~(paths.after @ ~model.space.absorbing)).any():
        message += (
            f" For {rows.count_people(ended)} that row is a final event, such as death, and leaving events out makes "
            "rates too low. Add the row at which each joined, or an [entry] table."
        )
    problems.warn(message)


def _warn_of_unsaid_entries(model: Model, rows: Rows, paths: PossiblePaths, problems: Problems) -> None:
    """Warn of a censored code that lists an exact state, if the model does not say whether it can hide an entry."""
    space, stated = model.space, set(map(code_key, model.spec.observation.unrecorded or ()))
    for code in np.flatnonzero((space.censored & ~space.timed & ~space.lists_death)[:-1]).tolist():
        listed, written = space.correct[code] & space.exact, space.codes[code]
        if not listed.any() or code_key(written) in stated:
            continue
        doubtful = (rows.code == code) & (paths.foreseen_during @ space.adjacent @ listed) & (rows.time > paths.since)
        if (doubtful := doubtful & ~(rows.first & (space.given is not None))).any():
            names = space.named(listed & ~space.phases)
            meaning = "a possible unrecorded entry" if space.unrecorded[code].any() else "no new entry"
            problems.warn(
                f"took the code {written} in {rows.count(doubtful)} to mean {meaning} into {listing(names)}. Say which "
                f"is meant: observation.unrecorded = {{ {written} = [] }} if every entry has a row of its own, or "
                f"else {{ {written} = {json.dumps(names)} }}."
            )


def warn_of_assumptions(model: Model, rows: Rows, paths: PossiblePaths, problems: Problems) -> None:
    """Warn of input that is valid, but seldom means what it says."""
    space, entry = model.space, model.spec.entry
    _warn_of_unsaid_entries(model, rows, paths, problems)
    final = ~(paths.before & ~(space.absorbing & space.exact)).any(axis=1)
    if (repeats := final & ~rows.first & (rows.code != UNREAD)).any():
        problems.warn(f"{rows.count(repeats)} came after a final event, such as death. Only the first is the event.")
    if entry is None:
        begins = rows.first & ~rows.last
        if (phased := begins & (space.correct & ~space.first_phases).any(axis=1)[rows.code]).any():
            fault = f"took {rows.count_people(phased)} to begin in the first of the states that share their first code"
            problems.warn(f"{fault}. If they may have been further on, model that with an [entry] table.")
        if (unsure := begins & ambiguous_starts(model, rows, paths)).any():
            fault = f"as msm does, gave equal weight to the possible first states of {rows.count_people(unsure)}"
            problems.warn(f"{fault}. If those are not equally common, the rates are biased: add an [entry] table.")
        fallible = (space.readable & ~space.correct)[rows.code].any(axis=1) & ~rows.known
        if (trusted := rows.first & ~rows.last & fallible).any():
            people = rows.count_people(trusted)
            mend = "Confirm that with columns.known, or model it with an [entry] table."
            problems.warn(f"took the first row of {people} as the true state, though it could be misclassified. {mend}")
    elif entry.given is None and (rows.first & (rows.time > paths.since)).any():
        lost = space.starting @ space.reachable & space.absorbing
        begins_lost = rows.first & (paths.event | (paths.after & lost).any(axis=1))
        if lost.any() and not problems.in_whole_table("Does anyone begin with an event?", int(begins_lost.sum())):
            fault = f"the model follows everyone from entry.at, yet nobody's first row is {listing(space.named(lost))}"
            mend = "If such people never joined the study, set entry.given, or the rates will be too low."
            problems.warn(f"{fault}. {mend}")

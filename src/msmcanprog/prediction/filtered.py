"""What a forward filter finds in some histories, whichever way it crosses time."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers, expand, in_numpy
from msmcanprog.base.errors import InputError
from msmcanprog.dynamics.rates import starting_chances
from msmcanprog.model.markers import Marker
from msmcanprog.model.observations import row_logs, scaled
from msmcanprog.panel.panel import Panel

_MOST_RIVALS = 64
"""The search for a most likely path keeps up to so many sets of paths open for each person."""


def normalised(vectors: Floats) -> Floats:
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / vectors.sum(axis=-1, keepdims=True)


class RowSteps(NamedTuple):
    """The steps of the filter: the row whose gap each is a `stretch` of, its start and its length."""

    stretch: Integers
    start: Floats
    length: Floats


class RowStays(NamedTuple):
    """By phase, as (row, cohort): the chance of each cohort, and when it entered. Without a clock there is just one."""

    present: dict[int, Floats]
    entered: dict[int, Floats]


class FilteredHistories(ABC):
    """Some whole histories of a panel, filtered. Its arrays are (row, state), for the rows in `part`.

    Five of them give the chance of each state given the past: `before`, as the gap up to the row begins; `prior`, at
    the row but without its readings; `measured`, with its markers; `filtered`, with its code too; and `after`, once any
    detection has moved the person. A subclass works on phases, which are the states unless some have `phases`.
    """

    steps: RowSteps
    before: Floats
    prior: Floats
    measured: Floats
    filtered: Floats
    after: Floats

    def __init__(self, panel: Panel, theta: Floats, covariates: Floats, part: slice) -> None:
        rows, path, space, state_of = panel.rows, panel.path, panel.design.model.space, panel.phased[1]
        self.part, self.panel, self.theta = part, panel, theta
        self.first, self.code, self.event = rows.first[part], rows.code[part], path.event[part]
        self.counts = np.diff(np.flatnonzero(np.append(self.first, True)))
        self.truncated, self.unrecorded = self.first & (space.given is not None), path.unrecorded[part]
        self.detects, self._columns = space.detects[self.code], panel.gap_columns(covariates, part)
        self._membership = np.eye(space.size)[state_of]
        """(phase, state)"""
        readings, possible = [each[part] for each in panel.readings], panel.possible[state_of, part]
        if panel.layout.start is None:
            possible[space.size :, self.first] = False  # Whoever begins in a state is in its first phase.
        families, at = panel.layout.observations, (theta.tolist(), self._columns)
        self._by_code = np.exp(np.stack(row_logs(families[:1], readings[:1], possible, *at), axis=1))
        """(row, phase): the chance of the row's code."""
        self._by_markers = np.ones_like(self._by_code)
        """The same for its markers, up to a factor for each row. A series of values is left to the subclass."""
        if panel.layout.markers:
            anywhere = np.ones_like(possible)
            found = in_numpy(lambda: scaled(row_logs(families[1:], readings[1:], anywhere, *at))[0])
            # The floor keeps a state that the code shows for certain from being lost to a value far out in its tail.
            measured = ~(rows.has_values(panel.design.model)[part] @ ~space.measured)[:, state_of]
            self._by_markers = np.maximum(np.stack(found, axis=1), 1e-290) * measured
        self._emission = self._by_code * self._by_markers

    def _initial(self) -> Floats:
        """(history, phase): the chances before the first gap."""
        start, chances = self.panel.layout.start, np.zeros_like(self._emission[self.first])
        if start is None:
            return normalised(self._by_code[self.first])
        for state, chance in starting_chances(start, self.theta.tolist(), self._columns[:, self.first]).items():
            chances[:, state] = chance
        return chances

    def _settle(self, before: Floats, prior: Floats, measured: Floats) -> None:
        """Take the chances by phase, and work out the rest from them."""
        self._filtered, self.measured = normalised(measured * self._by_code), normalised(measured) @ self._membership
        self._after = self.panel.layout.detection.after(self._filtered, self.detects)
        by_phase = before, prior, self._filtered, self._after
        self.before, self.prior, self.filtered, self.after = (each @ self._membership for each in by_phase)
        if (failed := np.isnan(self.filtered).any(axis=1)).any():
            rows, row = self.panel.rows, self.part.start + int(failed.argmax())
            raise InputError(
                f"Subject {rows.subjects[rows.person[row]]}, row {rows.name(row)}: at the model's values this has no "
                "chance at all, or a hazard overflows. Check the values, and the unit of time."
            )

    @cached_property
    def readings(self) -> Floats:
        """(row, code, state): the chance of each code, had the row been an examination."""
        design, space = self.panel.design, self.panel.design.model.space
        table = np.zeros((len(self.code), *space.correct.shape))
        for state in range(space.size):
            for code, chance in design.layout.misclassification.chances(
                state, self.theta.tolist(), self._columns
            ).items():
                table[:, code, state] = chance
        table[self.panel.path.as_read[self.part]] = space.correct & ~space.censored[:, None]
        return table

    def shares_below(self, marker: Marker, values: Floats) -> Floats:
        """By row: the chance, given the past, that the marker is at most this value. NaN gives NaN."""
        given, shares = ~np.isnan(values), np.full(len(values), np.nan)
        states = [state for state in marker.states if state < self.prior.shape[1]]
        parameters = (marker.parameters(state, self.theta.tolist(), self._columns[:, given]) for state in states)
        by_state = np.column_stack([marker.family._share_up_to(values[given], p) for p in parameters])
        shares[given] = (normalised(self.prior[given][:, states]) * by_state).sum(axis=1)
        return shares

    @abstractmethod
    def _events_in_steps(self) -> tuple[Floats, Floats]:
        """Given the past: (step, phase) the chance of entering each phase, and by step that of no exact event."""

    @cached_property
    def hazards(self) -> Floats:
        """(step, state): the hazard of entering each exact state, given the past, integrated over the step."""
        self.panel.refuse_partly_timed()
        (entering, staying), row = self._events_in_steps(), self.steps.stretch
        exact = self.panel.design.model.space.exact
        entering = entering[:, : len(exact)] * (exact & ~self.unrecorded[row])
        total = -np.log(np.maximum(staying[:, None], 1e-300))
        hazards = entering * total / np.maximum(entering.sum(axis=1, keepdims=True), 1e-300)
        return np.where(self.truncated[row, None], 0.0, np.maximum(hazards, 0))

    def stays(self, detected: bool) -> RowStays:
        """Who is where at each row, given the past: once any detection has moved them if `detected`, or just before."""
        chances = np.asarray(self._after if detected else self._filtered, float)
        time = self.panel.rows.time[self.part]
        entered = dict.fromkeys(range(chances.shape[1]), time[:, None])
        for state, own in self.panel.entered.items():
            # A row's event starts the clock before its reading. Only a detection comes after that.
            times = (
                own.after[self.part] if detected else np.where(self.event, own.after[self.part], own.before[self.part])
            )
            entered[state] = np.fmin(times, time)[:, None]
        return RowStays({phase: chances[:, [phase]] for phase in entered}, entered)

    def rows_of(self, histories: Integers) -> Integers:
        """The rows of these histories, one after another. A history may come more than once."""
        which, rank = expand(self.counts[histories])
        return np.flatnonzero(self.first)[histories][which] + rank

    @abstractmethod
    def weigh(self, histories: Integers, allowed: Flags) -> tuple[Floats, Floats]:
        """If these histories keep to the (row, state) `allowed`: each one's log chance, and the chances given all rows.

        The rows are their `rows_of`. A log chance may be off by a constant for each history.
        """

    def smoothed(self) -> Floats:
        """(row, state): the chances given all the rows."""
        return self.weigh(np.arange(len(self.counts)), np.ones(self.filtered.shape, bool))[1]

    def most_likely(self) -> Integers:
        """By row: the state on the most likely path, by branch and bound.

        Viterbi's algorithm does not apply, because the chance of a path adds up over phases and times of entry. Each
        round tries the likeliest state at every row. Any other path differs at some row, so it has at most the chance
        of the runner-up there. Where that leaves the question open, the paths are divided at that row.
        """
        histories, allowed = np.arange(len(self.counts)), np.ones(self.filtered.shape, bool)
        best, path = np.full(len(histories), -np.inf), np.zeros(len(allowed), np.intp)
        while len(histories):
            counts, (log_chance, chances) = self.counts[histories], self.weigh(histories, allowed)
            chances, which = np.nan_to_num(chances), expand(counts)[0]
            guess = np.arange(self.filtered.shape[1]) == chances.argmax(axis=1)[:, None]
            found = np.nan_to_num(self.weigh(histories, guess)[0], nan=-np.inf, neginf=-np.inf)
            np.maximum.at(best, histories, found)
            leads = (found == best[histories])[which]
            path[self.rows_of(histories)[leads]] = chances.argmax(axis=1)[leads]

            runner_up = np.where(guess, 0.0, chances).max(axis=1)
            doubtful = np.lexsort((runner_up, which))[np.cumsum(counts) - 1]
            with np.errstate(divide="ignore", invalid="ignore"):
                bound = log_chance + np.log(runner_up[doubtful])
            order = np.lexsort((-bound, histories))
            order = order[expand(np.bincount(histories))[1] < _MOST_RIVALS // 2]
            order = order[bound[order] > best[histories[order]] + 1e-9]
            rows = np.flatnonzero(np.isin(which, order))
            at_doubt = np.isin(rows, doubtful)[:, None]
            allowed = np.vstack([allowed[rows] & (~at_doubt | side[rows]) for side in (guess, ~guess)])
            histories = np.tile(histories[np.sort(order)], 2)
        return path

"""Simulates new visits from a model, for the people and the schedule of a real study."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers, by_rank, expand
from msmcanprog.base.errors import InputError
from msmcanprog.base.jobs import Portable
from msmcanprog.base.randomness import Keys, branched, category, person_keys, uniform
from msmcanprog.model.parameters import NATURAL_HISTORY, READINGS
from msmcanprog.model.people import encode_people
from msmcanprog.model.roles import no_roles, screening_roles, unexamined_code
from msmcanprog.panel.marker_values import as_written
from msmcanprog.panel.panel import Panel
from msmcanprog.panel.weights import refuse_sampling_weights
from msmcanprog.prediction.filtering import ForwardFilter
from msmcanprog.prediction.forecast_covariates import filled_covariates
from msmcanprog.simulation.micro.lives import Lives, People

MOST_PEOPLE = 2_000_000
_MOST_ATTEMPTS = 20_000


def _ending_codes(panel: Panel) -> Flags:
    """For each code, whether it ends a history. Positive screens do, if this study records nothing after one."""
    space, roles = panel.design.model.space, screening_roles(panel.design.model.space)
    positive = np.append(roles.positive_codes, False) if roles else np.zeros(len(space.codes) + 1, bool)
    return positive & ~positive[panel.rows.code[~panel.rows.last]].any()


def _refuse_chosen_biopsies(panel: Panel) -> None:
    """After a test, a biopsy follows a positive result. After any other marker, the model does not say when it does."""
    model, rows = panel.design.model, panel.rows
    roles, skipped = screening_roles(model.space), model.space.censored[rows.code]
    for name, measured in zip(model.spec.markers or (), rows.has_values(model).T, strict=True):
        if roles and name not in model.spec.tests and (measured & skipped).any() and (measured & ~skipped).any():
            raise InputError(
                f"markers.{name}: only some values led to a biopsy, by a rule that the model does not hold, so the "
                "study cannot be simulated again. Use `observed_expected` and `marker_residuals`."
            )


def _schedules(panel: Panel, people: Integers, seed: int) -> tuple[Integers, Floats, Integers, Integers]:
    """Each planned visit's person and time, the row that says what kind it is, and the row with its covariates.

    An event hides the visits that would have followed. They are taken from someone with the same kind of first row
    who was followed for longer, again and again until one's follow-up ends with no event.
    """
    rows, model, random = panel.rows, panel.design.model, np.random.default_rng([seed])
    roles, person = screening_roles(model.space), np.cumsum(rows.first) - 1
    still_visited = roles.undiagnosed if roles else ~model.space.absorbing
    over = ~(panel.path.after @ still_visited) | _ending_codes(panel)[rows.code]
    firsts, origin = np.flatnonzero(rows.first), panel.followed_from[rows.first]
    lasts = np.minimum.reduceat(np.where(over | rows.last, np.arange(len(rows)), len(rows)), firsts)
    elapsed = rows.time - origin[person]
    begins_unseen = model.space.censored[rows.code[firsts]]

    def visits_of(owners: Integers, donors: Integers, after: Floats) -> tuple[Integers, Integers]:
        """Give each owner the rows of their donor that come more than `after` into follow-up."""
        which, rank = expand(lasts[donors] - firsts[donors] + 1)
        row = firsts[donors][which] + rank
        kept = ~panel.path.event[row] & (elapsed[row] > after[which])
        return owners[which][kept], row[kept]

    owners, donors = np.arange(len(people)), people
    parts = [visits_of(owners, donors, np.full(len(people), -np.inf))]
    while (going := over[lasts[donors]]).any():
        owners, stopped = owners[going], donors[going]
        donors, reached = np.full(len(owners), -1), elapsed[lasts[stopped]]
        for kind in (False, True):
            pool = np.flatnonzero(begins_unseen == kind)
            pool = pool[np.argsort(elapsed[lasts[pool]], kind="stable")]
            wanting = np.flatnonzero(begins_unseen[stopped] == kind)
            weights = np.append(0, np.cumsum(panel.weights[pool]))
            longer = np.searchsorted(elapsed[lasts[pool]], reached[wanting], side="right")
            place = random.uniform(weights[longer], weights[-1])
            donors[wanting] = np.append(pool, -1)[np.searchsorted(weights, place, side="right") - 1]
        last_of_all = (donors < 0) & panel.path.event[lasts[stopped]]
        parts.append((owners[last_of_all], lasts[stopped[last_of_all]]))
        owners, reached, donors = owners[donors >= 0], reached[donors >= 0], donors[donors >= 0]
        parts.append(visits_of(owners, donors, reached))

    owner, row = map(np.concatenate, zip(*parts, strict=True))
    own = people[owner]
    time = np.where(person[row] == own, rows.time[row], np.minimum(origin[own] + elapsed[row], rows.time.max()))
    order = np.lexsort((time, owner))
    order = order[(np.diff(owner[order], prepend=-1) != 0) | (np.diff(time[order], prepend=np.nan) != 0)]
    return owner[order], time[order], row[order], np.where(person[row] == own, row, lasts[own])[order]


class _Records(NamedTuple):
    """Rows of a simulated study."""

    visit: Integers
    """The planned visit, at or before which it falls."""
    time: Floats
    state: Integers
    is_event: bool
    entered: Floats
    """When the person entered the state."""


class Resimulator(Portable):
    """Simulates a study again. Covariates can change at any visit, so lives are followed from one visit to the next.

    Its arrays have an entry for each planned visit: its `person`, `time` and `code`, the time `since` which the person
    is followed to it, and the `holder`, which is the visit whose covariates hold until then. Only `initial` is
    (person, state): the chances at the start.
    """

    def __init__(self, forward: ForwardFilter, seed: int) -> None:
        panel, rows, design = forward.panel, forward.panel.rows, forward.panel.design
        self.design, self.model, self.theta, self.seed = design, design.model, forward.theta, seed
        refuse_sampling_weights(self.model, "The test of fit")
        panel.refuse_partly_timed()
        _refuse_chosen_biopsies(panel)
        if (panel.weights % 1).any() or panel.weights.sum() > MOST_PEOPLE:
            raise InputError(f"Simulating this study needs whole weights, for up to {MOST_PEOPLE:,} people in all.")
        people = np.repeat(np.arange(len(panel.weights)), panel.weights.astype(int))
        self.person, self.time, like, own = _schedules(panel, people, seed)
        self.code = np.where(panel.path.event[like], self.model.space.state_codes[0], rows.code[like])
        self.first, self.ending = np.diff(self.person, prepend=-1) != 0, _ending_codes(panel)
        self.known = np.where(self.first & (self.model.spec.entry is None), True, rows.known[like])
        self.measured = [~np.isnan(values[like]) for values in panel.readings[1 : 1 + len(design.layout.markers)]]
        """For each marker, the planned visits at which it is measured."""
        self.covariates = filled_covariates(panel).ffill().bfill().take(own).reset_index(drop=True)
        self.covariates[self.model.spec.columns.time] = self.time
        self.columns = encode_people(design, self.covariates, len(own), (*NATURAL_HISTORY, *READINGS))
        self.holder = np.arange(len(own)) - ~self.first
        self.since = np.where(self.first, panel.followed_from[rows.first][people[self.person]], self.time[self.holder])
        starts = forward.each(lambda each: np.where(each.truncated[:, None], each.prior, each.before)[each.first])
        self.initial = np.concatenate(starts)[people]
        self.origin = float(panel.path.since.min())
        for (name, move), hazard in zip(self.model.spec.transitions.items(), design.layout.hazards, strict=True):
            columns = self.columns[sorted(hazard.columns)]
            if move.n_phases > 1 and (columns != columns[:, self.holder]).any():
                raise InputError(
                    f"transitions.{name}: phases cannot be simulated with covariates that change over time."
                )

    @cached_property
    def _lives(self) -> Lives:
        return Lives(self.design, self.theta, no_roles(self.model.space), (self.origin, self.time.max()))

    def _at_start(self, keys: Keys) -> tuple[Integers, Floats]:
        """Each person's state when their follow-up begins, and when they entered it.

        With a state's own clock that takes the life before, which is drawn again until it leads into the study.
        """
        first, given, entry = np.flatnonzero(self.first), self.model.space.given, self.model.spec.entry
        state, entered = category(uniform(keys[first], "start"), self.initial.T), self.since[first]
        if not self.design.layout.by_cohort or given is None or entry is None or entry.at is None:
            return state, entered
        waiting = np.arange(len(first))
        for attempt in range(_MOST_ATTEMPTS):
            visit = first[waiting]
            people = People(branched(keys[visit], np.full(len(visit), attempt)), self.columns[:, visit])
            joined, begun = np.zeros(len(waiting), bool), self._lives.begin(people, entry.at)
            for stay in self._lives.run(people, begun, self.since[visit], "before").unfinished:
                who = waiting[stay.person]
                state[who], entered[who], joined[stay.person] = stay.state, stay.start, given[stay.state]
            if not len(waiting := waiting[~joined]):
                return state, entered
        raise InputError("By this model, some people had next to no chance of joining the study. Check their times.")

    def visits(self, replicate: int) -> pd.DataFrame:
        """One simulated study, as a table of visits."""
        space, leads_to = self.model.space, np.array(self.design.layout.detection.leads_to)
        keys = person_keys((self.seed, replicate), 0, len(self.time))
        (state, entered), going = self._at_start(keys), np.ones(len(self.initial), bool)
        restarts = (leads_to != np.arange(space.size)) & (self.model.spec.lead_time is None)
        records, readings = [], []
        for planned in by_rank(np.bincount(self.person)):
            visit = planned[going[self.person[planned]]]
            who, people = self.person[visit], People(keys[visit], self.columns[:, self.holder[visit]])
            stays = self._lives.place(people, state[who], self.since[visit], entered[who])
            for move in self._lives.run(people, stays, self.time[visit], "gap").moves:
                state[who[move.person]], entered[who[move.person]] = move.target, move.time
                if space.exact[move.target]:
                    records.append(_Records(visit[move.person], move.time, state[who[move.person]], True, move.time))
                    readings.append(self._read(records[-1], keys))
            # A final event has its own row, and no visit follows it.
            ended = (space.exact & space.absorbing)[state[who]] & (self.time[visit] > self.since[visit])
            going[who[ended]], visit, who = False, visit[~ended], who[~ended]
            records.append(_Records(visit, self.time[visit], state[who], False, entered[who]))
            readings.append(self._read(records[-1], keys))
            code = readings[-1][0]
            going[who[self.ending[code] | space.absorbing[state[who]]]] = False
            entered[who] = np.where(space.detects[code] & restarts[state[who]], self.time[visit], entered[who])
            state[who] = np.where(space.detects[code], leads_to[state[who]], state[who])
        codes, values = zip(*readings, strict=True)
        return self._table(records, np.concatenate(codes), np.hstack(values))

    def _values(self, records: _Records, keys: Keys) -> Floats:
        """(marker, row): new values, wherever the real study measured them."""
        (visit, time, state, is_event, entered), markers = records, self.design.layout.markers
        values, own_keys = np.full((len(markers), len(visit)), np.nan), keys[self.first][self.person[visit]]
        for marker, measured, drawn in zip(markers, self.measured, values, strict=True) if not is_event else ():
            for each in marker.states:
                rows = np.flatnonzero(measured[visit] & (state == each))
                stayed, columns = (time - entered)[rows], self.columns[:, visit[rows]]
                drawn[rows] = marker.measure(each, keys[visit[rows]], own_keys[rows], stayed, self.theta, columns)
        return values

    def _read(self, records: _Records, keys: Keys) -> tuple[Integers, Floats]:
        """Each row's code and values. A visit that was planned with a censored code keeps that if the state allows."""
        space, layout, (visit, time, state, is_event, _) = self.model.space, self.design.layout, records
        draws, values = uniform(branched(keys[visit], time.view(np.int64)), "reading"), self._values(records, keys)
        read = layout.misclassification.draw_in_states(state, draws, self.theta, self.columns[:, visit])
        code, planned = np.where(self.known[visit], space.state_codes[state], read), self.code[visit]
        if is_event:
            return code, values
        if layout.tests and (roles := screening_roles(space)):
            results = values[[marker.is_test for marker in layout.markers]]
            biopsied = (results == 1).any(axis=0) & (uniform(keys[visit], "biopsy") < self._lives.biopsy_uptake)
            planned = np.where(
                biopsied, code, np.where(np.isnan(results).all(axis=0), planned, unexamined_code(space, roles) or 0)
            )
        return np.where(space.censored[planned] & space.correct[planned, state], planned, code), values

    def _table(self, records: list[_Records], code: Integers, values: Floats) -> pd.DataFrame:
        """Lay the records out in the model's columns, with their covariates and the values of any markers."""
        whole = (np.broadcast_arrays(*each) for each in records)
        row, time, _, is_event, _ = map(np.concatenate, zip(*whole, strict=True))
        columns, codes = self.model.spec.columns, self.model.space.codes
        table = self.covariates.take(np.where(is_event, self.holder[row], row)).reset_index(drop=True)
        table[columns.subject], table[columns.time] = self.person[row], time
        table[columns.state] = pd.Categorical.from_codes(code, codes)
        for marker, own in zip(self.design.layout.markers, values, strict=True):
            table[marker.column] = as_written(marker.family, own)
        if columns.timed:
            table[columns.timed] = is_event.astype(float)
        if columns.known:
            table[columns.known] = self.known[row].astype(float)
        if columns.weight:
            # Grouped data stay grouped, which makes them far quicker to fit.
            hashes = pd.util.hash_pandas_object(table.drop(columns=columns.subject), index=False)
            histories = np.zeros(len(self.initial), np.uint64)
            np.add.at(histories, self.person[row], hashes.to_numpy())
            _, first, counts = np.unique(histories, return_index=True, return_counts=True)
            table[columns.weight] = np.bincount(first, counts, len(histories))[self.person[row]]
            table = table[table[columns.weight] > 0]
        return table

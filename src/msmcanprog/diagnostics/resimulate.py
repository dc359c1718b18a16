"""Simulates new visits from a model, for the people and the schedule of a real study."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers, by_rank, expand
from msmcanprog.base.errors import InputError
from msmcanprog.base.jobs import Portable
from msmcanprog.base.randomness import Keys, branched, category, person_keys, uniform
from msmcanprog.model.people import encode_people
from msmcanprog.model.roles import no_roles, screening_roles
from msmcanprog.panel.panel import Panel
from msmcanprog.panel.weights import refuse_sampling_weights
from msmcanprog.prediction.filtering import ForwardFilter
from msmcanprog.prediction.forecast_covariates import filled_covariates
from msmcanprog.simulation.micro.lives import Lives, People

MOST_PEOPLE = 2_000_000
_MOST_ATTEMPTS = 20_000
_KINDS = ("hazard", "share", "entry", "misclassification")


def _ending_codes(panel: Panel) -> Flags:
    """For each code, whether it ends a history. Positive screens do, if this study records nothing after one."""
    space, roles = panel.design.model.space, screening_roles(panel.design.model.space)
    positive = np.append(roles.positive_codes, False) if roles else np.zeros(len(space.codes) + 1, bool)
    return positive & ~positive[panel.rows.code[~panel.rows.last]].any()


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
        if (panel.weights % 1).any() or panel.weights.sum() > MOST_PEOPLE:
            raise InputError(f"Simulating this study needs whole weights, for up to {MOST_PEOPLE:,} people in all.")
        people = np.repeat(np.arange(len(panel.weights)), panel.weights.astype(int))
        self.person, self.time, like, own = _schedules(panel, people, seed)
        self.code = np.where(panel.path.event[like], self.model.space.state_codes[0], rows.code[like])
        self.first, self.ending = np.diff(self.person, prepend=-1) != 0, _ending_codes(panel)
        self.known = np.where(self.first & (self.model.spec.entry is None), True, rows.known[like])
        self.measured = [~np.isnan(values[like]) for values in panel.readings[1:]]
        """For each marker, the planned visits at which it is measured."""
        self.covariates = filled_covariates(panel).ffill().bfill().take(own).reset_index(drop=True)
        self.covariates[self.model.spec.columns.time] = self.time
        self.columns = encode_people(design, self.covariates, len(own), _KINDS)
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
        if not self.design.layout.clocked or given is None or entry is None or entry.at is None:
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
        records, codes = [], []
        for planned in by_rank(np.bincount(self.person)):
            visit = planned[going[self.person[planned]]]
            who, people = self.person[visit], People(keys[visit], self.columns[:, self.holder[visit]])
            stays = self._lives.place(people, state[who], self.since[visit], entered[who])
            for move in self._lives.run(people, stays, self.time[visit], "gap").moves:
                state[who[move.person]], entered[who[move.person]] = move.target, move.time
                if space.exact[move.target]:
                    records.append(_Records(visit[move.person], move.time, state[who[move.person]], True))
                    codes.append(self._read(records[-1], keys))
            # A final event has its own row, and no visit follows it.
            ended = (space.exact & space.absorbing)[state[who]] & (self.time[visit] > self.since[visit])
            going[who[ended]], visit, who = False, visit[~ended], who[~ended]
            records.append(_Records(visit, self.time[visit], state[who], False))
            codes.append(code := self._read(records[-1], keys))
            going[who[self.ending[code] | space.absorbing[state[who]]]] = False
            entered[who] = np.where(space.detects[code] & restarts[state[who]], self.time[visit], entered[who])
            state[who] = np.where(space.detects[code], leads_to[state[who]], state[who])
        return self._table(records, np.concatenate(codes), keys)

    def _read(self, records: _Records, keys: Keys) -> Integers:
        """The code of each row. A visit that was planned with a censored code keeps that if the state allows."""
        space, (visit, time, state, is_event) = self.model.space, records
        draws = uniform(branched(keys[visit], time.view(np.int64)), "reading")
        read = self.design.layout.misclassification.draw_in_states(state, draws, self.theta, self.columns[:, visit])
        code, planned = np.where(self.known[visit], space.state_codes[state], read), self.code[visit]
        return code if is_event else np.where(space.censored[planned] & space.correct[planned, state], planned, code)

    def _table(self, records: list[_Records], code: Integers, keys: Keys) -> pd.DataFrame:
        """Lay the records out in the model's columns, with their covariates and new values of any markers."""
        whole = (np.broadcast_arrays(*each) for each in records)
        row, time, state, is_event = map(np.concatenate, zip(*whole, strict=True))
        columns, codes = self.model.spec.columns, self.model.space.codes
        table = self.covariates.take(np.where(is_event, self.holder[row], row)).reset_index(drop=True)
        table[columns.subject], table[columns.time] = self.person[row], time
        table[columns.state] = pd.Categorical.from_codes(code, codes)
        for marker, measured in zip(self.design.layout.markers, self.measured, strict=True):
            states, draws = np.where(measured[row] & ~is_event, state, -1), uniform(keys[row], marker.column)
            table[marker.column] = marker.draw_in_states(states, draws, self.theta, self.columns[:, row])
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

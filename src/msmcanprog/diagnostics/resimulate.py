"""New visits from a model, for the people and the schedule of a real study."""

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers, by_rank, expand
from msmcanprog.base.errors import InputError
from msmcanprog.diagnostics.expected import followed_from
from msmcanprog.model.people import encode_people
from msmcanprog.model.roles import screening_roles
from msmcanprog.panel.panel import Panel
from msmcanprog.panel.rows import UNREAD
from msmcanprog.panel.weights import refuse_sampling_weights
from msmcanprog.prediction.filtering import ForwardFilter, reading_table
from msmcanprog.prediction.forecast_covariates import filled_covariates
from msmcanprog.prediction.gaps import Steps

MOST_PEOPLE = 2_000_000
_KINDS = ("hazard", "share", "entry", "misclassification")


def _choose(random: np.random.Generator, chances: Floats) -> Integers:
    below = np.cumsum(chances, axis=1)
    return (below < random.random((len(below), 1)) * below[:, -1:]).sum(axis=1)


def _ending_codes(panel: Panel) -> Flags:
    """By code: positive screens, if this study records nothing after one."""
    space, roles = panel.design.model.space, screening_roles(panel.design.model)
    positive = np.append(roles.positive_codes, False) if roles else np.zeros(len(space.codes) + 1, bool)
    return positive & ~positive[panel.rows.code[~panel.rows.last]].any()


def _schedules(
    panel: Panel, people: Integers, random: np.random.Generator
) -> tuple[Integers, Floats, Integers, Integers]:
    """Each planned visit's person and time, the row that says what kind it is, and the row with its covariates.

    An event hides the visits that would have followed. They are taken from someone with the same kind of first row
    who was followed for longer, again and again until one's follow-up ends with no event.
    """
    rows, model = panel.rows, panel.design.model
    roles, person = screening_roles(model), np.cumsum(rows.first) - 1
    over = (
        ~(panel.path.after @ (roles.undiagnosed if roles else ~model.space.absorbing)) | _ending_codes(panel)[rows.code]
    )
    firsts, origin = np.flatnonzero(rows.first), followed_from(panel)[rows.first]
    lasts = np.minimum.reduceat(np.where(over | rows.last, np.arange(len(rows)), len(rows)), firsts)
    elapsed = rows.time - origin[person]
    kind = model.space.censored[rows.code[firsts]]

    def visits_of(owners: Integers, donors: Integers, after: Floats) -> tuple[Integers, Integers]:
        which, rank = expand(lasts[donors] - firsts[donors] + 1)
        row = firsts[donors][which] + rank
        kept = ~panel.path.event[row] & (elapsed[row] > after[which])
        return owners[which][kept], row[kept]

    owners, donors = np.arange(len(people)), people
    parts = [visits_of(owners, donors, np.full(len(people), -np.inf))]
    while (going := over[lasts[donors]]).any():
        owners, stopped = owners[going], donors[going]
        donors, reached = np.full(len(owners), -1), elapsed[lasts[stopped]]
        for each in (False, True):
            pool = np.flatnonzero(kind == each)
            pool = pool[np.argsort(elapsed[lasts[pool]], kind="stable")]
            wanting, weights = np.flatnonzero(kind[stopped] == each), np.append(0, np.cumsum(panel.weights[pool]))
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


class Resimulator:
    def __init__(self, replayer: ForwardFilter, seed: int) -> None:
        panel, theta = replayer.panel, replayer.theta
        rows, design, self.model = panel.rows, panel.design, panel.design.model
        refuse_sampling_weights(self.model, "The test of fit")
        if (panel.weights % 1).any() or panel.weights.sum() > MOST_PEOPLE:
            raise InputError(f"Simulating this study needs whole weights, for up to {MOST_PEOPLE:,} people in all.")
        people = np.repeat(np.arange(len(panel.weights)), panel.weights.astype(int))
        self.person, self.time, like, own = _schedules(panel, people, np.random.default_rng([seed]))
        self.code = np.where(panel.path.event[like], self.model.space.state_codes[0], rows.code[like])
        self.first, self.ending = np.diff(self.person, prepend=-1) != 0, _ending_codes(panel)
        self.known = np.where(self.first & (self.model.spec.entry is None), True, rows.known[like])

        self.covariates = filled_covariates(panel).ffill().bfill().take(own).reset_index(drop=True)
        self.covariates[self.model.spec.columns.time] = self.time
        columns = encode_people(design, self.covariates, len(own), _KINDS)
        self.readings = reading_table(design, theta, columns, self.known)
        self.holder = np.arange(len(own)) - ~self.first
        since = np.where(self.first, followed_from(panel)[rows.first][people[self.person]], self.time[self.holder])
        everywhere = np.ones((self.model.space.size, len(own)), bool)
        self.steps = Steps(design, theta, (since, self.time), replayer.grid, columns[:, self.holder], everywhere)
        starts = replayer.each(lambda each: np.where(each.truncated[:, None], each.prior, each.before)[each.first])
        self.initial = np.concatenate(starts)[people]

    def visits(self, random: np.random.Generator) -> pd.DataFrame:
        space, steps = self.model.space, self.steps
        state, going = _choose(random, self.initial), np.ones(len(self.initial), bool)
        closes = np.zeros(len(steps.stretch), bool)
        closes[steps.last] = True
        records: list[tuple[Integers, Floats, Integers, Integers]] = []
        for these in by_rank(np.bincount(self.person[steps.stretch])):
            these = these[going[self.person[steps.stretch[these]]]]
            for part in range(steps.rates.shape[-1]):
                records += self._move(random, these, part, state)
            row = steps.stretch[these[closes[these]]]
            who = self.person[row]
            going[who[(space.exact & space.absorbing)[state[who]] & ~self.first[row]]] = False
            row = row[going[who] & ~((space.exact & space.absorbing)[state[who]] & (steps.length[steps.last[row]] > 0))]
            who, planned = self.person[row], self.code[row]
            code = _choose(random, self.readings[row, :-1, state[who]])
            code = np.where(space.censored[planned] & space.correct[planned, state[who]], planned, code)
            records.append((row, self.time[row], code, row))
            going[who[self.ending[code] | space.absorbing[state[who]]]] = False
            moved = np.array([space.detected.get(each, each) for each in range(space.size)])
            state[who] = np.where(space.detects[code], moved[state[who]], state[who])
        return self._table(*map(np.concatenate, zip(*records, strict=True)))

    def _move(
        self, random: np.random.Generator, these: Integers, part: int, state: Integers
    ) -> list[tuple[Integers, Floats, Integers, Integers]]:
        """Through one part of each step, within which the rates are constant. Gives the exactly timed events."""
        steps, done, records = self.steps, np.zeros(len(these)), []
        while len(these):
            who = self.person[steps.stretch[these]]
            rates = steps.rates[steps.kind[these], state[who], :, part]
            with np.errstate(divide="ignore"):
                done = done + random.exponential(size=len(these)) / rates.sum(axis=1)
            moves = done < 1
            these, who, done = these[moves], who[moves], done[moves]
            state[who] = _choose(random, rates[moves])
            timed = self.model.space.exact[state[who]]
            time = steps.start[these] + steps.length[these] * (part + done) / steps.rates.shape[-1]
            row = steps.stretch[these[timed]]
            records.append(
                (row, time[timed], _choose(random, self.readings[row, :-1, state[who[timed]]]), self.holder[row])
            )
        return records

    def _table(self, row: Integers, time: Floats, code: Integers, described_by: Integers) -> pd.DataFrame:
        columns, codes = self.model.spec.columns, self.model.space.codes
        table = self.covariates.take(described_by).reset_index(drop=True)
        table[columns.subject], table[columns.time] = self.person[row], time
        table[columns.state] = pd.Categorical.from_codes(np.where(code == len(codes), UNREAD, code), codes)
        if columns.known:
            table[columns.known] = self.known[row].astype(float)
        if columns.weight:
            # Grouped data stay grouped, which makes them far quicker to fit.
            hashes, histories = (
                pd.util.hash_pandas_object(table.drop(columns=columns.subject), index=False),
                np.zeros(len(self.initial), np.uint64),
            )
            np.add.at(histories, self.person[row], hashes.to_numpy())
            _, first, counts = np.unique(histories, return_index=True, return_counts=True)
            table[columns.weight] = np.bincount(first, counts, len(histories))[self.person[row]]
            table = table[table[columns.weight] > 0]
        return table

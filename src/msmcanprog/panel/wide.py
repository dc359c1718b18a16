"""From one row per person to one row per visit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import DataWarning, InputError, counted, suggest, warn_caller
from msmcanprog.model.model import Model, ModelSource, as_model
from msmcanprog.model.roles import roles_of, unexamined_code
from msmcanprog.panel.positives import CODE_AS_NEGATIVE, IF_UNTREATED, after_ending_positive, screen_codes
from msmcanprog.panel.rows import same_time_order
from msmcanprog.tables import cells, dates
from msmcanprog.tables.read import Table, read_table

_NONE = -1


class _People:
    def __init__(self, model: Model, table: Table, codes: Mapping[Any, Any]) -> None:
        self.model, self.table, self.given = model, table, codes

    def refuse(self, bad: Flags, why: str) -> None:
        if bad.any():
            raise InputError(f"{self.table.name}, row {self.table.cells.index[bad.argmax()]}: {why}")

    def times(self, names: list[str], birth: str | None) -> dict[str, Floats]:
        columns = [self.table.column(name, "which should hold times") for name in names]
        if birth:
            born, everyone = self.table.column(birth, "for the date of birth"), np.arange(len(self.table.cells))
            found = dates.ages(self.table, columns, born, everyone, self.model.spec.columns.day_first)
            per_year = self.model.spec.columns.per_year
            return {name: ages * per_year for name, ages in zip(names, found, strict=True)}
        parsed = {name: cells.numbers(self.table, column) for name, column in zip(names, columns, strict=True)}
        for name, (_, bad) in parsed.items():
            self.refuse(bad, f"'{name}' is not a number. If these are dates, name the column of 'birth'.")
        return {name: values for name, (values, _) in parsed.items()}

    def _meanings(self, name: str) -> dict[str, int]:
        space, shared = self.model.space, {k: v for k, v in self.given.items() if not isinstance(v, Mapping)}
        given = own if isinstance(own := self.given.get(name), Mapping) else shared
        named = {cells.code_key(state): int(code) for state, code in zip(space.names, space.state_codes, strict=True)}
        known = named | space.code_index
        for meant in given.values():
            if cells.code_key(meant) not in known:
                raise InputError(f"codes: '{meant}' is no state or code of the model. {suggest(meant, space.names)}")
        meanings = {cells.code_key(key): known[cells.code_key(meant)] for key, meant in given.items()}
        # Once some of the model's codes mean something else, the others cannot be trusted.
        return (named if any(known.get(key, code) != code for key, code in meanings.items()) else known) | meanings

    def codes(self, name: str, at: Floats) -> Integers:
        """From a column of results, or else one state for all."""
        if not self.table.has(name) and name in self.model.states:
            return np.where(np.isnan(at), _NONE, self.model.space.state_codes[self.model.space.index[name]])
        column, known = self.table.column(name, "nor is it a state of the model"), self._meanings(name)
        indices, texts = cells.labels(column, keep=frozenset(known))
        for index, text in enumerate(texts):
            if cells.code_key(text) not in known:
                mend = f"Say what it means, as in codes={{'{text}': '{self.model.states[0]}'}}."
                self.refuse((indices == index) & ~np.isnan(at), f"'{name}' is '{text}', an unknown code. {mend}")
        return np.array([*(known.get(cells.code_key(text), _NONE) for text in texts), _NONE])[indices]


def _followed(model: Model, row: Integers, code: Integers, table: Table) -> Flags:
    """Which of the ordered rows come no later than the last thing that the model can follow."""
    space = model.space
    treated = after_ending_positive(model, row, code)
    if (screened_again := treated & screen_codes(model)[1][code]).any():
        raise InputError(
            f"{table.name}, row {table.cells.index[row[screened_again.argmax()]]}: a positive screen is followed by a "
            f"negative one. {CODE_AS_NEGATIVE} {IF_UNTREATED}"
        )
    stops = pd.Series(~(space.correct @ ~space.absorbing)[code])
    after = treated | (stops.groupby(row).cumsum() - stops > 0).to_numpy()
    if after.any():
        warn_caller(
            f"{table.name}: left out what came after a positive screen or a final state, for "
            f"{counted(len(np.unique(row[after])), 'subject')}, because the model goes no further.",
            DataWarning,
        )
    return ~after


def to_visits(
    model: ModelSource,
    people: Any,
    *,
    entry: str,
    end: str,
    screens: Mapping[str, str] | None = None,
    events: Mapping[str, str] | None = None,
    codes: Mapping[Any, Any] | None = None,
    birth: str | None = None,
) -> pd.DataFrame:
    """The visits that `fit` reads, from a DataFrame or file with one row per person. Other columns are carried along.

    Args:
        entry, end: The columns of the ages at which follow-up begins and ends. The end may be empty after a death.
        screens: From each column of ages to the column of its results.
        events: From each column of ages to the state entered then, or to a column that says which.
        codes: What any results mean that are not the model's own codes or states; or that, by column.
        birth: The column of birth dates, if those others hold dates and not ages.
    """
    model, screens, events = as_model(model), dict(screens or {}), dict(events or {})
    space, columns, observed = model.space, model.spec.columns, screens | events
    table = read_table(people, [columns.subject, entry, end, *observed, *observed.values()])
    own, unexamined = _People(model, table, codes or {}), unexamined_code(model, roles_of(model))
    if unexamined is None:
        raise InputError(
            "The model needs a censored code for 'alive and undiagnosed'. Add one to observation.censored."
        )
    person, subjects = cells.labels(table.column(columns.subject, "which the model names as columns.subject"))
    own.refuse((person < 0) | pd.Series(person).duplicated().to_numpy(), f"give each row its own '{columns.subject}'.")
    times = own.times(list(dict.fromkeys([entry, end, *observed])), birth)
    own.refuse(np.isnan(times[entry]), f"'{entry}' is missing. Mend it, or remove the row.")

    parts, latest, state = [], np.full(len(person), -np.inf), np.full(len(person), unexamined)
    entered, living = np.zeros(len(person), bool), np.asarray((space.correct & ~space.absorbing).any(axis=1))
    for name, result in observed.items():
        at = times[name]
        code = own.codes(result, at)
        own.refuse(at < times[entry], f"'{name}' is before '{entry}'. Mend one.")
        own.refuse(at > times[end], f"'{name}' is after '{end}'. Mend one.")
        if name in events:
            own.refuse(np.isnan(at) != (code == _NONE), f"give both '{name}' and '{result}', or neither.")
            mend = f"Say what its values mean, as in codes={{'{result}': {{1: 'cancer_death'}}}}."
            own.refuse((code != _NONE) & living[code] & ~space.timed[code], f"'{result}' is no exact event. {mend}")
        parts.append((np.flatnonzero(~np.isnan(at) | (code != _NONE)), at, code))
        entered |= (at == times[entry]) & (code != _NONE)
        # Someone who is diagnosed or dead stays so; anyone else was simply not examined at the end.
        lasting = (space.timed | space.detects)[code] & (at >= latest) & living[state]
        latest, state = np.where(lasting, at, latest), np.where(lasting, code, state)
    alive = living[state]
    own.refuse(alive & np.isnan(times[end]), f"'{end}' is missing, and there is no death. Give the last age seen.")
    last = np.fmax.reduce([times[entry], *(np.where(code == _NONE, np.nan, at) for _, at, code in parts)])
    parts.insert(0, (np.flatnonzero(~entered), times[entry], np.full(len(person), unexamined)))
    parts.append((np.flatnonzero(alive & (times[end] > last)), times[end], state))

    row, time, code = (np.concatenate(each) for each in zip(*((r, t[r], c[r]) for r, t, c in parts), strict=True))
    order = np.lexsort((same_time_order(space)[code], time, row))
    order = order[_followed(model, row[order], code[order], table)]
    used = [columns.subject, columns.time, columns.state, entry, end, *observed, *observed.values(), birth or entry]
    taken = {table.column(name, "").name for name in used if table.has(name)}
    others = {name: cells.typed(table, table.cells[name])[row[order]] for name in table.cells if name not in taken}
    states = np.array([*space.codes, None], object)[code[order]]
    ids = np.array(subjects, object)[person[row[order]]]
    return pd.DataFrame({columns.subject: ids, columns.time: time[order], columns.state: states} | others)

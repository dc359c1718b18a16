"""Each kind of prediction, as a ratio of two functions of the parameters.

Averaging over people adds up the top and the bottom apart, so a mean among those with an event is the mean
among all those people who have it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.base.intervals import POSITIVE, SHARE, UNBOUNDED, Bounds
from msmcanprog.dynamics.rates import baseline_at, branch_rates
from msmcanprog.model.layout import Layout
from msmcanprog.model.model import Model
from msmcanprog.model.roles import Roles, roles_of, start_states
from msmcanprog.model.schema import Continued
from msmcanprog.model.units import require_years_for_life_tables
from msmcanprog.model.validate import too_early_for_tables
from msmcanprog.optimize.derivatives import carrying
from msmcanprog.prediction.people import Profiles
from msmcanprog.prediction.unscreened import NATURAL, UnscreenedPeople
from msmcanprog.tables.read import Table

_RATES = ("hazard", "share")
_READINGS = ("misclassification",)
States = str | Sequence[str]


class Quantity(NamedTuple):
    profiles: Profiles
    keys: pd.DataFrame
    parts: Callable[[Any], tuple[Any, Any]]
    """The top and the bottom. Each is (profile, ...) with a value for each key, or the bottom is 1."""
    bounds: Bounds


def as_times(name: str, times: Any) -> Floats:
    try:
        values = np.atleast_1d(np.array(times, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"'{name}' must be a finite time, or a list of them, not {times!r}.")
    return values


def state_mask(model: Model, states: States) -> Flags:
    """A screen-detected state stands for all its hidden phases, of which it is itself the first."""
    names = (states,) if isinstance(states, str) or not np.ndim(states) else tuple(states)
    for name in names or ("",):
        if name not in model.states:
            raise InputError(f"Unknown state '{name}'. {suggest(name, model.states)}")
    phases = [name for name, phase in model.spec.phases.items() if phase.detected in names]
    return model.space.mask((*names, *phases))


def _keys(**axes: Any) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


@carrying()
def _hazards(layout: Layout, theta: Array, columns: Array, times: Array) -> Array:
    """(profile, branch, time)"""
    covariates, when = jnp.repeat(columns, len(times), axis=1), jnp.tile(times, columns.shape[1])
    rates = [
        rate.reshape(-1, len(times))
        for hazard in layout.hazards
        for rate in branch_rates(hazard, list(theta), covariates, baseline_at(hazard, list(theta), covariates, when))
    ]
    return jnp.stack(rates, axis=1)


@carrying()
def _readings(layout: Layout, theta: Array, columns: Array) -> Array:
    """(profile, state, code, time), from (column, profile, time)."""
    ones = jnp.ones(columns.shape[1:])
    by_state = [layout.misclassification.chances(state, list(theta), columns) for state in range(layout.n_states)]
    codes = range(max(layout.misclassification.state_codes) + 1)
    return jnp.stack([jnp.stack([own.get(code, 0.0) * ones for code in codes], 1) for own in by_state], 1)


class Quantities:
    """See `Predictions` for what each means."""

    def __init__(self, model: Model, table: Table) -> None:
        self.model, self.table, self.space, self.names = model, table, model.space, np.array(model.states)

    @cached_property
    def roles(self) -> Roles:
        with self.model.blamed():
            return roles_of(self.model)

    def _screening_roles(self) -> Roles:
        if not self.roles.preclinical.any():
            raise InputError("The model has no preclinical state. Name one 'preclinical', or list them under [roles].")
        return self.roles

    def _profiles(self, kinds: Sequence[str]) -> Profiles:
        return Profiles(self.model, self.table, kinds)

    def _begin(
        self, start: str | None, since: Any, times: Any = (), also: Sequence[str] = ()
    ) -> tuple[UnscreenedPeople, Any, float]:
        """The course, the index of the starting state if one is named, and the starting time."""
        entry = self.model.spec.entry
        if since is None and (since := entry.at if entry else None) is None:
            raise InputError("The model has no entry.at. Give 'since': the time from which to predict.")
        if len(first := as_times("since", since)) > 1 or not (start is None or isinstance(start, str)):
            raise InputError("'start' must be one state, and 'since' one time.")
        if np.min(times, initial=np.inf) < first[0]:
            raise InputError(f"The time {np.min(times):g} is before the start, {first[0]:g}. Mend one of them.")
        for message in too_early_for_tables(self.model.spec, first[0], "since"):
            raise InputError(message)
        require_years_for_life_tables(self.model.spec, np.max(times, initial=first[0], where=np.isfinite(times)))
        if start is None and entry is None and not self.space.reachable[0].all():
            raise InputError(f"The model has no [entry]. Give 'start': one of {listing(self.names)}.")
        state = None if start is None else int(state_mask(self.model, start).argmax())
        return (
            UnscreenedPeople(self._profiles((*(NATURAL if start is None else _RATES), *also))),
            state,
            float(first[0]),
        )

    def hazards(self, times: Floats) -> Quantity:
        profiles = self._profiles(_RATES)
        columns, layout = profiles.columns(_RATES), profiles.design.layout
        branches = [(name, move, to) for name, move in self.model.spec.transitions.items() for to in move.targets]
        # The phases of a lead time repeat the rates of what they copy, unless a hazard ratio scales them.
        shown = [i for i, (_, move, _) in enumerate(branches) if not isinstance(move, Continued) or move.scaled]
        keys = [(branches[i][0], branches[i][2], time) for i in shown for time in times]
        return Quantity(
            profiles,
            pd.DataFrame(keys, columns=["transition", "to", "time"]),
            lambda values: (_hazards(layout, profiles.theta(values), columns, times)[:, shown], 1.0),
            POSITIVE,
        )

    def _read(self, profiles: Profiles, times: Floats) -> Callable[[Any], Any]:
        columns = profiles.columns(_READINGS, times).reshape(len(profiles.design.columns), len(profiles), len(times))
        return lambda values: _readings(profiles.design.layout, profiles.theta(values), columns)

    def _positive(self, profiles: Profiles, times: Floats) -> Callable[[Any], Any]:
        """To (profile, state, time)."""
        read, codes = self._read(profiles, times), np.flatnonzero(self._screening_roles().positive_codes)
        return lambda values: read(values)[:, :, codes].sum(axis=2)

    def readings(self, times: Floats) -> Quantity:
        profiles, (codes, states) = self._profiles(_READINGS), self.space.readable[~self.space.censored].nonzero()
        read, (states, codes) = self._read(profiles, times), np.array(sorted(zip(states, codes, strict=True))).T
        keys = [
            (self.names[s], self.space.codes[c], time) for s, c in zip(states, codes, strict=True) for time in times
        ]
        frame = pd.DataFrame(keys, columns=["state", "code", "time"])
        return Quantity(profiles, frame, lambda values: (read(values)[:, states, codes], 1.0), SHARE)

    def sensitivity(self, times: Floats) -> Quantity:
        profiles, states = self._profiles(_READINGS), np.flatnonzero(self._screening_roles().preclinical)
        positive, keys = self._positive(profiles, times), _keys(state=self.names[states], time=times)
        return Quantity(profiles, keys, lambda values: (positive(values)[:, states], 1.0), SHARE)

    def probabilities(self, times: Floats, start: str | None, since: Any, among: Flags | None = None) -> Quantity:
        course, state, since = self._begin(start, since, times)
        shown = np.arange(self.space.size) if among is None else np.flatnonzero(among)

        def parts(values: Any) -> tuple[Any, Any]:
            chances = course.until(values, course.starting(values, state), since, times)[:, :, 0, shown]
            return chances, 1.0 if among is None else chances.sum(axis=2, keepdims=True)

        return Quantity(course.profiles, _keys(time=times, state=self.names[shown]), parts, SHARE)

    def totals(self, quantity: int, until: Any, start: str | None, since: Any) -> Quantity:
        """Of the time in each state (1), or of the entries into it (2)."""
        endless = np.ndim(until) == 0 and until == np.inf
        times = np.array([np.inf]) if endless else as_times("until", until)
        course, state, since = self._begin(start, since, times)
        live = self.space.transient
        if endless and (stuck := self.space.named(~(self.space.reachable @ ~live))):
            raise InputError(f"No final state follows {listing(stuck)}, so the total never ends. Give a finite time.")
        shown = np.flatnonzero(live | (not endless or quantity == 2))

        def parts(values: Any) -> tuple[Any, Any]:
            chances = course.starting(values, state)
            if not endless:
                return course.until(values, chances, since, times)[:, :, quantity, shown], 1.0
            last = course.for_ever(values, chances, since, course.everything, live)[1]
            return np.where((last[:, 0].real > 1e-8) & live & (quantity == 1), np.inf, last[:, quantity])[:, shown], 1.0

        bounds = POSITIVE if endless or quantity == 2 else (0.0, np.repeat(times - since, len(shown)))
        return Quantity(course.profiles, _keys(time=times, state=self.names[shown]), parts, bounds)

    def first_passage(self, to: States, times: Any, start: str | None, since: Any) -> Quantity:
        endless = np.ndim(times) == 0 and times == np.inf
        times, target = np.array([np.inf]) if endless else as_times("times", times), state_mask(self.model, to)
        course, state, since = self._begin(start, since, times)
        kept = course.everything & ~target[:, None]

        def parts(values: Any) -> tuple[Any, Any]:
            chances = course.starting(values, state)
            if endless:
                return course.passage(values, chances, since, target, kept)[0], 1.0
            return course.until(values, chances, since, times, kept)[:, :, 0] @ target.astype(float), 1.0

        return Quantity(course.profiles, _keys(time=times), parts, SHARE)

    def passage_time(self, target: Flags, start: str | None, since: Any, certain: bool = False) -> Quantity:
        """If the target should be `certain`, the mean is over everyone, and infinite if some never get there."""
        course, state, since = self._begin(start, since)

        def parts(values: Any) -> tuple[Any, Any]:
            chance, wait = course.passage(values, course.starting(values, state), since, target, course.everything)
            return (np.where(chance.real < 1 - 1e-6, np.inf, wait), 1.0) if certain else (wait, chance)

        return Quantity(course.profiles, _keys(since=[since]), parts, POSITIVE)

    def life_expectancy(self, start: str | None, since: Any) -> Quantity:
        first = state_mask(self.model, start or start_states(self.model))
        if stuck := self.space.named(first @ self.space.reachable & ~(self.space.reachable @ self.roles.dead)):
            raise InputError(
                f"The model does not follow people in {listing(stuck)} to their death. Add that, say under [roles] "
                "which states are deaths, or use `time_in_state`."
            )
        return self.passage_time(self.roles.dead, start, since, certain=True)

    def onset_age(self, start: str | None, since: Any) -> Quantity:
        target, (course, state, since) = self._screening_roles().preclinical, self._begin(start, since)

        def parts(values: Any) -> tuple[Any, Any]:
            chance, wait = course.passage(
                values, course.starting(values, state) * ~target, since, target, course.everything
            )
            return wait + since * chance, chance

        return Quantity(course.profiles, _keys(since=[since]), parts, UNBOUNDED)

    def sojourn_time(self, times: Floats, deaths: bool, averaged: bool = False) -> Quantity:
        """An average weighs each person by their rate of onset."""
        roles = self._screening_roles()
        moves = [(move.sources, target) for move in self.model.spec.transitions.values() for target in move.targets]
        # (branch, from, to): where each branch of each hazard begins a cancer.
        onsets = np.array([np.outer(self.space.mask(s), self.space.mask((t,))) for s, t in moves], float)
        onsets *= np.outer(~roles.preclinical, roles.preclinical)
        sources, targets = onsets.any(axis=(0, 2)), np.flatnonzero(onsets.any(axis=(0, 1)))
        simple = len(targets) == 1 and not averaged
        if not len(targets):
            raise InputError("No transition leads into a preclinical state. Use `passage_time` from one of them.")
        dated = not simple and self.model.spec.entry is not None and self.model.spec.entry.at is not None
        if sources.sum() > 1 and len(targets) > 1 and not dated:
            raise InputError("Cancers begin from several states, whose shares need entry.at. Use `passage_time`.")
        course, _, since = self._begin(None if dated else self.names[targets[0]], None if dated else times.min(), times)
        kept = course.everything & np.outer(roles.with_cancer, deaths | ~roles.dead)

        def parts(values: Any) -> tuple[Any, Any]:
            entering: Any = np.tile(np.eye(self.space.size)[targets[0]], (len(course.profiles), len(times), 1))
            if not simple:
                at_risk: Any = np.ones_like(entering)
                if dated:
                    at_risk = course.until(values, course.starting(values, None), since, times)[:, :, 0]
                rates = _hazards(course.layout, course.profiles.theta(values), course.columns, times)
                entering = np.einsum("pti,pbt,bij->ptj", at_risk, rates, onsets)
            # Scaled to 1, so that the test of whether anyone is left means the same for a rare cancer.
            total = entering.sum(axis=2)
            shares = entering / total[..., None]
            found = [course.passage(values, shares[:, i], t, roles.clinical, kept) for i, t in enumerate(times)]
            chance, wait = (np.stack(each, axis=1) * total for each in zip(*found, strict=True))
            return wait, chance

        return Quantity(course.profiles, _keys(time=times), parts, POSITIVE)

    def overdiagnosis(self, times: Floats, since: Any) -> Quantity:
        roles = self._screening_roles()
        if not (roles.preclinical @ self.space.adjacent & roles.dead).any():
            raise InputError("Overdiagnosis needs a model in which people can die with a preclinical cancer.")
        course, _, since = self._begin(None, since, times, also=_READINGS)
        positive = self._positive(course.profiles, times)

        def parts(values: Any) -> tuple[Any, Any]:
            chances = course.until(values, course.starting(values, None), since, times)[:, :, 0]
            found = chances * np.swapaxes(positive(values), 1, 2) * roles.preclinical
            total = found.sum(axis=2)
            shares = found / total[..., None]
            # A cancer that regresses never gives symptoms, whatever later ones do.
            kept = course.everything & roles.with_cancer[:, None]
            symptoms = [course.passage(values, shares[:, i], t, roles.clinical, kept)[0] for i, t in enumerate(times)]
            return total * (1 - np.stack(symptoms, axis=1)), total

        return Quantity(course.profiles, _keys(time=times), parts, SHARE)

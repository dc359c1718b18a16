"""Each kind of prediction, as a ratio of two functions of the parameters.

Averaging over people adds up the top and the bottom apart, so a mean among those with an event is the mean
among all those people who have it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Flags, Floats, positions
from msmcanprog.base.errors import InputError, listing, require_one_of
from msmcanprog.dynamics.rates import baseline_at, branch_rates
from msmcanprog.model.layout import Layout
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import NATURAL_HISTORY, RATES
from msmcanprog.model.roles import Roles, roles_of
from msmcanprog.model.schema import CopiedTransition
from msmcanprog.model.units import require_years
from msmcanprog.model.validate import too_early_for_tables
from msmcanprog.optimize.derivatives import carrying
from msmcanprog.prediction.clocked import ClockedPeople
from msmcanprog.prediction.episodes import FOUND, POSITIVE, accuracy_rows, episode_chances
from msmcanprog.prediction.people import CovariateProfiles
from msmcanprog.prediction.unscreened import CHANCE, ENTRIES, TIME, UnscreenedPeople
from msmcanprog.tables.read import Table

_CODES = ("misclassification",)
States = str | Sequence[str]
Parts = tuple[Floats, Floats | float]
"""The top and the bottom of a ratio. Each is (profile, ...) with a value for each key, or the bottom is 1."""


class Quantity(NamedTuple):
    """A prediction that is yet to be computed. `keys` label its values, and `parts` takes the parameters' values."""

    profiles: CovariateProfiles
    keys: pd.DataFrame
    parts: Callable[[Floats], Parts]
    most: Floats | None = None
    """By key: an upper limit that is tighter than the range of the outcome."""


def as_times(name: str, times: ArrayLike) -> Floats:
    try:
        values = np.atleast_1d(np.array(times, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"'{name}' must be a finite time, or a list of them, not {times!r}.")
    return values


def _ends(name: str, times: ArrayLike) -> tuple[Floats, bool]:
    """Finite times or else one infinite one, and whether it is the latter."""
    endless = np.ndim(times) == 0 and times == np.inf
    return np.array([np.inf]) if endless else as_times(name, times), endless


def state_mask(model: Model, states: States) -> Flags:
    """The named states. A screen-detected state stands for all its hidden phases, of which it is itself the first."""
    names = (states,) if isinstance(states, str) or not np.ndim(states) else tuple(states)
    for name in names or ("",):
        require_one_of(name, model.states, "Unknown state")
    phases = [name for name, phase in model.spec.phases.items() if phase.detected in names]
    return model.space.mask((*names, *phases))


def require_death_with_cancer(model: Model, roles: Roles) -> None:
    if not (roles.preclinical @ model.space.adjacent & roles.dead).any():
        raise InputError("Overdiagnosis needs a model in which people can die with a preclinical cancer.")


def _keys(**axes: ArrayLike) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


@carrying()
def _hazards(layout: Layout, theta: Array, columns: Array, times: Array) -> Array:
    """(profile, branch, time). For a hazard on a state's own clock, the times are those since entering the state."""
    covariates, when = jnp.repeat(columns, len(times), axis=1), jnp.tile(times, columns.shape[1])
    rates = [
        rate.reshape(-1, len(times))
        for hazard in layout.hazards
        for rate in branch_rates(
            hazard, list(theta), covariates, baseline_at(hazard, list(theta), covariates, when, 0 * when)
        )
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
    """Makes each `Quantity` for a table of people. `Predictions` says what each means, and what its arguments are."""

    def __init__(self, model: Model, table: Table) -> None:
        self.model, self.table = model, table
        self.space, self.names = model.space, np.array(model.states)

    @cached_property
    def roles(self) -> Roles:
        with self.model.naming_file():
            return roles_of(self.model.space)

    def _screening_roles(self) -> Roles:
        if not self.roles.preclinical.any():
            raise InputError("The model has no preclinical state. Name one 'preclinical', or list them under [roles].")
        return self.roles

    def _begin(
        self,
        start: str | None,
        since: float | None,
        times: ArrayLike = (),
        also: Sequence[str] = (),
        decay: float = 0.0,
    ) -> tuple[UnscreenedPeople, int | None, float]:
        """The people to follow to `times`, the index of their starting state if one is named, and the starting time."""
        entry = self.model.spec.entry
        if since is None and (since := entry.at if entry else None) is None:
            raise InputError("The model has no entry.at. Give 'since': the time from which to predict.")
        if len(first := as_times("since", since)) > 1 or not (start is None or isinstance(start, str)):
            raise InputError("'start' must be one state, and 'since' one time.")
        if np.min(times, initial=np.inf) < first[0]:
            raise InputError(f"The time {np.min(times):g} is before the start, {first[0]:g}. Mend one of them.")
        for message in too_early_for_tables(self.model.spec, first[0], "since"):
            raise InputError(message)
        require_years(self.model.spec, np.max(times, initial=first[0], where=np.isfinite(times)))
        if start is None and entry is None and not self.space.reachable[0].all():
            raise InputError(f"The model has no [entry]. Give 'start': one of {listing(self.names)}.")
        state = None if start is None else int(state_mask(self.model, start).argmax())
        kinds = (*(NATURAL_HISTORY if start is None else RATES), *also)
        profiles = CovariateProfiles(self.model, self.table, kinds)
        return (
            (ClockedPeople if profiles.design.layout.clocked else UnscreenedPeople)(profiles, decay),
            state,
            float(first[0]),
        )

    def hazards(self, times: Floats) -> Quantity:
        profiles = CovariateProfiles(self.model, self.table, RATES)
        columns, layout = profiles.columns(RATES), profiles.design.layout
        branches = [(name, move, to) for name, move in self.model.spec.transitions.items() for to in move.targets]
        # The phases of a lead time repeat the rates of what they copy, unless a hazard ratio scales them.
        shown = [i for i, (_, move, _) in enumerate(branches) if not isinstance(move, CopiedTransition) or move.scaled]
        rows = [(branches[i][0], branches[i][2], time) for i in shown for time in times]
        keys = pd.DataFrame(rows, columns=["transition", "to", "time"])
        if layout.clocked:
            keys["clock"] = np.repeat(["state" if branches[i][1].semi_markov else "time" for i in shown], len(times))
        return Quantity(profiles, keys, lambda v: (_hazards(layout, profiles.theta(v), columns, times)[:, shown], 1.0))

    def _read(self, profiles: CovariateProfiles, times: Floats) -> Callable[[Floats], Floats]:
        """A function from the values to the chance of each reading, as (profile, state, code, time)."""
        columns = profiles.columns(_CODES, times).reshape(len(profiles.design.columns), len(profiles), len(times))
        return lambda values: _readings(profiles.design.layout, profiles.theta(values), columns)

    def _episodes(self, profiles: CovariateProfiles, times: Floats) -> Callable[[Floats], Floats]:
        """A function from the values to the chances of `episode_chances`, as (profile, step, state, time)."""
        codes = positions(self._screening_roles().positive_codes)
        columns = profiles.columns(self._of_screens, times).reshape(
            len(profiles.design.columns), len(profiles), len(times)
        )
        return lambda values: episode_chances((profiles.design.layout, codes), profiles.theta(values), columns)

    @property
    def _of_screens(self) -> tuple[str, ...]:
        """The kinds of parameter that say what a screen shows."""
        return (*_CODES, "marker") if self.model.spec.tests else _CODES

    def accuracy(self, times: Floats) -> Quantity:
        if not self.model.spec.tests:
            raise InputError('The model has no marker with family = "test". Use `sensitivity` or `readings`.')
        profiles = CovariateProfiles(self.model, self.table, (*self._of_screens, "uptake"))
        episodes, shown = self._episodes(profiles, times), accuracy_rows(self.model, self._screening_roles())
        rows = [(*row.labels, time) for row in shown for time in times]
        steps, states, negative = np.array([row[1:] for row in shown]).T

        def parts(values: Floats) -> Parts:
            chances = episodes(values)[:, steps, states]
            return np.where(negative[:, None], 1 - chances, chances), 1.0

        return Quantity(profiles, pd.DataFrame(rows, columns=["test", "measure", "state", "time"]), parts)

    def readings(self, times: Floats) -> Quantity:
        profiles = CovariateProfiles(self.model, self.table, _CODES)
        read = self._read(profiles, times)
        states, codes = self.space.readable[~self.space.censored].T.nonzero()
        rows = [(self.names[s], self.space.codes[c], t) for s, c in zip(states, codes, strict=True) for t in times]
        keys = pd.DataFrame(rows, columns=["state", "code", "time"])
        return Quantity(profiles, keys, lambda values: (read(values)[:, states, codes], 1.0))

    def sensitivity(self, times: Floats) -> Quantity:
        profiles = CovariateProfiles(self.model, self.table, self._of_screens)
        states, episodes = np.flatnonzero(self._screening_roles().preclinical), self._episodes(profiles, times)
        keys = _keys(state=self.names[states], time=times)
        return Quantity(profiles, keys, lambda values: (episodes(values)[:, POSITIVE, states], 1.0))

    def probabilities(
        self, times: Floats, start: str | None, since: float | None, among: Flags | None = None
    ) -> Quantity:
        course, state, since = self._begin(start, since, times)
        shown = np.arange(self.space.size) if among is None else np.flatnonzero(among)

        def parts(values: Floats) -> Parts:
            chances = course.until(values, course.starting(values, state), since, times)[:, :, CHANCE, shown]
            return chances, 1.0 if among is None else chances.sum(axis=2, keepdims=True)

        return Quantity(course.profiles, _keys(time=times, state=self.names[shown]), parts)

    def totals(
        self, quantity: int, until: ArrayLike, start: str | None, since: float | None, discount: float
    ) -> Quantity:
        """The mean `TIME` in each state, or the mean number of `ENTRIES` into it."""
        times, endless = _ends("until", until)
        if isinstance(discount, bool) or not (isinstance(discount, Real) and 0 <= float(discount) < 1):
            raise InputError(f"'discount' must be a yearly rate from 0 up to 1, such as 0.03, not {discount!r}.")
        decay = float(np.log1p(discount)) / self.model.spec.columns.per_year
        course, state, since = self._begin(start, since, times, decay=decay)
        require_years(
            self.model.spec, np.max(times, initial=since, where=np.isfinite(times)), ["discount"] if decay else []
        )
        live = self.space.transient
        if endless and not decay and (stuck := self.space.named(~(self.space.reachable @ ~live))):
            raise InputError(f"No final state follows {listing(stuck)}, so the total never ends. Give a finite time.")
        shown = np.flatnonzero(live | (not endless or quantity == ENTRIES))

        def parts(values: Floats) -> Parts:
            chances = course.starting(values, state)
            if not endless:
                return course.until(values, chances, since, times)[:, :, quantity, shown], 1.0
            _, last = course.for_ever(
                values, chances, since, course.everything, np.append(live, False)[: len(chances.T)]
            )
            last = last[..., : len(live)]
            never_leave = (last[:, CHANCE].real > 1e-8) & live
            return np.where(never_leave & (quantity == TIME), np.inf, last[:, quantity])[:, shown], 1.0

        most = None if endless or quantity == ENTRIES else np.repeat(times - since, len(shown))
        return Quantity(course.profiles, _keys(time=times, state=self.names[shown]), parts, most)

    def first_passage(self, to: States, until: ArrayLike, start: str | None, since: float | None) -> Quantity:
        times, endless = _ends("times", until)
        target = state_mask(self.model, to)
        course, state, since = self._begin(start, since, times)
        kept = course.everything & ~target[:, None]

        def parts(values: Floats) -> Parts:
            chances = course.starting(values, state)
            if endless:
                return course.passage(values, chances, since, target, kept)[0], 1.0
            return course.until(values, chances, since, times, kept)[:, :, CHANCE] @ target.astype(float), 1.0

        return Quantity(course.profiles, _keys(time=times), parts)

    def passage_time(self, target: Flags, start: str | None, since: float | None, certain: bool = False) -> Quantity:
        """If the target should be `certain`, the mean is over everyone, and infinite if some never get there."""
        course, state, since = self._begin(start, since)

        def parts(values: Floats) -> Parts:
            chance, wait = course.passage(values, course.starting(values, state), since, target, course.everything)
            return (np.where(chance.real < 1 - 1e-6, np.inf, wait), 1.0) if certain else (wait, chance)

        return Quantity(course.profiles, _keys(since=[since]), parts)

    def life_expectancy(self, start: str | None, since: float | None) -> Quantity:
        first = state_mask(self.model, start or self.space.named(self.space.starting))
        if stuck := self.space.named(first @ self.space.reachable & ~(self.space.reachable @ self.roles.dead)):
            raise InputError(
                f"The model does not follow people in {listing(stuck)} to their death. Add that, say under [roles] "
                "which states are deaths, or use `time_in_state`."
            )
        return self.passage_time(self.roles.dead, start, since, certain=True)

    def onset_age(self, start: str | None, since: float | None) -> Quantity:
        target = self._screening_roles().preclinical
        course, state, since = self._begin(start, since)

        def parts(values: Floats) -> Parts:
            without_cancer = course.starting(values, state) * ~target
            chance, wait = course.passage(values, without_cancer, since, target, course.everything)
            return wait + since * chance, chance

        return Quantity(course.profiles, _keys(since=[since]), parts)

    def sojourn_time(self, times: Floats, deaths: bool, averaged: bool = False) -> Quantity:
        """If the rows are to be `averaged`, each is weighed by its rate of onset."""
        roles = self._screening_roles()
        moves = [(move.sources, target) for move in self.model.spec.transitions.values() for target in move.targets]
        # This is (branch, from, to), and marks where each branch of each hazard begins a cancer.
        onsets = np.array([np.outer(self.space.mask(s), self.space.mask((t,))) for s, t in moves], float)
        onsets *= np.outer(~roles.preclinical, roles.preclinical)
        onset_moves: Flags = onsets.sum(axis=0) > 0
        sources, targets = onsets.any(axis=(0, 2)), np.flatnonzero(onsets.any(axis=(0, 1)))
        simple = len(targets) == 1 and not averaged
        if not len(targets):
            raise InputError("No transition leads into a preclinical state. Use `passage_time` from one of them.")
        # With a dated entry, the onsets from each state can be weighed by the share of people who are in it.
        dated = not simple and self.model.spec.entry is not None and self.model.spec.entry.at is not None
        if sources.sum() > 1 and len(targets) > 1 and not dated:
            raise InputError("Cancers begin from several states, whose shares need entry.at. Use `passage_time`.")
        clocked = [move for move in self.model.spec.transitions.values() if move.semi_markov]
        if not (simple or dated) and any(onset_moves[pair] for pair in self.space.pairs(clocked)):
            raise InputError(
                "Onset runs on a state's own clock, so weighing onsets needs entry.at. Use `passage_time`."
            )
        course, _, since = self._begin(None if dated else self.names[targets[0]], None if dated else times.min(), times)
        kept = course.everything & np.outer(roles.with_cancer, deaths | ~roles.dead)

        def parts(values: Floats) -> Parts:
            entering = np.tile(np.eye(self.space.size)[targets[0]], (len(course.profiles), len(times), 1))
            if dated and isinstance(course, ClockedPeople):
                entering = course.entry_rates(values, since, times, onset_moves)
            elif not simple:
                at_risk = np.ones_like(entering)
                if dated:
                    at_risk = course.until(values, course.starting(values, None), since, times)[:, :, CHANCE]
                rates = _hazards(course.layout, course.profiles.theta(values), course.columns, times)
                entering = np.einsum("pti,pbt,bij->ptj", at_risk, rates, onsets)
            # The shares add up to 1, so that the test of whether anyone is left means the same for a rare cancer.
            total = entering.sum(axis=2)
            shares = entering / total[..., None]
            found = [course.passage(values, shares[:, i], t, roles.clinical, kept) for i, t in enumerate(times)]
            chance, wait = (np.stack(each, axis=1) * total for each in zip(*found, strict=True))
            return wait, chance

        return Quantity(course.profiles, _keys(time=times), parts)

    def overdiagnosis(self, times: Floats, since: float | None) -> Quantity:
        roles = self._screening_roles()
        require_death_with_cancer(self.model, roles)
        course, _, since = self._begin(None, since, times, also=self._of_screens)
        episodes = self._episodes(course.profiles, times)

        def parts(values: Floats) -> Parts:
            found = course.chosen_at(
                values, since, times, np.swapaxes(episodes(values)[:, FOUND], 1, 2) * roles.preclinical
            )
            # A cancer that regresses never gives symptoms, whatever later ones do.
            kept, overdiagnosed, totals = course.everything & roles.with_cancer[:, None], [], []
            for time, (total, cancers) in zip(times, found, strict=True):
                overdiagnosed.append(total * (1 - course.passage(values, cancers, time, roles.clinical, kept)[0]))
                totals.append(total)
            return np.stack(overdiagnosed, axis=1), np.stack(totals, axis=1)

        return Quantity(course.profiles, _keys(time=times), parts)

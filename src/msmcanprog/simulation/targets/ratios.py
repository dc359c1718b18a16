"""Natural-history targets, each defined once as a ratio of weighted sums over segments of age.

The exact and the simulated method each supply the same features for every segment. An instant is a very short one.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.model.units import require_years, require_years_for_life_tables
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.targets.table import PER_100_000, Targets
from msmcanprog.tables.cells import code_key

_OF_LESIONS = ("lesion_prevalence", "lesion_count", "dwell_time")
_OF_DEATH = ("mortality", "cumulative_mortality", "age_at_death", "life_expectancy")
OUTCOMES = (
    *("prevalence", "preclinical_prevalence", "incidence", "cumulative_incidence", "stage_share", "sojourn_time"),
    *_OF_DEATH,
    *_OF_LESIONS,
)
_AT_AN_AGE = ("prevalence", "preclinical_prevalence", "lesion_prevalence", "lesion_count")
_FROM_AN_AGE = ("cumulative_incidence", "cumulative_mortality", "life_expectancy")
SHARES = (*_AT_AN_AGE, "cumulative_incidence", "cumulative_mortality", "stage_share", "age_at_death")
MOST_COUNTED = 20
FROM_ONSET, AT_DIAGNOSIS = "from_onset", "at_diagnosis"
"""The groups that choose between the two meanings of `sojourn_time`."""


@dataclass(frozen=True)
class Features:
    """Their order: time in each state; moves along each edge; the sojourns' part; then the lesions'.

    The sojourns' part is the length of those ended, the onsets that would give symptoms were nobody to die first, and
    the sojourns of those. The lesions' is the time with any lesion and with each count,
    the onsets from lesions, and their dwell times.
    """

    n_states: int
    edges: tuple[tuple[int, int], ...]
    counts: int

    @property
    def sojourns(self) -> int:
        return self.n_states + len(self.edges)

    @property
    def lesions(self) -> int:
        return self.sojourns + 3

    def __len__(self) -> int:
        return self.lesions + self.counts + 3

    def one(self, position: int) -> Floats:
        return np.eye(len(self))[position]

    def time_in(self, states: Flags) -> Floats:
        return np.append(states, np.zeros(len(self) - self.n_states))

    def moves(self, sources: Flags, targets: Flags) -> Floats:
        weights = np.zeros(len(self))
        weights[self.n_states : self.sojourns] = [sources[i] and targets[j] for i, j in self.edges]
        return weights


class Ratios:
    """`top` and `bottom` are (target, segment, feature)."""

    def __init__(self, study: Study, targets: Targets, positions: list[int]) -> None:
        self.study, self.space, self.roles = study, study.model.space, study.roles
        rows, first, last = targets.rows.iloc[positions], study.cohort.age[0], study.cohort.horizon
        self.instant = 1e-7 * (last - first)
        self.outcomes, self.warnings = set(rows["outcome"]), set[str]()
        self.from_onset = False
        low, high = rows["age_from"].fillna(first).to_numpy(), rows["age_to"].fillna(last).to_numpy()
        instants = low[(low == high) | rows["outcome"].isin(_FROM_AN_AGE)] + self.instant
        self.edges = np.unique(np.clip([first, last, *low, *high, *instants], first, last))
        counts = [
            int(n) for group in rows["group"][rows["outcome"] == "lesion_count"] for n in re.findall(r"^\d+", group)
        ]
        self.features = Features(
            self.space.size, tuple(dict.fromkeys(self.space.edges)), min(max(counts, default=0), MOST_COUNTED)
        )
        pairs = []
        for position, outcome, group, since, until in zip(
            positions, rows["outcome"], rows["group"], low, high, strict=True
        ):
            try:
                if since < first:
                    raise InputError(f"'age_from' is before the model begins, at {first:g}. Raise it.")
                require_years_for_life_tables(study.model.spec, until)
                if outcome in PER_100_000:
                    require_years(study.model.spec, until, f"'{outcome}'")
                if since == until and outcome not in (*_AT_AN_AGE, "life_expectancy") and group != FROM_ONSET:
                    raise InputError(f"'{outcome}' needs a range of ages. For one year, let 'age_to' be the next.")
                pairs.append(self._ratio(outcome, group, since, max(until, since + self.instant)))
            except InputError as error:
                raise targets.error(position, str(error)) from None
        self.top, self.bottom = (np.array(each) for each in zip(*pairs, strict=True))

    def _during(self, since: float, until: float, weights: Floats) -> Floats:
        return np.outer((since <= self.edges[:-1]) & (self.edges[1:] <= until), weights)

    def _states(self, group: str, among: Flags, default: Flags | None = None) -> Flags:
        valid = self.space.named(among)
        if not group and default is not None and default.any():
            return default
        names = [name.strip() for name in ([group] if group in valid else group.split("+"))]
        for name in names:
            if code_key(name) not in map(code_key, valid):
                raise InputError(
                    f"'group' must name a state, or several joined by '+', not '{name}'. {suggest(name, valid)}"
                )
        return among & np.isin(list(map(code_key, self.space.names)), list(map(code_key, names)))

    def _ratio(self, outcome: str, group: str, since: float, until: float) -> tuple[Floats, Floats]:
        self._require_suitable(outcome, group)
        f, roles, everywhere = self.features, self.roles, np.ones(self.space.size, bool)
        alive = ~roles.dead if roles.follows_symptoms or not roles.clinical.any() else roles.undiagnosed
        per_100_000_years = 1e5 * self.study.per_year

        def within(top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
            return self._during(since, until, top), self._during(since, until, bottom)

        def at_start(states: Flags) -> Floats:
            return self._during(since, since + self.instant, f.time_in(states)) / (since + self.instant - since)

        if outcome in _OF_LESIONS:
            return within(*self._of_lesions(outcome, group))
        if outcome == "prevalence":
            return within(f.time_in(self._states(group, alive)), f.time_in(alive))
        if outcome == "preclinical_prevalence":
            return within(
                f.time_in(self._states(group, roles.preclinical, roles.preclinical)), f.time_in(roles.undiagnosed)
            )
        diagnoses = f.moves(roles.undiagnosed, roles.clinical)
        if outcome == "sojourn_time" and group == FROM_ONSET:
            self.from_onset = True
            return within(f.one(f.sojourns + 2), f.one(f.sojourns + 1))
        if outcome == "sojourn_time":
            if not self.study.knows_onsets:
                raise InputError(next(self.study.onset_caveats()))
            self.warnings.update(self.study.onset_caveats())
            return within(f.one(f.sojourns), diagnoses)
        if outcome == "stage_share":
            stage = self._states(group, roles.clinical | roles.preclinical)
            return within(np.maximum(f.moves(stage, everywhere), f.moves(everywhere, stage)) * diagnoses, diagnoses)
        if outcome in ("incidence", "cumulative_incidence"):
            states = self._states(group, everywhere, roles.clinical)
            sources = roles.undiagnosed & ~states if (states <= roles.clinical).all() else ~states
            if outcome == "incidence":
                if not roles.follows_symptoms and roles.clinical.any():
                    self.warnings.add(
                        "The model ends at diagnosis, so incidence is per person-year among the undiagnosed."
                    )
                return within(per_100_000_years * f.moves(sources, states), f.time_in(alive))
            later = states @ self.space.reachable
            if (later & sources) @ self.space.adjacent @ states:
                raise InputError(
                    f"people can return to {listing(self.space.named(states))}. Use `predict` for a first passage."
                )
            return self._during(since, until, f.moves(sources, states)), at_start(sources & alive & ~later)
        if outcome == "life_expectancy":
            return self._during(since, until if until > since + self.instant else np.inf, f.time_in(alive)), at_start(
                alive
            )
        deaths = f.moves(alive, self._states(group, roles.dead, roles.dead))
        if outcome == "mortality":
            return within(per_100_000_years * deaths, f.time_in(alive))
        total = at_start(alive) if outcome == "cumulative_mortality" else self._during(-np.inf, np.inf, deaths)
        return self._during(since, until, deaths), total

    def _require_suitable(self, outcome: str, group: str) -> None:
        if outcome not in OUTCOMES:
            raise InputError(
                f"unknown outcome '{outcome}'. {suggest(outcome, OUTCOMES)} Outcomes of screening need a 'strategy'."
            )
        if outcome in _OF_LESIONS and self.study.lesion_hazard is None:
            raise InputError(f"'{outcome}' needs a model with a 'lesions' hazard.")
        if outcome in _OF_DEATH and not self.roles.follows_symptoms:
            raise InputError(f"'{outcome}' needs a model that follows everyone to their death, after diagnosis too.")
        if outcome in ("sojourn_time", "stage_share", "preclinical_prevalence") and not self.roles.preclinical.any():
            raise InputError(f"'{outcome}' needs preclinical states. List them in the model, under [roles].")
        if outcome == "sojourn_time" and group not in ("", AT_DIAGNOSIS, FROM_ONSET):
            raise InputError(f"'group' says which sojourn time is meant. {suggest(group, [AT_DIAGNOSIS, FROM_ONSET])}")
        if group and outcome in ("lesion_prevalence", "dwell_time", "life_expectancy"):
            raise InputError(f"'{outcome}' has no groups. Empty 'group'.")

    def _of_lesions(self, outcome: str, group: str) -> tuple[Any, Any]:
        f = self.features
        if outcome == "dwell_time":
            return f.one(-1), f.one(-2)
        if outcome == "lesion_prevalence":
            return f.one(f.lesions), f.time_in(self.roles.undiagnosed)
        if not (match := re.fullmatch(r"(\d+)(?:\.0)?(\+?)", group)) or not 1 <= int(match[1]) <= MOST_COUNTED:
            raise InputError(
                f"'group' must be a number of lesions up to {MOST_COUNTED}, such as 2 or 3+, not '{group}'."
            )
        fewer = sum(f.one(f.lesions + count) for count in range(1, int(match[1])))
        return f.one(f.lesions) - fewer if match[2] else f.one(f.lesions + int(match[1])), f.one(f.lesions)

"""Natural-history targets, each defined once as a ratio of weighted sums over segments of age.

The exact and the simulated method each supply the same features for every segment. An instant is a very short one.
"""

import re
from dataclasses import dataclass

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.model.units import require_years
from msmcanprog.outcomes.definitions import SCALES, TARGETS, Target
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.targets.rows import Targets
from msmcanprog.tables.cells import code_key

MOST_COUNTED = 20
FROM_ONSET, AT_DIAGNOSIS = "from_onset", "at_diagnosis"
"""The groups that choose between the two meanings of `sojourn_time`."""
_OF_THE_UNDIAGNOSED = ("incidence", "cumulative_incidence", "preclinical_prevalence", "lesion_prevalence")


@dataclass(frozen=True)
class Features:
    """The places, in one vector, of the sums that are kept for each segment of age. In order, they are:

    - the time in each state, and then the moves along each edge;
    - from `sojourns` on: the length of the sojourns that ended, the onsets that would give symptoms were nobody to die
      first, and the length of their sojourns;
    - from `lesions` on: the time with any lesion, the time with each number up to `counts`, the onsets from lesions,
      and their dwell times.

    The methods give weights, which pick some of the features out.
    """

    n_states: int
    edges: tuple[tuple[int, int], ...]
    counts: int
    ENDED_SOJOURNS, ONSETS_AHEAD, SOJOURNS_AHEAD = 0, 1, 2  # These count from `sojourns`.
    LESION_ONSETS, DWELL_TIMES = -2, -1

    @property
    def sojourns(self) -> int:
        return self.n_states + len(self.edges)

    @property
    def lesions(self) -> int:
        return self.sojourns + self.SOJOURNS_AHEAD + 1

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
    """The weights of each target's numerator and denominator: `top` and `bottom`, as (target, segment, feature)."""

    def __init__(self, study: Study, targets: Targets, positions: list[int]) -> None:
        self.study, self.space, self.roles = study, study.model.space, study.roles
        rows = targets.rows.iloc[positions]
        first, last = study.cohort.age[0], study.cohort.horizon
        self.instant = 1e-7 * (last - first)
        self.outcomes, self.warnings = set(rows["outcome"]), set[str]()
        self.from_onset = False
        low, high = rows["age_from"].fillna(first).to_numpy(), rows["age_to"].fillna(last).to_numpy()
        from_an_age = rows["outcome"].isin([name for name, row in TARGETS.items() if row.ages == "from an age"])
        instants = low[(low == high) | from_an_age] + self.instant
        self.edges = np.unique(np.clip([first, last, *low, *high, *instants], first, last))
        of_counts = rows["group"][rows["outcome"] == "lesion_count"]
        most = max((int(n) for group in of_counts for n in re.findall(r"^\d+", group)), default=0)
        self.features = Features(self.space.size, tuple(dict.fromkeys(self.space.edges)), min(most, MOST_COUNTED))
        pairs = []
        for position, name, group, since, until in zip(positions, rows.outcome, rows.group, low, high, strict=True):
            among = targets.optional("among").iloc[position]
            try:
                if since < first:
                    raise InputError(f"'age_from' is before the model begins, at {first:g}. Raise it.")
                require_years(study.model.spec, until)
                target = self._checked(name, group, since, until)
                if among == "screened":
                    raise InputError("nobody is screened without a 'strategy'. Name one, or empty 'among'.")
                if among == "undiagnosed" and name not in _OF_THE_UNDIAGNOSED:
                    raise InputError(f"'{name}' cannot be had among the undiagnosed. Empty 'among'.")
                pairs.append(self._ratio(target, group, among, since, max(until, since + self.instant)))
            except InputError as error:
                raise targets.error(position, str(error)) from None
        self.top, self.bottom = (np.array(each) for each in zip(*pairs, strict=True))

    def _during(self, since: float, until: float, weights: Floats) -> Floats:
        """(segment, feature): the weights in the segments between two ages, and 0 in the others."""
        return np.outer((since <= self.edges[:-1]) & (self.edges[1:] <= until), weights)

    def _states(self, group: str, among: Flags, default: Flags | None = None) -> Flags:
        """The states that a target's `group` names, which must be `among` these."""
        valid = self.space.named(among)
        if not group and default is not None and default.any():
            return default
        names = [name.strip() for name in ([group] if group in valid else group.split("+"))]
        for name in names:
            if code_key(name) not in map(code_key, valid):
                hint = suggest(name, valid)
                raise InputError(f"'group' must name a state, or several joined by '+', not '{name}'. {hint}")
        return among & np.isin(list(map(code_key, self.space.names)), list(map(code_key, names)))

    def _ratio(self, target: Target, group: str, among: str, since: float, until: float) -> tuple[Floats, Floats]:
        """The (segment, feature) weights of the numerator, and those of the denominator."""
        f, roles, outcome = self.features, self.roles, target.name
        everywhere = np.ones(self.space.size, bool)
        alive = ~roles.dead if roles.follows_symptoms or not roles.clinical.any() else roles.undiagnosed
        per_100_000_years = SCALES["per 100,000 years"] * self.study.per_year

        def within(top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
            return self._during(since, until, top), self._during(since, until, bottom)

        def at_start(states: Flags) -> Floats:
            return self._during(since, since + self.instant, f.time_in(states)) / (since + self.instant - since)

        if "lesions" in target.needs:
            return within(*self._of_lesions(outcome, group))
        if outcome == "prevalence":
            return within(f.time_in(self._states(group, alive)), f.time_in(alive))
        if outcome == "preclinical_prevalence":
            states = self._states(group, roles.preclinical, roles.preclinical)
            return within(f.time_in(states), f.time_in(roles.undiagnosed))
        diagnoses = f.moves(roles.undiagnosed, roles.clinical)
        if outcome == "sojourn_time" and group == FROM_ONSET:
            self.from_onset = True
            return within(f.one(f.sojourns + f.SOJOURNS_AHEAD), f.one(f.sojourns + f.ONSETS_AHEAD))
        if outcome == "sojourn_time":
            if not self.study.knows_onsets:
                raise InputError(next(self.study.onset_caveats()))
            self.warnings.update(self.study.onset_caveats())
            return within(f.one(f.sojourns + f.ENDED_SOJOURNS), diagnoses)
        if outcome == "stage_share":
            stage = self._states(group, roles.clinical | roles.preclinical)
            return within(np.maximum(f.moves(stage, everywhere), f.moves(everywhere, stage)) * diagnoses, diagnoses)
        if outcome in ("incidence", "cumulative_incidence"):
            states = self._states(group, everywhere, roles.clinical)
            sources = roles.undiagnosed & ~states if (states <= roles.clinical).all() else ~states
            if outcome == "incidence" and among == "undiagnosed":
                moves = f.moves(sources & roles.undiagnosed, states)
                return within(per_100_000_years * moves, f.time_in(roles.undiagnosed))
            if outcome == "incidence":
                if not roles.follows_symptoms and roles.clinical.any():
                    message = "The model ends at diagnosis, so incidence is per person-year among the undiagnosed."
                    self.warnings.add(message)
                return within(per_100_000_years * f.moves(sources, states), f.time_in(alive))
            later = states @ self.space.reachable
            if (later & sources) @ self.space.adjacent @ states:
                names = listing(self.space.named(states))
                raise InputError(f"people can return to {names}. Use `predict` for a first passage.")
            return self._during(since, until, f.moves(sources, states)), at_start(sources & alive & ~later)
        if outcome == "life_expectancy":
            end = until if until > since + self.instant else np.inf
            return self._during(since, end, f.time_in(alive)), at_start(alive)
        deaths = f.moves(alive, self._states(group, roles.dead, roles.dead))
        if outcome == "mortality":
            return within(per_100_000_years * deaths, f.time_in(alive))
        total = at_start(alive) if outcome == "cumulative_mortality" else self._during(-np.inf, np.inf, deaths)
        return self._during(since, until, deaths), total

    def _checked(self, outcome: str, group: str, since: float, until: float) -> Target:
        """The outcome's definition, if this model can give it for this group and these ages."""
        if outcome not in TARGETS:
            hint = suggest(outcome, TARGETS)
            raise InputError(f"unknown outcome '{outcome}'. {hint} Outcomes of screening need a 'strategy'.")
        target = TARGETS[outcome]
        if target.unit == "per 100,000 years":
            require_years(self.study.model.spec, until, [f"'{outcome}'"])
        runs_to_death = target.ages == "from an age" and target.to_death
        if since == until and not (target.ages == "at an age" or runs_to_death or group == FROM_ONSET):
            raise InputError(f"'{outcome}' needs a range of ages. For one year, let 'age_to' be the next.")
        if "lesions" in target.needs and self.study.lesion_hazard is None:
            raise InputError(f"'{outcome}' needs a model with a 'lesions' hazard.")
        if "deaths" in target.needs and not self.roles.follows_symptoms:
            raise InputError(f"'{outcome}' needs a model that follows everyone to their death, after diagnosis too.")
        if "preclinical" in target.needs and not self.roles.preclinical.any():
            raise InputError(f"'{outcome}' needs preclinical states. List them in the model, under [roles].")
        if outcome == "sojourn_time" and group not in ("", AT_DIAGNOSIS, FROM_ONSET):
            raise InputError(f"'group' says which sojourn time is meant. {suggest(group, [AT_DIAGNOSIS, FROM_ONSET])}")
        if group and not target.group:
            raise InputError(f"'{outcome}' has no groups. Empty 'group'.")
        return target

    def _of_lesions(self, outcome: str, group: str) -> tuple[Floats, Floats]:
        f = self.features
        if outcome == "dwell_time":
            return f.one(f.DWELL_TIMES), f.one(f.LESION_ONSETS)
        if outcome == "lesion_prevalence":
            return f.one(f.lesions), f.time_in(self.roles.undiagnosed)
        if not (match := re.fullmatch(r"(\d+)(?:\.0)?(\+?)", group)) or not 1 <= int(match[1]) <= MOST_COUNTED:
            wanted = f"a number of lesions up to {MOST_COUNTED}, such as 2 or 3+"
            raise InputError(f"'group' must be {wanted}, not '{group}'.")
        count, or_more = int(match[1]), bool(match[2])
        fewer = sum(f.one(f.lesions + number) for number in range(1, count))
        return f.one(f.lesions) - fewer if or_more else f.one(f.lesions + count), f.one(f.lesions)

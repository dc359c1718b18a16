"""Targets that are outcomes of a named strategy."""

from collections.abc import Mapping
from functools import cached_property, partial, reduce

import jax
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Points, Scalar, library_of
from msmcanprog.base.errors import InputError, suggest
from msmcanprog.base.parallel import in_order
from msmcanprog.outcomes.definitions import SIMULATED, UNDER_STRATEGY, simulated_row
from msmcanprog.simulation import measures
from msmcanprog.simulation.exact.limits import NeedsSimulationError
from msmcanprog.simulation.exact.outcomes import ExactStudy
from msmcanprog.simulation.micro.batches import Sums, with_each_left_out
from msmcanprog.simulation.micro.cohort import blocks_of, draw_block, lives_of
from msmcanprog.simulation.micro.tally import Tally
from msmcanprog.simulation.scenario.schema import Scenario
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.targets import arms
from msmcanprog.simulation.targets.arms import ArmTarget, Formula, SumsByStrategy
from msmcanprog.simulation.targets.rounds import Rounds, comes_of_screens
from msmcanprog.simulation.targets.rows import AT_SCREENS, Targets


def periods_of(targets: Targets) -> tuple[list[measures.TargetAxis], Floats]:
    """Whether each row is by age or by follow-up, and (row, 2) the ends of its period, which are NaN if open."""
    ages = targets.rows[["age_from", "age_to"]].to_numpy(float)
    times = np.column_stack([targets.optional("follow_up_from"), targets.optional("follow_up_to")])
    by_follow_up = ~np.isnan(times).all(axis=1)
    mend = "For the ages at which people joined the cohort, use 'age_at_entry'."
    targets.refuse(by_follow_up & ~np.isnan(ages).all(axis=1), f"give ages or a follow-up, not both. {mend}")
    backwards = (times[:, 0] < 0) | (times[:, 1] <= np.nan_to_num(times[:, 0]))
    targets.refuse(backwards, "the follow-up must start at 0 or later, and end after that. Mend it.")
    return ["follow-up" if each else "age" for each in by_follow_up], np.where(by_follow_up[:, None], times, ages)


def scenario_for(
    content: Mapping[str, object], scenario: Scenario, targets: Targets, positions: list[int]
) -> dict[str, object]:
    """The scenario as these rows need it: only their strategies and ages at entry, and groups cut at their periods.

    The rows must share their ages at entry, and be all by age or all by follow-up.
    """
    given, cohort, first = content.get("strategies", {}), content["cohort"], positions[0]
    assert isinstance(given, Mapping) and isinstance(cohort, Mapping)
    strategies: dict[str, object] = {}
    for position in positions:
        name, outcome = targets.rows.iloc[position][["strategy", "outcome"]]
        strategies[name] = given.get(name, {})
        if outcome in arms.EXCESS:
            strategies[arms.UNSCREENED] = {}
        if text := targets.optional("round").iloc[position]:
            try:
                strategies |= Rounds.read(name, text).strategies(given.get(name, {}), scenario.strategies[name])
            except InputError as error:
                raise targets.error(position, str(error)) from None

    (low, high), horizon = scenario.cohort.age, scenario.cohort.horizon
    since, until = (targets.optional(name).iloc[first] for name in ("entry_age_from", "entry_age_to"))
    youngest, oldest = float(np.fmax(low, since)), float(np.fmin(high, until))
    if youngest > oldest or (youngest == oldest and since != until and (low < high or until == low)):
        raise targets.error(first, f"the scenario's cohort enters at {low:g} to {high:g}, not at these ages.")

    axes, periods = periods_of(targets)
    ends = periods[positions][np.isfinite(periods[positions])]
    outputs = {"age_groups": np.unique([youngest, horizon, *ends]).tolist(), "follow_up": [horizon]}
    if axes[first] == "follow-up":
        outputs = {"age_groups": [youngest, horizon], "follow_up": np.unique([*ends[ends > 0], horizon]).tolist()}
    kept = {key: value for key, value in content.items() if key != "trial"}
    return kept | {"cohort": {**cohort, "age": [youngest, oldest]}, "strategies": strategies, "outputs": outputs}


class UnderStrategies:
    """One population's targets that name a strategy. The study must be of the scenario that `scenario_for` gives."""

    def __init__(self, study: Study, targets: Targets, positions: list[int]) -> None:
        self.study, self.warnings = study, set[str]()
        axes, periods = periods_of(targets)
        self.axis = axes[positions[0]]
        self._of_simulate: list[tuple[str, str]] = []
        """The strategy and the outcome of each target that `simulate` offers too."""
        self._formulas: list[Formula] = []
        of_deaths = []
        for position in positions:
            strategy, outcome, group = targets.rows.iloc[position][["strategy", "outcome", "group"]]
            among, rounds = (targets.optional(name).iloc[position] for name in ("among", "round"))
            try:
                target = ArmTarget(strategy, outcome, group, among, self._groups(outcome, *periods[position]))
                self._formulas.append(self._formula(target, Rounds.read(strategy, rounds) if rounds else None))
            except InputError as error:
                raise targets.error(position, str(error)) from None
            if outcome in UNDER_STRATEGY and "deaths" in UNDER_STRATEGY[outcome].needs:
                of_deaths.append(strategy)
        of_deaths += [by for by, name in self._of_simulate if measures.depends_on_deaths(name, study.scenario)]
        self.warnings.update(study.lead_time_caveats(of_deaths).values())
        if any("onsets" in simulated_row(name).needs for _, name in self._of_simulate):
            self.warnings.update(study.onset_caveats())
        if of_deaths or study.scenario.yearly_keys:
            self.warnings.update(study.unit_caveats())
        of_screens = any(
            study.scenario.strategies[by].screens_anyone for by in targets.rows["strategy"].iloc[positions]
        )
        nobody_ill = study.origin is None and study.knows_onsets and study.steady_state is None
        if of_screens and nobody_ill and study.cohort.age[0] > 0 and study.lesion_hazard is None:
            self.warnings.add(
                "The model has no entry.at, so under a strategy nobody has a cancer on joining the cohort, and a "
                "screen then finds none. Set entry.at to an age at which everyone is free of it."
            )

    def _groups(self, outcome: str, since: float, until: float) -> slice:
        """The groups of the sums that a period spans."""
        (youngest, oldest), horizon = self.study.cohort.age, self.study.cohort.horizon
        if self.axis == "follow-up":
            edges = (0.0, *self.study.scenario.follow_up)
            if until > horizon - oldest or since >= horizon - oldest:
                raise InputError(f"the scenario follows its oldest people for {horizon - oldest:g} only. Mend either.")
            if outcome == "age_at_death":
                raise InputError("'age_at_death' is by age. For deaths by follow-up, use 'cumulative_mortality'.")
        else:
            edges = self.study.scenario.age_edges
            if since == until:
                raise InputError(f"'{outcome}' cannot be had for these ages. Give a range, or no ages.")
            if since < youngest or until <= youngest or until > horizon or since >= horizon:
                raise InputError(f"the scenario follows its cohort from {youngest:g} to {horizon:g} only. Mend either.")
            if outcome.startswith("cumulative_") and (since < oldest or until < oldest):
                raise InputError(
                    f"people join the cohort up to age {oldest:g}, so they share no start for '{outcome}'. Give "
                    f"'follow_up_to' in place of the ages, or use '{outcome.removeprefix('cumulative_')}'."
                )
        return slice(*(None if np.isnan(time) else edges.index(time) + 1 for time in (since, until)))

    def _formula(self, target: ArmTarget, rounds: Rounds | None) -> Formula:
        outcome = target.outcome
        if outcome in UNDER_STRATEGY or outcome in arms.EXCESS:
            of_screens, name = False, outcome
        else:
            name = self._checked_outcome_of_simulate(target)
            of_screens = comes_of_screens(name)
        if rounds and not of_screens:
            raise InputError(f"'{outcome}' belongs to no one round. Empty 'round', or give a follow-up instead.")
        per_person = name.partition(".")[0] in SIMULATED and simulated_row(name).denominator == "people"
        per_screen = target.among == "screened" and per_person
        if target.among == "screened" and not (outcome in AT_SCREENS or (of_screens and not per_person)):
            mend = "For attenders alone, give a strategy whose 'uptake' is 1."
            raise InputError(f"'{outcome}' cannot be had among the screened. {mend}")
        if target.among == "undiagnosed" and not outcome.endswith("incidence"):
            raise InputError(f"only incidence can be had among the undiagnosed, not '{outcome}'. Empty 'among'.")
        if outcome in arms.EXCESS:
            return arms.excess(self.study, target)
        if outcome in UNDER_STRATEGY:
            return arms.frequency(self.study, target, self.warnings)
        if per_screen and outcome == "interval_cancers" and target.period != slice(None, None):
            mend = "Choose the screens by 'round' and 'age_at_entry' instead."
            raise InputError(f"interval cancers are counted when they are diagnosed, not at their screens. {mend}")
        if rounds:
            rounds.check(self.study.scenario, outcome)

        def formula(by_strategy: SumsByStrategy[Points]) -> Points:
            sums = rounds.sums(by_strategy) if rounds else by_strategy[target.strategy]
            if per_screen:
                sums = {**sums, "people": sums["screens"] + sums.get("surveillance", 0.0)}
            return measures.overall(sums, [name], target.period)[name]

        return formula

    def _checked_outcome_of_simulate(self, target: ArmTarget) -> str:
        """Its name there, with any test or stage."""
        name = f"{target.outcome}.{target.group}" if target.group else target.outcome
        valid = measures.available(self.study, self.study.scenario.strategies[target.strategy])
        if name not in valid:
            hint = suggest(name, [*valid, *UNDER_STRATEGY, *arms.EXCESS])
            raise InputError(f"'{target.strategy}' has no outcome '{name}'. {hint}")
        if simulated_row(name).by == "whole life" and target.period != slice(None, None):
            raise InputError(f"'{name}' cannot be had for these ages or times. It is of the whole of life.")
        self._of_simulate.append((target.strategy, name))
        return name

    @cached_property
    def arrays(self) -> ExactStudy:
        """What `exact` works from. It raises `NeedsSimulationError` where the forward equations do not apply."""
        for strategy, name in self._of_simulate:
            if name not in measures.available(self.study, self.study.scenario.strategies[strategy], exact=True):
                raise NeedsSimulationError(f"'{name}' follows single lesions")
        return ExactStudy(self.study, axis=self.axis)

    def _picked(self, sums: SumsByStrategy[Points]) -> Points:
        found = [formula(sums) for formula in self._formulas]
        return library_of(*found).stack(found, axis=-1)

    def exact(self, values: Mapping[str, Scalar] | None) -> Array:
        return self._picked(self.arrays.sums(values))

    def simulated(
        self, values: Mapping[str, float] | None, size: int, stream: tuple[int, ...], workers: int | None
    ) -> Floats:
        """(the whole and then without each batch, target)"""
        study, lives = self.study, lives_of(self.study, values)

        def one_block(span: tuple[int, int]) -> dict[str, Sums]:
            tally = Tally(draw_block(study, lives, stream, *span), self.axis)
            return {name: tally.sums_under(strategy) for name, strategy in study.scenario.strategies.items()}

        sums = reduce(partial(jax.tree.map, np.add), in_order(one_block, blocks_of(size), workers))
        left_out = jax.tree.map(lambda batches: with_each_left_out(batches[:size]), sums)
        return self._picked({name: measures.with_study_sums(study, own) for name, own in left_out.items()})

"""The keys of a scenario file: who is followed, how they are screened, and the design of a trial."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from msmcanprog.base.errors import InputError, suggest
from msmcanprog.base.files import FilePath
from msmcanprog.model.distributions import Continuous, continuous, is_distribution
from msmcanprog.model.model import read_document
from msmcanprog.model.schema import (
    Number,
    Population,
    Positive,
    Probability,
    Range,
    Section,
    add_up_to_one,
    parse,
    refuse_newer,
)
from msmcanprog.simulation.scenario.interventions import Economics, ScreeningTest, Surveillance, Uncertain

FORMAT_VERSION = 1
MOST_PEOPLE = 10**10
MOST_INVITATIONS = 2000
LIFESPAN = 120.0
"""In years."""


def _as_range(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _increasing(values: tuple[float, ...]) -> tuple[float, ...]:
    if list(values) != sorted(set(values)):
        raise ValueError(f"{list(values)} must be in increasing order, with none repeated.")
    return values


def _whole(value: Any) -> Any:
    if isinstance(value, bool | str):
        raise ValueError(f"this must be a whole number, not {value!r}.")
    return value


def _condition(value: Any) -> Any:
    ends = isinstance(value, list | tuple) and len(value) == 2 and all(isinstance(end, int | float) for end in value)
    if ends and value[0] < value[1]:
        return (float(value[0]), float(value[1]))
    if isinstance(value, str | int | float):
        return value
    raise ValueError(f"give one value, or a range such as [1.0, inf] with its lower end first, not {value!r}.")


Span = Annotated[Range, BeforeValidator(_as_range)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Increasing = Annotated[tuple[Number, ...], Field(min_length=1), AfterValidator(_increasing)]


class Cohort(Section):
    size: Annotated[Count, Field(le=MOST_PEOPLE)] = 1_000_000
    age: Span
    horizon: Number = LIFESPAN
    year: Number | None = None
    birth_years: Span | None = None
    covariates: Any = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.age[1] >= self.horizon:
            raise ValueError(
                f"'age' reaches the 'horizon', {self.horizon:g}, where follow-up ends. "
                "Raise 'horizon' or, if time is not in years, set columns.unit in the model."
            )
        if self.year is not None and self.birth_years is not None:
            raise ValueError("give 'year' or 'birth_years', not both: with the age, each implies the other.")
        return self


class Schedule(Section):
    """When people are invited, and what happens then."""

    ages: Increasing | None = None
    start: Number | None = None
    stop: Number | None = None
    every: Positive | None = None
    rounds: Count | None = None
    years: Span | None = None
    uptake: Probability = 1.0
    never_attend: Probability = 0.0
    sensitivity: Probability | None = None
    specificity: Probability | None = None
    biopsy_uptake: Probability = 1.0
    interval_window: Positive | None = None
    test: str | None = None
    after_clear_confirmation: Annotated[Positive, Field(ge=0.05)] | None = None
    surveillance: Annotated[bool, Field(strict=True)] = True

    @property
    def screens(self) -> bool:
        return any(value is not None for value in (self.ages, self.every, self.rounds))

    def check(self) -> None:
        if self.ages is not None and (self.start, self.stop, self.every) != (None, None, None):
            raise ValueError("give 'ages', or else 'start', 'stop' and 'every', not both.")
        if self.start is not None and self.stop is not None and self.stop < self.start:
            raise ValueError(f"'stop' ({self.stop:g}) is before 'start' ({self.start:g}). Swap or mend them.")
        if self.test is not None and (self.sensitivity, self.specificity) != (None, None):
            raise ValueError("a named 'test' has its own sensitivity and specificity. Remove them here.")
        if self.test is None and self.after_clear_confirmation:
            raise ValueError("'after_clear_confirmation' needs a named 'test'. Add one under [tests].")
        unspaced = self.ages is None and self.every is None and self.rounds != 1
        if unspaced and (self.start, self.stop, self.rounds) != (None, None, None):
            raise ValueError("'every' is missing. Give it, or for a single screen give rounds = 1.")


class RiskGroup(Schedule):
    when: Annotated[dict[str, Annotated[Any, AfterValidator(_condition)]], Field(min_length=1)]


class Strategy(Schedule):
    no_death_in_lead_time: Annotated[bool, Field(strict=True)] = False
    groups: tuple[RiskGroup, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for index, (_, schedule) in enumerate(self.schedules):
            try:
                schedule.check()
            except ValueError as error:
                raise ValueError(f"groups.{index}: {error}" if index < len(self.groups) else error) from None
        if len({schedule.test is None for _, schedule in self.schedules if schedule.screens}) > 1:
            raise ValueError("some groups name a 'test' and others do not. Name one for all.")
        if self.model_fields_set and not self.screens_anyone:
            raise ValueError("nobody is invited. Give 'ages', 'every' or 'rounds', or no keys for no screening.")
        return self

    @property
    def schedules(self) -> list[tuple[Mapping[str, Any], Schedule]]:
        """Each group's condition and schedule. A person follows the first that they meet, and all meet the last."""
        shared = {key: getattr(self, key) for key in Schedule.model_fields}
        schedules: list[tuple[Mapping[str, Any], Schedule]] = []
        for group in self.groups:
            own = {key: getattr(group, key) for key in group.model_fields_set - {"when"}}
            inherited = dict(shared)
            if "ages" in own:
                inherited |= dict.fromkeys(("start", "stop", "every", "rounds"))
            elif "every" in own and self.every is None:
                inherited |= {"ages": None, "rounds": None}
                inherited |= {"start": self.ages[0], "stop": self.ages[-1]} if self.ages else {}
            schedules.append((group.when, Schedule.model_validate(inherited | own)))
        timing_left_to_groups = self.groups and not self.screens
        return [*schedules, ({}, Schedule() if timing_left_to_groups else Schedule(**shared))]

    @property
    def screens_anyone(self) -> bool:
        return any(schedule.screens for _, schedule in self.schedules)

    @property
    def names_tests(self) -> bool:
        return any(schedule.test for _, schedule in self.schedules)


class Outputs(Section):
    age_groups: Annotated[Increasing, Field(min_length=2, max_length=201)] | None = None
    follow_up: Annotated[Increasing, Field(max_length=200)] | None = None


class Trial(Section):
    arms: Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    control: str | None = None
    recruitment: Annotated[Number, Field(ge=0)] = 0.0
    duration: Positive | None = None
    loss_rate: Annotated[Number, Field(ge=0)] = 0.0
    contamination: dict[str, dict[str, Probability]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        add_up_to_one("arms", self.arms)
        if self.recruitment >= (self.duration or math.inf):
            raise ValueError("'duration' must be longer than 'recruitment': both count from the start of the trial.")
        for arm, shares in self.contamination.items():
            if sum(shares.values()) > 1:
                raise ValueError(f"the shares in 'contamination.{arm}' add up to more than 1.")
        return self


class Scenario(Section):
    format_version: int = FORMAT_VERSION
    cohort: Cohort
    population: Population = Field(default_factory=dict)
    strategies: Annotated[dict[str, Strategy], Field(min_length=1, default_factory=lambda: {"none": Strategy()})]
    tests: dict[str, ScreeningTest] = Field(default_factory=dict)
    surveillance: Surveillance | None = None
    economics: Economics | None = None
    uncertainty: Uncertain = Field(default_factory=Uncertain)
    outputs: Outputs = Field(default_factory=Outputs)
    trial: Trial = Field(default_factory=Trial)
    _per_year: float = PrivateAttr(1.0)

    @classmethod
    def prepare(cls, given: Mapping[str, Any]) -> Mapping[str, Any]:
        refuse_newer(given, FORMAT_VERSION)
        return super().prepare(given)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        arms = self.trial.arms or self.strategies
        followed = [name for shares in self.trial.contamination.values() for name in shares]
        for key, names, valid in [
            ("arms", arms, self.strategies),
            ("contamination", followed, self.strategies),
            ("contamination", self.trial.contamination, arms),
            ("control", [self.trial.control] if self.trial.control else [], arms),
        ]:
            for name in names:
                if name not in valid:
                    raise ValueError(f"trial.{key}: unknown name '{name}'. {suggest(name, valid)}")
        cohort = self.cohort
        for name, strategy in self.strategies.items():
            for _, schedule in strategy.schedules:
                if schedule.years and cohort.year is None and cohort.birth_years is None:
                    raise ValueError(f"strategies.{name}.years: add cohort.year or cohort.birth_years, for a calendar.")
                if schedule.every and (cohort.age[0] - (schedule.start or 0)) / schedule.every > 1e9:
                    raise ValueError(f"strategies.{name}: 'start' is too many intervals before the cohort's age.")
                last = cohort.horizon if schedule.stop is None else min(schedule.stop, cohort.horizon)
                invitations = (last - cohort.age[0]) / schedule.every if schedule.every else len(schedule.ages or ())
                if min(invitations, schedule.rounds or math.inf) > MOST_INVITATIONS:
                    raise ValueError(f"strategies.{name}.every: that is over {MOST_INVITATIONS:,} invitations each.")
        return self

    @model_validator(mode="after")
    def _tests_exist(self) -> Self:
        schedules = [(name, each) for name, strategy in self.strategies.items() for _, each in strategy.schedules]
        named = [(f"strategies.{name}.test", schedule.test) for name, schedule in schedules]
        named += [(f"tests.{name}.confirm_with", test.confirm_with) for name, test in self.tests.items()]
        for key, name in [*named, ("surveillance.test", self.surveillance and self.surveillance.test)]:
            if name is not None and name not in self.tests:
                raise ValueError(f"{key}: unknown test '{name}'. {suggest(name, self.tests)}")
        for name, test in self.tests.items():
            if test.confirm_with and self.tests[test.confirm_with].confirm_with:
                raise ValueError(
                    f"tests.{name}.confirm_with: '{test.confirm_with}' itself needs confirming. Name the last test."
                )
        for name, schedule in schedules:
            if schedule.test and schedule.biopsy_uptake < 1 and not self.tests[schedule.test].confirm_with:
                raise ValueError(f"strategies.{name}.biopsy_uptake: '{schedule.test}' needs no confirming. Remove it.")
        return self

    @property
    def is_valued(self) -> bool:
        return self.economics is not None or any(test.cost or test.disutility for test in self.tests.values())

    @property
    def age_edges(self) -> tuple[float, ...]:
        if self.outputs.age_groups:
            return self.outputs.age_groups
        width, horizon = self._period, self.cohort.horizon
        steps = range(math.floor(self.cohort.age[0] / width), math.ceil(horizon / width))
        return (*(width * step for step in steps), horizon)

    @property
    def follow_up(self) -> tuple[float, ...]:
        longest = self.cohort.horizon - self.cohort.age[0]
        usual = [self._period * periods for periods in (1, 2, 3, 4, 5, 6, 8, 10)]
        return self.outputs.follow_up or (*(time for time in usual if time < longest), longest)

    @property
    def _period(self) -> float:
        """Five years, unless the horizon shows that time is in a unit that the model does not name."""
        span = self.cohort.horizon - self.cohort.age[0]
        return 5 * self._per_year if span <= 200 * self._per_year else span / 16

    @property
    def yearly_keys(self) -> list[str]:
        """Those in use that go by the year, whatever the model's unit of time."""
        prices = self.economics or Economics()
        given = {
            "economics.discount": prices.discount or prices.discount_costs,
            "economics.yearly_costs": prices.yearly_costs,
            "economics.utilities": prices.utilities,
            "tests.disutility": any(test.disutility for test in self.tests.values()),
            "cohort.year": self.cohort.year is not None,
            "cohort.birth_years": self.cohort.birth_years,
            "surveillance.years_after_removing": self.surveillance,
        }
        return [key for key, used in given.items() if used]

    def in_unit(self, per_year: float) -> Self:
        """With the calendar and the years of surveillance in a unit of which so many make a year."""
        if per_year == 1:
            return self

        def span(years: tuple[float, float] | None) -> tuple[float, float] | None:
            # A span includes its last year, and so in any unit ends one unit after its upper end.
            return None if years is None else (years[0] * per_year, (years[1] + 1) * per_year - 1)

        def scheduled(strategy: Strategy) -> Strategy:
            groups = [g.model_copy(update={"years": span(g.years)}) if g.years else g for g in strategy.groups]
            return strategy.model_copy(update={"years": span(strategy.years), "groups": tuple(groups)})

        year = None if self.cohort.year is None else self.cohort.year * per_year
        changes: dict[str, object] = {
            "cohort": self.cohort.model_copy(update={"year": year, "birth_years": span(self.cohort.birth_years)}),
            "strategies": {name: scheduled(strategy) for name, strategy in self.strategies.items()},
        }
        if plan := self.surveillance:
            waits = {count: years * per_year for count, years in plan.years_after_removing.items()}
            changes["surveillance"] = plan.model_copy(update={"years_after_removing": waits})
        converted = self.model_copy(update=changes)
        converted._per_year = per_year
        return converted


ScenarioSource = Mapping[str, Any] | FilePath


def scenario_content(source: ScenarioSource) -> tuple[dict[str, Any], str | None]:
    """The keys as given, and their file if they have one."""
    if isinstance(source, Mapping):
        return dict(source), None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A scenario must be a dict or the path of a file, not {type(source).__name__}.")
    content = read_document(source)
    cohort = content.get("cohort")
    if isinstance(cohort, dict) and isinstance(cohort.get("covariates"), str):
        cohort["covariates"] = str(Path(source).parent / cohort["covariates"])
    return content, str(source)


def with_inputs(
    content: Mapping[str, Any], values: Mapping[str, float], per_year: float
) -> tuple[Scenario, dict[str, Continuous]]:
    """Any number under tests, surveillance, strategies or economics may be a distribution.

    Each takes its value from `values` by its dotted key, or else its mean. Also gives those distributions.
    `per_year` of the model's units of time make a year.
    """
    found: dict[str, Continuous] = {}

    def filled(given: Any, key: str) -> Any:
        if is_distribution(given):
            if list(given.get("beta", ()))[1:] == [0]:
                return 1.0
            found[key] = continuous(key, given)
            return float(values.get(key, found[key].mean))
        if isinstance(given, Mapping):
            return {name: filled(value, f"{key}.{name}") for name, value in given.items()}
        return (
            [filled(value, f"{key}.{index}") for index, value in enumerate(given)] if isinstance(given, list) else given
        )

    uncertain = {
        key: filled(content[key], key) for key in ("tests", "surveillance", "strategies", "economics") if key in content
    }
    if isinstance(cohort := content.get("cohort"), Mapping):
        uncertain["cohort"] = {"horizon": LIFESPAN * per_year, **cohort}
    return parse(Scenario, {**content, **uncertain}).in_unit(per_year), found

"""A whole scenario file: its tables, the checks between them, and how it is read."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, model_validator

from msmcanprog.base.errors import InputError, require_one_of, suggest
from msmcanprog.base.files import FilePath
from msmcanprog.model.distributions import Continuous, continuous, is_distribution
from msmcanprog.model.schema import Number, Population, Section, SomeNames, parse
from msmcanprog.simulation.scenario.fields import Count, Increasing, LooseCount, NonNegative, Span
from msmcanprog.simulation.scenario.interventions import Schedule, ScreeningTest, Strategy, Surveillance
from msmcanprog.simulation.scenario.projection_keys import ProjectionKeys
from msmcanprog.simulation.scenario.search_keys import SearchKeys
from msmcanprog.simulation.scenario.trial_design import Trial
from msmcanprog.tables.read import read_document

MOST_PEOPLE = 10**10
MOST_INVITATIONS = 2000
LIFESPAN = 120.0
"""In years."""
_MAY_BE_UNCERTAIN = ("tests", "surveillance", "strategies", "economics")


class Cohort(Section):
    """The table [cohort]: who is followed, and until what age."""

    size: Annotated[Count, Field(le=MOST_PEOPLE)] = 1_000_000
    age: Span
    horizon: Number = LIFESPAN
    year: Number | None = None
    birth_years: Span | None = None
    covariates: Any = None
    """A DataFrame or a path, which is checked when it is read."""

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


class Economics(Section):
    """The table [economics]: costs, utilities and yearly rates of discounting."""

    discount: Annotated[NonNegative, Field(lt=1)] = 0.0
    discount_costs: Annotated[NonNegative, Field(lt=1)] | None = None
    screen_cost: NonNegative = 0.0
    biopsy_cost: NonNegative = 0.0
    symptom_cost: NonNegative = 0.0
    entry_costs: dict[str, NonNegative] = Field(default_factory=dict)
    yearly_costs: dict[str, NonNegative] = Field(default_factory=dict)
    utilities: dict[str, Annotated[Number, Field(le=1)]] = Field(default_factory=dict)
    price_per_qaly: NonNegative | None = None


class Recalibration(Section):
    """Parameters that are solved for in each draw, so that the model still meets these targets."""

    targets: Any
    """A DataFrame or a path, which is checked when it is read."""
    parameters: SomeNames


class Uncertain(Section):
    """The table [uncertainty], which only a simulation with draws uses."""

    parameters: dict[str, Any] = Field(default_factory=dict)
    correlations: tuple[tuple[str, str, Number], ...] = ()
    size: Annotated[LooseCount, Field(ge=2)] | None = None
    recalibrate: Recalibration | None = None


class Outputs(Section):
    """The table [outputs]: how outcomes are broken down by age and by time since entry."""

    age_groups: Annotated[Increasing, Field(min_length=2, max_length=201)] | None = None
    follow_up: Annotated[Increasing, Field(max_length=200)] | None = None


class Scenario(Section):
    """A whole scenario, with one value for each number."""

    FORMAT_VERSION = 1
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
    search: SearchKeys | None = None
    projection: ProjectionKeys | None = None
    _per_year: float = PrivateAttr(1.0)

    @model_validator(mode="after")
    def _arms_exist(self) -> Self:
        arms = self.trial.arms or self.strategies
        followed = [name for shares in self.trial.contamination.values() for name in shares]
        for key, names, valid in [
            ("arms", arms, self.strategies),
            ("contamination", followed, self.strategies),
            ("contamination", self.trial.contamination, arms),
            ("control", [self.trial.control] if self.trial.control else [], arms),
        ]:
            for name in names:
                require_one_of(name, valid, f"trial.{key}: unknown name")
        return self

    @model_validator(mode="after")
    def _schedules_suit_the_cohort(self) -> Self:
        cohort = self.cohort
        for name, schedule in self.named_schedules:
            for key in schedule.calendar_keys if cohort.year is None and cohort.birth_years is None else ():
                raise ValueError(f"strategies.{name}.{key}: add cohort.year or cohort.birth_years, for a calendar.")
            if schedule.every and (cohort.age[0] - (schedule.start or 0)) / schedule.every > 1e9:
                raise ValueError(f"strategies.{name}: 'start' is too many intervals before the cohort's age.")
            last = cohort.horizon if schedule.stop is None else min(schedule.stop, cohort.horizon)
            invitations = (last - cohort.age[0]) / schedule.every if schedule.every else len(schedule.ages or ())
            if min(invitations, schedule.rounds or math.inf) > MOST_INVITATIONS:
                raise ValueError(f"strategies.{name}.every: that is over {MOST_INVITATIONS:,} invitations each.")
        return self

    @model_validator(mode="after")
    def _tests_exist(self) -> Self:
        schedules = self.named_schedules
        named = [(f"strategies.{name}.test", schedule.test) for name, schedule in schedules]
        named += [(f"tests.{name}.confirm_with", test.confirm_with) for name, test in self.tests.items()]
        for key, name in [*named, ("surveillance.test", self.surveillance and self.surveillance.test)]:
            if name is not None and name not in self.tests:
                raise ValueError(f"{key}: unknown test '{name}'. {suggest(name, self.tests)}")
        for name, test in self.tests.items():
            if self.confirmation_of(test.confirm_with):
                raise ValueError(
                    f"tests.{name}.confirm_with: '{test.confirm_with}' itself needs confirming. Name the last test."
                )
        for name, schedule in schedules:
            if schedule.test and schedule.biopsy_uptake not in (None, 1) and not self.confirmation_of(schedule.test):
                raise ValueError(f"strategies.{name}.biopsy_uptake: '{schedule.test}' needs no confirming. Remove it.")
        return self

    @property
    def named_schedules(self) -> list[tuple[str, Schedule]]:
        """Every schedule of every strategy, with the name of that strategy."""
        return [(name, each) for name, strategy in self.strategies.items() for each in strategy.schedules]

    def confirmation_of(self, test: str | None) -> str | None:
        """The name of the test that confirms a positive result of this one, if there is any."""
        return self.tests[test].confirm_with if test else None

    @property
    def is_valued(self) -> bool:
        """Whether there are costs and QALYs to report."""
        return self.economics is not None or any(test.cost or test.disutility for test in self.tests.values())

    @property
    def price_per_qaly(self) -> float | None:
        return self.economics.price_per_qaly if self.economics else None

    @property
    def age_edges(self) -> tuple[float, ...]:
        """The edges of the age groups."""
        if self.outputs.age_groups:
            return self.outputs.age_groups
        width, horizon = self._period, self.cohort.horizon
        steps = range(math.floor(self.cohort.age[0] / width), math.ceil(horizon / width))
        return (*(width * step for step in steps), horizon)

    @property
    def follow_up(self) -> tuple[float, ...]:
        """The times since entry at which excess incidence is reported."""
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
        """The keys in use that count in years, whatever the model's unit of time."""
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
        """Convert the calendar and the waits of surveillance to a unit of time of which `per_year` make a year."""
        if per_year == 1:
            return self

        def span(years: tuple[float, float] | None) -> tuple[float, float] | None:
            # A span includes its last year, and so in any unit ends one unit after its upper end.
            return None if years is None else (years[0] * per_year, (years[1] + 1) * per_year - 1)

        def dated(schedule: Schedule) -> dict[str, object]:
            steps = [key for key in schedule.calendar_keys if key != "years"]
            dates = {key: tuple((year * per_year, value) for year, value in getattr(schedule, key)) for key in steps}
            return {**dates, "years": span(schedule.years)}

        year = None if self.cohort.year is None else self.cohort.year * per_year
        changes: dict[str, object] = {
            "cohort": self.cohort.model_copy(update={"year": year, "birth_years": span(self.cohort.birth_years)}),
            "strategies": {name: strategy.with_changes(dated) for name, strategy in self.strategies.items()},
        }
        if plan := self.surveillance:
            waits = {count: years * per_year for count, years in plan.years_after_removing.items()}
            changes["surveillance"] = plan.model_copy(update={"years_after_removing": waits})
        converted = self.model_copy(update=changes)
        converted._per_year = per_year
        return converted


ScenarioSource = Mapping[str, Any] | FilePath


def scenario_content(source: ScenarioSource) -> tuple[dict[str, Any], str | None]:
    """The scenario's keys as they were given, and the path of their file if they came from one."""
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
    """Parse a scenario in which any number under tests, surveillance, strategies or economics may be a distribution.

    Each of those takes its value from `values`, by its dotted key, or else its mean. The distributions are returned
    too, by the same keys. `per_year` of the model's units of time make a year.
    """
    distributions: dict[str, Continuous] = {}

    def filled(given: Any, key: str) -> object:
        if is_distribution(given):
            # A beta distribution from counts with no failures is certainty.
            if list(given.get("beta", ()))[1:] == [0]:
                return 1.0
            distributions[key] = continuous(key, given)
            return float(values.get(key, distributions[key].mean))
        if isinstance(given, Mapping):
            return {name: filled(value, f"{key}.{name}") for name, value in given.items()}
        if isinstance(given, list):
            return [filled(value, f"{key}.{index}") for index, value in enumerate(given)]
        return given

    tables = {key: filled(content[key], key) for key in _MAY_BE_UNCERTAIN if key in content}
    if isinstance(cohort := content.get("cohort"), Mapping):
        tables["cohort"] = {"horizon": LIFESPAN * per_year, **cohort}
    return parse(Scenario, {**content, **tables}).in_unit(per_year), distributions

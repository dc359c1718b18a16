"""The keys of a scenario that say what is done to people: screening strategies, named tests and surveillance."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, StrictBool, model_validator

from msmcanprog.base.arrays import Floats
from msmcanprog.model.schema import Number, Positive, Probability, Section, SomeNames
from msmcanprog.simulation.scenario.fields import Count, Increasing, LooseCount, NonNegative, Span
from msmcanprog.simulation.scenario.uptake import ByAge, ByYear, PhaseIn, from_birth, rising, step_at, value_at

Condition: TypeAlias = str | float | tuple[float, float]
"""What a risk group asks of a covariate: one value, or a range that includes its lower end but not its upper."""
Wait = Annotated[Positive, Field(ge=0.05)]
"""The time until another test. Its lower limit keeps a simulation from testing someone without end."""
MISCLASSIFICATION = "misclassification"
"""What a named test's `from_model` says to take the accuracy of the model's codes, which are a biopsy's as a rule."""
NEVER = 1e9
"""The last calendar time of a programme that does not close."""
CALENDAR_KEYS = ("years", "phase_in", "uptake_by_year")


def _condition(given: object) -> Condition:
    match given:
        case [int() | float() as low, int() | float() as high] if low < high:
            return float(low), float(high)
        case str() | int() | float():
            return given
    raise ValueError(f"give one value, or a range such as [1.0, inf] with its lower end first, not {given!r}.")


def _by_finding(given: object) -> object:
    """A single sensitivity is the one for cancer."""
    return given if isinstance(given, dict) else {"cancer": given}


class Schedule(Section):
    """When people are invited, and what happens then."""

    ages: Increasing | None = None
    start: Number | None = None
    stop: Number | None = None
    every: Positive | None = None
    rounds: Count | None = None
    years: Span | None = None
    phase_in: PhaseIn | None = None
    """Pairs of a calendar year, and the share of people whom the programme has reached from then on."""
    catch_up: Positive | None = None
    """The time within which everyone who is already past the first age has a first invitation."""
    uptake: Probability = 1.0
    uptake_by_age: ByAge | None = None
    uptake_by_year: ByYear | None = None
    """Pairs of a calendar year, and the chances by age from then on. All three keys of uptake multiply."""
    never_attend: Probability = 0.0
    sensitivity: Probability | None = None
    specificity: Probability | None = None
    biopsy_uptake: Probability | None = None
    marker: SomeNames | None = None
    threshold: (
        Annotated[tuple[tuple[Number, Number], ...], BeforeValidator(from_birth), AfterValidator(rising)] | None
    ) = None
    """Pairs of an age, and the threshold from then on. The first holds before its age too."""
    wait_if_below: Annotated[tuple[tuple[Number, Wait], ...], AfterValidator(rising)] | None = None
    interval_window: Positive | None = None
    test: str | None = None
    after_clear_confirmation: Wait | None = None
    surveillance: StrictBool = True

    @property
    def screens(self) -> bool:
        """Whether it invites anyone at all."""
        return any(value is not None for value in (self.ages, self.every, self.rounds))

    def threshold_at(self, age: Floats) -> Floats:
        assert self.threshold is not None
        return value_at(self.threshold, age)

    @property
    def calendar_keys(self) -> list[str]:
        """The keys in use that need to know when people were born."""
        return [key for key in CALENDAR_KEYS if getattr(self, key)]

    def uptake_at(self, age: Floats, birth: Floats | float | None) -> Floats | float:
        """The chance of attending an invitation at each age. `birth` is None if there is no calendar."""
        chance = self.uptake * value_at(self.uptake_by_age, age) if self.uptake_by_age else self.uptake
        if self.uptake_by_year:
            assert birth is not None
            in_each_period = np.array([value_at(by_age, age) for _, by_age in self.uptake_by_year])
            chance = chance * in_each_period[step_at(self.uptake_by_year, birth + age), np.arange(len(age))]
        return chance

    def changes_for_wave(self, rank: float) -> dict[str, object]:
        """The keys that replace `phase_in` for someone who is reached after this share of people."""
        if self.phase_in is None:
            return {}
        year = next((year for year, share in self.phase_in if rank < share), None)
        first, last = self.years or (self.phase_in[0][0], NEVER)
        if year is None or year >= last + 1:
            return {"phase_in": None, "years": (first, last), "never_attend": 1.0}
        return {"phase_in": None, "years": (max(first, year), max(last, year))}

    def check(self) -> None:
        """Refuse keys that contradict each other. A group is checked only once it has inherited the rest."""
        if self.ages is not None and (self.start, self.stop, self.every) != (None, None, None):
            raise ValueError("give 'ages', or else 'start', 'stop' and 'every', not both.")
        if self.start is not None and self.stop is not None and self.stop < self.start:
            raise ValueError(f"'stop' ({self.stop:g}) is before 'start' ({self.start:g}). Swap or mend them.")
        if self.test is not None and (self.sensitivity, self.specificity) != (None, None):
            raise ValueError("a named 'test' has its own sensitivity and specificity. Remove them here.")
        if self.marker is None and (self.threshold or self.wait_if_below):
            raise ValueError("'threshold' and 'wait_if_below' are for a 'marker'. Name one of the model's.")
        if self.marker and self.test:
            raise ValueError("give a named 'test' or a 'marker', not both.")
        if self.wait_if_below and not (self.threshold and (self.every or self.ages)):
            raise ValueError("'wait_if_below' needs a 'threshold', and 'every' for people whose value is higher.")
        if self.threshold and (self.sensitivity, self.specificity) != (None, None):
            raise ValueError("the marker and its 'threshold' set the sensitivity and specificity. Remove them here.")
        if self.test is None and self.after_clear_confirmation:
            raise ValueError("'after_clear_confirmation' needs a named 'test'. Add one under [tests].")
        if self.catch_up and self.start is None and self.ages is None:
            raise ValueError("'catch_up' is for people who are past the first age. Give 'start' or 'ages'.")
        unspaced = self.ages is None and self.every is None and self.rounds != 1
        if unspaced and (self.start, self.stop, self.rounds) != (None, None, None):
            raise ValueError("'every' is missing. Give it, or for a single screen give rounds = 1.")


class RiskGroup(Schedule):
    """The people who meet the conditions `when`. They take from their strategy whatever keys they do not set."""

    when: Annotated[dict[str, Annotated[Condition, PlainValidator(_condition)]], Field(min_length=1)]


def _kept_apart(
    strategy: Schedule, group: Schedule, changes: Callable[[Schedule], Mapping[str, object]]
) -> dict[str, object]:
    """A group's own changes, and its present values of the keys that it would otherwise inherit changed."""
    return {**{key: getattr(group, key) for key in changes(strategy)}, **changes(group)}


class Strategy(Schedule):
    """A table under [strategies]: a schedule for everyone, and risk groups that depart from it."""

    no_death_in_lead_time: StrictBool = False
    groups: tuple[RiskGroup, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for index, schedule in enumerate(self.schedules):
            try:
                schedule.check()
            except ValueError as error:
                raise ValueError(f"groups.{index}: {error}" if index < len(self.groups) else error) from None
        if len({schedule.test is None for schedule in self.schedules if schedule.screens}) > 1:
            raise ValueError("some groups name a 'test' and others do not. Name one for all.")
        if self.model_fields_set and not self.screens_anyone:
            raise ValueError("nobody is invited. Give 'ages', 'every' or 'rounds', or no keys for no screening.")
        return self

    @property
    def schedules(self) -> list[Schedule]:
        """One for each group, and then one for people in none. A person follows the first group that they belong to."""
        shared = {key: getattr(self, key) for key in Schedule.model_fields}
        schedules: list[Schedule] = []
        for group in self.groups:
            own = {key: getattr(group, key) for key in group.model_fields_set - {"when"}}
            # A group that gives its timing in the other way, by ages or by an interval, cannot inherit the strategy's.
            inherited = dict(shared)
            if "ages" in own:
                inherited |= dict.fromkeys(("start", "stop", "every", "rounds"))
            elif "every" in own and self.every is None:
                inherited |= {"ages": None, "rounds": None}
                if self.ages:
                    inherited |= {"start": self.ages[0], "stop": self.ages[-1]}
            schedules.append(Schedule.model_validate(inherited | own))
        timing_left_to_groups = self.groups and not self.screens
        return [*schedules, Schedule() if timing_left_to_groups else Schedule(**shared)]

    def with_changes(self, changes: Callable[[Schedule], Mapping[str, object]]) -> Self:
        """A copy in which each schedule has the keys that `changes` gives for it, once it has inherited the rest."""
        groups = zip(self.groups, self.schedules, strict=False)
        changed = [group.model_copy(update=_kept_apart(self, schedule, changes)) for group, schedule in groups]
        return self.model_copy(update={**changes(self), "groups": tuple(changed)})

    @property
    def waves(self) -> list[tuple[float, float, Self]]:
        """The people whom `phase_in` reaches together: their lowest and highest rank, and their own strategy."""
        if not any(schedule.phase_in for schedule in self.schedules):
            return [(0.0, 1.0, self)]
        ranks = sorted({0.0, 1.0, *(share for each in self.schedules for _, share in each.phase_in or ())})
        return [
            (low, high, self.with_changes(partial(Schedule.changes_for_wave, rank=low)))
            for low, high in pairwise(ranks)
        ]

    @property
    def screens_anyone(self) -> bool:
        return any(schedule.screens for schedule in self.schedules)

    @property
    def names_tests(self) -> bool:
        return any(schedule.test for schedule in self.schedules)


class ScreeningTest(Section):
    """A table under [tests]."""

    sensitivity: Annotated[dict[str, Probability], BeforeValidator(_by_finding)] = Field(default_factory=dict)
    """For 'lesion', 'cancer', or a preclinical state."""
    specificity: Probability = 1.0
    from_model: SomeNames | None = None
    """In place of those two: the model's tests, of which any may be positive, or else `MISCLASSIFICATION`."""
    confirm_with: str | None = None
    confirm_examines: Literal["all", "flagged"] = "all"
    cost: NonNegative = 0.0
    disutility: NonNegative = 0.0

    @model_validator(mode="after")
    def _one_accuracy(self) -> Self:
        if self.from_model and self.model_fields_set & {"sensitivity", "specificity"}:
            raise ValueError("'from_model' gives the sensitivity and specificity. Remove them here.")
        if not self.from_model and "sensitivity" not in self.model_fields_set:
            raise ValueError("'sensitivity' is required. Add it, or take it from the model with 'from_model'.")
        return self

    @property
    def for_lesion(self) -> float:
        return self.sensitivity.get("lesion", 0.0)

    def for_cancer(self, state: str) -> float:
        return self.sensitivity[state if state in self.sensitivity else "cancer"]


class Surveillance(Section):
    """The table [surveillance]: the tests that follow the removal of lesions."""

    test: str
    years_after_removing: Annotated[dict[LooseCount, Wait], Field(min_length=1)]
    """The wait for the next test, by the least number of lesions that were removed."""
    clear_tests: LooseCount = 1
    """How many tests in a row must find nothing before someone returns to routine screening."""
    stop: Number | None = None
    uptake: Probability = 1.0

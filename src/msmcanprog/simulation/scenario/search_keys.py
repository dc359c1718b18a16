"""The table [search] of a scenario: what to maximise, within which limits, and what may be chosen."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from msmcanprog.model.schema import Number, Positive, Probability, Section, SomeNames
from msmcanprog.simulation.scenario.fields import Count, Increasing, Span


def _with_dotted_names(given: object) -> object:
    """TOML reads `tests.colonoscopy = 4000` as a table within a table, while the outcome has that one name."""
    if not isinstance(given, Mapping):
        return given
    flat: dict[str, object] = {}
    for name, value in given.items():
        flat |= {f"{name}.{key}": each for key, each in value.items()} if isinstance(value, Mapping) else {name: value}
    return flat


Limits = Annotated[dict[str, Number], BeforeValidator(_with_dotted_names)]


class SearchKeys(Section):
    """The table [search]. Ages and intervals are in the model's unit of time."""

    maximize: str
    at_most: Limits = Field(default_factory=dict)
    at_least: Limits = Field(default_factory=dict)
    ages: Span
    intervals: Span | None = None
    """The shortest and the longest time between two screens. By default it is a year or more."""
    free_ages: StrictBool | None = None
    groups: dict[str, Increasing | Annotated[tuple[str, ...], Field(min_length=1)]] = Field(default_factory=dict)
    """For each covariate: the cut points of a number, or the levels that each get a schedule of their own."""
    tests: SomeNames | None = None
    marker: SomeNames | None = None
    thresholds: Increasing | None = None
    current: str | None = None
    uptake: Annotated[Positive, Field(le=1)] | None = None
    never_attend: Probability | None = None
    biopsy_uptake: Probability | None = None
    size: Annotated[Count, Field(ge=1000)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.intervals is not None and self.intervals[0] <= 0:
            raise ValueError("'intervals' must be above 0: give the shortest and the longest, such as [1, 5].")
        for name in self.at_most.keys() & self.at_least.keys():
            if self.at_least[name] > self.at_most[name]:
                raise ValueError(f"'at_least.{name}' is above 'at_most.{name}'. Swap or mend them.")
        return self

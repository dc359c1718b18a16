"""The table [projection] of a scenario file, which only `project` uses."""

from typing import Self

from pydantic import Field, model_validator

from msmcanprog.model.schema import Section
from msmcanprog.simulation.scenario.fields import NonNegative, Span

MOST_YEARS = 150


class ProjectionKeys(Section):
    """Whom to follow through which calendar years, and what to standardise their rates to."""

    population: object
    """A DataFrame or a path, which is checked when it is read."""
    years: Span
    count: str | None = None
    """The column of the numbers of people, if it has none of the usual names."""
    where: dict[str, str | float] = Field(default_factory=dict)
    entrants: NonNegative | None = None
    standard: object = "who"
    """A name, a DataFrame or a path, which is checked when it is read."""
    standard_ages: Span | None = None

    @model_validator(mode="after")
    def _whole_years(self) -> Self:
        if any(year % 1 for year in self.years):
            raise ValueError("'years' must be two whole calendar years, as in [2025, 2054].")
        if self.years[1] - self.years[0] >= MOST_YEARS:
            raise ValueError(f"'years' covers over {MOST_YEARS} years. Give the first and the last calendar year.")
        return self

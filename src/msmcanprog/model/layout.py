"""A model as numbers: what compiled code needs to know, and nothing that would make it recompile.

States, codes, parameters and covariate columns are all indices here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from msmcanprog.model.hazards import HazardFamily


@dataclass(frozen=True)
class Predictor:
    """An intercept plus covariate effects."""

    intercept: int
    effects: tuple[int, ...] = ()
    columns: tuple[int, ...] = ()
    offsets: tuple[int, ...] = ()
    """Further parameters that are added as they are, such as a log hazard ratio."""

    def __call__(self, theta: Sequence[Any], covariates: Any) -> Any:
        total = theta[self.intercept]
        for offset in self.offsets:
            total = total + theta[offset]
        for effect, column in zip(self.effects, self.columns, strict=True):
            total = total + theta[effect] * covariates[column]
        return total


@dataclass(frozen=True)
class Hazard:
    """One hazard, out of each source, divided among the targets."""

    sources: tuple[int, ...]
    targets: tuple[int, ...]
    family: HazardFamily = field(compare=False)
    fingerprint: tuple[type, str]
    origin: float
    predictor: Predictor
    family_parameters: tuple[int, ...]
    shares: tuple[Predictor, ...]
    """The log odds of each later target against the first."""
    group_column: int | None
    """The covariate column that holds each person's group, if the family's table has several."""
    cure: Predictor | None = None
    """If the last target is a cure: the log odds that someone bound for a `curable` target goes there instead."""
    curable: tuple[bool, ...] = ()


@dataclass(frozen=True)
class Misreading:
    """The log odds that one of `states` is read as `code` rather than correctly."""

    states: tuple[int, ...]
    code: int
    predictor: Predictor


@dataclass(frozen=True)
class Start:
    """Where people are at the entry time: with fixed probabilities, or log odds against the first state."""

    states: tuple[int, ...]
    probabilities: tuple[float, ...] | None
    odds: tuple[Predictor, ...]


@dataclass(frozen=True)
class Layout:
    state_codes: tuple[int, ...]
    hazards: tuple[Hazard, ...]
    misreadings: tuple[Misreading, ...]
    exact: frozenset[int]
    entered_unseen: tuple[int, ...]
    """Exact states that may be entered with no row to say so: before joining the study, or behind a censored code."""
    final: frozenset[int]
    """Exact states that end a history."""
    detected: tuple[tuple[int, int], ...]
    start: Start | None

    @property
    def n_states(self) -> int:
        return len(self.state_codes)

    @property
    def stepwise(self) -> bool:
        return all(hazard.family.stepwise for hazard in self.hazards)

"""A model as numbers: what compiled code needs to know, and nothing that would make it recompile.

States, codes, parameters and covariate columns are all indices here.
"""

from dataclasses import dataclass, field

from msmcanprog.model.hazards import HazardFamily
from msmcanprog.model.observations import Detection, Marker, Misclassification, ObservationFamily
from msmcanprog.model.predictor import Predictor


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
class Start:
    """Where people are at the entry time: with fixed probabilities, or log odds against the first state."""

    states: tuple[int, ...]
    probabilities: tuple[float, ...] | None
    odds: tuple[Predictor, ...]


@dataclass(frozen=True)
class Layout:
    hazards: tuple[Hazard, ...]
    misclassification: Misclassification
    markers: tuple[Marker, ...]
    exact: frozenset[int]
    entered_unseen: tuple[int, ...]
    """Exact states that may be entered with no row to say so: before joining the study, or behind a censored code."""
    final: frozenset[int]
    """Exact states that end a history."""
    detection: Detection
    start: Start | None

    @property
    def n_states(self) -> int:
        return len(self.detection.leads_to)

    @property
    def observations(self) -> tuple[ObservationFamily, ...]:
        """All that a row can record, in the order of its readings."""
        return (self.misclassification, *self.markers)

    @property
    def stepwise(self) -> bool:
        return all(hazard.family.stepwise for hazard in self.hazards)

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
    family_key: tuple[type, str]
    """It stands for the family when layouts are compared."""
    origin: float
    predictor: Predictor
    family_parameters: tuple[int, ...]
    """The positions in `theta` of the family's own parameters."""
    shares: tuple[Predictor, ...]
    """The log odds of each later target against the first."""
    group_column: int | None
    """The covariate column that holds each person's group, if the family's table has several."""
    cure: Predictor | None = None
    """If the last target is a cure: the log odds that someone bound for a `curable` target goes there instead."""
    curable: tuple[bool, ...] = ()


@dataclass(frozen=True)
class InitialStates:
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
    """The states whose every entry is recorded at its time."""
    entered_unseen: tuple[int, ...]
    """Exact states that may be entered with no row to say so: before joining the study, or behind a censored code."""
    final: frozenset[int]
    """Exact states that end a history."""
    detection: Detection
    start: InitialStates | None
    """None if the model has no `[entry]`."""

    @property
    def n_states(self) -> int:
        return len(self.detection.leads_to)

    @property
    def observations(self) -> tuple[ObservationFamily, ...]:
        """All that a row can record, in the order of its readings."""
        return (self.misclassification, *self.markers)

    @property
    def stepwise(self) -> bool:
        """Whether every hazard is constant between its cuts, so that one step from each cut to the next is exact."""
        return all(hazard.family.stepwise for hazard in self.hazards)

"""A model as numbers: what compiled code needs to know, and nothing that would make it recompile.

States, codes, parameters and covariate columns are all indices here.
"""

from dataclasses import dataclass, field

from msmcanprog.model.hazards import HazardFamily
from msmcanprog.model.markers import Marker
from msmcanprog.model.observations import Detection, Misclassification, ObservationFamily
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
    ratio: Predictor | None = None
    """The log hazard ratio of screen detection, if that multiplies this hazard."""
    state_clock: bool = False
    """Whether it changes with the time since entering the state."""
    entry_column: int | None = None
    """The covariate column that holds that time of entry, where the data record it."""
    slope: Predictor | None = None
    """A Gompertz hazard's slope, if that has covariates."""

    @property
    def hidden_clock(self) -> bool:
        """Whether it runs from a time of entry that is not known, and must be integrated over."""
        return self.state_clock and self.entry_column is None

    @property
    def _predictors(self) -> list[Predictor]:
        return [each for each in (self.predictor, *self.shares, self.cure, self.ratio, self.slope) if each]

    @property
    def parameters(self) -> set[int]:
        """The positions in `theta` of all that it depends on."""
        return set(self.family_parameters).union(*(each.parameters for each in self._predictors))

    @property
    def columns(self) -> set[int]:
        """The covariate columns that it depends on."""
        own = {column for column in (self.group_column, self.entry_column) if column is not None}
        return own.union(*(each.columns for each in self._predictors))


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
    keeps_clock: frozenset[int] = frozenset()
    """The states whose clock runs on after a screen has found the cancer, as it does through a lead time."""
    separated: tuple[tuple[int, int], ...] = ()
    """The (from, to) moves whose hazards the likelihood has set apart. Here they happen just when a row says so."""
    uptake: Marker | None = None
    """Whether a positive test led to a biopsy. It is the same in every state, so it says nothing of them."""
    timed: frozenset[tuple[int, int]] = frozenset()
    """The (from, to) moves into states that are not exact, but whose entry some rows time."""

    @property
    def n_states(self) -> int:
        return len(self.detection.leads_to)

    @property
    def observations(self) -> tuple[ObservationFamily, ...]:
        """All that a row can record, in the order of its readings."""
        return (self.misclassification, *self.markers, *([self.uptake] if self.uptake else []))

    @property
    def tests(self) -> list[Marker]:
        return [marker for marker in self.markers if marker.is_test]

    def events_from(self, state: int) -> frozenset[int]:
        """The states whose entry from this one a row may time."""
        return self.exact | {target for source, target in self.timed if source == state}

    @property
    def parameters(self) -> set[int]:
        """The positions in `theta` of all that it depends on."""
        of_hazards = (hazard.parameters for hazard in self.hazards)
        of_start = (odds.parameters for odds in (self.start.odds if self.start else ()))
        return set[int]().union(*of_hazards, *of_start, *(each.positions for each in self.observations))

    @property
    def moves(self) -> list[tuple[int, int]]:
        """The (from, to) pairs of states that a hazard joins."""
        pairs = ((source, target) for each in self.hazards for source in each.sources for target in each.targets)
        return list(dict.fromkeys(pairs))

    @property
    def hidden_moves(self) -> list[tuple[int, int]]:
        """Those that can happen with no row to say when."""
        return [move for move in self.moves if move[1] not in self.exact or move[1] in self.entered_unseen]

    @property
    def clocked(self) -> list[int]:
        """The states in which it matters when people came, and the data do not say."""
        return sorted({source for hazard in self.hazards if hazard.hidden_clock for source in hazard.sources})

    @property
    def cohort_states(self) -> list[int]:
        """The states in which a likelihood must keep people apart by when they came: for a clock, or for a marker."""
        return sorted(set(self.clocked).union(*(marker.cohort_states for marker in self.markers)))

    @property
    def by_cohort(self) -> bool:
        """Whether the present state alone does not say what later rows will show."""
        return bool(self.clocked) or any(marker.is_series for marker in self.markers)

    def exits(self, state: int) -> list[Hazard]:
        return [hazard for hazard in self.hazards if state in hazard.sources]

    @property
    def stepwise(self) -> bool:
        """Whether every hazard is constant between its cuts, so that one step from each cut to the next is exact."""
        return all(hazard.family.stepwise and not hazard.hidden_clock for hazard in self.hazards)

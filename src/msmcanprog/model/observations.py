"""Observation families: how what a row records depends on the person's true state.

The likelihood, hidden states, the checks and simulation know an observation only through `ObservationFamily`.
States, codes, parameters and covariate columns are all indices here.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags, Floats, Integers, Numbers, library_of
from msmcanprog.base.randomness import category
from msmcanprog.model.predictor import Covariates, Predictor, Theta, log_shares

Readings = Numbers | Integers | NDArray[np.int16]
"""What one family recorded, by row. A panel keeps its codes in 16 bits."""


class ObservationFamily(ABC):
    """One thing that a row can record. Given the true state, the families of a model are independent."""

    missing: ClassVar[np.generic]
    """The reading of a row at which this was not recorded."""

    @property
    @abstractmethod
    def positions(self) -> set[int]:
        """The positions in `theta` of its parameters."""

    @abstractmethod
    def with_phases(self, state_of: Sequence[int]) -> Self:
        """The same family for a longer list of states, each of which is read as its entry in `state_of` is."""

    @abstractmethod
    def log_likelihood(self, state: int, readings: Readings, theta: Theta, covariates: Covariates) -> Numbers:
        """By row: the log chance or density of its reading for someone truly in `state`, and 0 if it is missing."""

    @abstractmethod
    def draw(self, state: int, uniforms: Floats, theta: Theta, covariates: Covariates) -> Floats | Integers:
        """A reading for each of these uniform random numbers, for people truly in `state`."""

    def draw_in_states(self, states: Integers, uniforms: Floats, theta: Theta, covariates: Floats) -> Floats | Integers:
        """A reading for each row, given its true state. A negative state gives a missing reading."""
        readings = np.full(len(states), self.missing)
        for state in np.unique(states[states >= 0]).tolist():
            rows = np.flatnonzero(states == state)
            readings[rows] = self.draw(state, uniforms[rows], theta, covariates[:, rows])
        return readings


def row_logs(
    families: Sequence[ObservationFamily],
    readings: Sequence[Readings],
    possible: Numbers | Flags,
    theta: Theta,
    covariates: Covariates,
) -> list[Numbers]:
    """By state: the log chance of what each row records. `possible` (state, row) is what a row says for certain."""
    found = []
    recorded = list(zip(families, readings, strict=True))
    for state, allowed in enumerate(possible):
        logs = [family.log_likelihood(state, own, theta, covariates) for family, own in recorded]
        found.append(library_of(allowed, *logs).where(allowed, sum(logs), -np.inf))
    return found


def scaled(logs: Sequence[Numbers]) -> tuple[list[Array], Array]:
    """The exponentials of these logs over the largest in each row, and the log of that. Densities might underflow."""
    largest = lax.stop_gradient(reduce(jnp.maximum, logs))
    largest = jnp.where(jnp.isfinite(largest), largest, 0.0)
    return [jnp.exp(each - largest) for each in logs], largest


def row_likelihoods(
    families: Sequence[ObservationFamily],
    readings: Sequence[Readings],
    possible: Numbers | Flags,
    theta: Theta,
    covariates: Covariates,
) -> tuple[Sequence[Numbers], Numbers | float]:
    """By state, the chance of what each row records; and the log of a factor that has been taken out of each row."""
    logs = row_logs(families, readings, possible, theta, covariates)
    return scaled(logs) if len(families) > 1 else ([library_of(each).exp(each) for each in logs], 0.0)


class Misreading(NamedTuple):
    """The log odds that one of `states` is read as `code` rather than correctly."""

    states: tuple[int, ...]
    code: int
    predictor: Predictor


@dataclass(frozen=True)
class Misclassification(ObservationFamily):
    """The code that an examination gives: the state's own, or a wrong one by a multinomial logit."""

    missing = np.int16(-1)
    state_codes: tuple[int, ...]
    misreadings: tuple[Misreading, ...]

    @property
    def positions(self) -> set[int]:
        return {position for each in self.misreadings for position in each.predictor.parameters}

    def with_phases(self, state_of: Sequence[int]) -> Self:
        misreadings = tuple(
            each._replace(states=tuple(phase for phase, state in enumerate(state_of) if state in each.states))
            for each in self.misreadings
        )
        return replace(self, state_codes=tuple(self.state_codes[state] for state in state_of), misreadings=misreadings)

    def codes(self, state: int) -> list[int]:
        """The codes that `state` can be read as, with the correct one first."""
        return [self.state_codes[state], *(each.code for each in self.misreadings if state in each.states)]

    def _log_chances(self, state: int, theta: Theta, covariates: Covariates) -> dict[int, Numbers]:
        log_odds = [each.predictor(theta, covariates) for each in self.misreadings if state in each.states]
        return dict(zip(self.codes(state), log_shares(log_odds), strict=True))

    def chances(self, state: int, theta: Theta, covariates: Covariates) -> dict[int, Numbers]:
        """By code: the chance that someone in `state` is read so."""
        return {code: library_of(log).exp(log) for code, log in self._log_chances(state, theta, covariates).items()}

    def log_likelihood(self, state: int, readings: Readings, theta: Theta, covariates: Covariates) -> Numbers:
        log_chances = self._log_chances(state, theta, covariates)
        xp = library_of(readings, *log_chances.values())
        result = xp.where(readings == self.missing, 0.0, -np.inf)
        for code, log_chance in log_chances.items():
            result = xp.where(readings == code, log_chance, result)
        return result

    def draw(
        self, state: int, uniforms: Floats, theta: Theta, covariates: Covariates, among: Flags | None = None
    ) -> Integers:
        """Draw a code for each uniform number. With `among`, a mask over the codes, it is known to be one of those."""
        chances = self.chances(state, theta, covariates)
        if among is not None:
            total = np.maximum(sum(chance * among[code] for code, chance in chances.items()), 1e-300)
            chances = {code: chance * among[code] / total for code, chance in chances.items()}
        return np.array(list(chances))[category(uniforms, chances.values())]


@dataclass(frozen=True)
class Detection:
    """A positive screen ends the hidden course of a cancer: it moves the person to another state at once."""

    leads_to: tuple[int, ...]
    """By state. A state in which nothing is detected leads to itself."""

    @property
    def matrix(self) -> Flags:
        """(from, to): whether a positive screen leaves someone who was in the first state in the second."""
        return np.eye(len(self.leads_to), dtype=bool)[list(self.leads_to)]

    def after(self, states: Floats | Flags, positive: Flags) -> Floats | Flags:
        """(row, state) chances, or possibilities, once the rows that are `positive` screens have had their effect."""
        return np.where(positive[:, None], states @ self.matrix, states)

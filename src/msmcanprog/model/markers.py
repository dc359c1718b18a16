"""A marker as an observation family: a value in a column of its own, with a distribution in each true state."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from msmcanprog.base.arrays import Floats, Numbers, library_of
from msmcanprog.base.randomness import Keys, uniform
from msmcanprog.model.marker_families import ScreeningResult
from msmcanprog.model.marker_family import MarkerFamily
from msmcanprog.model.observations import ObservationFamily, Readings
from msmcanprog.model.predictor import Covariates, Predictor, Theta, shares

BELOW, MEASURED, ABOVE = -1.0, 0.0, 1.0
"""Where a value lay against the number in its cell."""


class Level(NamedTuple):
    """A marker's parameters in one state, as positions in `theta`."""

    predictor: Predictor
    own: tuple[int, ...]
    """The family's own parameters."""
    growth: int | None = None
    before: int | None = None
    """The state in which all earlier values were measured, where the model leaves just one."""


@dataclass(frozen=True)
class Marker(ObservationFamily):
    missing = np.float64(np.nan)

    column: str
    family: MarkerFamily = field(compare=False)
    family_key: tuple[type, str]
    """It stands for the family when layouts are compared."""
    levels: tuple[Level | None, ...]
    """By state. It is None where the marker is never measured."""
    person_sd: int | None = None
    limit_column: int | None = None
    """The covariate column that says which values lay `BELOW` or `ABOVE` a detection limit, if any did."""

    @property
    def positions(self) -> set[int]:
        levels = [level for level in self.levels if level]
        optional = {each for each in (self.person_sd, *(level.growth for level in levels)) if each is not None}
        return optional.union(*((*level.predictor.parameters, *level.own) for level in levels))

    @property
    def states(self) -> list[int]:
        """Those in which it is measured."""
        return [state for state, level in enumerate(self.levels) if level]

    @property
    def is_test(self) -> bool:
        return isinstance(self.family, ScreeningResult)

    @property
    def is_series(self) -> bool:
        """Whether a person's values depend on each other, given the states. likelihood/series.py then reads them."""
        return self.person_sd is not None or any(level.growth is not None for level in self.levels if level)

    @property
    def cohort_states(self) -> list[int]:
        """The states in which its values depend on when the person came."""
        levels = enumerate(self.levels) if self.is_series else ()
        return [state for state, level in levels if level and (level.growth, level.before) != (None, None)]

    def with_phases(self, state_of: Sequence[int]) -> Self:
        return replace(self, levels=tuple(self.levels[state] for state in state_of))

    def parameters(self, state: int, theta: Theta, covariates: Covariates) -> dict[str, Numbers]:
        """What the family's methods take, for someone who has just entered the state and has no level of their own."""
        level = self.levels[state]
        assert level is not None
        own = (Predictor(position)(theta, covariates) for position in level.own)
        return {"location": level.predictor(theta, covariates), **dict(zip(self.family.parameters, own, strict=True))}

    def chance_positive(self, state: int, theta: Theta, covariates: Covariates) -> Numbers | float:
        """For a marker whose location is a log odds: that chance, or 0 where it is never measured."""
        return shares([self.parameters(state, theta, covariates)["location"]])[1] if self.levels[state] else 0.0

    def log_likelihood(self, state: int, readings: Readings, theta: Theta, covariates: Covariates) -> Numbers:
        absent = jnp.isnan(readings)
        if self.levels[state] is None or self.is_series:
            return jnp.where(absent | (self.levels[state] is not None), 0.0, -np.inf)
        p, stand_in = self.parameters(state, theta, covariates), self.family._stand_in
        if self.limit_column is None:
            return jnp.where(absent, 0.0, self.family.log_density(jnp.where(absent, stand_in, readings), p))
        side = jnp.where(absent, MEASURED, covariates[self.limit_column])
        inside = self.family.log_density(jnp.where(absent | (side != MEASURED), stand_in, readings), p)
        beyond = self.family.log_tail(jnp.where(side != MEASURED, readings, stand_in), side != BELOW, p)
        return jnp.where(absent, 0.0, jnp.where(side == MEASURED, inside, beyond))

    def draw(
        self, state: int, uniforms: Floats, theta: Theta, covariates: Covariates, shift: Floats | float = 0.0
    ) -> Floats:
        """A value for each uniform number. `shift` is added to the location."""
        if self.levels[state] is None:
            return np.full(len(uniforms), np.nan)
        p = self.parameters(state, theta, covariates)
        return np.asarray(self.family.quantile(uniforms, p | {"location": p["location"] + shift}), float)

    def measure(
        self, state: int, visits: Keys, people: Keys, stayed: Floats, theta: Floats, covariates: Covariates
    ) -> Floats:
        """Draw the values at some visits, for people who have `stayed` so long in the state."""
        level, shift = self.levels[state], np.zeros(len(visits))
        if level and level.growth is not None:
            shift += theta[level.growth] * stayed
        if self.person_sd is not None:
            shift += theta[self.person_sd] * ndtri(uniform(people, "own level", self.column))
        return self.draw(state, uniform(visits, "marker", self.column), theta, covariates, shift)


def chance_any_positive(tests: Sequence[Marker], state: int, theta: Theta, covariates: Covariates) -> Numbers:
    """The chance that at least one of these tests is positive. Given the state, they are independent."""
    chances = [test.chance_positive(state, theta, covariates) for test in tests]
    all_negative = library_of(*chances).ones(())
    for chance in chances:
        all_negative = all_negative * (1 - chance)
    return 1 - all_negative

"""What the optimiser minimises, and the coordinates in which it does so."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from msmcanprog.base.arrays import Flags, Floats


class Evaluation(NamedTuple):
    value: float
    gradient: Floats
    outer: Floats | None = None
    """A cheap stand-in for the Hessian, if there is one: the outer product of the terms' gradients."""

    @property
    def finite(self) -> bool:
        parts = (self.value, self.gradient, 0.0 if self.outer is None else self.outer)
        return all(np.isfinite(part).all() for part in parts)


class Objective(Protocol):
    """A function on the scale of a negative log-likelihood. Derivatives are along the columns of `basis`."""

    def evaluate(self, values: Floats, basis: Floats) -> Evaluation: ...

    def hessian(self, values: Floats, basis: Floats) -> Floats: ...


class DifferencedObjective:
    """A value and its gradient, with the Hessian from differences of that, which spares compiling it."""

    def __init__(self, value_and_gradient: Callable[[Floats], tuple[float, Floats]]) -> None:
        self._value_and_gradient = value_and_gradient

    def evaluate(self, values: Floats, basis: Floats) -> Evaluation:
        value, gradient = self._value_and_gradient(values)
        return Evaluation(value, gradient @ basis)

    def hessian(self, values: Floats, basis: Floats) -> Floats:
        up, down = ([self.evaluate(values + step * axis, basis).gradient for axis in basis.T] for step in (1e-5, -1e-5))
        return (np.array(up) - np.array(down)) / 2e-5


@dataclass(frozen=True)
class Coordinates:
    """Maps a point `x` to parameter values. Zero is the `centre`, and a unit step is a substantial change.

    Positive parameters pass through a softplus. Unlike a logarithm, it is straight over the usual range,
    so it does not bend valleys that the `scale` has straightened.
    """

    centre: Floats
    scale: Floats
    positive: Flags

    @property
    def _knee(self) -> Floats:
        return np.where(self.positive, self.centre / 8, 1.0)

    def _unbounded(self, values: Floats) -> Floats:
        ratio = np.where(self.positive, values / self._knee, 1.0)
        return np.where(self.positive, self._knee * (ratio + np.log(-np.expm1(-ratio))), values)

    def _linear(self, x: Floats) -> Floats:
        return self._unbounded(self.centre) + self.scale @ x

    def values(self, x: Floats) -> Floats:
        linear = self._linear(x)
        return np.where(self.positive, self._knee * np.logaddexp(0, linear / self._knee), linear)

    def locate(self, values: Floats) -> Floats:
        return np.linalg.solve(self.scale, self._unbounded(values) - self._unbounded(self.centre)).astype(float)

    def slopes(self, x: Floats) -> Floats:
        """The softplus's derivative, for each parameter."""
        return np.where(self.positive, np.exp(-np.logaddexp(0, -self._linear(x) / self._knee)), 1.0)

    def jacobian(self, x: Floats) -> Floats:
        return self.slopes(x)[:, None] * self.scale

    def bend(self, x: Floats, gradient: Floats) -> Floats:
        """What the softplus's own curvature adds to a Hessian."""
        weights = np.linalg.solve(self.scale.T, gradient) * (1 - self.slopes(x)) / self._knee
        return self.scale.T @ (weights[:, None] * self.scale)


@dataclass(frozen=True)
class Surface:
    """An objective seen in scaled coordinates."""

    objective: Objective
    coordinates: Coordinates

    def evaluate(self, x: Floats) -> Evaluation:
        with np.errstate(all="ignore"):
            return self.objective.evaluate(self.coordinates.values(x), self.coordinates.jacobian(x))

    def hessian(self, x: Floats, gradient: Floats) -> Floats:
        with np.errstate(all="ignore"):
            hessian = self.objective.hessian(self.coordinates.values(x), self.coordinates.jacobian(x))
            return (hessian + hessian.T) / 2 + self.coordinates.bend(x, gradient)


class Ending(NamedTuple):
    """Where one search stopped."""

    x: Floats
    at: Evaluation
    hessian: Floats
    iterations: int
    stopped_by: str
    """Why it went no further, in words that follow 'because'. Empty if it was satisfied."""


Report = Callable[[int, float], None]
"""Called with the iteration and the objective's value."""

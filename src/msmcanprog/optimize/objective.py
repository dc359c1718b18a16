"""Defines what the optimiser minimises, and the coordinates in which it does so."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from msmcanprog.base.arrays import Flags, Floats

_DIFFERENCE = 1e-5
"""As a share of one standard error, this step balances truncation against rounding, at about a millionth each."""

Evaluate = Callable[[Floats, Floats], "Evaluation"]
"""The `evaluate` of an `Objective`, for a search that needs no Hessian."""
ValueAndGradient = Callable[[Floats], tuple[float, Floats]]
Report = Callable[[int, float], None]
"""Is called after each iteration, with its number and the objective's value."""


def silent(*_: object) -> None:
    """Stands in for a report of progress that nobody wants."""


class Evaluation(NamedTuple):
    """An objective at one point."""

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


def differenced_hessian(
    function: ValueAndGradient, values: Floats, basis: Floats, here: Floats | None = None
) -> Iterator[Floats]:
    """Yield each row of the Hessian along the columns of `basis`, from differences of the gradient.

    They are central differences. Given `here`, the gradient at `values` along the basis, they are one-sided, which
    halves the cost.
    """
    for step in _DIFFERENCE * basis.T:
        ahead = function(values + step)[1] @ basis
        if here is None:
            yield (ahead - function(values - step)[1] @ basis) / (2 * _DIFFERENCE)
        else:
            yield (ahead - here) / _DIFFERENCE


class DifferencedObjective(NamedTuple):
    """An objective whose Hessian comes from differences of its gradient, which spares compiling it."""

    value_and_gradient: ValueAndGradient

    def evaluate(self, values: Floats, basis: Floats) -> Evaluation:
        value, gradient = self.value_and_gradient(values)
        return Evaluation(value, gradient @ basis)

    def hessian(self, values: Floats, basis: Floats) -> Floats:
        return np.array(list(differenced_hessian(self.value_and_gradient, values, basis)))


@dataclass(frozen=True)
class Coordinates:
    """Maps a point `x` to parameter values. Zero is the `centre`, and a unit step is a substantial change.

    Positive parameters pass through a softplus. Unlike a logarithm, it is straight over the usual range,
    so it does not bend valleys that the `scale` has straightened.
    """

    centre: Floats
    scale: Floats
    """(parameter, coordinate)"""
    positive: Flags

    @property
    def loadings(self) -> Floats:
        """(parameter, coordinate): how each parameter moves, in units of its own substantial change."""
        return self.scale / np.linalg.norm(self.scale, axis=1, keepdims=True)

    @cached_property
    def _knee(self) -> Floats:
        """The value below which the softplus bends."""
        return np.where(self.positive, self.centre / 8, 1.0)

    def _unbounded(self, values: Floats) -> Floats:
        """The inverse of the softplus."""
        ratio = np.where(self.positive, values / self._knee, 1.0)
        return np.where(self.positive, self._knee * (ratio + np.log(-np.expm1(-ratio))), values)

    @cached_property
    def _origin(self) -> Floats:
        return self._unbounded(self.centre)

    def _linear(self, x: Floats) -> Floats:
        return self._origin + self.scale @ x

    def values(self, x: Floats) -> Floats:
        """The parameters at a point."""
        linear = self._linear(x)
        return np.where(self.positive, self._knee * np.logaddexp(0, linear / self._knee), linear)

    def locate(self, values: Floats) -> Floats:
        """The point at which the parameters have these values."""
        return np.linalg.solve(self.scale, self._unbounded(values) - self._origin).astype(float)

    def slopes(self, x: Floats) -> Floats:
        """The softplus's derivative, for each parameter."""
        return np.where(self.positive, np.exp(-np.logaddexp(0, -self._linear(x) / self._knee)), 1.0)

    def jacobian(self, x: Floats) -> Floats:
        """(parameter, coordinate): the derivatives of `values`."""
        return self.slopes(x)[:, None] * self.scale

    def evaluate(self, function: Evaluate, x: Floats) -> Evaluation:
        """Call an objective's `evaluate` at a point, for its derivatives along the coordinates."""
        with np.errstate(all="ignore"):
            return function(self.values(x), self.jacobian(x))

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
        return self.coordinates.evaluate(self.objective.evaluate, x)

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

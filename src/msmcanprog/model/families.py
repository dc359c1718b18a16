"""The built-in families whose hazard the covariates multiply."""

import operator
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Numbers
from msmcanprog.base.errors import InputError
from msmcanprog.model.hazards import HazardFamily, Values, at_origin, exprel


class Exponential(HazardFamily):
    name = "exponential"
    starts_at_origin = False
    stepwise = True

    def hazard(self, t: Array, p: Values) -> Array:
        return jnp.ones_like(t)

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        return length

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
        return t + amount


class Gompertz(HazardFamily):
    name = "gompertz"
    parameters = ("slope",)
    starts_at_origin = False
    _has_exact_integral = True

    def hazard(self, t: Array, p: Values) -> Array:
        return jnp.exp(p["slope"] * t)

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        return self.hazard(t, p) * length * exprel(p["slope"] * length)

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
        """The slope may be an array, with one for each amount."""
        if not np.any(p["slope"]):
            return t + amount
        slope = np.where(p["slope"] == 0, 1e-100, p["slope"])
        # A falling hazard has a finite total. Beyond that the logarithm is of 0, and the time infinite.
        scaled = amount * (slope * np.exp(-slope * t))
        if slope.min() > 0.01:
            # This is twice as fast, and with such a slope the rounding of the sum moves a time by under 1e-13.
            return t + np.log(1 + scaled) * (1 / slope)
        return t + np.log1p(scaled if slope.min() > 0 else np.maximum(scaled, -1.0)) * (1 / slope)


class Weibull(HazardFamily):
    name = "weibull"
    parameters = ("shape",)
    positive = ("shape",)

    def hazard(self, t: Array, p: Values) -> Array:
        shape = p["shape"]
        inside = shape * jnp.exp((shape - 1) * jnp.log(jnp.where(t > 0, t, 1.0)))
        return jnp.where(t > 0, inside, at_origin(shape))

    def cumulative(self, t: Array, p: Values) -> Array:
        return jnp.exp(p["shape"] * jnp.log(t))

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
        total = np.maximum(t, 0.0) ** p["shape"] + amount
        # This is twice as fast as raising to a power.
        with np.errstate(divide="ignore"):
            return np.exp(np.log(total) / p["shape"])

    def start(self, typical_t: float) -> dict[str, float]:
        # Not 1, where the hazard at the origin jumps from zero to infinity.
        return {"shape": 1.25}


def _increasing(key: str, values: Sequence[float], fewest: int) -> tuple[float, ...]:
    """The breaks or knots that a file gives under `key`, checked."""
    numbers = isinstance(values, list | tuple | np.ndarray) and all(
        isinstance(value, int | float | np.number) and not isinstance(value, bool) for value in values
    )
    if not numbers or len(values) < fewest or not np.isfinite(values).all() or np.any(np.diff(values) <= 0):
        raise InputError(f"'{key}' must be a list of at least {fewest} increasing times, not {values!r}.")
    return tuple(float(value) for value in values)


class Piecewise(HazardFamily):
    """Constant from each break up to the next. `pieceK` is a log hazard ratio against the first piece."""

    name = "piecewise"
    starts_at_origin = False
    stepwise = True

    def __init__(self, breaks: Sequence[float]) -> None:
        self.breaks = _increasing("breaks", breaks, fewest=1)
        self.parameters = tuple(f"piece{index + 2}" for index in range(len(self.breaks)))

    def hazard(self, t: Array, p: Values) -> Array:
        log_ratio = jnp.zeros_like(t)
        for since, name in zip(self.breaks, self.parameters, strict=True):
            log_ratio = jnp.where(t >= since, p[name], log_ratio)
        return jnp.exp(log_ratio)

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        return length * self.hazard(t + length / 2, p)

    def cuts(self) -> Sequence[float]:
        return self.breaks


class Spline(HazardFamily):
    """A natural cubic spline for the log hazard. `knotK` is a log hazard ratio against the first knot."""

    name = "spline"
    starts_at_origin = False

    def __init__(self, knots: Sequence[float]) -> None:
        self.knots = _increasing("knots", knots, fewest=2)
        self.parameters = tuple(f"knot{index + 2}" for index in range(len(self.knots) - 1))
        at_knots = np.array([self._basis(knot) for knot in self.knots[1:]])
        self._from_knot_values = np.linalg.inv(at_knots)

    def _basis(self, t: float | Numbers) -> list[float | Numbers]:
        """Truncated cubics that vanish at the first knot and are straight beyond the last."""
        first, span = self.knots[0], self.knots[-1] - self.knots[0]
        x, *knots = ((time - first) / span for time in (t, *self.knots))
        cubes = [(x > knot) * (x - knot) ** 3 for knot in knots]
        slopes = [(cube - cubes[-1]) / (1 - knot) for cube, knot in zip(cubes, knots[:-1], strict=False)]
        return [x, *(slope - slopes[-1] for slope in slopes[:-1])]

    def hazard(self, t: Array, p: Values) -> Array:
        at_knots = [p[name] for name in self.parameters]
        coefficients = [sum(map(operator.mul, row, at_knots)) for row in self._from_knot_values]
        return jnp.exp(sum(c * term for c, term in zip(coefficients, self._basis(t), strict=True)))

    def cuts(self) -> Sequence[float]:
        return self.knots

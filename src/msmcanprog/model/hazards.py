"""Hazard families: how a transition's rate changes with time."""

import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.base.errors import InputError, suggest
from msmcanprog.base.files import plain

Values = Mapping[str, Array]

NEAR_ZERO = 2e-3
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


class HazardFamily:
    """A baseline hazard, which the model multiplies by `exp(intercept + covariate effects)`.

    A subclass sets `name` and `parameters`, and defines `cumulative`, `hazard` or both. The methods get
    one time `t = time - origin` and a dict of scalar parameters, and must be written with `jax.numpy`.
    Arguments of `__init__`, kept in attributes of the same names, become keys of the model file.
    """

    name: ClassVar[str]
    parameters: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    """The parameters that must be above zero."""
    starts_at_origin: ClassVar[bool] = True
    """Whether the family is defined for `t > 0` only. Its hazard is zero before."""
    stepwise: ClassVar[bool] = False
    """Whether the hazard is constant between its `cuts`, so that it needs no time grid."""
    needs_intercept: ClassVar[bool] = True
    """False if the family gives the whole hazard. The intercept is then fixed, at 0 unless given."""
    scales_itself: ClassVar[bool] = False
    """Not public: whether the family takes the linear predictor as `log_ratio`, and is not multiplied by it."""

    def hazard(self, t: Array, p: Values) -> Array:
        """The baseline hazard at `t`."""
        return jax.jvp(lambda time: self.cumulative(time, p), (t,), (jnp.ones_like(t),))[1]

    def cumulative(self, t: Array, p: Values) -> Array:
        """The baseline hazard integrated from 0 to `t`."""
        raise NotImplementedError

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        """The baseline hazard integrated over one short step from `t`, with no cut inside it."""
        if type(self).cumulative is HazardFamily.cumulative:
            half = length / 2
            at_nodes = [
                weight * self._from_origin(self.hazard, t + half * (1 + node), p)
                for node, weight in zip(_GAUSS_NODES, _GAUSS_WEIGHTS, strict=True)
            ]
            return half * sum(at_nodes)
        end = t + length
        if self.starts_at_origin:
            # Rounding must not carry a step that ends on the origin past it, and so make the impossible merely rare.
            end = jnp.where(end < 1e-9 * length, 0.0, end)
        return self._from_origin(self.cumulative, end, p) - self._from_origin(self.cumulative, t, p)

    def inverse(self, t: Any, amount: Any, p: Mapping[str, float]) -> Any:
        """When the baseline hazard accumulated since `t` reaches `amount`, or infinity. For NumPy arrays.

        Optional: without it, simulation inverts a fine table of the cumulative hazard.
        """
        raise NotImplementedError

    def cuts(self) -> Sequence[float]:
        """The values of `t` at which the hazard jumps or bends. No step straddles one."""
        return ()

    def start(self, typical_t: float) -> dict[str, float]:
        """Starting values for a fit, given the median `t` of the data."""
        return {name: 1.0 if name in self.positive else 0.0 for name in self.parameters}

    def _from_origin(self, method: Callable[[Array, Values], Array], t: Array, p: Values) -> Array:
        if not self.starts_at_origin:
            return method(t, p)
        # The inner `where` keeps log(0) out of the derivatives.
        return jnp.where(t > 0, method(jnp.where(t > 0, t, 1.0), p), 0.0)


def exprel(x: Array) -> Array:
    """`(exp(x) - 1) / x`, with accurate derivatives around zero."""
    near_zero = jnp.abs(x) < NEAR_ZERO
    safe = jnp.where(near_zero, 1.0, x)
    return jnp.where(near_zero, exprel_near_zero(x), (jnp.exp(safe) - 1) / safe)


def exprel_near_zero(x: Array) -> Array:
    """The series of `exprel`, good to 1e-13 within `NEAR_ZERO`."""
    return 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))


_FAMILIES: dict[str, type[HazardFamily]] = {}
Family = TypeVar("Family", bound=type[HazardFamily])


def register_hazard(family: Family) -> Family:
    """Make a family available by its `name` to model files and saved fits. Works as a class decorator."""
    check_family(family)
    _FAMILIES[family.name] = family
    return family


def check_family(family: type[HazardFamily]) -> None:
    """Refuse a subclass that lacks a name or a hazard, or that borrows a built-in name."""
    if not isinstance(getattr(family, "name", None), str):
        raise InputError(f"The hazard family {family.__name__} needs a `name`.")
    if family.hazard is HazardFamily.hazard and family.cumulative is HazardFamily.cumulative:
        raise InputError(f"The hazard family {family.__name__} must define `cumulative` or `hazard`.")
    taken = _FAMILIES.get(family.name, family)
    if taken is not family and taken.__module__.startswith("msmcanprog."):
        raise InputError(f"'{family.name}' is a built-in hazard family. Give {family.__name__} another `name`.")


def family_named(name: str) -> type[HazardFamily]:
    """A registered family, or one that an installed package offers as an entry point."""
    if name not in _FAMILIES:
        from importlib.metadata import entry_points

        for offered in entry_points(group="msmcanprog.hazards", name=name):
            register_hazard(offered.load())
    if name not in _FAMILIES:
        raise InputError(
            f"unknown hazard '{name}'. {suggest(name, _FAMILIES)} "
            "A family of your own must first be registered with `msmcanprog.register_hazard`."
        )
    return _FAMILIES[name]


def option_names(family: type[HazardFamily]) -> dict[str, bool]:
    """The family's keys in the model file, each with whether it is required."""
    arguments = inspect.signature(family).parameters.values()
    return {argument.name: argument.default is argument.empty for argument in arguments}


def options_of(family: HazardFamily) -> dict[str, Any]:
    """The keys that rebuild this instance from its name."""
    options = {name: plain(getattr(family, name)) for name in option_names(type(family))}
    return {name: value for name, value in options.items() if value is not None}


def fingerprint(family: HazardFamily) -> tuple[type, str]:
    """Equal for instances that compute the same, so that they can share compiled code."""

    def listed(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else id(value)

    return type(family), json.dumps(vars(family), sort_keys=True, default=listed)


@register_hazard
class Exponential(HazardFamily):
    name = "exponential"
    starts_at_origin = False
    stepwise = True

    def hazard(self, t: Array, p: Values) -> Array:
        return jnp.ones_like(t)

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        return length

    def inverse(self, t: Any, amount: Any, p: Mapping[str, float]) -> Any:
        return t + amount


@register_hazard
class Gompertz(HazardFamily):
    name = "gompertz"
    parameters = ("slope",)
    starts_at_origin = False

    def hazard(self, t: Array, p: Values) -> Array:
        return jnp.exp(p["slope"] * t)

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        return self.hazard(t, p) * length * exprel(p["slope"] * length)

    def inverse(self, t: Any, amount: Any, p: Mapping[str, float]) -> Any:
        if (slope := p["slope"]) == 0:
            return t + amount
        # A falling hazard has a finite total. Beyond that the logarithm is of 0, and the time infinite.
        scaled = amount * (slope * np.exp(-slope * t))
        return t + np.log1p(scaled if slope > 0 else np.maximum(scaled, -1.0)) * (1 / slope)


@register_hazard
class Weibull(HazardFamily):
    name = "weibull"
    parameters = ("shape",)
    positive = ("shape",)

    def hazard(self, t: Array, p: Values) -> Array:
        shape = p["shape"]
        at_origin = jnp.where(shape > 1, 0.0, jnp.where(shape == 1, 1.0, jnp.inf))
        inside = shape * jnp.exp((shape - 1) * jnp.log(jnp.where(t > 0, t, 1.0)))
        return jnp.where(t > 0, inside, at_origin)

    def cumulative(self, t: Array, p: Values) -> Array:
        return jnp.exp(p["shape"] * jnp.log(t))

    def inverse(self, t: Any, amount: Any, p: Mapping[str, float]) -> Any:
        return (np.maximum(t, 0.0) ** p["shape"] + amount) ** (1 / p["shape"])

    def start(self, typical_t: float) -> dict[str, float]:
        # Not 1, where the hazard at the origin jumps from zero to infinity.
        return {"shape": 1.25}


def _increasing(key: str, values: Any, fewest: int) -> tuple[float, ...]:
    numbers = isinstance(values, list | tuple | np.ndarray) and all(
        isinstance(value, int | float | np.number) and not isinstance(value, bool) for value in values
    )
    if not numbers or len(values) < fewest or not np.isfinite(values).all() or np.any(np.diff(values) <= 0):
        raise InputError(f"'{key}' must be a list of at least {fewest} increasing times, not {values!r}.")
    return tuple(float(value) for value in values)


@register_hazard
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


@register_hazard
class Spline(HazardFamily):
    """A natural cubic spline for the log hazard. `knotK` is a log hazard ratio against the first knot."""

    name = "spline"
    starts_at_origin = False

    def __init__(self, knots: Sequence[float]) -> None:
        self.knots = _increasing("knots", knots, fewest=2)
        self.parameters = tuple(f"knot{index + 2}" for index in range(len(self.knots) - 1))
        at_knots = np.array([self._basis(knot) for knot in self.knots[1:]])
        self._from_knot_values = np.linalg.inv(at_knots)

    def _basis(self, t: Any) -> list[Any]:
        """Truncated cubics that vanish at the first knot and are straight beyond the last."""
        first, span = self.knots[0], self.knots[-1] - self.knots[0]
        x, knots = (t - first) / span, [(knot - first) / span for knot in self.knots]
        cubes = [(x > knot) * (x - knot) ** 3 for knot in knots]
        slopes = [(cube - cubes[-1]) / (1 - knot) for cube, knot in zip(cubes, knots[:-1], strict=False)]
        return [x, *(slope - slopes[-1] for slope in slopes[:-1])]

    def hazard(self, t: Array, p: Values) -> Array:
        coefficients = [
            sum(weight * p[name] for weight, name in zip(row, self.parameters, strict=True))
            for row in self._from_knot_values
        ]
        return jnp.exp(sum(c * term for c, term in zip(coefficients, self._basis(t), strict=True)))

    def cuts(self) -> Sequence[float]:
        return self.knots

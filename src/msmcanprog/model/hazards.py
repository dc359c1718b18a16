"""Hazard families: how a transition's rate changes with time."""

import inspect
import json
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Numbers
from msmcanprog.base.errors import InputError, suggest
from msmcanprog.base.files import plain

Values = Mapping[str, Array]

NEAR_ZERO = 2e-3
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


class HazardFamily:
    """The base class of baseline hazards. Subclass it for a hazard of your own, and pass that to `register_hazard`.

    The model multiplies the baseline by `exp(intercept + covariate effects)`. A subclass sets `name` and `parameters`,
    and defines `cumulative`, `hazard` or both. Those get one time `t = time - origin` and a dict of scalar parameters,
    and must be written with `jax.numpy`. Arguments of `__init__`, kept in attributes of the same names, become keys of
    the model file.

    Attributes
    ----------
    name : str
        What a model file gives as `hazard`.
    parameters : tuple of str
        The names of the family's own parameters, beside the intercept. By default it has none.
    positive : tuple of str
        The parameters that must be above zero.
    starts_at_origin : bool
        Whether the family is defined for `t > 0` only, with a hazard of zero before. By default it is.
    stepwise : bool
        Whether the hazard is constant between its `cuts`, so that it needs no time grid. By default it is not.
    needs_intercept : bool
        True by default. If False, the family gives the whole hazard, and the intercept is fixed, at 0 unless given.
    scales_itself : bool
        Not public: whether the family takes the linear predictor as `log_ratio`, and is not multiplied by it.
    """

    name: ClassVar[str]
    parameters: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    starts_at_origin: ClassVar[bool] = True
    stepwise: ClassVar[bool] = False
    needs_intercept: ClassVar[bool] = True
    scales_itself: ClassVar[bool] = False

    def hazard(self, t: Array, p: Values) -> Array:
        """The baseline hazard. By default it is the derivative of `cumulative`.

        Parameters
        ----------
        t : jax.Array
            One time since the origin, in the model's unit.
        p : mapping of str to jax.Array
            One value for each of `parameters`.

        Returns
        -------
        jax.Array
            The rate at `t`, per unit of time.
        """
        return jax.jvp(lambda time: self.cumulative(time, p), (t,), (jnp.ones_like(t),))[1]

    def cumulative(self, t: Array, p: Values) -> Array:
        """The cumulative baseline hazard. It is optional, unless the hazard is infinite at 0.

        Parameters
        ----------
        t : jax.Array
            One time since the origin, in the model's unit.
        p : mapping of str to jax.Array
            One value for each of `parameters`.

        Returns
        -------
        jax.Array
            The hazard integrated from 0 to `t`.
        """
        raise NotImplementedError

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        """The baseline hazard integrated over one short step, with no cut inside it.

        By default it is a difference of `cumulative` or, without that, a three-point Gauss quadrature of `hazard`.

        Parameters
        ----------
        t : jax.Array
            When the step starts, as a time since the origin.
        length : jax.Array
            How long it lasts, in the model's unit.
        p : mapping of str to jax.Array
            One value for each of `parameters`.

        Returns
        -------
        jax.Array
            The hazard integrated from `t` to `t + length`.
        """
        if type(self).cumulative is HazardFamily.cumulative:
            half = length / 2
            at_nodes = (self._from_origin(self.hazard, t + half * (1 + node), p) for node in _GAUSS_NODES)
            return half * sum(weight * hazard for weight, hazard in zip(_GAUSS_WEIGHTS, at_nodes, strict=True))
        end = t + length
        if self.starts_at_origin:
            # Rounding must not carry a step that ends on the origin past it, and so make the impossible merely rare.
            end = jnp.where(end < 1e-9 * length, 0.0, end)
        return self._from_origin(self.cumulative, end, p) - self._from_origin(self.cumulative, t, p)

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
        """The inverse of the cumulative hazard, with which simulation draws event times. It works on NumPy arrays.

        It is optional: without it, simulation inverts a fine table of the cumulative hazard.

        Parameters
        ----------
        t : ndarray or float
            When each person comes to be at risk, as a time since the origin.
        amount : ndarray
            The baseline hazard that each must accumulate for the event to happen.
        p : mapping of str to float
            One value for each of `parameters`.

        Returns
        -------
        ndarray
            When the hazard accumulated since `t` reaches `amount`, as a time since the origin, or infinity if never.
        """
        raise NotImplementedError

    def cuts(self) -> Sequence[float]:
        """Where the hazard jumps or bends. No step of a time grid straddles such a point.

        Returns
        -------
        sequence of float
            Times since the origin. By default there are none.
        """
        return ()

    def start(self, typical_t: float) -> dict[str, float]:
        """Starting values for a fit. Define it if a parameter is a time.

        Parameters
        ----------
        typical_t : float
            The median time of the data, since the origin.

        Returns
        -------
        dict of str to float
            A value for each of `parameters`: by default 1 for the `positive` ones, and 0 for the others.
        """
        return {name: 1.0 if name in self.positive else 0.0 for name in self.parameters}

    def _from_origin(self, method: Callable[[Array, Values], Array], t: Array, p: Values) -> Array:
        """`hazard` or `cumulative`, as 0 up to the origin if the family starts there."""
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
    """Make a hazard family available by its `name` to model files and saved fits. It works as a class decorator.

    Parameters
    ----------
    family : type
        A subclass of `HazardFamily` with a `name`, and `cumulative`, `hazard` or both. It replaces an earlier family
        of yours with that name.

    Returns
    -------
    type
        The same class.

    Raises
    ------
    InputError
        If the family lacks a name or a hazard, or takes the name of a built-in one.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import msmcanprog as mcp
    >>> @mcp.register_hazard
    ... class Lomax(mcp.HazardFamily):
    ...     name = "lomax"
    ...     parameters = positive = ("scale",)
    ...
    ...     def cumulative(self, t, p):
    ...         return jnp.log1p(t / p["scale"])
    >>> model = mcp.Model(
    ...     states={"alive": 1, "dead": 2},
    ...     transitions={"death": {"from": "alive", "to": "dead", "hazard": "lomax"}},
    ...     entry={"state": "alive", "at": 0},
    ...     parameters={"death.rate": 1, "death.scale": 10},
    ... )

    Survival is then `1 / (1 + t / 10)`, which is a quarter at time 30.

    >>> mcp.predict(model).probabilities([30])["estimate"].round(3).tolist()
    [0.25, 0.75]
    """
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
        mend = "A family of your own must first be registered with `msmcanprog.register_hazard`."
        raise InputError(f"unknown hazard '{name}'. {suggest(name, _FAMILIES)} {mend}")
    return _FAMILIES[name]


def option_names(family: type[HazardFamily]) -> dict[str, bool]:
    """The family's keys in the model file, each with whether it is required."""
    arguments = inspect.signature(family).parameters.values()
    return {argument.name: argument.default is argument.empty for argument in arguments}


def options_of(family: HazardFamily) -> dict[str, object]:
    """The keys that rebuild this instance from its name."""
    options = {name: plain(getattr(family, name)) for name in option_names(type(family))}
    return {name: value for name, value in options.items() if value is not None}


def family_key(family: HazardFamily) -> tuple[type, str]:
    """A key that is equal for instances that compute the same hazard, so that they can share compiled code."""

    def listed(value: object) -> object:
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

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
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

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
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

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
        return (np.maximum(t, 0.0) ** p["shape"] + amount) ** (1 / p["shape"])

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

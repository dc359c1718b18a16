"""The families of hazards and of markers that a model file can name."""

from typing import TypeVar

from msmcanprog.base.errors import InputError, suggest
from msmcanprog.model.accelerated import Gamma, LogLogistic, LogNormal
from msmcanprog.model.families import Exponential, Gompertz, Piecewise, Spline, Weibull
from msmcanprog.model.hazards import HazardFamily
from msmcanprog.model.lesions import LesionHazard
from msmcanprog.model.marker_families import BUILT_IN
from msmcanprog.model.marker_family import MarkerFamily
from msmcanprog.model.tabulated import LifeTable, RelativeSurvival

_RESERVED = (Exponential, Gompertz, Weibull, Piecewise, Spline, LesionHazard, LifeTable, RelativeSurvival)
_FAMILIES: dict[str, type[HazardFamily]] = {family.name: family for family in _RESERVED}
_UNLESS_TAKEN = {family.name: family for family in (Gamma, LogNormal, LogLogistic)}
"""Release 0.1.0 left these names free, so a user's family that has one of them keeps it."""
Family = TypeVar("Family", bound=type[HazardFamily])
_MARKERS: dict[str, type[MarkerFamily]] = {family.name: family for family in BUILT_IN}
OfMarker = TypeVar("OfMarker", bound=type[MarkerFamily])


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
    if any(family.name == taken.name and family is not taken for taken in _RESERVED):
        raise InputError(f"'{family.name}' is a built-in hazard family. Give {family.__name__} another `name`.")


def family_named(name: str) -> type[HazardFamily]:
    """A registered family, or one that an installed package offers as an entry point."""
    if name not in _FAMILIES:
        from importlib.metadata import entry_points

        for offered in entry_points(group="msmcanprog.hazards", name=name):
            register_hazard(offered.load())
    known = _UNLESS_TAKEN | _FAMILIES
    if name not in known:
        mend = "A family of your own must first be registered with `msmcanprog.register_hazard`."
        raise InputError(f"unknown hazard '{name}'. {suggest(name, known)} {mend}")
    return known[name]


def register_marker(family: OfMarker) -> OfMarker:
    """Make a marker family available by its `name` to model files and saved fits. It works as a class decorator.

    Parameters
    ----------
    family : type
        A subclass of `MarkerFamily` with a `name`, `log_density`, `quantile` and `start`. It replaces an earlier family
        of yours with that name.

    Returns
    -------
    type
        The same class.

    Raises
    ------
    InputError
        If the family lacks one of those, or takes the name of a built-in one.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import numpy as np
    >>> import msmcanprog as mcp
    >>> @mcp.register_marker
    ... class Exponential(mcp.MarkerFamily):
    ...     name = "exponential"
    ...
    ...     def log_density(self, values, p):
    ...         return -p["location"] - values / jnp.exp(p["location"])
    ...
    ...     def quantile(self, shares, p):
    ...         return -np.log1p(-shares) * np.exp(p["location"])
    ...
    ...     def start(self, values):
    ...         return {"intercept": np.log(values.mean())}
    >>> marker = {"family": "exponential", "states": ["healthy", "preclinical"]}
    >>> mcp.preset("four_state").updated(markers={"level": marker}).to_dict()["markers"]["level"]["family"]
    'exponential'
    """
    if not isinstance(getattr(family, "name", None), str):
        raise InputError(f"The marker family {family.__name__} needs a `name`.")
    for method in ("log_density", "quantile", "start"):
        if getattr(family, method) is getattr(MarkerFamily, method):
            raise InputError(f"The marker family {family.__name__} must define `{method}`.")
    if any(family.name == taken.name for taken in BUILT_IN):
        raise InputError(f"'{family.name}' is a built-in marker family. Give {family.__name__} another `name`.")
    _MARKERS[family.name] = family
    return family


def marker_family_named(name: object) -> type[MarkerFamily]:
    if not isinstance(name, str) or name not in _MARKERS:
        mend = "A family of your own must first be registered with `msmcanprog.register_marker`."
        raise InputError(f"unknown family '{name}'. {suggest(str(name), _MARKERS)} {mend}")
    return _MARKERS[name]

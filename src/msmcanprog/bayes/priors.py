"""Priors, and how their parameters set the model's."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.base.files import FilePath
from msmcanprog.model.design import Design
from msmcanprog.model.distributions import continuous
from msmcanprog.model.model import blamed, read_document
from msmcanprog.model.parameters import canonical, competitors, flattened
from msmcanprog.model.schema import refuse_newer

FORMAT_VERSION = 1
Transform = Callable[[dict[str, Any]], Mapping[str, Any]]


def named_tables(nested: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted names, down to the tables that hold no further table."""
    for key, value in nested.items():
        if isinstance(value, Mapping) and any(isinstance(inner, Mapping) for inner in value.values()):
            yield from named_tables(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


class Priors:
    """Independent distributions by name, such as `{"symptoms.rate": {"lognormal": [-1, 0.5]}}`.

    The names are the model's, unless `transform` is given: a JAX function from a dict of these values to a dict
    of the model's.
    """

    def __init__(self, distributions: Mapping[str, Any], transform: Transform | None = None) -> None:
        refuse_newer(distributions, FORMAT_VERSION)
        named = [(name, given) for name, given in named_tables(distributions) if name != "format_version"]
        self.distributions = {name: continuous(name, given) for name, given in named}
        if len(self.distributions) < len(named):
            raise InputError("A parameter has two priors. Keep one.")
        self.names, self.transform = tuple(self.distributions), transform
        self.path: str | None = None

        # The working scale is the log of whatever is positive, on which ratios of rates make straight ridges.
        each = self.distributions.values()
        self._logit = np.array([d.kind == "beta" for d in each], bool)
        self._log = np.array(
            [d.kind in ("lognormal", "gamma") or (d.kind == "uniform" and d.first > 0) for d in each], bool
        )
        ends = np.array([(d.first, d.second) if d.kind == "uniform" else (np.nan, np.nan) for d in each]).reshape(-1, 2)
        self.low, self.high = (
            np.nan_to_num(self.working(ends[:, i]), nan=far) for i, far in enumerate((-np.inf, np.inf))
        )
        spread = self.working(self.quantiles(np.tile(np.linspace(0.005, 0.995, 100)[:, None], len(self.names))))
        self.centre, self.spread = spread.mean(axis=0), spread.std(axis=0)

    @classmethod
    def from_file(cls, path: FilePath, transform: Transform | None = None) -> "Priors":
        content = read_document(path)
        with blamed(path):
            priors = cls(content, transform)
        priors.path = str(path)
        return priors

    def to_dict(self) -> dict[str, Any]:
        return {name: distribution.content() for name, distribution in self.distributions.items()}

    def __repr__(self) -> str:
        return f"Priors({self.to_dict()})"

    # The rest serves the package, and is not public. Arrays have the parameters along their last axis.

    def _by_name(self, method: str, values: Floats) -> Floats:
        result = np.empty(np.shape(values))
        for index, distribution in enumerate(self.distributions.values()):
            result[..., index] = getattr(distribution, method)(values[..., index])
        return result

    def quantiles(self, shares: Floats) -> Floats:
        return self._by_name("quantile", shares)

    def scores(self, values: Floats) -> Floats:
        """Normal scores: standard normal under the priors."""
        return special.ndtri(self._by_name("share_below", values).clip(1e-15, 1 - 1e-15))

    def working(self, values: Any, xp: Any = np) -> Any:
        with np.errstate(all="ignore"):
            odds = xp.where(self._log | self._logit, values / xp.where(self._logit, 1 - values, 1.0), 1.0)
            return xp.where(self._log | self._logit, xp.log(odds), values)

    def natural(self, working: Any, xp: Any = jnp) -> Any:
        bent = xp.where(self._log | self._logit, working, 0.0)
        return xp.where(self._log, xp.exp(bent), xp.where(self._logit, 1 / (1 + xp.exp(-bent)), working))

    def log_density(self, working: Any, xp: Any = jnp) -> Any:
        """On the working scale, within its bounds."""
        total = xp.zeros(working.shape[:-1])
        for d, logged, u in zip(self.distributions.values(), self._log, xp.moveaxis(working, -1, 0), strict=True):
            a, b = d.first, d.second
            if d.kind == "uniform":
                total += u * float(logged) - np.log(b - a)
            elif d.kind == "gamma":
                total += a * (u - np.log(b)) - xp.exp(u) / b - special.gammaln(a)
            elif d.kind == "beta":
                total += a * u - (a + b) * xp.logaddexp(0.0, u) - special.betaln(a, b)
            else:
                total -= ((u - a) / b) ** 2 / 2 + np.log(b * np.sqrt(2 * np.pi))
        return total


def as_priors(source: Any) -> Priors:
    if isinstance(source, str | os.PathLike):
        return Priors.from_file(source)
    if not isinstance(source, Priors | Mapping):
        raise InputError(f"Priors must be a Priors, a dict or the path of a file, not {type(source).__name__}.")
    return source if isinstance(source, Priors) else Priors(source)


def model_values(design: Design, given: Mapping[str, Any], xp: Any = jnp) -> dict[str, Any]:
    """With rates and probabilities turned into intercepts."""
    values = flattened(given)
    for block in design.blocks.values():
        if block.alias in given or block.alias in values:
            rest: Any = 1.0
            for other in competitors(design.model.spec, block) if block.kind != "hazard" else ():
                if other.alias not in values or other.states != block.states:
                    raise InputError(
                        f"'{block.alias}' competes with '{other.prefix}'. Give both, or intercepts for both."
                    )
                rest = rest - values[other.alias]
            values[block.intercept] = xp.log(values[block.alias] / rest)
    aliases = {block.alias for block in design.blocks.values()}
    return {name: value for name, value in values.items() if name not in aliases}


def set_by(priors: Priors, design: Design) -> set[str]:
    """The model's parameters that the priors set, once those are found to suit it."""
    aliases = {block.alias: block for block in design.blocks.values()}
    with blamed(priors.path), jax.enable_x64(True):
        medians = dict(zip(priors.names, priors.quantiles(np.full(len(priors.names), 0.5)), strict=True))
        names = list(flattened(priors.transform(medians)) if priors.transform else medians)
        for name in names:
            if name not in design.names and name not in aliases:
                raise InputError(f"unknown parameter '{name}'. {suggest(name, [*design.names, *aliases])}")
        taken = [design.equal_to[canonical(design.model.spec, name)][0] for name in names]
        if twice := [name for name, own in zip(names, taken, strict=True) if taken.count(own) > 1]:
            raise InputError(f"{listing(twice)} are one parameter. Give it one prior.")
        held = {design.equal_to[canonical(design.model.spec, name)][0] for name in design.model.spec.constraints.fixed}
        if fixed := [name for name, own in zip(names, taken, strict=True) if own in held]:
            raise InputError(f"{listing(fixed)} is fixed in the model. Free it, or remove its prior.")
        if derived := [name for name, own in zip(names, taken, strict=True) if own in design.derived]:
            raise InputError(
                f"{listing(derived)} follows from constraints.equal. Put the prior on the first of its list."
            )
        for name, distribution in priors.distributions.items() if priors.transform is None else ():
            with np.errstate(all="ignore"):
                low, high = distribution.quantile(np.array([0.0, 1.0]))
            positive = name in aliases or design.positive[design.names.index(name)]
            if (positive and low < 0) or (name in aliases and aliases[name].kind != "hazard" and high > 1):
                raise InputError(
                    f"{name}: this prior reaches impossible values. Use a uniform, lognormal, gamma or beta."
                )
    return {name for own in taken for name in design.equal_to[own]}


def _theta(priors: Priors, design: Design, names: list[str], values: Any) -> Array:
    named = dict(zip(priors.names, values, strict=True))
    given = model_values(design, priors.transform(named) if priors.transform else named)
    ordered = dict(zip(design.names, design.ordered(given, ()), strict=True))
    return jnp.array([ordered[name] for name in names])


def theta_function(priors: Priors, design: Design, names: list[str]) -> Callable[[Any], Array]:
    """From the priors' values to these of the model's parameters."""
    return partial(_theta, priors, design, names)

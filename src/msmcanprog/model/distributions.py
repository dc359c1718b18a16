"""The continuous distributions of covariates, priors and uncertain inputs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.model.schema import Distribution, parse

KINDS = ("uniform", "normal", "lognormal", "beta", "gamma")


@dataclass(frozen=True)
class Continuous:
    """One of the `KINDS`, with its two numbers as a file gives them.

    They are the ends of a uniform, the mean and standard deviation of a normal or of a lognormal's logarithm, the a and
    b of a beta, and the shape and scale of a gamma.
    """

    kind: str
    first: float
    second: float

    @classmethod
    def of(cls, distribution: Distribution) -> "Continuous":
        ((kind, given),) = distribution.model_dump(exclude_none=True).items()
        if kind not in KINDS or (kind == "uniform" and given[0] == given[1]):
            raise ValueError(f"give a distribution with some spread, from: {', '.join(KINDS)}.")
        return cls(kind, *given)

    def quantile(self, shares: Floats | float) -> Floats:
        if self.kind == "uniform":
            return self.first + np.multiply(self.second - self.first, shares)
        if self.kind == "gamma":
            return self.second * special.gammaincinv(self.first, shares)
        if self.kind == "beta":
            return special.betaincinv(self.first, self.second, shares)
        normal = self.first + self.second * special.ndtri(shares)
        return np.exp(normal) if self.kind == "lognormal" else normal

    def share_below(self, values: Floats | float) -> Floats:
        """The cumulative distribution function."""
        if self.kind == "uniform":
            return np.clip((values - self.first) / (self.second - self.first), 0, 1)
        if self.kind == "gamma":
            return special.gammainc(self.first, np.maximum(values, 0) / self.second)
        if self.kind == "beta":
            return special.betainc(self.first, self.second, np.clip(values, 0, 1))
        normal = np.log(np.maximum(values, 1e-300)) if self.kind == "lognormal" else values
        return special.ndtr((normal - self.first) / self.second)

    def content(self) -> dict[str, list[float]]:
        return {self.kind: [self.first, self.second]}

    @property
    def mean(self) -> float:
        a, b = self.first, self.second
        if self.kind == "lognormal":
            return float(np.exp(a + b**2 / 2))
        return a / (a + b) if self.kind == "beta" else {"uniform": (a + b) / 2, "normal": a, "gamma": a * b}[self.kind]


def is_distribution(given: object) -> bool:
    """Whether a value from a file has the form of one, such as `{ uniform = [0.1, 0.5] }`."""
    if not isinstance(given, Mapping) or len(given) != 1:
        return False
    return any(isinstance(given.get(kind), list | tuple) for kind in KINDS)


def continuous(name: str, given: object) -> Continuous:
    """The distribution that a file gives under the key `name`."""
    try:
        if not isinstance(given, Mapping):
            raise ValueError(f"give a distribution such as {{ uniform = [0.1, 0.5] }}, from: {', '.join(KINDS)}.")
        return Continuous.of(parse(Distribution, given))
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None

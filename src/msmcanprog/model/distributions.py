"""The continuous distributions of covariates, priors and uncertain inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from msmcanprog.model.schema import Distribution

KINDS = ("uniform", "normal", "lognormal", "beta", "gamma")


@dataclass(frozen=True)
class Continuous:
    kind: str
    first: float
    second: float

    @classmethod
    def of(cls, distribution: Distribution) -> "Continuous":
        ((kind, given),) = distribution.model_dump(exclude_none=True).items()
        if kind not in KINDS or (kind == "uniform" and given[0] == given[1]):
            raise ValueError(f"give a distribution with some spread, from: {', '.join(KINDS)}.")
        return cls(kind, *given)

    def quantile(self, shares: Any) -> NDArray[np.float64]:
        if self.kind == "uniform":
            return self.first + (self.second - self.first) * shares
        if self.kind == "gamma":
            return self.second * special.gammaincinv(self.first, shares)
        if self.kind == "beta":
            return special.betaincinv(self.first, self.second, shares)
        normal = self.first + self.second * special.ndtri(shares)
        return np.exp(normal) if self.kind == "lognormal" else normal

    def share_below(self, values: Any) -> NDArray[np.float64]:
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

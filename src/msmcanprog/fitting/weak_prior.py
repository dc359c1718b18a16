"""The weak prior under which a fit draws from its likelihood.

It is a hyperbolic secant, with density proportional to 1 / cosh(y / 2), on each axis y. For the log odds of a chance,
that is Jeffreys' prior, Beta(1/2, 1/2). For a log rate it is flat around the crude rate, and Jeffreys' towards 0. For a
slope or a covariate, it is on the effect of one standard deviation. So no unit of time or of a covariate matters.
"""

from dataclasses import dataclass, replace

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.optimize.objective import Coordinates

_EDGE = 1e-4
"""A quantile that stands for a boundary."""


@dataclass(frozen=True)
class WeakPrior:
    """Maps quantiles of the prior, on the axes that are `varying`, to the values of the free parameters.

    Each axis of the `coordinates` is a level, which is a mean log hazard or log odds, or an effect on one. `kinds` says
    what each is the level of, and is empty for an effect. The other axes stay at `held`.
    """

    coordinates: Coordinates
    kinds: tuple[str, ...]
    varying: list[int]
    held: Floats

    def of_block(self, positions: list[int], values: Floats) -> "WeakPrior":
        """For the free parameters at these positions, with the others at their `values`."""
        shares = np.sum(self.coordinates.loadings**2, axis=0)
        own = np.sum(self.coordinates.loadings[positions] ** 2, axis=0) > shares / 2
        return replace(self, varying=np.flatnonzero(own).tolist(), held=self.coordinates.locate(values))

    def _on_axes(self, quantiles: Floats) -> Floats:
        point = self.held.copy()
        point[self.varying] = 2 * np.log(np.tan(np.pi / 2 * quantiles))
        return point

    def values(self, quantiles: Floats) -> Floats:
        return self.coordinates.values(self._on_axes(quantiles))

    def jacobian(self, quantiles: Floats) -> Floats:
        """(parameter, quantile): the derivatives of `values`."""
        slopes = 2 * np.pi / np.sin(np.pi * quantiles)
        return self.coordinates.jacobian(self._on_axes(quantiles))[:, self.varying] * slopes

    def locate(self, values: Floats) -> Floats:
        """The quantiles at which the parameters have these values."""
        point = np.clip(self.coordinates.locate(values)[self.varying], -100, 100)
        return np.clip(2 / np.pi * np.arctan(np.exp(point / 2)), _EDGE, 1 - _EDGE)

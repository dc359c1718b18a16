"""The mode of a posterior, and the normal approximation around it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.progress import Progress
from msmcanprog.bayes.coordinates import TransportMap
from msmcanprog.bayes.priors import Priors
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.optimize.minimize import NoFiniteStartError, SearchSettings, minimize
from msmcanprog.optimize.objective import Coordinates, DifferencedObjective


class Mode(NamedTuple):
    """How the search ended, the mode on the working scale, and the map onto the normal approximation there."""

    optimum: Optimum
    working: Floats
    transport: TransportMap

    @property
    def rivals(self) -> list[str]:
        """The search's warning that it found other optima, if it did."""
        return [message for message in self.optimum.messages if "more than one optimum" in message]


def _from_logits(priors: Priors, free: Floats) -> tuple[Floats, Floats, Floats]:
    """The point on the working scale, its slopes and the slopes of their logs. Only bounded parameters are logits."""
    bounded, share = np.isfinite(priors.low), special.expit(free)
    low, width = np.where(bounded, priors.low, 0), np.where(bounded, priors.high - priors.low, 1)
    point = np.where(bounded, low + width * share, free)
    return point, np.where(bounded, width * share * (1 - share), 1.0), np.where(bounded, 1 - 2 * share, 0.0)


def find_mode(
    priors: Priors, cost: Callable[[Floats], tuple[float, Floats]], first: Floats | None, seed: int, report: Progress
) -> Mode:
    """`cost` gives the negative log posterior and its gradient on the working scale, where the guess `first` is too.

    The mode is that of the bounded parameters' logits, so it lies inside the bounds even along a ridge.
    """
    bounded = np.isfinite(priors.low)

    def cost_of_logits(free: Floats) -> tuple[float, Floats]:
        point, slopes, jacobian_gradient = _from_logits(priors, free)
        value, gradient = cost(point)
        return value - float(np.log(slopes).sum()), gradient * slopes - jacobian_gradient

    def progress(iteration: int, value: float) -> None:
        report(f"finding the mode: iteration {iteration}, {-value:,.2f}")

    if first is not None:
        with np.errstate(all="ignore"):
            share = np.clip((first - priors.low) / (priors.high - priors.low), 0.05, 0.95)
        first = np.where(bounded, special.logit(share), np.where(np.isfinite(first), first, priors.centre))
    scale = np.diag(np.where(bounded, 1.0, priors.spread))
    coordinates = Coordinates(np.where(bounded, 0.0, priors.centre), scale, np.zeros(len(scale), bool))
    objective, settings = DifferencedObjective(cost_of_logits), SearchSettings(starts=2, seed=seed, max_iterations=500)
    try:
        optimum = minimize(objective, priors.names, coordinates, settings, first, progress)
    except NoFiniteStartError:
        raise InputError("The model has no finite value anywhere near the priors' centre. Check them.") from None
    point, slopes, _ = _from_logits(priors, optimum.values)
    covariance = (optimum.covariance + optimum.flat @ optimum.flat.T) * np.outer(slopes, slopes)
    return Mode(optimum, point, TransportMap.of_normal(priors, point, covariance))

"""The mode of a posterior, and the normal approximation around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.progress import Progress
from msmcanprog.bayes.coordinates import Frame
from msmcanprog.bayes.priors import Priors
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.optimize.minimize import NoFiniteStartError, Settings, minimize
from msmcanprog.optimize.objective import Coordinates, DifferencedObjective


class Mode(NamedTuple):
    optimum: Optimum
    working: Floats
    frame: Frame


def _inside(priors: Priors, free: Floats) -> tuple[Floats, Floats, Floats]:
    """Each parameter squashed within its bounds: the point, its slopes, and the slopes of their logs."""
    bounded, share = np.isfinite(priors.low), special.expit(free)
    low, width = np.where(bounded, priors.low, 0), np.where(bounded, priors.high - priors.low, 1)
    point = np.where(bounded, low + width * share, free)
    return point, np.where(bounded, width * share * (1 - share), 1.0), np.where(bounded, 1 - 2 * share, 0.0)


def find_mode(
    priors: Priors, cost: Callable[[Floats], tuple[Any, Any]], first: Floats | None, seed: int, report: Progress
) -> Mode:
    """`cost` gives the negative log posterior and its gradient on the working scale, where `first` is too.

    The mode is that of the squashed parameters, so it lies inside the bounds even along a ridge.
    """
    bounded = np.isfinite(priors.low)

    def squashed(free: Floats) -> tuple[float, Floats]:
        point, slopes, bends = _inside(priors, free)
        value, gradient = cost(point)
        return float(value) - float(np.log(slopes).sum()), np.asarray(gradient) * slopes - bends

    if first is not None:
        with np.errstate(all="ignore"):
            share = np.clip((first - priors.low) / (priors.high - priors.low), 0.05, 0.95)
        first = np.where(bounded, special.logit(share), np.where(np.isfinite(first), first, priors.centre))
    scale = np.diag(np.where(bounded, 1.0, priors.spread))
    coordinates = Coordinates(np.where(bounded, 0.0, priors.centre), scale, np.zeros(len(scale), bool))
    try:
        with jax.enable_x64(True):
            optimum = minimize(
                DifferencedObjective(squashed),
                priors.names,
                coordinates,
                Settings(starts=2, seed=seed, max_iterations=500),
                first,
                lambda iteration, value: report(f"finding the mode: iteration {iteration}, {-value:,.2f}"),
            )
    except NoFiniteStartError:
        raise InputError("The model has no finite value anywhere near the priors' centre. Check them.") from None
    point, slopes, _ = _inside(priors, optimum.values)
    covariance = (optimum.covariance + optimum.flat @ optimum.flat.T) * np.outer(slopes, slopes)
    return Mode(optimum, point, Frame.around(priors, point, covariance))

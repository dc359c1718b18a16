"""Coordinates in which a posterior is close to a standard normal, even on a ridge between hard bounds.

Squashing each bounded parameter by itself would bend the ridges. Genz's map instead takes the parameters in turn:
each is drawn from a normal approximation, given the earlier ones and cut off at its own bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from scipy import special as numpy_special

from msmcanprog.errors import InputError
from msmcanprog.likelihood.grid import Floats
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.optimize.minimize import NoFiniteStartError, Settings, minimize
from msmcanprog.optimize.objective import Coordinates, DifferencedObjective
from msmcanprog.posterior.priors import Priors
from msmcanprog.progress import Progress

_TINY = 1e-300


class Frame(NamedTuple):
    """In the order in which the parameters are taken, which `rank` undoes."""

    mean: Any
    root: Any
    low: Any
    high: Any
    rank: Any

    @classmethod
    def around(cls, priors: Priors, mean: Floats, covariance: Floats) -> "Frame":
        # Those that their bounds hem in most go first, so that they do not cut across later ones.
        order = np.argsort((priors.high - priors.low) / np.sqrt(np.diag(covariance)), kind="stable")
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])
        return cls(mean[order], root, priors.low[order], priors.high[order], np.argsort(order))

    def working(self, z: Array) -> tuple[Array, Array]:
        """The point on the priors' working scale, and the log of the map's Jacobian, but for a constant."""

        def place(scores: Array, own: Any) -> tuple[Any, Any]:
            index, given, mean, row, low, high = own
            centre, spread, bounded = mean + row @ scores, row[index], jnp.isfinite(low)
            below, above = (
                (jnp.where(bounded, end, centre + side) - centre) / spread for end, side in ((low, -1), (high, 1))
            )
            # Mirrored so that the stretch lies in the lower tail, where small chances keep their digits.
            sign = jnp.where(below + above > 0, -1.0, 1.0)
            first, last = special.ndtr(sign * below), special.ndtr(sign * above)
            share = jnp.clip(first * special.ndtr(-given) + last * special.ndtr(given), _TINY, 1 - 1e-16)
            cut = sign * special.ndtri(share)
            stretch = jnp.log(jnp.abs(last - first)) + (cut**2 - given**2) / 2
            score = jnp.where(bounded, cut, given)
            return scores.at[index].set(score), (centre + spread * score, jnp.where(bounded, stretch, 0.0))

        inputs: Any = jnp.arange(len(z)), z, self.mean, self.root, self.low, self.high
        _, (point, stretches) = lax.scan(place, jnp.zeros_like(z), inputs)
        return jnp.clip(point, self.low, self.high)[self.rank], stretches.sum()


class Mode(NamedTuple):
    optimum: Optimum
    working: Floats
    frame: Frame


def _inside(priors: Priors, free: Floats) -> tuple[Floats, Floats, Floats]:
    """Each parameter squashed within its bounds: the point, its slopes, and the slopes of their logs."""
    bounded, share = np.isfinite(priors.low), numpy_special.expit(free)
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
        first = np.where(bounded, numpy_special.logit(share), np.where(np.isfinite(first), first, priors.centre))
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

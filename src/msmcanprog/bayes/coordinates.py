"""A transport map: coordinates in which a posterior is close to a standard normal, even on a ridge between hard bounds.

A logit of each bounded parameter by itself would curve the ridges. Genz's map instead takes the parameters in turn:
each is a normal, given the earlier ones and truncated at its own bounds. Its mean and spread may be curved in those.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from msmcanprog.base.arrays import Floats, Integers, Numbers, in_numpy, library_of
from msmcanprog.bayes.priors import Priors
from msmcanprog.optimize.compiling import quick_jit

_MOST_FOR_PRODUCTS = 20
"""With more parameters than this there are too many pairs, so the features have only each one's square."""


def features(x: Numbers) -> tuple[Numbers, Numbers]:
    """What the mean, and what the log spread, are linear in: (..., feature), from (..., parameter).

    But for the constant, each is 0 where its parameters are. The curved ones level off far out.
    """
    xp, size = library_of(x), x.shape[-1]
    level, one = 3 * xp.tanh(x / 3), xp.ones_like(x[..., :1])
    rows, columns = np.triu_indices(size) if size <= _MOST_FOR_PRODUCTS else np.diag_indices(size)
    products = level[..., rows] * level[..., columns]
    return xp.concatenate([one, x, products, level**3 / 3], axis=-1), xp.concatenate([one, level, level**2], axis=-1)


class TransportMap(NamedTuple):
    """From standard normal scores to the priors' working scale. Checkpoints store these fields by name.

    Each array runs over the parameters in the order in which they are taken, which `rank` undoes. `centre` and `scale`
    standardise the parameters, and the other fields are on that standardised scale.
    """

    centre: Floats
    scale: Floats
    low: Floats
    high: Floats
    means: Floats
    """(parameter, feature): the coefficients of each conditional mean."""
    spreads: Floats
    """(parameter, feature): those of each conditional log standard deviation."""
    rank: Integers

    @classmethod
    def of_normal(cls, priors: Priors, mean: Floats, covariance: Floats) -> Self:
        """The map onto a normal distribution on the working scale, truncated at the priors' bounds."""
        # Those that their bounds hem in most go first, so that they do not cut across later ones.
        order = np.argsort((priors.high - priors.low) / np.sqrt(np.diag(covariance)), kind="stable")
        centre, scale, size = mean[order], np.sqrt(np.diag(covariance))[order], len(mean)
        root = np.linalg.cholesky(covariance[np.ix_(order, order)] / np.outer(scale, scale) + 1e-14 * np.eye(size))
        means, spreads = (np.zeros((size, len(each))) for each in features(centre))
        means[:, 1 : size + 1] = np.tril(-np.diag(root)[:, None] * np.linalg.inv(root), -1)
        spreads[:, 0] = np.log(np.diag(root))
        low, high = ((end[order] - centre) / scale for end in (priors.low, priors.high))
        return cls(centre, scale, low, high, means, spreads, np.argsort(order))

    def standardised(self, working: Floats) -> Floats:
        return (working[..., np.argsort(self.rank)] - self.centre) / self.scale

    def to_working(self, scores: Array) -> tuple[Array, Array]:
        """The point on the priors' working scale, and the log of the map's Jacobian, but for a constant."""

        def place(x: Array, parameter: tuple[Numbers, ...]) -> tuple[Array, Numbers]:
            index, score, low, high, means, spreads = parameter
            of_mean, of_spread = features(x)
            mean, log_spread = of_mean @ means, of_spread @ spreads
            bounded, spread = jnp.isfinite(low), jnp.exp(log_spread)
            ends = (jnp.where(bounded, jnp.stack([low, high]), mean + jnp.array([-1, 1])) - mean) / spread
            # The interval is mirrored into the lower tail, where small probabilities keep their digits.
            sign = jnp.where(ends.sum() > 0, -1.0, 1.0)
            first, last, above, below = special.ndtr(jnp.append(sign * ends, jnp.stack([-score, score])))
            truncated = sign * special.ndtri(jnp.clip(first * above + last * below, 1e-300, 1 - 1e-16))
            log_slope = jnp.log(jnp.abs(last - first)) + (truncated**2 - score**2) / 2
            value = jnp.clip(mean + spread * jnp.where(bounded, truncated, score), low, high)
            return x.at[index].set(value), log_spread + jnp.where(bounded, log_slope, 0.0)

        parameters = jnp.arange(len(scores)), scores, self.low, self.high, self.means, self.spreads
        x, log_slopes = lax.scan(place, jnp.zeros_like(scores), parameters)
        return jnp.asarray(self.centre + self.scale * x)[self.rank], log_slopes.sum()

    def sample(self, count: int, *stream: int, widened: float = 1.0) -> tuple[Floats, Floats]:
        """Points on the working scale, and their log density but for a constant. `widened` multiplies the scores."""
        scores = np.random.default_rng(stream).standard_normal((count, len(self.centre)))
        points, log_jacobians = in_numpy(_all_to_working, None, self, widened * scores)
        return points, -np.sum(scores**2, axis=1) / 2 - log_jacobians


@quick_jit
def _all_to_working(_: None, transport: TransportMap, scores: Array) -> tuple[Array, Array]:
    return jax.vmap(transport.to_working)(scores)

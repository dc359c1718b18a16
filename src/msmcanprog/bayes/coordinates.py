"""Coordinates in which a posterior is close to a standard normal, even on a ridge between hard bounds.

Squashing each bounded parameter by itself would bend the ridges. Genz's map instead takes the parameters in turn:
each is a normal, given the earlier ones and cut off at its own bounds. Its mean and spread may be curved in those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from msmcanprog.base.arrays import Floats
from msmcanprog.bayes.priors import Priors
from msmcanprog.optimize.compiling import quick_jit

_TINY = 1e-300
_MOST_FOR_PRODUCTS = 20


def features(x: Any, xp: Any) -> tuple[Any, Any]:
    """What the mean and the log spread are linear in. Each is 0 where its parameters are, and levels off far out."""
    size, level, one = x.shape[-1], 3 * xp.tanh(x / 3), xp.ones_like(x[..., :1])
    rows, columns = np.triu_indices(size) if size <= _MOST_FOR_PRODUCTS else np.diag_indices(size)
    products = level[..., rows] * level[..., columns]
    return xp.concatenate([one, x, products, level**3 / 3], axis=-1), xp.concatenate([one, level, level**2], axis=-1)


class Frame(NamedTuple):
    """In the order in which the parameters are taken, which `rank` undoes. All but the first two are standardised."""

    centre: Any
    scale: Any
    low: Any
    high: Any
    means: Any
    """(parameter, feature)"""
    spreads: Any
    rank: Any

    @classmethod
    def around(cls, priors: Priors, mean: Floats, covariance: Floats) -> "Frame":
        # Those that their bounds hem in most go first, so that they do not cut across later ones.
        order = np.argsort((priors.high - priors.low) / np.sqrt(np.diag(covariance)), kind="stable")
        centre, scale, size = mean[order], np.sqrt(np.diag(covariance))[order], len(mean)
        root = np.linalg.cholesky(covariance[np.ix_(order, order)] / np.outer(scale, scale) + 1e-14 * np.eye(size))
        means, spreads = (np.zeros((size, len(each))) for each in features(centre, np))
        means[:, 1 : size + 1] = np.tril(-np.diag(root)[:, None] * np.linalg.inv(root), -1)
        spreads[:, 0] = np.log(np.diag(root))
        low, high = ((end[order] - centre) / scale for end in (priors.low, priors.high))
        return cls(centre, scale, low, high, means, spreads, np.argsort(order))

    def standardised(self, working: Floats) -> Floats:
        return (working[..., np.argsort(self.rank)] - self.centre) / self.scale

    def working(self, z: Array) -> tuple[Array, Array]:
        """The point on the priors' working scale, and the log of the map's Jacobian, but for a constant."""

        def place(x: Array, own: Any) -> tuple[Any, Any]:
            index, given, low, high, means, spreads = own
            of_mean, of_spread = features(x, jnp)
            mean, log_spread, bounded = of_mean @ means, of_spread @ spreads, jnp.isfinite(low)
            spread = jnp.exp(log_spread)
            ends = (jnp.where(bounded, jnp.stack([low, high]), mean + jnp.array([-1, 1])) - mean) / spread
            # Mirrored so that the stretch lies in the lower tail, where small chances keep their digits.
            sign = jnp.where(ends.sum() > 0, -1.0, 1.0)
            first, last, above, below = special.ndtr(jnp.append(sign * ends, jnp.stack([-given, given])))
            cut = sign * special.ndtri(jnp.clip(first * above + last * below, _TINY, 1 - 1e-16))
            stretch = jnp.log(jnp.abs(last - first)) + (cut**2 - given**2) / 2
            value = jnp.clip(mean + spread * jnp.where(bounded, cut, given), low, high)
            return x.at[index].set(value), log_spread + jnp.where(bounded, stretch, 0.0)

        inputs: Any = jnp.arange(len(z)), z, self.low, self.high, self.means, self.spreads
        x, stretches = lax.scan(place, jnp.zeros_like(z), inputs)
        return (self.centre + self.scale * x)[self.rank], stretches.sum()

    def sample(self, count: int, *stream: int, widened: float = 1.0) -> tuple[Floats, Floats]:
        """Points on the working scale, and their log density but for a constant."""
        scores = np.random.default_rng(stream).standard_normal((count, len(self.centre)))
        with jax.enable_x64(True):
            points, stretch = jax.device_get(_many(None, self, widened * scores))
        return points, -np.sum(scores**2, axis=1) / 2 - stretch


@quick_jit
def _many(_: None, frame: Frame, scores: Array) -> tuple[Array, Array]:
    return jax.vmap(frame.working)(scores)

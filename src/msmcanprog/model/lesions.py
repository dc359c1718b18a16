"""The hazard of a cancer that begins in a precursor lesion (Pi et al. 2025).

A first lesion comes at a Weibull age, and further ones at a constant rate. Each converts after its own Weibull
wait, and the first conversion starts the cancer. Covariates multiply the hazard of the first lesion.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from msmcanprog.base.arrays import Floats
from msmcanprog.model.hazards import HazardFamily, Values


def _quadrature(size: int) -> tuple[Floats, Floats, Floats]:
    """Nodes on (0, 1), their weights, and the matrix that integrates from 0 up to each node.

    They crowd towards both ends, where the Weibull densities are not smooth.
    """
    points, weights = legendre.leggauss(size)
    x = (points + 1) / 2
    stretch = 15 * (x * (1 - x)) ** 2
    running = legendre.legval(points, legendre.legint(np.linalg.inv(legendre.legvander(points, size - 1)), lbnd=-1))
    return x**3 * (10 - 15 * x + 6 * x**2), weights * stretch, running.T * stretch


_NODES, _WEIGHTS, _RUNNING = _quadrature(36)


class _SinceFirstLesion:
    """The terms of the integral over the first lesion's time, at one age `t` above 0. Arrays are by `wait` since it."""

    def __init__(self, t: Array, p: Values) -> None:
        shape, log_t = p["first_shape"], jnp.log(t)
        self.first = jnp.exp(p.get("log_ratio", 0.0) + shape * (log_t - jnp.log(p["first_scale"])))
        """The cumulative hazard of a first lesion."""
        earlier = self.first * jnp.exp(shape * np.log1p(-_NODES))
        self.weights = shape * earlier * jnp.exp(-earlier) * (_WEIGHTS / (1 - _NODES))
        """The chance that the first lesion came that long ago."""
        self.wait = t * _NODES
        shape = p["conversion_shape"]
        self.conversion = jnp.exp(shape * (log_t - jnp.log(p["conversion_scale"]))) * jnp.exp(shape * np.log(_NODES))
        """The first lesion's cumulative hazard of converting."""
        self.converted = -jnp.expm1(-self.conversion)
        self.extra_conversions = p["extra_rate"] * t * jnp.maximum(_RUNNING @ self.converted, 0.0)
        """The expected number of later lesions that have converted."""
        self.free = jnp.exp(-self.conversion - self.extra_conversions)
        """The chance that no lesion has converted."""

    @property
    def survival(self) -> Array:
        return jnp.exp(-self.first) + self.weights @ self.free + 1e-300


class LesionHazard(HazardFamily):
    name = "lesions"
    parameters = positive = ("first_shape", "first_scale", "extra_rate", "conversion_shape", "conversion_scale")
    needs_intercept = False
    scales_itself = True

    def cumulative(self, t: Array, p: Values) -> Array:
        since = _SinceFirstLesion(t, p)
        # While cancers are rare, their chance keeps more digits than one minus it does.
        begun = since.weights @ (1 - since.free)
        return jnp.where(begun < 0.5, -jnp.log1p(-jnp.minimum(begun, 0.5)), -jnp.log(since.survival))

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        return jnp.maximum(super().integral(t, length, p), 0.0)

    def start(self, typical_t: float) -> dict[str, float]:
        scales = {"first_scale": 1.5 * typical_t, "extra_rate": 3 / typical_t, "conversion_scale": typical_t}
        return {"first_shape": 2.0, "conversion_shape": 2.0, **scales}

    def burden(self, t: Array, p: Values, counts: Sequence[int]) -> Array:
        """The lesions of people who have no cancer yet at age `t`.

        The entries are the share with any lesion, then the share with exactly each of `counts`, and last the hazard of
        cancer times the mean time since the first lesion.
        """
        since = _SinceFirstLesion(jnp.where(t > 0, t, 1.0), p)
        weights = since.weights * since.free
        extra = jnp.maximum(p["extra_rate"] * since.wait - since.extra_conversions, 1e-300)
        exactly = [weights @ jnp.exp((count - 1) * jnp.log(extra) - extra - math.lgamma(count)) for count in counts]
        dwell = weights @ (p["conversion_shape"] * since.conversion + p["extra_rate"] * since.wait * since.converted)
        return jnp.where(t > 0, jnp.stack([weights.sum(), *exactly, dwell]) / since.survival, 0.0)

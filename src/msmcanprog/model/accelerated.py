"""The built-in families in which covariates speed up time: accelerated failure time models.

Multiplying a gamma hazard does not give another gamma hazard, so such a fit would depend on where each covariate has
its zero. Here the wait is instead divided by `exp(intercept + covariate effects)`, which keeps it in its family.
"""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, softplus
from jax.scipy.special import log_ndtr

from msmcanprog.base.arrays import Floats
from msmcanprog.model import incomplete_gamma
from msmcanprog.model.hazards import HazardFamily, Values, at_origin


class Accelerated(HazardFamily):
    """A subclass describes the wait `x` at a speed of 1. So does its `inverse`, which is given no speed."""

    scales_itself = True

    def log_survival(self, x: Array, p: Values) -> Array:
        raise NotImplementedError

    def log_hazard(self, x: Array, p: Values) -> Array:
        raise NotImplementedError

    def first_hazard(self, p: Values) -> Array | float:
        """The hazard at `x = 0`."""
        return at_origin(p["shape"])

    def cumulative(self, t: Array, p: Values) -> Array:
        return -self.log_survival(t * jnp.exp(p["log_ratio"]), p)

    def hazard(self, t: Array, p: Values) -> Array:
        speed = jnp.exp(p["log_ratio"])
        inside = speed * jnp.exp(self.log_hazard(jnp.where(t > 0, t, 1.0) * speed, p))
        first = self.first_hazard(p)
        # Multiplying an infinite hazard by the speed would put NaN in the derivatives at every time.
        return jnp.where(t > 0, inside, jnp.where(first == 1, speed, first))

    def start(self, typical_t: float) -> dict[str, float]:
        # Not 1, where the hazard at the origin jumps from zero to infinity.
        return dict.fromkeys(self.parameters, 1.25)


def _gamma_inverse(shape: float, x: Floats | float, amount: Floats) -> Floats:
    from scipy.special import gammaincc, gammainccinv

    return gammainccinv(shape, gammaincc(shape, np.maximum(x, 0.0)) * np.exp(-amount))


class Gamma(Accelerated):
    """The mean wait is `shape / rate`."""

    name = "gamma"
    parameters = positive = ("shape",)

    def log_survival(self, x: Array, p: Values) -> Array:
        return incomplete_gamma.log_survival(jnp.asarray(p["shape"], float), x)

    def log_hazard(self, x: Array, p: Values) -> Array:
        return incomplete_gamma.log_density(p["shape"], x) - self.log_survival(x, p)

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
        return _gamma_inverse(p["shape"], t, amount)


class Erlang(Accelerated):
    """The wait through so many exponential `phases` in a row. Its mean is `1 / rate`, however many there are."""

    name = "erlang"

    def __init__(self, phases: int) -> None:
        self.phases = phases

    def _log_sum(self, x: Array) -> Array:
        """The logarithm of the first terms of the series of `exp(phases * x)`, one for each phase."""
        tail = jnp.zeros_like(x)
        for power in range(self.phases - 1, 0, -1):
            tail = (1 + tail) * self.phases * x / power
        return jnp.log1p(tail)

    def log_survival(self, x: Array, p: Values) -> Array:
        return self._log_sum(x) - self.phases * x

    def log_hazard(self, x: Array, p: Values) -> Array:
        constant = self.phases * math.log(self.phases) - math.lgamma(self.phases)
        return constant + (self.phases - 1) * jnp.log(x) - self._log_sum(x)

    def first_hazard(self, p: Values) -> float:
        return 0.0

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
        return _gamma_inverse(self.phases, self.phases * t, amount) / self.phases


class LogNormal(Accelerated):
    """The median wait is `1 / rate`, and `sd` is the standard deviation of its logarithm."""

    name = "lognormal"
    parameters = positive = ("sd",)

    def log_survival(self, x: Array, p: Values) -> Array:
        return log_ndtr(-jnp.log(x) / p["sd"], series_order=6)

    def log_hazard(self, x: Array, p: Values) -> Array:
        score = jnp.log(x) / p["sd"]
        return -(score**2) / 2 - jnp.log(x) - jnp.log(p["sd"] * math.sqrt(2 * math.pi)) - self.log_survival(x, p)

    def first_hazard(self, p: Values) -> float:
        return 0.0

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
        from scipy import special

        return np.exp(-p["sd"] * special.ndtri_exp(special.log_ndtr(-np.log(np.maximum(t, 0.0)) / p["sd"]) - amount))


class LogLogistic(Accelerated):
    """Survival is `1 / (1 + (rate * t)**shape)`, so the median wait is `1 / rate`."""

    name = "loglogistic"
    parameters = positive = ("shape",)

    def log_survival(self, x: Array, p: Values) -> Array:
        return -softplus(p["shape"] * jnp.log(x))

    def log_hazard(self, x: Array, p: Values) -> Array:
        return jnp.log(p["shape"]) - jnp.log(x) + log_sigmoid(p["shape"] * jnp.log(x))

    def inverse(self, t: Floats | float, amount: Floats, p: Mapping[str, float]) -> Floats:
        return np.expm1(np.log1p(np.maximum(t, 0.0) ** p["shape"]) + amount) ** (1 / p["shape"])

    def start(self, typical_t: float) -> dict[str, float]:
        return {"shape": 2.0}

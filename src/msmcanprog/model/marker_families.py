"""The built-in families of markers: for measurements, for counts, and for results in categories."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr
from scipy.special import expit, logit, ndtr, ndtri

from msmcanprog.base.arrays import Flags, Floats, Numbers, library_of
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.randomness import category
from msmcanprog.model import incomplete_gamma
from msmcanprog.model.marker_family import MarkerFamily, MarkerValues
from msmcanprog.model.predictor import log_shares
from msmcanprog.tables.cells import code_key

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
HIGHEST_COUNT_LIMIT = 200
"""The chance of a count under a limit is added up term by term, so the limit can be no higher than this."""
_SMALLEST = 1e-300


def _spread(values: Floats) -> float:
    """The standard deviation, or something above 0 if the values are all alike."""
    return float(values.std()) or float(np.abs(values).max()) or 1.0


def _log_odds_of(share: float) -> float:
    return float(logit(np.clip(share, 0.02, 0.98)))


class Normal(MarkerFamily):
    """Normal on some scale, which `on_scale` gives. Only such a marker can have growth, or a person's own level."""

    name = "normal"
    parameters = positive = ("sd",)

    def on_scale(self, values: Numbers) -> Numbers:
        return values

    def log_stretch(self, values: Numbers) -> Numbers:
        """The log derivative of `on_scale`. With it, a density is that of the value as it was measured."""
        return 0 * values

    def _standardised(self, values: Numbers, p: MarkerValues) -> Numbers:
        return (self.on_scale(values) - p["location"]) / p["sd"]

    def log_density(self, values: Array, p: MarkerValues) -> Array:
        return -jnp.log(p["sd"]) - self._standardised(values, p) ** 2 / 2 - LOG_ROOT_TWO_PI + self.log_stretch(values)

    def log_tail(self, limits: Array, above: Array, p: MarkerValues) -> Array:
        return log_ndtr(jnp.where(above, -1, 1) * self._standardised(limits, p))

    def quantile(self, shares: Floats, p: MarkerValues) -> Floats:
        return p["location"] + p["sd"] * ndtri(shares)

    def start(self, values: Floats) -> dict[str, float]:
        scaled = np.asarray(self.on_scale(values))
        return {"intercept": float(scaled.mean()), "sd": _spread(scaled)}

    def _unit(self, values: Floats) -> float:
        return self.start(values)["sd"]

    def _share_up_to(self, values: Floats, p: MarkerValues) -> Floats:
        return ndtr(self._standardised(values, p))


class LogNormal(Normal):
    name = "lognormal"
    support = "above 0. Write a value under the detection limit as laboratories do, such as <0.1"
    _effect = "ratio of medians"

    def on_scale(self, values: Numbers) -> Numbers:
        return library_of(values).log(values)

    def log_stretch(self, values: Numbers) -> Numbers:
        return -self.on_scale(values)

    def quantile(self, shares: Floats, p: MarkerValues) -> Floats:
        return np.exp(super().quantile(shares, p))

    def allows(self, values: Floats) -> Flags:
        return values > 0


class _FromScipy(MarkerFamily):
    """SciPy gives its quantiles and its distribution function. It is imported late, since that is slow."""

    def _distribution(self, p: MarkerValues) -> "rv_frozen":
        raise NotImplementedError

    def quantile(self, shares: Floats, p: MarkerValues) -> Floats:
        return self._distribution(p).ppf(shares)

    def _share_up_to(self, values: Floats, p: MarkerValues) -> Floats:
        return self._distribution(p).cdf(values)

    def _unit(self, values: Floats) -> float:
        return 1.0


class StudentT(_FromScipy):
    name = "student_t"
    parameters = positive = ("scale", "df")

    def _log_constant(self, df: Numbers) -> Array:
        return gammaln((df + 1) / 2) - gammaln(df / 2) - math.log(math.pi) / 2

    def log_density(self, values: Array, p: MarkerValues) -> Array:
        z, df = (values - p["location"]) / p["scale"], p["df"]
        return self._log_constant(df) - jnp.log(p["scale"] * jnp.sqrt(df)) - (df + 1) / 2 * jnp.log1p(z**2 / df)

    def log_tail(self, limits: Array, above: Array, p: MarkerValues) -> Array:
        """JAX's incomplete beta function has no derivative in `df`, so this integrates over an angle instead."""
        z, df = jnp.where(above, -1, 1) * (limits - p["location"]) / p["scale"], jnp.asarray(p["df"])
        sign, (x, weights) = jnp.where(z < 0, -1, 1), np.polynomial.legendre.leggauss(64)
        end, x = jnp.arctan2(jnp.sqrt(df), sign * z), (x + 1) / 2
        integrand = jnp.sin(end[..., None] * x**4) ** (df[..., None] - 1) * 2 * x**3
        smaller = jnp.maximum(jnp.exp(self._log_constant(df)) * end * (integrand @ weights), _SMALLEST)
        return jnp.where(z < 0, jnp.log(smaller), jnp.log1p(-smaller))

    def _distribution(self, p: MarkerValues) -> "rv_frozen":
        from scipy import stats

        return stats.t(p["df"], p["location"], p["scale"])

    def start(self, values: Floats) -> dict[str, float]:
        return {"intercept": float(np.median(values)), "scale": self._unit(values), "df": 5.0}

    def _unit(self, values: Floats) -> float:
        return 1.4 * float(np.median(np.abs(values - np.median(values)))) or _spread(values)


class Gamma(_FromScipy):
    """Its location is the log of its mean."""

    name = "gamma"
    parameters = positive = ("shape",)
    support = LogNormal.support
    _effect = "ratio of means"

    def log_density(self, values: Array, p: MarkerValues) -> Array:
        rate = jnp.exp(-p["location"]) * p["shape"]
        return incomplete_gamma.log_density(jnp.asarray(p["shape"]), rate * values) + jnp.log(rate)

    def log_tail(self, limits: Array, above: Array, p: MarkerValues) -> Array:
        upper = jnp.vectorize(incomplete_gamma.log_survival)(p["shape"], p["shape"] * jnp.exp(-p["location"]) * limits)
        return jnp.where(above, upper, jnp.log(-jnp.expm1(jnp.minimum(upper, -1e-100))))

    def _distribution(self, p: MarkerValues) -> "rv_frozen":
        from scipy import stats

        return stats.gamma(p["shape"], scale=np.exp(p["location"]) / p["shape"])

    def start(self, values: Floats) -> dict[str, float]:
        return {"intercept": math.log(values.mean()), "shape": float(values.mean() / _spread(values)) ** 2}

    def allows(self, values: Floats) -> Flags:
        return values > 0


class Count(_FromScipy):
    """A family of whole numbers. A cell such as <5 stands for 0 to 4, and >5 for 6 or more."""

    support = "a whole number, 0 or more"
    discrete = True
    _effect = "ratio of means"

    def allows(self, values: Floats) -> Flags:
        return (values >= 0) & (values % 1 == 0)

    def log_tail(self, limits: Array, above: Array, p: MarkerValues) -> Array:
        every = np.arange(HIGHEST_COUNT_LIMIT + 1.0)
        counts = jnp.asarray(every[self.allows(every)])
        chances = jnp.exp(self.log_density(counts, {name: jnp.asarray(each)[..., None] for name, each in p.items()}))
        below = jnp.where(counts < (limits + above)[..., None], chances, 0.0).sum(axis=-1)
        return jnp.log(jnp.maximum(jnp.where(above, 1 - below, below), 1e-100))

    def start(self, values: Floats) -> dict[str, float]:
        return {"intercept": math.log(values.mean() + 0.5 / len(values))}


class Poisson(Count):
    """Its location is the log of its mean."""

    name = "poisson"

    def log_density(self, values: Array, p: MarkerValues) -> Array:
        return values * p["location"] - jnp.exp(p["location"]) - gammaln(values + 1)

    def _distribution(self, p: MarkerValues) -> "rv_frozen":
        from scipy import stats

        return stats.poisson(np.exp(p["location"]))


class NegativeBinomial(Count):
    """Its location is the log of its mean, and its variance is `mean + mean**2 / size`."""

    name = "negative_binomial"
    parameters = positive = ("size",)

    def log_density(self, values: Array, p: MarkerValues) -> Array:
        size = p["size"]
        ways = gammaln(values + size) - gammaln(size) - gammaln(values + 1)
        log_odds = p["location"] - jnp.log(size)
        return ways + values * jax.nn.log_sigmoid(log_odds) + size * jax.nn.log_sigmoid(-log_odds)

    def _distribution(self, p: MarkerValues) -> "rv_frozen":
        from scipy import stats

        return stats.nbinom(p["size"], p["size"] / (p["size"] + np.exp(p["location"])))

    def start(self, values: Floats) -> dict[str, float]:
        mean = float(values.mean()) + 0.5 / len(values)
        return {"intercept": math.log(mean), "size": mean**2 / max(float(values.var()) - mean, mean**2 / 20)}


class Binomial(Count):
    """So many successes in a number of `trials`. Its location is the log odds of each."""

    name = "binomial"
    _log_odds = True
    _effect = "odds ratio"

    def __init__(self, trials: int = 1) -> None:
        if isinstance(trials, bool) or not isinstance(trials, int) or trials < 1:
            raise InputError(f"'trials' must be a whole number above 0, not {trials!r}.")
        self.trials, self.support = trials, f"a whole number from 0 to {trials}, which is the marker's 'trials'"

    def log_density(self, values: Array, p: MarkerValues) -> Array:
        failures = self.trials - values
        ways = math.lgamma(self.trials + 1) - gammaln(values + 1) - gammaln(failures + 1)
        return ways + values * jax.nn.log_sigmoid(p["location"]) + failures * jax.nn.log_sigmoid(-p["location"])

    def _distribution(self, p: MarkerValues) -> "rv_frozen":
        from scipy import stats

        return stats.binom(self.trials, expit(p["location"]))

    def start(self, values: Floats) -> dict[str, float]:
        return {"intercept": _log_odds_of(values.mean() / self.trials)}

    def allows(self, values: Floats) -> Flags:
        return super().allows(values) & (values <= self.trials)


class Categorical(MarkerFamily):
    """One of some `categories`, which are held as their positions in that list.

    Its location is the log odds of any but the first. Each category after the second has its log odds against that.
    """

    name = "categorical"
    discrete = True
    _log_odds = True
    _effect = "odds ratio"

    def __init__(self, categories: Sequence[str | float]) -> None:
        listed = isinstance(categories, list | tuple) and all(isinstance(c, str | int | float) for c in categories)
        if not listed or len(categories) < 2 or len(set(map(code_key, categories))) < len(categories):
            raise InputError(f"'categories' must list two or more distinct texts or numbers, not {categories!r}.")
        self.categories, self.support = list(categories), f"one of {listing(categories)}"
        self.parameters = tuple(f"category[{each}]" for each in categories[2:])

    def _log_chances(self, p: MarkerValues) -> list[Numbers]:
        first, others = log_shares([p["location"]])
        return [first, *(others + each for each in log_shares([p[name] for name in self.parameters]))]

    def log_density(self, values: Array, p: MarkerValues) -> Array:
        return reduce(jnp.add, (jnp.where(values == i, log, 0.0) for i, log in enumerate(self._log_chances(p))))

    def quantile(self, shares: Floats, p: MarkerValues) -> Floats:
        return category(shares, map(np.exp, self._log_chances(p))).astype(float)

    def start(self, values: Floats) -> dict[str, float]:
        counts = np.bincount(values.astype(int), minlength=len(self.parameters) + 2) + 0.5
        later = dict(zip(self.parameters, np.log(counts[2:] / counts[1]).tolist(), strict=True))
        return {"intercept": _log_odds_of(1 - counts[0] / counts.sum()), **later}

    def allows(self, values: Floats) -> Flags:
        return np.isin(values, range(len(self.parameters) + 2))

    @property
    def _words(self) -> dict[str, float]:
        return {code_key(each): float(index) for index, each in enumerate(self.categories)}

    def _unit(self, values: Floats) -> float:
        return 1.0


class ScreeningResult(Categorical):
    """A screening test, which is positive or negative. A positive one calls for the biopsy that a row's code gives."""

    name = "test"

    def __init__(self) -> None:
        super().__init__([0, 1])
        self.support = "1 or positive, or 0 or negative. Leave it empty if the test was not done"

    @property
    def _words(self) -> dict[str, float]:
        negative, positive = ("0", "negative", "neg", "false", "no"), ("1", "positive", "pos", "+", "true", "yes")
        return dict.fromkeys(negative, 0.0) | dict.fromkeys(positive, 1.0)


BUILT_IN = (Normal, LogNormal, StudentT, Gamma, Poisson, NegativeBinomial, Binomial, Categorical, ScreeningResult)

"""The likelihood of a person's whole series of marker values, given when their cancer began.

On the marker's normal scale, each value is its state's location, plus any growth since entering the state, plus the
person's own level, plus noise. The level is integrated out in closed form, from four sums over the values. Only a value
beyond a detection limit leaves an integral over the level to be done by nodes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp

from msmcanprog.base.arrays import Numbers
from msmcanprog.model.marker_families import LOG_ROOT_TWO_PI, Normal
from msmcanprog.model.markers import MEASURED, Marker
from msmcanprog.model.observations import Readings
from msmcanprog.model.predictor import Theta

_NEWTON_STEPS = 8
_REACH = 7.0
"""In standard deviations of a person's level: how far the nodes for it go."""


class Sums(NamedTuple):
    """Sums over some values, each weighted by the inverse of its variance."""

    weight: Array
    residuals: Array
    squares: Array
    constant: Array
    """The part of their log density that no residual enters."""

    def plus(self, other: "Sums") -> "Sums":
        return jax.tree.map(jnp.add, self, other)

    def shifted(self, by: Numbers | float) -> "Sums":
        """The sums if every residual were so much larger."""
        squares = self.squares + by * (2 * self.residuals + by * self.weight)
        return self._replace(residuals=self.residuals + by * self.weight, squares=squares)

    def level(self, person_sd: Numbers | float) -> tuple[Array, Array]:
        """The mean and the variance of the person's own level, given these values."""
        variance = jnp.square(person_sd) / (1 + jnp.square(person_sd) * self.weight)
        return variance * self.residuals, variance

    def log_likelihood(self, person_sd: Numbers | float) -> Array:
        unexplained = self.squares - self.level(person_sd)[0] * self.residuals
        return self.constant - (unexplained + jnp.log1p(person_sd**2 * self.weight)) / 2


class Residuals(NamedTuple):
    """Each row's value or limit, less what its state and any growth would give, on the marker's normal scale."""

    residual: Array
    sd: Array
    log_stretch: Array
    measured: Array
    side: Array
    """It is `MEASURED` unless the value lay beyond a detection limit."""

    @classmethod
    def of(
        cls, marker: Marker, state: int, values: Readings, stayed: Numbers | float, theta: Theta, covariates: Numbers
    ) -> "Residuals":
        """For people who have `stayed` so long in the state."""
        family, level, p = marker.family, marker.levels[state], marker.parameters(state, theta, covariates)
        assert isinstance(family, Normal) and level is not None
        given = ~jnp.isnan(values)
        safe = jnp.where(given, values, 1.0)
        side = jnp.where(given, MEASURED if marker.limit_column is None else covariates[marker.limit_column], MEASURED)
        residual = family.on_scale(safe) - p["location"] - growth_of(marker, state, theta) * stayed
        sd, stretch = jnp.asarray(p["sd"]), jnp.asarray(family.log_stretch(safe))
        return cls(jnp.asarray(residual), sd, stretch, given & (side == MEASURED), side)

    @property
    def sums(self) -> Sums:
        """By row, for the values that were measured."""
        weight = jnp.where(self.measured, self.sd**-2, 0.0)
        constant = jnp.where(self.measured, self.log_stretch - jnp.log(self.sd) - LOG_ROOT_TWO_PI, 0.0)
        return Sums(weight, weight * self.residual, weight * self.residual**2, constant)

    def log_tails(self, level: Array | float) -> Array:
        """By row: the log chance of lying beyond its limit, for someone with this level. It is 0 with no limit."""
        return jnp.where(self.side == MEASURED, 0.0, log_ndtr(self.side * (level - self.residual) / self.sd))


def growth_of(marker: Marker, state: int, theta: Theta) -> Numbers | float:
    level = marker.levels[state]
    return 0.0 if level is None or level.growth is None else theta[level.growth]


def person_sd_of(marker: Marker, theta: Theta) -> Numbers | float:
    return 0.0 if marker.person_sd is None else theta[marker.person_sd]


def log_chance_of_limits(rows: Residuals, mean: Array, variance: Array, nodes: int) -> Array:
    """The log chance that all these rows, along the first axis, lie beyond their limits, over a normal level.

    The integrand has a sharp edge where the limits begin to bind, and a long tail beyond. So the nodes crowd around its
    peak, which is at that edge, and spread out from there.
    """

    def log_integrand(level: Array) -> Array:
        return rows.log_tails(level).sum(axis=0) - (level - mean) ** 2 / (2 * variance)

    def slope(level: Array) -> Array:
        return jax.jvp(log_integrand, (level,), (jnp.ones_like(level),))[1]

    def newton(level: Array, _: None) -> tuple[Array, Array]:
        gradient, curvature = lax.stop_gradient(jax.jvp(slope, (level,), (jnp.ones_like(level),)))
        curvature = jnp.minimum(curvature, -1 / lax.stop_gradient(variance))
        return level - gradient / curvature, curvature

    peak, curvatures = lax.scan(newton, lax.stop_gradient(mean), length=_NEWTON_STEPS)
    width = jnp.minimum(lax.rsqrt(-curvatures[-1]), lax.stop_gradient(rows.sd.min(axis=0)))
    reach = jnp.arcsinh(_REACH * jnp.sqrt(lax.stop_gradient(variance)) / width)
    x = jnp.linspace(-1, 1, nodes).reshape(-1, *[1] * mean.ndim) * reach
    logs = jax.vmap(log_integrand)(peak + width * jnp.sinh(x)) + jnp.log(width * jnp.cosh(x) * 2 * reach / (nodes - 1))
    return logsumexp(logs, axis=0) - jnp.log(variance) / 2 - LOG_ROOT_TWO_PI


def log_chances_by_row(rows: Residuals, marker: Marker, theta: Theta, nodes: int, each_row: bool) -> Array:
    """Along the first axis: the log likelihood of each row's value, given the earlier ones.

    Without `each_row`, only the total is right: what all limits contribute is put on the last row with a value.
    """
    so_far, person_sd = jax.tree.map(lambda each: jnp.cumsum(each, axis=0), rows.sums), person_sd_of(marker, theta)
    totals = so_far.log_likelihood(person_sd)
    if marker.limit_column is not None and marker.person_sd is None:
        totals += jnp.cumsum(rows.log_tails(0.0), axis=0)
    elif marker.limit_column is not None:
        (means, variances), rank = so_far.level(person_sd), jnp.arange(len(totals))[:, None, None]

        def up_to(position: Array | int) -> Array:
            earlier = rows._replace(side=jnp.where(rank <= position, rows.side, MEASURED))
            chance = log_chance_of_limits(earlier, means[position], variances[position], nodes)
            return jnp.where((earlier.side != MEASURED).any(axis=0), chance, 0.0)

        if each_row:
            totals += lax.map(up_to, rank.ravel())
        else:
            last = jnp.where(rows.measured | (rows.side != MEASURED), rank, 0).max(axis=0)
            totals += jnp.where(rank >= last, up_to(len(totals) - 1), 0.0)
    return jnp.diff(totals, axis=0, prepend=0.0)

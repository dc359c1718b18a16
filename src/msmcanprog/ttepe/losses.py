"""How far the model is from the data, with the slopes and variances that a search and its errors need.

`thetas` is (table, parameter), and results have the tables first. With NumPy as `xp` there is one table.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from msmcanprog.base.arrays import Floats, Numbers
from msmcanprog.optimize.derivatives import STEP
from msmcanprog.ttepe.equations import DesignMatrices, Observed, predict

_LEAST_RATE = 1e-30


class Loss(NamedTuple):
    """The loss of some tables that share a layout. JAX compiles anew for each `form` and `method`."""

    xp: ModuleType
    form: str | None
    """Of the eligibility curve, if there is one."""
    method: str
    rates: Numbers
    """(age, cohort, table)"""
    design: DesignMatrices
    data: Observed

    def _along(self, function: Callable[[Numbers], Numbers], at: Numbers, directions: Numbers) -> tuple[Numbers, ...]:
        """A function's value, and its slope along each of the directions."""
        if self.xp is not np:
            return jax.vmap(lambda direction: jax.jvp(function, (at,), (direction,)), out_axes=(None, 0))(directions)
        # With one table, the tables' axis is free to hold a complex step in each direction.
        found = function(self.xp.concatenate(at + 1j * STEP * directions, axis=-1))
        return found.real[..., :1], self.xp.moveaxis(found.imag, -1, 0)[..., None] / STEP

    def _diagnoses(self, theta: Numbers, rates: Numbers) -> Numbers:
        return predict(self.xp, self.form, theta, self.design, rates)["diagnoses"]

    def _mean_and_slopes(self, thetas: Numbers) -> tuple[Numbers, ...]:
        """The model's rates, and their (parameter, age, cohort, table) slopes."""
        size = thetas.shape[1]
        axes = self.xp.broadcast_to(self.xp.eye(size)[..., None], (size, *thetas.T.shape))
        return self._along(lambda theta: self._diagnoses(theta, self.rates), thetas.T, axes)

    def _value_and_weights(self, mean: Numbers) -> tuple[Numbers, Numbers]:
        """Half the deviance, and each cell's weight: one over its variance or, for least squares, a constant."""
        xp, rate = self.xp, self.rates
        size = xp.where(self.data.fitted, self.data.weight, 0.0)[..., None]
        if self.method == "least_squares":
            return xp.sum(size * (rate - mean) ** 2, axis=(0, 1)) / 2, xp.broadcast_to(size, mean.shape)
        mean = xp.clip(mean, _LEAST_RATE, 1 - 1e-12)
        of_diagnosed = rate * xp.log(xp.where(rate > 0, rate, 1.0) / mean)
        if self.method == "poisson":
            return xp.sum(size * (of_diagnosed + mean - rate), axis=(0, 1)), size / mean
        of_others = (1 - rate) * (xp.log1p(-xp.minimum(rate, 1 - 1e-12)) - xp.log1p(-mean))
        return xp.sum(size * (of_diagnosed + of_others), axis=(0, 1)), size / (mean * (1 - mean))

    def scoring(self, thetas: Numbers) -> tuple[Numbers, ...]:
        """What Fisher scoring needs: the loss, its gradient and the expected information."""
        mean, slopes = self._mean_and_slopes(thetas)
        value, weights = self._value_and_weights(mean)
        both = _inner(slopes * weights, self.xp.concatenate([(mean - self.rates)[None], slopes]))
        return value, both[..., 0], both[..., 1:]

    def hessian(self, theta: Floats, basis: Floats) -> Floats:
        """One table's, along a basis. Only the residuals' part is differenced, so a flat direction stays flat."""
        residuals = self._mean_and_slopes(theta[None])[0] - self.rates

        def gradient(at: Floats) -> Floats:
            mean, slopes = self._mean_and_slopes(at[None])
            _, weights = self._value_and_weights(mean)
            return np.sum(slopes * weights * residuals, axis=(1, 2, 3)) @ basis

        differences = np.array([gradient(theta + 1e-5 * axis) - gradient(theta - 1e-5 * axis) for axis in basis.T])
        *_, information = self.scoring(theta[None])
        return basis.T @ information[0] @ basis + differences / 2e-5

    def sandwich(self, thetas: Numbers) -> tuple[Numbers, ...]:
        """The information; the gradient's variance for counts; Pearson's sum; and the weighted sum of squares."""
        xp, rates, people = self.xp, self.rates, self.data.people[..., None]
        mean, slopes = self._mean_and_slopes(thetas)
        _, weights = self._value_and_weights(mean)
        variance = xp.maximum(mean if self.method == "poisson" else mean * (1 - mean), _LEAST_RATE) / people
        # The diagnoses before a plateau are taken as observed, but they are counts too. Only their sum matters to later
        # ages, so all their noise is put at the first age.
        early_se = xp.sqrt(xp.tensordot(self.design.as_observed * 1.0, rates / people, 1))
        noise = xp.where((xp.arange(len(rates)) == 0)[:, None, None], early_se, 0.0)
        _, shifts = self._along(lambda seen: self._diagnoses(thetas.T, seen), rates, noise[None])
        weighted = slopes * weights
        by_cohort = (weighted * shifts).sum(axis=1)
        meat = _inner(weighted * variance, weighted) + _inner(by_cohort, by_cohort)
        squares = xp.where(self.data.fitted[..., None], (rates - mean) ** 2, 0.0)
        pearson = (squares / variance).sum(axis=(0, 1))
        return _inner(weighted, slopes), meat, pearson, (squares * weights).sum(axis=(0, 1))


def _inner(left: Numbers, right: Numbers) -> Numbers:
    """(table, i, j) sums of products, from (i, ..., table) and (j, ..., table)."""
    left, right = (each.reshape(len(each), -1, each.shape[-1]).transpose(2, 0, 1) for each in (left, right))
    return left @ right.mT

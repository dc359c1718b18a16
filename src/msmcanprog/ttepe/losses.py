"""How far the model is from the data, with the slopes and variances that a search and its errors need.

`kind` is the form of eligibility and the method. `thetas` is (table, parameter), and `rates` (age, cohort, table).
Results have the tables first. With NumPy as `xp` there is one table.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msmcanprog.optimize.derivatives import STEP
from msmcanprog.ttepe.equations import Maps, Observed, course

Kind = tuple[str | None, str]
_LEAST_RATE = 1e-30


def _along(xp: Any, function: Callable[[Any], Any], at: Any, directions: Any) -> tuple[Any, Any]:
    """The value, and its slope along each of the directions."""
    if xp is not np:
        return jax.vmap(lambda direction: jax.jvp(function, (at,), (direction,)), out_axes=(None, 0))(directions)
    found = function(np.concatenate(at + 1j * STEP * directions, axis=-1))
    return found.real[..., :1], np.moveaxis(found.imag, -1, 0)[..., None] / STEP


def _slopes(xp: Any, kind: Kind, thetas: Any, rates: Any, maps: Maps) -> tuple[Any, Any]:
    axes = xp.broadcast_to(xp.eye(thetas.shape[1])[..., None], (thetas.shape[1], *thetas.T.shape))
    return _along(xp, lambda at: course(xp, kind[0], at, maps, rates)["diagnoses"], thetas.T, axes)


def _loss(xp: Any, method: str, mean: Any, rate: Any, data: Observed) -> tuple[Any, Any]:
    """Half the deviance, and each cell's weight: one over its variance. For least squares, that is its `population`."""
    size = xp.where(data.fitted, data.population, 0.0)[..., None]
    if method == "least_squares":
        return xp.sum(size * (rate - mean) ** 2, axis=(0, 1)) / 2, xp.broadcast_to(size, mean.shape)
    mean = xp.clip(mean, _LEAST_RATE, 1 - 1e-12)
    loss = rate * xp.log(xp.where(rate > 0, rate, 1.0) / mean)
    if method == "poisson":
        return xp.sum(size * (loss + mean - rate), axis=(0, 1)), size / mean
    rest = (1 - rate) * (xp.log1p(-xp.minimum(rate, 1 - 1e-12)) - xp.log1p(-mean))
    return xp.sum(size * (loss + rest), axis=(0, 1)), size / (mean * (1 - mean))


def _inner(left: Any, right: Any) -> Any:
    """(table, i, j), from (i, ..., table) and (j, ..., table)."""
    left, right = (each.reshape(len(each), -1, each.shape[-1]).transpose(2, 0, 1) for each in (left, right))
    return left @ right.transpose(0, 2, 1)


def scoring(xp: Any, kind: Kind, thetas: Any, rates: Any, maps: Maps, data: Observed) -> tuple[Any, Any, Any]:
    """The loss, its gradient and the expected information."""
    mean, slopes = _slopes(xp, kind, thetas, rates, maps)
    loss, weight = _loss(xp, kind[1], mean, rates, data)
    both = _inner(slopes * weight, xp.concatenate([(mean - rates)[None], slopes]))
    return loss, both[..., 0], both[..., 1:]


def curvature(kind: Kind, theta: Any, basis: Any, rates: Any, maps: Maps, data: Observed) -> Any:
    """The Hessian along a basis. Only the residuals' part is differenced, so a flat direction stays exactly flat."""
    residuals = _slopes(np, kind, theta[None], rates, maps)[0] - rates

    def pull(at: Any) -> Any:
        mean, slopes = _slopes(np, kind, at[None], rates, maps)
        return np.sum(slopes * _loss(np, kind[1], mean, rates, data)[1] * residuals, axis=(1, 2, 3)) @ basis

    bend = np.array([pull(theta + 1e-5 * axis) - pull(theta - 1e-5 * axis) for axis in basis.T]) / 2e-5
    return basis.T @ scoring(np, kind, theta[None], rates, maps, data)[2][0] @ basis + bend


def scatter(xp: Any, kind: Kind, thetas: Any, rates: Any, maps: Maps, data: Observed) -> tuple[Any, ...]:
    """The information; the gradient's variance for counts; Pearson's sum; and the weighted sum of squares."""
    mean, slopes = _slopes(xp, kind, thetas, rates, maps)
    weight, people = _loss(xp, kind[1], mean, rates, data)[1], data.people[..., None]
    variance = xp.maximum(mean * (1 if kind[1] == "poisson" else 1 - mean), _LEAST_RATE) / people
    # The diagnoses before a plateau are taken as observed, but they are counts too.
    noise = (
        xp.sqrt(xp.tensordot(maps.as_observed * 1.0, rates / people, 1)) * (xp.arange(len(rates)) == 0)[:, None, None]
    )
    shifted = _along(xp, lambda seen: course(xp, kind[0], thetas.T, maps, seen)["diagnoses"], rates, noise[None])[1]
    weighted, squares = slopes * weight, xp.where(data.fitted[..., None], (rates - mean) ** 2, 0.0)
    pulls = (weighted * shifted).sum(axis=1)
    spread = _inner(weighted * variance, weighted) + _inner(pulls, pulls)
    return _inner(weighted, slopes), spread, (squares / variance).sum(axis=(0, 1)), (squares * weight).sum(axis=(0, 1))

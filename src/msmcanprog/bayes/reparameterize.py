"""Bending a frame to a curved posterior, by a few rounds of importance sampling.

The frame only sets the sampler's coordinates, so a poor one costs time and never accuracy.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from msmcanprog.base.arrays import Floats
from msmcanprog.bayes.coordinates import Frame, features

_ROUNDS, _POINTS, _GOOD_ENOUGH = 5, 2500, 0.6
FITS_WELL = 0.25


def _one_parameter(frame: Frame, index: int, x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The truncated normal, given the earlier parameters, that best fits the weighted points."""
    of_mean, of_spread = features(x * (np.arange(x.shape[1]) < index), np)
    used = [np.flatnonzero(each.any(axis=0)) for each in (of_mean, of_spread)]
    means, spreads, (low, high) = (
        frame.means[index].copy(),
        frame.spreads[index].copy(),
        (frame.low[index], frame.high[index]),
    )
    of_mean, of_spread, first_mean, first_spread = (
        of_mean[:, used[0]],
        of_spread[:, used[1]],
        of_mean @ means,
        of_spread @ spreads,
    )
    # The search is over changes, in units of the present spread and with uncorrelated features.
    unit = np.exp(weights @ first_spread / weights.sum())
    bases = [
        np.linalg.inv(np.linalg.cholesky((each.T * weights @ each + 30 * np.eye(each.shape[1])) / weights.sum())).T
        for each in (of_mean, of_spread)
    ]
    of_mean, of_spread, split = of_mean @ bases[0] * unit, of_spread @ bases[1], len(used[0])

    def cost(change: Floats) -> tuple[float, Floats]:
        mean, log_spread = first_mean + of_mean @ change[:split], first_spread + of_spread @ change[split:]
        spread = np.exp(log_spread)
        score = (x[:, index] - mean) / spread
        loss, by_mean, by_spread = log_spread + score**2 / 2, -score, 1 - score**2
        if np.isfinite(low):
            a, b = (low - mean) / spread, (high - mean) / spread
            near, far = special.log_ndtr(np.minimum(b, -a)), special.log_ndtr(np.minimum(a, -b))
            inside = near + np.log1p(-np.exp(far - near))
            at_a, at_b = (np.exp(-(end**2) / 2 - inside) / np.sqrt(2 * np.pi) for end in (a, b))
            loss, by_mean, by_spread = loss + inside, by_mean + at_a - at_b, by_spread + a * at_a - b * at_b
        gradient = np.append(weights * by_mean / spread @ of_mean, weights * by_spread @ of_spread)
        steps = np.append(bases[0] @ change[:split], bases[1] @ change[split:])
        gradient += 20 * np.append(steps[:split] @ bases[0], steps[split:] @ bases[1])
        return float(weights @ loss + 10 * steps @ steps) / weights.sum(), gradient / weights.sum()

    with np.errstate(all="ignore"):
        found = optimize.minimize(
            cost, np.zeros(split + len(used[1])), jac=True, method="L-BFGS-B", options={"maxiter": 25}
        )
    if np.isfinite(found.fun):
        means[used[0]] += unit * bases[0] @ found.x[:split]
        spreads[used[1]] += bases[1] @ found.x[split:]
    return means, spreads


def bent(frame: Frame, log_posterior: Callable[[Floats], Floats], seed: int) -> tuple[Frame, float]:
    """The frame, and the share of its points that were effective in the last round."""
    points, weights = np.zeros((0, len(frame.centre))), np.zeros(0)
    for number in range(_ROUNDS):
        new, density = frame.sample(_POINTS, seed, number, widened=1.1)
        logs = np.nan_to_num(log_posterior(new) - density, nan=-np.inf, posinf=-np.inf)
        ratios = np.exp(logs - logs.max())
        # A few huge weights would leave nothing else to learn from.
        ratios = np.minimum(ratios, np.sort(ratios)[-20])
        share = float(ratios.sum() ** 2 / np.sum(ratios**2) / _POINTS) if ratios.any() else 0.0
        if not share or share > _GOOD_ENOUGH:
            break
        points = np.vstack([points, frame.standardised(new[ratios > 0])])
        weights = np.append(weights, ratios[ratios > 0] / ratios.sum() * share * _POINTS)
        kept = weights > 0.01
        fitted = [_one_parameter(frame, index, points[kept], weights[kept]) for index in range(points.shape[1])]
        frame = frame._replace(means=np.array([own[0] for own in fitted]), spreads=np.array([own[1] for own in fitted]))
    return frame, share

"""Fitting a transport map to a curved posterior, by a few rounds of importance sampling.

The map only sets the sampler's coordinates, so a poor one costs time and never accuracy.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from msmcanprog.base.arrays import Floats
from msmcanprog.bayes.coordinates import TransportMap, features

_ROUNDS, _POINTS = 5, 2500
_FITS_WELL, _GOOD_ENOUGH = 0.25, 0.6
"""Effective shares of a round's points. Above the first, NUTS needs no mass matrix. Above the second, rounds stop."""
_PENALTY = 10
"""On the squared changes of the coefficients, in units of log-likelihood, so that a round does not fit its noise."""


def _whitening(columns: Floats, weights: Floats) -> Floats:
    """A basis in which these (point, feature) columns are uncorrelated. A ridge copes with collinear ones."""
    moments = (columns.T * weights @ columns + 30 * np.eye(columns.shape[1])) / weights.sum()
    return np.linalg.inv(np.linalg.cholesky(moments)).T


def _refit_conditional(transport: TransportMap, index: int, x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """One parameter's coefficients: of the truncated normal, given the earlier ones, that best fits weighted points."""
    means, spreads = transport.means[index].copy(), transport.spreads[index].copy()
    low, high = transport.low[index], transport.high[index]
    of_mean, of_spread = map(np.asarray, features(np.where(np.arange(x.shape[1]) < index, x, 0.0)))
    first_mean, first_spread = of_mean @ means, of_spread @ spreads
    in_mean, in_spread = of_mean.any(axis=0), of_spread.any(axis=0)
    # The search is over changes, in units of the present spread and with uncorrelated features.
    unit = np.exp(weights @ first_spread / weights.sum())
    mean_basis, spread_basis = _whitening(of_mean[:, in_mean], weights), _whitening(of_spread[:, in_spread], weights)
    of_mean, of_spread = of_mean[:, in_mean] @ mean_basis * unit, of_spread[:, in_spread] @ spread_basis
    split = len(mean_basis)

    def cost(change: Floats) -> tuple[float, Floats]:
        mean, log_spread = first_mean + of_mean @ change[:split], first_spread + of_spread @ change[split:]
        spread = np.exp(log_spread)
        score = (x[:, index] - mean) / spread
        loss, by_mean, by_spread = log_spread + score**2 / 2, -score, 1 - score**2
        if np.isfinite(low):
            a, b = (low - mean) / spread, (high - mean) / spread
            near, far = special.log_ndtr(np.minimum(b, -a)), special.log_ndtr(np.minimum(a, -b))
            log_inside = near + np.log1p(-np.exp(far - near))
            at_a, at_b = (np.exp(-(end**2) / 2 - log_inside) / np.sqrt(2 * np.pi) for end in (a, b))
            loss, by_mean, by_spread = loss + log_inside, by_mean + at_a - at_b, by_spread + a * at_a - b * at_b
        gradient = np.append(weights * by_mean / spread @ of_mean, weights * by_spread @ of_spread)
        steps = np.append(mean_basis @ change[:split], spread_basis @ change[split:])
        gradient += 2 * _PENALTY * np.append(steps[:split] @ mean_basis, steps[split:] @ spread_basis)
        return float(weights @ loss + _PENALTY * steps @ steps) / weights.sum(), gradient / weights.sum()

    no_change = np.zeros(split + len(spread_basis))
    with np.errstate(all="ignore"):
        found = optimize.minimize(cost, no_change, jac=True, method="L-BFGS-B", options={"maxiter": 25})
    if np.isfinite(found.fun):
        means[in_mean] += unit * mean_basis @ found.x[:split]
        spreads[in_spread] += spread_basis @ found.x[split:]
    return means, spreads


def refine(transport: TransportMap, log_posterior: Callable[[Floats], Floats], seed: int) -> tuple[TransportMap, bool]:
    """The refitted map, and whether it fits well. `log_posterior` takes (point, parameter) on the working scale."""
    points, weights = np.zeros((0, len(transport.centre))), np.zeros(0)
    for number in range(_ROUNDS):
        new, log_density = transport.sample(_POINTS, seed, number, widened=1.1)
        log_ratios = np.nan_to_num(log_posterior(new) - log_density, nan=-np.inf, posinf=-np.inf)
        ratios = np.exp(log_ratios - log_ratios.max())
        # A few huge weights would leave nothing else to learn from, so all are capped at the 20th largest.
        ratios = np.minimum(ratios, np.sort(ratios)[-20])
        share = float(ratios.sum() ** 2 / np.sum(ratios**2) / _POINTS) if ratios.any() else 0.0
        if not share or share > _GOOD_ENOUGH:
            break
        points = np.vstack([points, transport.standardised(new[ratios > 0])])
        weights = np.append(weights, ratios[ratios > 0] / ratios.sum() * share * _POINTS)
        used = weights > 0.01
        fitted = [_refit_conditional(transport, index, points[used], weights[used]) for index in range(points.shape[1])]
        means, spreads = map(np.array, zip(*fitted, strict=True))
        transport = transport._replace(means=means, spreads=spreads)
    return transport, share > _FITS_WELL

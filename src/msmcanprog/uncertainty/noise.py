"""Taking the Monte Carlo error out of several results at once, so that simulated draws can be compared in each.

`spread_of` does so for one result at a time, which is enough for an interval. But which option is the best in a draw
depends on how the results vary together, and their errors are shared as well.
"""

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.uncertainty.regression import DRAWS_PER_TERM, principal_axes


def _smooth_terms(inputs: Floats) -> Floats:
    """Orthonormal terms for a quadratic in each input, or for a plane, or none: as many as the draws can carry."""
    axes = principal_axes(inputs)
    designs = (principal_axes(np.column_stack([inputs, (inputs - inputs.mean(axis=0)) ** 2])), axes)
    return next((each for each in designs if DRAWS_PER_TERM * (each.shape[1] + 1) <= len(inputs)), axes[:, :0])


def _drawn_in(part: Floats, freedom: int) -> Floats:
    """A (draw, result) part with so many degrees of freedom, less the variance of noise that is standard normal."""
    left, strengths, right = np.linalg.svd(part, full_matrices=False)
    variances = strengths**2 / freedom
    # Noise alone gives the strongest of several directions more than its share. This is the limit of that variance,
    # from the eigenvalues of a ratio of two sample covariances. What does not pass it is taken for noise.
    own, of_noise = part.shape[1] / freedom, min(part.shape[1] / len(part), 0.5)
    by_chance = ((1 + np.sqrt(own + of_noise - own * of_noise)) / (1 - of_noise)) ** 2
    kept = np.where(variances > by_chance, 1 - 1 / np.maximum(variances, 1), 0)
    return (left * strengths * np.sqrt(kept)) @ right


def without_noise(results: Floats, apart: Floats, inputs: Floats) -> Floats:
    """(draw, result) values with the same means, and with the covariance that is left without Monte Carlo error.

    `apart` is the difference between the two independent halves of each run. What a regression on the (draw, input)
    values explains holds little of the noise, so it is drawn in apart from the rest, and a skewed result stays skewed.
    """
    # Results that are equal in every draw must stay so to the last digit, or a tie would be broken.
    results, first, copy_of = np.unique(results, axis=1, return_index=True, return_inverse=True)
    mean, axes = results.mean(axis=0), principal_axes(results)
    if not axes.size:
        return results[:, copy_of.ravel()]
    loadings = axes.T @ (results - mean)
    scale = np.where(np.ptp(results, axis=0) > 0, results.std(axis=0), np.inf)
    # The mean of two halves has the error of half their difference.
    noise = apart[:, first] / 2 / scale @ np.linalg.pinv(loadings / scale)
    variances, directions = np.linalg.eigh(noise.T @ noise)
    # The floor stands in for a direction that has no noise at all.
    sd = np.sqrt(np.maximum(variances, 1e-12) / len(results))
    standardised, terms = axes @ directions / sd, _smooth_terms(inputs)
    smooth = terms @ (terms.T @ standardised)
    parts = ((smooth, terms.shape[1]), (standardised - smooth, len(results) - 1 - terms.shape[1]))
    true = np.sum([_drawn_in(part, freedom) for part, freedom in parts if freedom], axis=0)
    return (mean + (true * sd) @ directions.T @ loadings)[:, copy_of.ravel()]

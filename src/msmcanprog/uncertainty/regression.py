"""Regression of the results of some draws on their inputs: what to expect once those inputs are known."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from msmcanprog.base.arrays import Floats, Integers

DRAWS_PER_TERM = 5
"""No regression has more terms than its draws can carry at this rate."""
_MOST_TERMS = 150
_FEWEST_ROWS = 40
"""With fewer distinct values than this, an input is taken to be discrete, and not a table that was resampled."""


def principal_axes(columns: Floats) -> Floats:
    """Centred, orthonormal columns that stand in for these, some of which may be constant or tied to each other."""
    varying = columns[:, np.ptp(columns, axis=0) > 0] if len(columns) else columns[:, :0]
    if not varying.size:
        return varying
    left, strengths, _ = np.linalg.svd((varying - varying.mean(axis=0)) / varying.std(axis=0), full_matrices=False)
    return left[:, strengths > 1e-8 * strengths[0]]


def repeats(rows: Floats) -> Integers:
    """Number the draws so that copies of one row of a resampled table share a number. They are one draw's evidence."""
    distinct, numbers = np.unique(rows, axis=0, return_inverse=True)
    return numbers.ravel() if len(distinct) >= _FEWEST_ROWS else np.arange(len(rows))


def _products(axes: Floats, degree: int) -> list[Floats]:
    """The terms of a polynomial that have just this degree."""
    return [axes[:, chosen].prod(axis=1) for chosen in combinations_with_replacement(range(axes.shape[1]), degree)]


def _bends(column: Floats, count: int) -> list[Floats]:
    """The terms that turn a line into a natural cubic spline, with knots at the quantiles."""
    knots = np.unique(np.quantile(column, np.linspace(0.01, 0.99, count + 2)))
    cubes = [np.maximum(column - knot, 0) ** 3 for knot in knots]
    scaled = [(cube - cubes[-1]) / (knots[-1] - knot) for cube, knot in zip(cubes[:-1], knots[:-1], strict=True)]
    return [each - scaled[-1] for each in scaled[:-1]]


def _designs(inputs: Floats, most: int) -> Iterator[Floats]:
    """The regressions to choose from, with `most` terms at most: a plane, and that with curves and interactions."""
    axes = principal_axes(inputs)
    width, varying = axes.shape[1], inputs[:, np.ptp(inputs, axis=0) > 0]
    standardised = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    pairs = _products(axes, 2) if width * (width + 3) / 2 <= most else []
    extras = [[], list(standardised.T**2)]
    if width > 1 and pairs:
        extras.append(pairs)
    if pairs and width * (width + 1) * (width + 2) / 6 <= most:
        extras.append(pairs + _products(axes, 3))
    for count in (2, 4, 8, 16):
        splines = [term for column in standardised.T for term in _bends(column, count)]
        extras += [splines, splines + pairs] if width > 1 and pairs else [splines]
    for terms in extras:
        if width + len(terms) <= most:
            yield principal_axes(np.column_stack([axes, *terms]))


class Expected(NamedTuple):
    """The (draw, result) values to expect at each draw's inputs."""

    fitted: Floats
    """As the regression gives them, having followed some of the noise too."""
    corrected: Floats
    """Drawn in towards their mean, until the variance that came from following the noise is gone."""


def expected_given(inputs: Floats, results: Floats) -> Expected | None:
    """Regress each of the (draw, result) columns on (draw, input) values. It is None if the draws are too few.

    Each result takes the design that best predicts a draw that was left out.
    """
    mean, row_of = results.mean(axis=0), repeats(inputs)
    copies = np.bincount(row_of)
    count, first = len(copies), np.unique(row_of, return_index=True)[1]
    fitted, kept = np.zeros((count, len(mean))), np.zeros(len(mean))
    if not np.ptp(inputs, axis=0).any():
        return Expected(mean + fitted[row_of], mean + fitted[row_of])
    # The copies of a row are averaged, and weighted by their number.
    root = np.sqrt(copies)[:, None]
    weighted = np.column_stack([np.bincount(row_of, column) for column in (results - mean).T]) / root
    designs = list(_designs(inputs, min(count // DRAWS_PER_TERM - 1, _MOST_TERMS)))
    least_error = np.full(len(mean), np.inf)
    for design in designs:
        basis, terms = design[first] * root, design.shape[1]
        own = basis @ (basis.T @ weighted)
        leverage = (basis**2).sum(axis=1, keepdims=True)
        free = np.maximum(1 - leverage - root**2 / len(results), 1e-9)
        error = (((weighted - own) / free) ** 2).sum(axis=0)
        # This is what the fit would explain of pure noise, even if the noise grows with the inputs.
        by_chance = (leverage * (weighted - own) ** 2 / free).sum(axis=0)
        explained = (own**2).sum(axis=0)
        # The level is strict because the best of several designs is taken.
        is_real = explained > by_chance * fdtri(terms, count - terms - 1, 0.98)
        share = np.where(is_real, 1 - by_chance / np.where(is_real, explained, 1), 0)
        better = error < least_error
        least_error[better], fitted[:, better], kept[better] = error[better], (own / root)[:, better], share[better]
    return Expected(mean + fitted[row_of], mean + fitted[row_of] * np.sqrt(kept)) if designs else None

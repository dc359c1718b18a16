"""Distributions as people state them: by family, by a published interval, or by an expert's bounds."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, require_one_of
from msmcanprog.base.intervals import Z_95
from msmcanprog.model.distributions import KINDS, continuous

QuantileFunction = Callable[[Floats], Floats]
_SCALES = {"log": (np.log, np.exp), "logit": (logit, expit), "linear": (np.asarray, np.asarray)}
"""Each scale's function, and its inverse."""
_CORNERS = {"triangular": [0, 1, 1, 2], "trapezoidal": [0, 1, 2, 3]}
"""Which of the given numbers is each corner of a trapezoid."""
_PUBLISHED = ("estimate", "lower", "upper", "scale")


def _all_numbers(values: Iterable[object]) -> bool:
    return all(isinstance(each, Real) and not isinstance(each, bool) and np.isfinite(float(each)) for each in values)


def _two_piece(inverse: Callable[[Floats], Floats], low: float, middle: float, high: float, shares: Floats) -> Floats:
    """The quantiles of two half normals that meet at the median, moved back from their scale."""
    scores = ndtri(shares) / Z_95
    return inverse(middle + scores * np.where(scores < 0, middle - low, high - middle))


def _published(name: str, given: Mapping[str, Any], warnings: list[str]) -> QuantileFunction:
    """A distribution whose median and 95% interval are the published ones, even if those are lopsided on the scale."""
    values = [given.get(key) for key in ("lower", "estimate", "upper")]
    if not _all_numbers(values) or not np.all(np.diff(np.array(values, float)) > 0):
        raise InputError(f"{name}: give 'lower', 'estimate' and 'upper' as numbers, in rising order.")
    scale = given.get("scale", "log" if given["lower"] > 0 else "linear")
    require_one_of(scale, _SCALES, f"{name}: unknown scale")
    forward, inverse = _SCALES[scale]
    with np.errstate(all="ignore"):
        low, middle, high = forward(np.array(values, float))
    if not np.isfinite([low, high]).all():
        raise InputError(f"{name}: the interval does not fit the {scale} scale. Choose another.")
    if not 1 / 3 < (high - middle) / (middle - low) < 3:
        warnings.append(f"{name}: the interval is very lopsided on the {scale} scale. Check it, or the scale.")
    return partial(_two_piece, inverse, low, middle, high)


def _trapezoid(corners: list[float], shares: Floats) -> Floats:
    a, b, c, d = corners
    area = shares * (d + c - b - a) / 2
    rising, falling = a + np.sqrt(2 * area * (b - a)), d - np.sqrt((1 - shares) * (d + c - b - a) * (d - c))
    return np.where(area < (b - a) / 2, rising, np.where(area < c - (a + b) / 2, area + (a + b) / 2, falling))


def quantile_function(name: str, given: object, warnings: list[str]) -> QuantileFunction:
    """Read one stated distribution. Anything that looks unintended is added to `warnings`."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{name}: give a distribution, such as {{ normal = [0, 1] }}, not {given!r}.")
    for key in given:
        require_one_of(key, [*KINDS, *_CORNERS, *_PUBLISHED], f"{name}: unknown key")
    if given.keys() <= set(_PUBLISHED):
        return _published(name, given, warnings)
    if (kind := next(iter(given))) not in _CORNERS or len(given) > 1:
        return continuous(name, given).quantile
    values, count = given[kind], len(set(_CORNERS[kind]))
    are_numbers = np.shape(values) == (count,) and _all_numbers(values)
    if not (are_numbers and list(values) == sorted(values) and values[0] < values[-1]):
        meaning = "the least, the likeliest and the most"
        raise InputError(f"{name}: '{kind}' takes {count} numbers in rising order: {meaning}.")
    return partial(_trapezoid, [float(values[corner]) for corner in _CORNERS[kind]])

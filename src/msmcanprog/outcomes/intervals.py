"""Estimates with their standard errors and 95% intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from msmcanprog.base.arrays import Floats
from msmcanprog.base.intervals import Z_95


class Estimate(NamedTuple):
    """The last four columns of every table."""

    estimate: float
    se: float
    lower: float
    upper: float


UNDEFINED = Estimate(np.nan, np.nan, np.nan, np.nan)


def proportion(cases: float, total: float) -> Estimate:
    """The binomial standard error, and Wilson's interval with continuity correction."""
    if total == 0:
        return UNDEFINED

    def bound(side: int) -> float:
        """The lower end for a `side` of -1, and the upper for 1."""
        shifted = cases + side / 2
        if not 0 < shifted < total:
            return float(side > 0)
        spread = Z_95 * np.sqrt(shifted * (1 - shifted / total) + Z_95**2 / 4)
        return (shifted + Z_95**2 / 2 + side * spread) / (total + Z_95**2)

    share = cases / total
    return Estimate(share, np.sqrt(share * (1 - share) / total), bound(-1), bound(1))


def rate(events: float, exposure: float) -> Estimate:
    """The Poisson standard error, and the exact Poisson interval."""
    if exposure == 0:
        return UNDEFINED
    lower = gammaincinv(events, 0.025) if events else 0.0
    return Estimate(*(np.array([events, np.sqrt(events), lower, gammaincinv(events + 1, 0.975)]) / exposure))


def ratio(numerators: Floats, denominators: Floats, most: float = np.inf) -> Estimate:
    """A ratio of sums over independent people, with the delta method's standard error."""
    total, people = denominators.sum(), np.count_nonzero(denominators)
    if total == 0:
        return UNDEFINED
    value = numerators.sum() / total
    squares = np.sum((numerators - value * denominators) ** 2)
    se = np.sqrt(squares * people / (people - 1)) / total if people > 1 else np.nan
    return Estimate(value, se, *np.clip([value - Z_95 * se, value + Z_95 * se], 0, most))

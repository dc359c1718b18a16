"""The model of first diagnoses, on arrays.

A cohort's risk set is its eligible cases less those already diagnosed. That one line is equations 1 to 8 of the
paper, with the inflow of equation 8 counted once.

`xp` is NumPy or JAX. One table is too small to be worth compiling for, while thousands are. With NumPy, whatever
depends on the parameters may be complex, to carry its slopes, so comparisons look at the real part. `theta` is
(parameter, table), and tables run along the last axis of every result.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers, Numbers

SOFT_CAP = 0.98
"""Above this, pressure levels off towards 1."""
SOFT_FLOOR = 1e-3
"""Below this share of its level, a linear curve levels off towards 0."""


class Curve(NamedTuple):
    """Prevalence or pressure, as level * exp(growth) * (1 + linear). Each is a (stratum, year, parameter) matrix."""

    level: Floats
    """On the log scale for prevalence, and the logit scale for pressure."""
    growth: Floats
    linear: Floats


class DesignMatrices(NamedTuple):
    """Matrices with the parameters along their last axis, and where each cell looks its values up."""

    prevalence: Curve
    pressure: Curve
    pressure_age: Floats
    """(stratum, age, parameter)"""
    eligibility: Floats
    """(stratum, age, parameter) log odds; or for a logistic curve, (stratum, midpoint and log spread, parameter)."""
    criteria: Floats
    """(stratum, year, parameter)"""
    fixed_criteria: Floats
    """(year): the log of the factors that are known."""
    ages: Floats
    full_age: Floats
    """A scalar: from this age on, everyone is eligible."""
    symptomless: Flags
    """(stratum, age): whether nobody is eligible yet."""
    stratum: Integers
    """(cohort)"""
    born: Integers
    """(cohort): an index of the birth years."""
    year: Integers
    """(age, cohort): an index of the diagnostic years."""
    as_observed: Flags
    """(age): whether diagnoses are taken from the data."""


class Observed(NamedTuple):
    """The data. Each array is (age, cohort)."""

    rate: Floats
    weight: Floats
    """The population or, for least squares, a constant."""
    fitted: Flags
    """Whether the cell counts towards the loss."""
    people: Floats
    """The population, or 1 where it is not known."""


def _sigmoid(xp: ModuleType, x: Numbers) -> Numbers:
    return 1 / (1 + xp.exp(-x))


def _at_least(xp: ModuleType, x: Numbers, floor: float) -> Numbers:
    return xp.where(x.real > floor, x, floor)


def _curve(xp: ModuleType, level: Numbers, curve: Curve, theta: Numbers) -> Numbers:
    line = 1 + curve.linear @ theta
    floored = SOFT_FLOOR / (1 + _at_least(xp, 1 - line / SOFT_FLOOR, 0))
    return level * xp.exp(curve.growth @ theta) * xp.where(line.real > SOFT_FLOOR, line, floored)


def _capped(xp: ModuleType, pressure: Numbers) -> Numbers:
    """Pressure held below 1. It levels off smoothly, since a kink would stall the search."""
    room = 1 - SOFT_CAP
    return xp.where(pressure.real < SOFT_CAP, pressure, 1 - room**2 / (room + _at_least(xp, pressure - SOFT_CAP, 0)))


def _eligibility(xp: ModuleType, form: str | None, theta: Numbers, design: DesignMatrices) -> Numbers:
    """(stratum, age, table): the share of cases who can be diagnosed."""
    ages, terms = design.ages[:, None], design.eligibility @ theta
    if form == "free":
        # Each parameter gives its age's share of the next age's, so the curve can only rise.
        ratios = xp.where(ages < design.full_age, _sigmoid(xp, terms), 1.0)
        return xp.where(design.symptomless[..., None], 0.0, xp.cumprod(ratios[:, ::-1], axis=1)[:, ::-1])
    if form == "logistic":
        midpoint, spread = terms[:, :1], xp.exp(terms[:, 1:])
        shares = _sigmoid(xp, _at_least(xp, (xp.minimum(ages, design.full_age) - midpoint) / spread, -300))
        return shares / shares[:, -1:]
    return xp.ones((*design.symptomless.shape, 1))


def predict(
    xp: ModuleType, form: str | None, theta: Numbers, design: DesignMatrices, rates: Numbers
) -> dict[str, Numbers]:
    """All that the model gives, for this form of eligibility. The observed `rates` serve for the ages before a plateau.

    `prevalence`, `pressure` and `eligibility` are (stratum, year or age, table). The rest are (age, cohort, table): the
    `chance` of diagnosis and, as shares of the cohort, its `cases`, first `diagnoses` and `cumulative` diagnoses.
    """
    prevalence = _curve(xp, xp.exp(design.prevalence.level @ theta), design.prevalence, theta)
    pressure = _curve(xp, _sigmoid(xp, design.pressure.level @ theta), design.pressure, theta)
    eligibility = _eligibility(xp, form, theta, design)
    criteria = xp.exp(design.criteria @ theta + design.fixed_criteria[:, None])
    cases = prevalence[design.stratum, design.born] * criteria[design.stratum, design.year]
    by_age = xp.swapaxes(xp.exp(design.pressure_age @ theta)[design.stratum], 0, 1)
    chance = _capped(xp, pressure[design.stratum, design.year] * by_age)
    eligible = cases * xp.swapaxes(eligibility[design.stratum], 0, 1)

    def one_age(so_far: Numbers, inputs: tuple[Numbers, Numbers, Flags, Numbers]) -> tuple[Numbers, Numbers]:
        own_eligible, own_chance, as_observed, seen = inputs
        new = xp.where(as_observed, seen, _at_least(xp, own_eligible - so_far, 0) * own_chance)
        return so_far + new, new

    so_far, inputs = xp.zeros_like(eligible[0]), (eligible, chance, design.as_observed, rates)
    if xp is np:
        rows = []
        for own in zip(*inputs, strict=True):
            so_far, new = one_age(so_far, own)
            rows.append(new)
        diagnoses = xp.stack(rows)
    else:
        _, diagnoses = jax.lax.scan(one_age, so_far, inputs)
    curves = {"prevalence": prevalence, "pressure": _capped(xp, pressure), "eligibility": eligibility}
    return curves | {"chance": chance, "cases": cases, "diagnoses": diagnoses, "cumulative": diagnoses.cumsum(axis=0)}

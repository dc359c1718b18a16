"""The model of first diagnoses, on arrays.

A cohort's risk set is its eligible cases less those already diagnosed. That one line is equations 1 to 8 of the
paper, with the inflow of equation 8 counted once.

`xp` is NumPy, with complex numbers to carry slopes, or JAX. One table is too small to be worth compiling for, while
thousands are. Tables run along the last axis of every array.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

SOFT_CAP = 0.98
SOFT_FLOOR = 1e-3


class Curve(NamedTuple):
    """Each is (stratum, year, parameter), and gives one factor of the curve."""

    level: Any
    """On the log scale for prevalence, and the logit scale for pressure."""
    growth: Any
    linear: Any


class Maps(NamedTuple):
    """Matrices with the parameters along their last axis, and where each cell looks its values up."""

    prevalence: Curve
    pressure: Curve
    pressure_age: Any
    """(stratum, age, parameter)"""
    eligibility: Any
    """(stratum, age, parameter) log odds; or for a logistic curve, (stratum, midpoint and log spread, parameter)."""
    criteria: Any
    """(stratum, year, parameter)"""
    fixed_criteria: Any
    """(year): the log of the factors that are known."""
    ages: Any
    full_age: Any
    """A scalar: from this age on, everyone is eligible."""
    symptomless: Any
    """(stratum, age): whether nobody is eligible yet."""
    stratum: Any
    """(cohort)"""
    born: Any
    """(cohort): an index of the birth years."""
    year: Any
    """(age, cohort): an index of the diagnostic years."""
    as_observed: Any
    """(age): whether diagnoses are taken from the data."""


class Observed(NamedTuple):
    """Each is (age, cohort)."""

    rate: Any
    population: Any
    fitted: Any
    people: Any
    """The population, or 1 where it is not known."""


def _sigmoid(xp: Any, x: Any) -> Any:
    return 1 / (1 + xp.exp(-x))


def _at_least(xp: Any, x: Any, floor: float) -> Any:
    return xp.where(x.real > floor, x, floor)


def _curve(xp: Any, level: Any, curve: Curve, theta: Any) -> Any:
    line = 1 + curve.linear @ theta
    floored = SOFT_FLOOR / (1 + _at_least(xp, 1 - line / SOFT_FLOOR, 0))
    return level * xp.exp(curve.growth @ theta) * xp.where(line.real > SOFT_FLOOR, line, floored)


def _capped(xp: Any, pressure: Any) -> Any:
    """Bent smoothly towards 1, since a kink would stall the search."""
    room = 1 - SOFT_CAP
    return xp.where(pressure.real < SOFT_CAP, pressure, 1 - room**2 / (room + _at_least(xp, pressure - SOFT_CAP, 0)))


def _eligibility(xp: Any, form: str | None, theta: Any, maps: Maps) -> Any:
    """(stratum, age, table)"""
    ages, terms = maps.ages[:, None], maps.eligibility @ theta
    if form == "free":
        shares = xp.cumprod(xp.where(ages < maps.full_age, _sigmoid(xp, terms), 1.0)[:, ::-1], axis=1)[:, ::-1]
        return xp.where(maps.symptomless[..., None], 0.0, shares)
    if form == "logistic":
        shares = _sigmoid(
            xp, _at_least(xp, (xp.minimum(ages, maps.full_age) - terms[:, :1]) / xp.exp(terms[:, 1:]), -300)
        )
        return shares / shares[:, -1:]
    return xp.ones((*maps.symptomless.shape, 1))


def course(xp: Any, form: str | None, theta: Any, maps: Maps, rate: Any) -> dict[str, Any]:
    """The curves by stratum, and the rest by (age, cohort)."""
    prevalence = _curve(xp, xp.exp(maps.prevalence.level @ theta), maps.prevalence, theta)
    pressure = _curve(xp, _sigmoid(xp, maps.pressure.level @ theta), maps.pressure, theta)
    eligibility = _eligibility(xp, form, theta, maps)
    criteria = xp.exp(maps.criteria @ theta + maps.fixed_criteria[:, None])
    cases = prevalence[maps.stratum, maps.born] * criteria[maps.stratum, maps.year]
    by_age = xp.swapaxes(xp.exp(maps.pressure_age @ theta)[maps.stratum], 0, 1)
    chance = _capped(xp, pressure[maps.stratum, maps.year] * by_age)
    eligible = cases * xp.swapaxes(eligibility[maps.stratum], 0, 1)

    def one_age(so_far: Any, inputs: Any) -> tuple[Any, Any]:
        own_eligible, own_chance, as_observed, seen = inputs
        new = xp.where(as_observed, seen, _at_least(xp, own_eligible - so_far, 0) * own_chance)
        return so_far + new, new

    so_far, inputs = xp.zeros_like(eligible[0]), (eligible, chance, maps.as_observed, rate)
    if xp is np:
        rows = []
        for own in zip(*inputs, strict=True):
            so_far, new = one_age(so_far, own)
            rows.append(new)
        diagnoses = np.stack(rows)
    else:
        diagnoses = jax.lax.scan(one_age, so_far, inputs)[1]
    curves = {"prevalence": prevalence, "pressure": _capped(xp, pressure), "eligibility": eligibility}
    return curves | {"chance": chance, "cases": cases, "diagnoses": diagnoses, "cumulative": diagnoses.cumsum(axis=0)}

"""Synthetic first diagnoses, by the paper's recursion on the risk set."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Floats, Integers
from msmcanprog.base.errors import InputError, check_whole

_Trend = tuple[float, float] | Callable[[Integers], ArrayLike]


def _by_year(name: str, curve: _Trend, years: Integers) -> Floats:
    try:
        level, trend = (curve(years), 0.0) if callable(curve) else curve
        return np.broadcast_to(level * np.exp(trend * (years - years.max())), years.shape)
    except (TypeError, ValueError):
        forms = "a level and a trend, such as (0.01, 0.05), or a function of the years"
        raise InputError(f"'{name}' must be {forms}.") from None


def generate(
    *,
    birth_years: tuple[int, int] = (1990, 2009),
    last_age: int = 10,
    last_year: int | None = None,
    prevalence: _Trend = (0.01, 0.06),
    pressure: _Trend = (0.25, 0.04),
    pressure_by_age: float = 0.0,
    eligibility: Sequence[float] = (0, 0, 0.5),
    criteria: Mapping[int, float] | None = None,
    population: int = 500_000,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Make a synthetic table of first diagnoses. The defaults are the paper's design.

    Parameters
    ----------
    birth_years : tuple of int, default (1990, 2009)
        The first and the last cohort.
    last_age : int, default 10
        Ages run from 0 to this one, in whole years.
    last_year : int, optional
        The last diagnostic year, which leaves recent cohorts with only their early ages. By default, every cohort
        reaches the last age.
    prevalence : tuple of float or callable, default (0.01, 0.06)
        The share of the last cohort who are cases, and the yearly change in its log; or a function of an array of
        birth years.
    pressure : tuple of float or callable, default (0.25, 0.04)
        The chance that an eligible case is diagnosed in the last year, and the yearly change in its log; or a function
        of an array of diagnostic years.
    pressure_by_age : float, default 0
        Pressure is multiplied by `exp(pressure_by_age * (age - last_age))`.
    eligibility : sequence of float, default (0, 0, 0.5)
        The share of cases who can be diagnosed, at each age from 0. It is 1 after the last value.
    criteria : dict, optional
        From the diagnostic year of each change of criteria to its factor on prevalence.
    population : int, default 500_000
        The size of each cohort.
    seed : int or None, default 0
        For binomial counts. With None, the counts are their exact means.

    Returns
    -------
    pandas.DataFrame
        A long table of `birth_year`, `age`, `diagnoses` and `population`.

    Examples
    --------
    >>> from msmcanprog import ttepe
    >>> table = ttepe.generate(birth_years=(2000, 2000), last_age=3, pressure=(0.2, 0.0), seed=None)
    >>> table["diagnoses"].round().tolist()
    [0.0, 0.0, 500.0, 900.0]
    """
    for name, value, least in (("last_age", last_age, 0), ("population", population, 1), ("seed", seed or 0, 0)):
        check_whole(name, value, least)
    last_year = birth_years[1] + last_age if last_year is None else last_year
    born = np.arange(birth_years[0], min(birth_years[1], last_year) + 1)
    ages = np.arange(last_age + 1)
    eligible = np.append(eligibility, np.ones(len(ages)))[: len(ages)]
    if not len(born) or (np.diff([0, *eligible, 1]) < 0).any():
        raise InputError("'birth_years' must run forwards to before 'last_year', and 'eligibility' rise from 0 to 1.")
    years = born[:, None] + ages
    cases = _by_year("prevalence", prevalence, born)[:, None] * eligible
    for year, factor in (criteria or {}).items():
        cases = cases * np.where(years >= year, factor, 1.0)
    chance = _by_year("pressure", pressure, np.minimum(years, last_year)) * np.exp(pressure_by_age * (ages - last_age))
    for name, values in (("prevalence", cases), ("pressure", chance)):
        if not ((values >= 0) & (values <= 1))[years <= last_year].all():
            raise InputError(f"The {name} runs from {values.min():.3g} to {values.max():.3g}. Keep it within 0 and 1.")
    inflow = np.diff(cases, prepend=0.0)
    rates, at_risk = np.zeros(years.shape), np.zeros(len(born))
    for age in ages:
        at_risk = at_risk + inflow[:, age]
        rates[:, age] = np.maximum(at_risk, 0) * chance[:, age]
        at_risk = at_risk - rates[:, age]
    cohort, column = np.nonzero(years <= last_year)
    seen = rates[cohort, column]
    counts = population * seen if seed is None else np.random.default_rng(seed).binomial(population, seen)
    return pd.DataFrame({"birth_year": born[cohort], "age": column, "diagnoses": counts, "population": population})

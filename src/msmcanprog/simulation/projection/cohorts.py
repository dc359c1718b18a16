"""From a census to birth cohorts: how many people each stands for, and when they were counted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from msmcanprog.base.errors import InputError
from msmcanprog.simulation.projection.census import END, PEOPLE, START, YEAR, Census

GROUP = "(group)"
_OLDEST = 105
"""An open band is spread over the ages below this."""
_WIDE_OPEN_BAND = 75


@dataclass(frozen=True)
class Counted:
    """People of one group who were counted together, at the start of one year."""

    group: int
    ages: range
    """Their birth cohorts, by completed age when the census was taken. It is negative for those born later.

    There are several for an open band, whose people are shared among them as the model's survival has it.
    """
    year: int
    """How many years after the census they were counted."""
    people: float


def census_year(census: Census, first_shown: int) -> int:
    """The year at whose start the projection begins: the table's latest that is not after the first to be shown."""
    years = census.rows[YEAR].dropna()
    if years.empty:
        return first_shown
    if years.min() > first_shown or first_shown - years[years <= first_shown].max() > 50:
        raise InputError(
            f"projection.years: they begin in {first_shown}, but {census.name} counts people from {years.min():.0f} to "
            f"{years.max():.0f}. Begin in one of its years, or soon after."
        )
    return int(years[years <= first_shown].max())


def _single_years(bands: pd.DataFrame) -> dict[int, float]:
    """The people of each age, along a smooth curve that keeps the number in each band and is never negative.

    An even spread would make steps between the bands, which would pass through the years as false waves in the rates.
    """
    if bands.empty:
        return {}
    edges = np.union1d(bands[START], bands[END])
    younger = [bands[PEOPLE][bands[END] <= edge].sum() for edge in edges]
    ages = np.arange(int(edges[0]), int(edges[-1]) + 1)
    people = np.diff(PchipInterpolator(edges, younger)(ages))
    return dict(zip(ages.tolist(), np.where(people > 1e-12 * younger[-1], people, 0.0).tolist(), strict=False))


def birth_cohorts(
    census: Census, first: int, n_years: int, entrants: float | None
) -> tuple[list[Counted], int, list[str]]:
    """Everyone who is in the table's ages during so many years from the `first`. Also its youngest age, and warnings.

    Each cohort has its size from the first year in which the table holds it. The rows have a column `GROUP`.
    """
    rows = census.rows.assign(**{YEAR: census.rows[YEAR].fillna(first) - first})
    rows, warnings = rows[rows[YEAR] >= 0], []
    youngest = int(rows[START][rows[YEAR] == 0].min())
    by_age: dict[tuple[int, int, int], float] = {}
    open_bands: dict[tuple[int, int], float] = {}
    for (year, group, *_), own in rows.groupby([YEAR, *dict.fromkeys([GROUP, *census.labels])]):
        is_closed = np.isfinite(own[END])
        for age, people in _single_years(own[is_closed]).items():
            by_age[int(year), int(group), age] = by_age.get((int(year), int(group), age), 0.0) + people
        for start, people in own.loc[~is_closed & (year == 0), [START, PEOPLE]].to_numpy().tolist():
            open_bands[int(group), int(start)] = open_bands.get((int(group), int(start)), 0.0) + people
    if not by_age:
        raise InputError(f"{census.name}: it gives no ages, but for an open band. Give single years, or closed bands.")
    if (low := min((start for _, start in open_bands), default=_OLDEST)) < _WIDE_OPEN_BAND:
        warnings.append(
            f"{census.name}: the people aged {low}+ are spread over their ages as if births had always been steady. "
            "Give narrower bands if you can."
        )

    counted: dict[tuple[int, int], Counted] = {}
    for (year, group, age), people in sorted(by_age.items()):
        cohort = age - year
        if (year == 0 or cohort < youngest) and cohort + n_years >= youngest and (group, cohort) not in counted:
            counted[group, cohort] = Counted(group, range(cohort, cohort + 1), year, people)
    if later := int((rows[YEAR] > 0).sum()):
        warnings.append(
            f"{census.name}: its {later:,} rows for years after {first} give only the sizes of new cohorts. People who "
            "are there already leave by the model's deaths, and nobody migrates."
        )
    newest = _newest(by_age, youngest)
    if entrants and not newest.sum():
        raise InputError(f"projection.entrants: nobody in {census.name} is aged {youngest}. Remove its empty rows.")
    sizes = newest if entrants is None else newest * entrants / (newest.sum() or 1)
    for group, people in sizes.items():
        for year in range(1, n_years + 1):
            cohort = youngest - year
            counted.setdefault((group, cohort), Counted(group, range(cohort, cohort + 1), year, people))
    oldest = [Counted(group, range(age, max(_OLDEST, age + 1)), 0, n) for (group, age), n in open_bands.items()]
    return [each for each in (*counted.values(), *oldest) if each.people > 0], youngest, warnings


def _newest(by_age: dict[tuple[int, int, int], float], youngest: int) -> pd.Series:
    """By group: the people of the youngest age, in the last year that has any."""
    return pd.Series({group: n for (_, group, age), n in sorted(by_age.items()) if age == youngest}, dtype=float)

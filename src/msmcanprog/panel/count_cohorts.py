"""Puts the cells of a printed table in cohorts, and checks that each cohort could be one group of people."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Integers
from msmcanprog.base.errors import listing
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import NATURAL_HISTORY
from msmcanprog.model.people import covariate_names
from msmcanprog.panel.count_table import Cells
from msmcanprog.panel.problems import Problems
from msmcanprog.tables.bands import looks_like_completed_years
from msmcanprog.tables.cells import text_of

_SAME_AGE = 1e-9
_OWN_COHORT = "If they are different people, give each group a cohort of its own."


def _in_order(cells: Cells) -> Cells:
    return cells.take(np.lexsort((cells.until, cells.age, cells.cohort)))


def _overlaps(cells: Cells) -> Iterator[tuple[int, int]]:
    """Each row that the same people could not be in as well as an earlier one, with that earlier row."""
    latest = 0
    for row in range(len(cells)):
        if not cells.first[row]:
            twice = cells.is_screen[[latest, row]].all() and cells.age[row] - cells.age[latest] < _SAME_AGE
            if twice or cells.age[row] < cells.until[latest] - _SAME_AGE:
                yield row, latest
        if cells.first[row] or cells.until[row] > cells.until[latest] - _SAME_AGE:
            latest = row


def _differing(cells: Cells, names: list[str], rows: Integers, others: Integers) -> pd.DataFrame:
    """(pair, covariate): whether both rows have a value, and not the same."""
    one, other = (cells.covariates[names].iloc[each].reset_index(drop=True) for each in (rows, others))
    return one.notna() & other.notna() & one.ne(other)


def _by_stratum(model: Model, cells: Cells, problems: Problems) -> Cells:
    """Part a cohort by the covariates that tell its overlapping rows apart, as with men and women of the same ages."""
    if not (pairs := list(_overlaps(cells))):
        return cells
    rows, others = np.transpose(pairs)
    names = [name for name in cells.covariates if name != model.spec.columns.time]
    name, of_people = cells.name.copy(), covariate_names(model, NATURAL_HISTORY)
    for cohort, differ in _differing(cells, names, rows, others).groupby(cells.cohort[rows]):
        own, strata = cells.cohort == cohort, list(differ.columns[differ.any()])
        # One person's screens may differ in what affects only their reading, so that is the last resort.
        lasting = [stratum for stratum in strata if stratum in of_people]
        if differ[lasting].any(axis=1).all():
            strata = lasting
        if cells.covariates.loc[own, strata].isna().any(axis=None):
            continue
        for stratum in strata:
            name[own] += [f", {stratum} {text_of(value)}" for value in cells.covariates.loc[own, stratum]]
        if strata != lasting:
            problems.warn(
                f"took the cohort '{cells.name[own][0]}' as a group of people for each {listing(strata)}, who were "
                "screened only at their own group's rows. If that is not so, name each group's cohort."
            )
    return _in_order(replace(cells, cohort=pd.factorize(name)[0], name=name))


def _with_completed_years(model: Model, cells: Cells, problems: Problems) -> Cells:
    """A registry's 50 to 54 runs up to 55. Between screens, a year that is left out is simply not counted."""
    unscreened = ~np.isin(cells.cohort, cells.cohort[cells.is_screen])
    usual = unscreened & looks_like_completed_years(cells.age, cells.until) & (model.spec.columns.per_year == 1)
    next_age = np.where(np.append(cells.first[1:], True), np.inf, np.roll(cells.age, -1))
    # The oldest band, and a band that is a cohort by itself, are read like the others.
    shown = (usual & np.isin(cells.until + 1, cells.age[unscreened])).any()
    if (longer := usual & (next_age >= cells.until + 1) & shown).any():
        row = int(longer.argmax())
        problems.warn(
            f"took the ages of {cells.count(longer)} as completed years, so that the {cells.describe(row)} runs up to "
            f"{cells.until[row] + 1:g}. Write that as its 'until', to say so."
        )
    return replace(cells, until=cells.until + longer)


def _report_overlaps(cells: Cells, problems: Problems) -> None:
    for row, earlier in _overlaps(cells):
        mend = "Mend the ages, or remove one."
        if cells.is_screen[row] and not cells.is_screen[earlier]:
            mend = "End the interval at the screen."
        fault = f"the {cells.describe(row)} overlaps the {cells.describe(earlier)} in row {cells.label[earlier]}"
        problems.error(None, cells.label[row], f"{fault}, in the cohort '{cells.name[row]}'. {mend} {_OWN_COHORT}")


def _warn_of_other_people(model: Model, cells: Cells, problems: Problems) -> None:
    """Warn of signs that a cohort's rows are not one group of people, since each is given all its earlier screens."""
    negative = pd.Series(np.where(cells.is_screen, cells.people - cells.cancers, np.nan))
    fewest = negative.fillna(np.inf).groupby(cells.cohort).cummin().groupby(cells.cohort).shift().to_numpy()
    # Papers often leave the cancers that were found in the divisor. That does little harm, and tells of no strangers.
    found = pd.Series(np.nan_to_num(cells.cancers) * cells.is_screen).groupby(cells.cohort).cumsum().to_numpy()
    if (larger := cells.at_risk(model.spec.columns.per_year) > fewest + found).any():
        problems.warn(
            f"there are more people in {cells.count(larger)} than at an earlier screen of the same cohort, yet all are "
            f"taken as negative at every earlier screen. Many who missed one would bias the fit. {_OWN_COHORT}"
        )
    names = [name for name in covariate_names(model, NATURAL_HISTORY) if name != model.spec.columns.time]
    later = np.flatnonzero(~cells.first)
    for name, changes in _differing(cells, names, later, later - 1).items():
        if changes.any():
            rows = cells.count(np.isin(np.arange(len(cells)), later[changes.to_numpy()]))
            problems.warn(f"took '{name}' to change in the lives of the same people, at {rows}. {_OWN_COHORT}")


def in_cohorts(model: Model, cells: Cells, problems: Problems) -> Cells:
    """The cells in order by cohort and age."""
    cells = _with_completed_years(model, _by_stratum(model, _in_order(cells), problems), problems)
    errors = len(problems.messages("error"))
    _report_overlaps(cells, problems)
    if len(problems.messages("error")) == errors:
        _warn_of_other_people(model, cells, problems)
    if (unprinted := np.isnan(cells.cancers)).any():
        problems.warn(f"used {cells.count(unprinted)} with no 'cancers' only to say that a screen was done.")
    return cells

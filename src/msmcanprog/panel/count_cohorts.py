"""Puts the cells of a printed table in cohorts, whose rows do not overlap."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from msmcanprog.base.errors import listing
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import NATURAL_HISTORY
from msmcanprog.model.people import covariate_names
from msmcanprog.panel.count_cells import Cells
from msmcanprog.panel.count_doubts import OWN_COHORT, check_cohorts
from msmcanprog.panel.problems import Problems
from msmcanprog.tables.bands import looks_like_completed_years
from msmcanprog.tables.cells import text_of
from msmcanprog.tables.groups import is_grouping

_SAME_AGE = 1e-9
_MOST_STRATIFIERS = 4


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


def _parted(cells: Cells, strata: pd.DataFrame) -> Cells | None:
    """One cohort as a cohort for each stratum, or None if that does not give groups that can stand by themselves."""
    if strata.isna().any(axis=None):
        return None
    name = cells.name.copy()
    for stratum, values in strata.items():
        name += [f", {stratum} {text_of(value)}" for value in values]
    parted = _in_order(replace(cells, cohort=pd.factorize(name)[0], name=name))
    # Interval cancers that lost their screens would be taken for control incidence.
    keeps_screens = not cells.is_screen.any() or np.isin(parted.cohort, parted.cohort[parted.is_screen]).all()
    return parted if keeps_screens and not any(_overlaps(parted)) else None


def _by_stratum(model: Model, cells: Cells, problems: Problems) -> Cells:
    """Part one cohort by the columns that tell its overlapping rows apart, as with men and women of the same ages.

    The fewest groups are made, since a covariate that changes from round to round would cut rows off from their past.
    """
    if not any(_overlaps(cells)):
        return cells
    covariates = cells.covariates.drop(columns=model.spec.columns.time, errors="ignore")
    used = {name.casefold() for name in covariates}
    columns = covariates.join(cells.further[[n for n in cells.further if is_grouping(n) and n.casefold() not in used]])
    varying = list(columns.columns[columns.nunique() > 1])
    choices = (list(names) for size in range(1, _MOST_STRATIFIERS + 1) for names in combinations(varying, size))
    found = [(names, parted) for names in choices if (parted := _parted(cells, columns[names])) is not None]
    if not found:
        return cells
    strata, parted = min(found, key=lambda choice: choice[1].cohort.max())
    # One person's screens may differ in what affects only their reading.
    if set(strata) & (set(covariates) - set(covariate_names(model, NATURAL_HISTORY))):
        problems.warn(
            f"took the cohort '{cells.name[0]}' as a group of people for each {listing(strata)}, who were screened "
            "only at their own group's rows. If that is not so, name each group's cohort."
        )
    return parted


def _in_strata(model: Model, cells: Cells, problems: Problems) -> Cells:
    name, order = cells.name.copy(), np.arange(len(cells))
    for cohort in np.unique(cells.cohort):
        own = cells.cohort == cohort
        # The labels carry each row's place through the reordering.
        parted = _by_stratum(model, replace(cells, label=order).take(own), problems)
        name[parted.label.astype(np.intp)] = parted.name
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
        empty = cells.covariates.iloc[[earlier, row]].isna()
        if cells.is_screen[row] == cells.is_screen[earlier] and len(lacking := empty.columns[empty.sum() == 1]):
            mend = f"One of the two has no {listing(lacking)}, so fill that in."
        fault = f"the {cells.describe(row)} overlaps the {cells.describe(earlier)} in row {cells.label[earlier]}"
        problems.error(None, cells.label[row], f"{fault}, in the cohort '{cells.name[row]}'. {mend} {OWN_COHORT}")


def in_cohorts(model: Model, cells: Cells, problems: Problems) -> Cells:
    """The cells in order by cohort and age."""
    cells = _with_completed_years(model, _in_strata(model, _in_order(cells), problems), problems)
    errors = len(problems.messages("error"))
    _report_overlaps(cells, problems)
    if len(problems.messages("error")) == errors:
        check_cohorts(model, cells, problems)
    if (unprinted := np.isnan(cells.cancers)).any():
        problems.warn(f"used {cells.count(unprinted)} with no 'cancers' only to say that a screen was done.")
    return cells

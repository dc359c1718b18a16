"""Tests and biopsies. Where a model has a test or a marker to screen with, a row's code gives the biopsy's result.

Trial offices often give every negative screen the healthy code. Read as negative biopsies, those rows would make the
biopsy seem to miss most cancers.
"""

from dataclasses import replace

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.model.model import Model
from msmcanprog.model.roles import screening_roles, unexamined_code
from msmcanprog.panel.positives import screen_codes
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import Rows, after_first

_ENOUGH_CANCERS, _NEARLY_ALL = 20, 0.8
_YEARS_TO_A_BIOPSY = 0.5
"""A biopsy on a row of its own belongs to the test on the row before, if that was no longer ago than this."""


def _results(model: Model, rows: Rows) -> tuple[Flags, Flags]:
    """By row: whether it has any test, and whether any is positive."""
    results = rows.covariates[list(model.spec.tests)].to_numpy(float)
    return ~np.isnan(results).all(axis=1), (results == 1).any(axis=1)


def _soon_after(model: Model, rows: Rows, flags: Flags) -> Flags:
    """The rows that give a biopsy soon after a flagged row that has none."""
    codes = screen_codes(model)
    examined = (codes.positive | codes.negative)[rows.code]
    soon = rows.time - np.roll(rows.time, 1) <= _YEARS_TO_A_BIOPSY * model.spec.columns.per_year
    return examined & soon & ~rows.first & np.roll(flags & ~examined, 1)


def _later_biopsies(model: Model, rows: Rows) -> Flags:
    """The rows that give the biopsy for a positive test on the row before, as a table with the dates of both does."""
    tested, positive = _results(model, rows)
    return _soon_after(model, rows, positive) & ~tested


def _without_carried_values(model: Model, rows: Rows, problems: Problems) -> Rows:
    """A biopsy's row may repeat the value that led to it. That is no second measurement."""
    for name in model.spec.markers or ():
        values = rows.covariates[name]
        if (carried := _soon_after(model, rows, (values == values.shift(-1)).to_numpy())).any():
            problems.warn(f"counted '{name}' once where {rows.count(carried)} gave it again with its biopsy.")
            rows = replace(rows, covariates=rows.covariates.assign(**{name: values.mask(carried)}))
    return rows


def biopsy_uptake(model: Model, rows: Rows) -> Floats:
    """By row: 1 if its positive test led to a biopsy, 0 if not, and NaN if it has no positive test."""
    codes = screen_codes(model)
    done = (codes.positive | codes.negative)[rows.code] | np.roll(_later_biopsies(model, rows), -1)
    return np.where(_results(model, rows)[1], done, np.nan)


def _has_other_values(model: Model, rows: Rows) -> Flags:
    """By row: whether it has the value of a marker that is no test. That too may have led to a biopsy."""
    return rows.has_values(model) @ np.array([name not in model.spec.tests for name in model.spec.markers or ()], bool)


def _without_unbiopsied_negatives(model: Model, rows: Rows, unexamined: int, problems: Problems) -> Rows:
    """Give negative screens that were coded as negative the code for no biopsy."""
    tested, positive = _results(model, rows)
    unbiopsied = tested & ~positive & screen_codes(model).negative[rows.code] & ~rows.known
    # Beside another marker the code may be a biopsy's after all, unless nearly every negative test has it.
    shortfall = _NEARLY_ALL * (tested & ~positive).sum() - unbiopsied.sum()
    if problems.in_whole_table("Do many negative tests have another code?", shortfall):
        unbiopsied &= ~_has_other_values(model, rows)
    if unbiopsied.any():
        problems.warn(
            f"took {rows.count(unbiopsied)} with a negative code and no positive test as having had no biopsy. "
            f"The code for that is {model.space.codes[unexamined]}."
        )
    return replace(rows, code=np.where(unbiopsied, unexamined, rows.code))


def _warn_of_biopsies_without_tests(model: Model, rows: Rows, problems: Problems) -> None:
    positive, negative = (each[rows.code] for each in screen_codes(model))
    biopsied, by_value = negative | (positive & ~after_first(positive, rows.person)), _has_other_values(model, rows)
    explained = _results(model, rows)[0] | by_value | _later_biopsies(model, rows) | _soon_after(model, rows, by_value)
    if (untested := biopsied & ~explained & ~rows.known).any():
        problems.warn(
            f"took {rows.count(untested)} with a screen's code, but no positive test then or just before, as biopsies. "
            "If they are screens, give the test's result."
        )


def settle_biopsies(model: Model, rows: Rows, problems: Problems, fitting: bool) -> Rows:
    """The rows with a negative code on negative biopsies alone. People with an error are left out."""
    if (roles := screening_roles(model.space)) is None or not model.spec.markers:
        return rows
    rows, unexamined = _without_carried_values(model, rows, problems), unexamined_code(model.space, roles)
    if not model.spec.tests or unexamined is None:
        _warn_if_no_biopsy_is_skipped(model, rows, problems)
        return rows
    rows = _without_unbiopsied_negatives(model, rows, unexamined, problems)
    _warn_of_biopsies_without_tests(model, rows, problems)
    (tested, positive), none_done = _results(model, rows), model.space.codes[unexamined]
    unprompted = tested & ~positive & ~_has_other_values(model, rows) & screen_codes(model).positive[rows.code]
    faults = {
        "this cancer was found by screening, but no test on its row is positive. Record the test that found it or, if "
        "symptoms did, give it their code.": unprompted
    }
    uptake = biopsy_uptake(model, rows)
    if model.spec.observation.all_biopsied and fitting:
        faults["this positive test has no biopsy. Give its result, or remove observation.all_biopsied."] = uptake == 0
    elif not problems.in_whole_table("Is any biopsy refused?", (uptake == 0).any()) and fitting and positive.any():
        problems.warn(
            f"every positive test has a biopsy, so the uptake will be on its boundary, 1. If refusals were coded as "
            f"negative, code them {none_done}. If there were none, set observation.all_biopsied = true."
        )
    for message, at_fault in faults.items():
        for row in np.flatnonzero(at_fault).tolist():
            rows.report(problems, row, message)
    return rows.take(~rows.anywhere(np.any(list(faults.values()), axis=0)))


def _warn_if_no_biopsy_is_skipped(model: Model, rows: Rows, problems: Problems) -> None:
    """Warn if every value has a code for its result, though cancers were found only above a threshold."""
    codes = screen_codes(model)
    for name in model.spec.markers or ():
        values = rows.covariates[name].to_numpy(float)
        found, clear = (values[each[rows.code] & ~np.isnan(values)] for each in codes)
        skipped = np.isfinite(values).sum() - len(found) - len(clear)
        if len(found) < _ENOUGH_CANCERS or len(clear) <= 4 * skipped:
            continue
        if np.mean(clear < np.quantile(found, 0.02)) > 0.6:
            problems.warn(
                f"cancers were found only where '{name}' is high, yet rows with low values have the code of a negative "
                "biopsy. If those people had no biopsy, give them a censored code, or the sensitivity and the sojourn "
                "time will be wrong."
            )

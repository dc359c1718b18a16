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
from msmcanprog.panel.rows import Rows

_ENOUGH_CANCERS = 20


def _results(model: Model, rows: Rows) -> tuple[Flags, Flags]:
    """By row: whether it has any test, and whether any is positive."""
    results = rows.covariates[list(model.spec.tests)].to_numpy(float)
    return ~np.isnan(results).all(axis=1), (results == 1).any(axis=1)


def _later_biopsies(model: Model, rows: Rows) -> Flags:
    """The rows that give the biopsy for a positive test on the row before, as a table with the dates of both does."""
    (tested, positive), codes = _results(model, rows), screen_codes(model)
    examined = (codes.positive | codes.negative)[rows.code]
    return examined & ~tested & ~rows.first & np.roll(positive & ~examined, 1)


def biopsy_uptake(model: Model, rows: Rows) -> Floats:
    """By row: 1 if its positive test led to a biopsy, 0 if not, and NaN if it has no positive test."""
    codes = screen_codes(model)
    done = (codes.positive | codes.negative)[rows.code] | np.roll(_later_biopsies(model, rows), -1)
    return np.where(_results(model, rows)[1], done, np.nan)


def settle_biopsies(model: Model, rows: Rows, problems: Problems, fitting: bool) -> Rows:
    """The rows with a negative code on negative biopsies alone. People with an error are left out."""
    if (roles := screening_roles(model.space)) is None or not model.spec.markers:
        return rows
    codes, unexamined = screen_codes(model), unexamined_code(model.space, roles)
    if not model.spec.tests:
        _warn_if_no_biopsy_is_skipped(model, rows, problems)
        return rows
    assert unexamined is not None
    (tested, positive), none_done = _results(model, rows), model.space.codes[unexamined]
    if (unbiopsied := tested & ~positive & codes.negative[rows.code] & ~rows.known).any():
        problems.warn(
            f"took {rows.count(unbiopsied)} with a negative code and no positive test as having had no biopsy. "
            f"The code for that is {none_done}."
        )
        rows = replace(rows, code=np.where(unbiopsied, unexamined, rows.code))
    if (untested := codes.negative[rows.code] & ~tested & ~_later_biopsies(model, rows) & ~rows.known).any():
        problems.warn(
            f"took {rows.count(untested)} with a negative code and no test as negative biopsies. If they are negative "
            "screens, give the test's result."
        )
    faults = {
        "this cancer was found by screening, but no test on its row is positive. Record the test that found it or, if "
        "symptoms did, give it their code.": tested & ~positive & codes.positive[rows.code]
    }
    uptake = biopsy_uptake(model, rows)
    if model.spec.observation.all_biopsied and fitting:
        faults["this positive test has no biopsy. Give its result, or remove observation.all_biopsied."] = uptake == 0
    elif fitting and positive.any() and not (uptake == 0).any():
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
        if (
            len(found) >= _ENOUGH_CANCERS
            and len(clear) > 4 * skipped
            and np.mean(clear < np.quantile(found, 0.02)) > 0.6
        ):
            problems.warn(
                f"cancers were found only where '{name}' is high, yet rows with low values have the code of a negative "
                "biopsy. If those people had no biopsy, give them a censored code, or the sensitivity and the sojourn "
                "time will be wrong."
            )

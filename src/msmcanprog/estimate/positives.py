"""What follows a positive screen, in records as trial offices keep them.

A cancer that a screen finds is treated. Read as natural history, the years after it would say that the cancer stayed
preclinical, and a row for its diagnosis that symptoms came at once.
"""

import numpy as np
import pandas as pd

from msmcanprog.errors import InputError
from msmcanprog.estimate.problems import Problems
from msmcanprog.estimate.rows import Rows
from msmcanprog.likelihood.grid import Flags, Integers
from msmcanprog.model.model import Model
from msmcanprog.model.roles import screening_roles

CODE_AS_NEGATIVE = "A screen's code must give the result after any biopsy: if no cancer was found, code it as negative."
IF_UNTREATED = "If positive people went untreated, set observation.untreated = true in the model."


def screen_codes(model: Model) -> tuple[Flags, Flags]:
    """By code: the positive screens, and the negative ones. A model that is not about screening has neither."""
    space, roles = model.space, screening_roles(model)
    codes = np.arange(len(space.codes) + 1)
    if roles is None:
        return codes < 0, codes < 0
    negative = np.isin(codes, space.state_codes[roles.undiagnosed & ~roles.with_cancer]) & ~space.timed
    return np.isin(codes, space.state_codes[roles.preclinical]) & ~negative & ~space.timed, negative


def after_ending_positive(model: Model, person: Integers, code: Integers) -> Flags:
    """Of rows in order by person and time: those after a positive screen that the model cannot follow."""
    ending = screen_codes(model)[0] & ~model.space.detects & (not model.spec.observation.untreated)
    ends = pd.Series(ending[code])
    return (ends.groupby(person).cumsum() - ends > 0).to_numpy()


def end_at_positive_screens(model: Model, rows: Rows, problems: Problems) -> Rows:
    """The rows up to each person's first positive screen. People who were then screened again are an error."""
    after = after_ending_positive(model, rows.person, rows.code)
    if not after.any():
        return rows
    screened_again = np.flatnonzero(after & screen_codes(model)[1][rows.code])
    for row in screened_again[np.unique(rows.person[screened_again], return_index=True)[1]].tolist():
        message = (
            "a positive screen is followed by this negative one, so the table does not say which positives were "
            f"cancers. {CODE_AS_NEGATIVE} {IF_UNTREATED}"
        )
        rows.blame(problems, row, message)
    at_fault = np.isin(rows.person, rows.person[screened_again])
    if (dropped := after & ~at_fault).any():
        problems.warn(
            f"ended the history of {rows.count_people(dropped)} at a positive screen, which drops "
            f"{rows.count(dropped)}: the model has no state for a treated cancer. To follow them, use the preset "
            f"'lead_time', or observation.detected. {IF_UNTREATED}"
        )
    return rows.take(~after & ~at_fault)


def refuse_false_positives_with_detection(model: Model) -> None:
    space, roles = model.space, screening_roles(model)
    for name, error in model.spec.misclassification.items() if roles else ():
        assert roles is not None
        cancer_free = space.mask(error.true) & roles.undiagnosed & ~roles.preclinical
        if cancer_free.any() and space.detects[space.state_codes[space.index[error.observed]]]:
            raise InputError(
                f"misclassification.{name}: false positives cannot be fitted beside observation.detected. Screening "
                "stops only after a true positive, and the likelihood would ignore that and be biased. Remove it. "
                f"{CODE_AS_NEGATIVE} To simulate false positives, give the strategy a 'specificity'."
            )

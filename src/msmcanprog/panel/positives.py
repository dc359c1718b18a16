"""What follows a positive screen, in records as trial offices keep them.

A cancer that a screen finds is treated. Read as natural history, the years after it would say that the cancer stayed
preclinical, and a row for its diagnosis that symptoms came at once.
"""

import json
from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Flags, Integers
from msmcanprog.base.errors import InputError, listing
from msmcanprog.model.model import Model
from msmcanprog.model.roles import screening_roles
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import Rows, after_first

CODE_AS_NEGATIVE = "A screen's code must give the result after any biopsy: if no cancer was found, code it as negative."
IF_UNTREATED = "If positive people went untreated, set observation.untreated = true in the model."


class ScreenCodes(NamedTuple):
    positive: Flags
    negative: Flags


def screen_codes(model: Model) -> ScreenCodes:
    """By code: whether it is a positive screen, or a negative one. A model that is not about screening has neither."""
    space, roles = model.space, screening_roles(model.space)
    codes = np.arange(len(space.codes) + 1)
    if roles is None:  # The preclinical states may be named even if the other roles cannot be worked out.
        preclinical = space.mask(model.spec.roles.preclinical or ("preclinical",))
        cancer_free = space.starting & ~preclinical & preclinical.any()
    else:
        preclinical, cancer_free = roles.preclinical, roles.undiagnosed & ~roles.with_cancer
    negative = np.isin(codes, space.state_codes[cancer_free]) & ~space.timed
    return ScreenCodes(np.isin(codes, space.state_codes[preclinical]) & ~negative & ~space.timed, negative)


def _warn_if_screening_in_disguise(model: Model, rows: Rows, problems: Problems) -> None:
    """Warn of rows after what looks like a positive screen, in a model that names no preclinical state.

    A state looks preclinical if it follows a healthy one for good, can be mistaken for it, and leads to an event that
    the healthy cannot have.
    """
    space, healthy = model.space, model.space.starting
    says_so = model.spec.observation.untreated or model.spec.roles.preclinical is not None
    if says_so or screen_codes(model).positive.any():
        return
    healthy_codes = space.state_codes[healthy]
    missed = space.readable[healthy_codes].any(axis=0) & ~np.isin(space.state_codes, healthy_codes)
    events = (space.exact | space.absorbing) & ~(healthy @ space.adjacent)
    suspects = missed & (healthy @ space.adjacent) & ~(space.reachable @ healthy) & (space.adjacent @ events)
    suspects |= np.char.lower(space.names) == "preclinical"
    if (followed := np.isin(rows.code, space.state_codes[suspects]) & ~rows.last & ~space.detects[rows.code]).any():
        problems.warn(
            f"{rows.count_people(followed)} have rows after being seen in {listing(space.named(suspects))}, and those "
            "count as untreated disease. If that is a positive screen, it makes the sojourn time wrong: list the state "
            f"in roles.preclinical, and histories will end there. {IF_UNTREATED}"
        )


def after_ending_positive(model: Model, person: Integers, code: Integers) -> Flags:
    """Of rows in order by person and time: those after a positive screen that the model cannot follow."""
    ending = screen_codes(model).positive & ~model.space.detects & (not model.spec.observation.untreated)
    return after_first(ending[code], person)


def end_at_positive_screens(model: Model, rows: Rows, problems: Problems) -> Rows:
    """The rows up to each person's first positive screen. People who were then screened again are an error."""
    _warn_if_screening_in_disguise(model, rows, problems)
    after = after_ending_positive(model, rows.person, rows.code)
    if not after.any():
        return rows
    screened_again = after & screen_codes(model).negative[rows.code]
    why = "a positive screen is followed by this negative one, so the table does not say which positives were cancers"
    for row in rows.first_flagged(screened_again):
        rows.report(problems, row, f"{why}. {CODE_AS_NEGATIVE} {IF_UNTREATED}")
    at_fault = rows.anywhere(screened_again)
    if (dropped := after & ~at_fault).any():
        problems.warn(
            f"ended the history of {rows.count_people(dropped)} at a positive screen, which drops "
            f"{rows.count(dropped)}: the model has no state for a treated cancer. To follow them, use the preset "
            f"'lead_time', or observation.detected. {IF_UNTREATED}"
        )
    return rows.take(~after & ~at_fault)


def require_tests_for_false_positives(model: Model) -> None:
    """One code cannot say both what the test showed and whether a cancer was then confirmed."""
    if (roles := screening_roles(model.space)) is None:
        return
    space = model.space
    for name, error in model.spec.misclassification.items():
        cancer_free = space.mask(error.true) & roles.undiagnosed & ~roles.preclinical
        if cancer_free.any() and space.detects[space.state_codes[space.index[error.observed]]]:
            raise InputError(
                f"misclassification.{name}: beside observation.detected, a positive code is a confirmed cancer. To fit "
                "false positives, remove this, and give the test's result a column of its own: markers.test = "
                f'{{ family = "test", states = {json.dumps(space.named(roles.undiagnosed))} }}. The code is then the '
                "biopsy's result, or a censored one if there was none."
            )

"""Schedules in words."""

from collections.abc import Sequence
from typing import cast

from msmcanprog.searching.offers import Keys
from msmcanprog.searching.pool import Choice
from msmcanprog.searching.question import Question
from msmcanprog.searching.schedules import Candidate


def _pairs(given: object) -> Sequence[Sequence[float]]:
    """A key that is a list of pairs. The scenario has been checked, so it is one."""
    return cast(Sequence[Sequence[float]], given)


def _test(offer: Keys) -> str:
    """The test, and what the search may have chosen of its protocol."""
    marker = offer.get("marker", "")
    words = str(offer.get("test") or (" or ".join(marker) if isinstance(marker, list) else marker))
    if "threshold" in offer:
        threshold = offer["threshold"]
        if isinstance(threshold, int | float):
            words += f" (threshold {threshold:g})"
        else:
            steps = ", ".join(f"{value:g} from age {age:g}" for age, value in _pairs(threshold))
            words += f" (threshold {steps})"
    return words


def _follow_up(offer: Keys) -> str:
    waits = _pairs(offer.get("wait_if_below", ()))
    words = "".join(f", waiting {wait:g} after a value below {value:g}" for value, wait in waits)
    if "after_clear_confirmation" in offer:
        words += f", waiting {offer['after_clear_confirmation']} after a clear confirmation"
    return words + (", without surveillance" if offer.get("surveillance") is False else "")


def _calendar(offer: Keys) -> str:
    """What a candidate takes from current practice that changes the ages at which people are invited."""
    words = ""
    if years := cast(Sequence[float] | float | None, offer.get("years")):
        first, last = (years, years) if isinstance(years, int | float) else years
        words += f", only in the years {first:g} to {last:g}"
    if phases := _pairs(offer.get("phase_in")):
        words += f", phased in from {phases[0][0]:g}"
    if offer.get("catch_up"):
        words += ", with a catch-up for those past the first age"
    return words


def describe(question: Question, candidate: Candidate) -> str:
    """Such as 'stool every 2 years from 50 to 74'."""
    if not candidate.ages:
        return "no screening"
    ages, unit = [f"{age:g}" for age in candidate.ages], question.study.model.spec.columns.unit or "years"
    if candidate.every is None:
        timing = f"once at {ages[0]}" if len(ages) == 1 else f"at {', '.join(ages)}"
    elif len(ages) == 1:
        timing = f"once at {ages[0]}, with any follow-up to {candidate.stop:g}"
    else:
        interval = unit.removesuffix("s") if candidate.every == 1 else f"{candidate.every:g} {unit}"
        timing = f"every {interval} from {ages[0]} to {candidate.stop:g}"
    offer = question.offers[candidate.offer]
    return f"{_test(offer)} {timing}{_follow_up(offer)}{_calendar(offer)}".strip()


def describe_choice(question: Question, choice: Choice) -> str:
    if len(set(choice)) == 1:
        return describe(question, choice[0])
    pairs = zip(question.groups, choice, strict=True)
    return "; ".join(f"{group.label}: {describe(question, candidate)}" for group, candidate in pairs)

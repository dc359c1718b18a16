"""How common a condition is: prevalence, incidence and risk."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, suggest
from msmcanprog.outcomes.events import Events, age_ranges, tidy
from msmcanprog.outcomes.intervals import proportion, rate, ratio

_METHODS = ("longitudinal", "cross_sectional", "repeated")


def study_ages(events: Events, at: str | None, ranges: list[tuple[float, float]], seed: int) -> Floats:
    """Each person's one observation: from a column, or else uniform over all the ranges."""
    if at is not None:
        return events.by_person(at)
    return np.random.default_rng(seed).uniform(ranges[0][0], ranges[-1][1], events.n_people)


def prevalence(
    table: Any,
    *,
    start: str,
    censor: str,
    ages: Any,
    end: str | None = None,
    method: str = "longitudinal",
    entry: str | None = None,
    person: str | None = None,
    at: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The share of those at risk who have the condition, in each range of `ages`, or at one age.

    Args:
        start, end: When the condition begins and ends. Without `end`, it lasts.
        censor: When the person stops being at risk.
        method: 'longitudinal' uses all the time at risk. 'cross_sectional' sees each person once, at the age in
            column `at` or else at a random one. 'repeated' sees them at every whole age, both ends included.
        entry: When the person starts being at risk, if not from birth.
        person: For a recurrent condition, with one row per episode.
    """
    if method not in _METHODS:
        raise InputError(f"Unknown method '{method}'. {suggest(method, _METHODS)}")
    if at is not None and method != "cross_sectional":
        raise InputError("'at' gives each person one observation. Use it with method='cross_sectional'.")
    events, ranges = Events(table, (start, censor), person), age_ranges(ages)
    entered, left = events.by_person(entry or -np.inf), events.by_person(censor)
    begins, ends = events.episodes(start, end)
    begins, ends = np.maximum(begins, entered[events.person]), np.minimum(ends, left[events.person])
    seen = study_ages(events, at, ranges, seed)

    def exposure(since: Floats, until: Floats, when: Floats, low: float, high: float) -> Floats:
        if low == high:
            return ((since <= low) & (low < until)).astype(float)
        if method == "cross_sectional":
            return ((np.maximum(since, low) <= when) & (when < np.minimum(until, high))).astype(float)
        if method == "repeated":
            since, until, low, high = np.ceil(since), np.ceil(until), np.ceil(low), np.floor(high) + 1
        return np.maximum(np.clip(until, low, high) - np.clip(since, low, high), 0)

    rows = []
    for low, high in ranges:
        cases = events.total(exposure(begins, ends, seen[events.person], low, high))
        at_risk = exposure(entered, left, seen, low, high)
        once = low == high or method == "cross_sectional"
        estimate = proportion(cases.sum(), at_risk.sum()) if once else ratio(cases, at_risk, most=1)
        rows.append(
            {"age_from": low, "age_to": high, "cases": cases.sum(), "at_risk": at_risk.sum()} | estimate._asdict()
        )
    return tidy(rows, "age_from", "age_to", "cases", "at_risk")


def incidence(
    table: Any,
    *,
    event: str,
    censor: str,
    ages: Any,
    window: tuple[str | float, str | float] | None = None,
    person: str | None = None,
    per: float = 100_000,
) -> pd.DataFrame:
    """Events per `per` years at risk, in each range of `ages`.

    Args:
        censor: When the person stops being at risk. An event then counts, as it does when the window closes.
        window: The ages at which each person's observation starts and stops: two columns or numbers.
        person: For recurrent events, with one row for each.
    """
    if not (isinstance(per, Real) and per > 0):
        raise InputError(f"'per' must be a number above 0, not {per!r}.")
    if window is not None and not (isinstance(window, list | tuple) and len(window) == 2):
        raise InputError(f"'window' must be a pair, such as ('entry', 'end') or (50, inf), not {window!r}.")
    events = Events(table, (event, censor), person)
    times, left = events.times(event), events.by_person(censor)
    opens, closes = (events.by_person(edge) for edge in window or (-np.inf, np.inf))
    events.refuse((closes < opens)[events.person], "the window closes before it opens. Mend it.")
    rows = []
    for low, high in age_ranges(ages, instants=False):
        since, until = np.maximum(opens, low), np.minimum(left, closes)
        count = int(np.sum((since[events.person] <= times) & (times < high) & (times <= until[events.person])))
        years = np.maximum(np.minimum(until, high) - since, 0)
        events.refuse(np.isinf(years)[events.person], "the time at risk is infinite. Give a finite last age.")
        estimate = rate(count, years.sum() / per)
        rows.append({"age_from": low, "age_to": high, "events": count, "years": years.sum()} | estimate._asdict())
    return tidy(rows, "age_from", "age_to", "events", "years")


def risk(
    table: Any, *, event: str, censor: str, ages: Any = (0, np.inf), entry: str | None = None, person: str | None = None
) -> pd.DataFrame:
    """The chance of a first event within each range of `ages`, for someone at risk and free of it at the start.

    The default is lifetime risk. `censor` should be death: with losses to follow-up, use `cumulative_incidence`.
    People whose `entry` comes after a range starts are not in it.
    """
    events = Events(table, (event, censor), person)
    first, left, entered = (
        np.full(events.n_people, np.inf),
        events.by_person(censor),
        events.by_person(entry or -np.inf),
    )
    np.minimum.at(first, events.person, events.times(event))
    rows = []
    for low, high in age_ranges(ages, instants=False):
        free = (entered <= low) & (low <= np.minimum(first, left))
        count, at_risk = int(np.sum(free & (first < high) & (first <= left))), int(free.sum())
        rows.append(
            {"age_from": low, "age_to": high, "events": count, "at_risk": at_risk}
            | proportion(count, at_risk)._asdict()
        )
    return tidy(rows, "age_from", "age_to", "events", "at_risk")

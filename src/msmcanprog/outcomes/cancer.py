"""Measures particular to cancer: stage at diagnosis, numbers of lesions, and time spent in each phase."""

from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, check_whole, suggest
from msmcanprog.outcomes.events import Events, age_ranges, tidy
from msmcanprog.outcomes.frequency import study_ages
from msmcanprog.outcomes.intervals import proportion, ratio
from msmcanprog.tables import cells

_METHODS = ("longitudinal", "cross_sectional")


def _in_time(events: Events, event: str, censor: str) -> Any:
    times = events.times(event)
    return np.isfinite(times) & (times <= events.times(censor, required=True))


def stage_distribution(table: Any, *, stage: str, diagnosis: str, censor: str) -> pd.DataFrame:
    """Each stage's share among those diagnosed no later than `censor`."""
    events = Events(table, (stage, diagnosis, censor))
    diagnosed = _in_time(events, diagnosis, censor)
    indices, labels = cells.labels(events.table.column(stage, "given as the stage"))
    events.refuse(diagnosed & (indices < 0), f"'{stage}' is missing. Give it a label, such as 'unknown'.")
    counts = np.bincount(indices[diagnosed], minlength=len(labels)).tolist()
    rows = [
        {"stage": label, "cases": count} | proportion(count, sum(counts))._asdict()
        for label, count in sorted(zip(labels, counts, strict=True))
    ]
    return tidy(rows, "stage", "cases")


def dwell_time(table: Any, *, start: str, end: str, censor: str, among: str | None = None) -> pd.DataFrame:
    """The mean time from `start` to `end`, for those who reach `among` (by default `end`) no later than `censor`."""
    events = Events(table, (start, end, censor))
    (starts, ends), chosen = events.episodes(start, end), _in_time(events, among or end, censor)
    events.refuse(
        chosen & (np.isinf(starts) | np.isinf(ends)), f"'{start}' or '{end}' is missing. Mend or drop the row."
    )
    durations = ends[chosen] - starts[chosen]
    return tidy([{"people": len(durations)} | ratio(durations, np.ones(len(durations)))._asdict()], "people")


def sojourn_time(table: Any, *, onset: str, diagnosis: str, censor: str, at: str | float | None = None) -> pd.DataFrame:
    """The mean time from onset to diagnosis, among those diagnosed no later than `censor`.

    With `at`, an age or a column of ages, only among those who were preclinical then: the length-biased mean.
    """
    events = Events(table, (onset, diagnosis, censor))
    kept = events.table.cells
    if at is not None:
        when = events.times(at) if isinstance(at, str) else at
        kept = kept[(events.times(onset) <= when) & (when < events.times(diagnosis))]
    return dwell_time(kept, start=onset, end=diagnosis, censor=censor)


def multiplicity(
    lesions: Any,
    *,
    person: str,
    start: str,
    censor: str,
    ages: Any,
    end: str | None = None,
    most: int = 3,
    method: str = "longitudinal",
    at: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Among those with any lesion, the share with 1, 2, ... and `most` or more at once. One row per lesion.

    'longitudinal' weighs by time, and 'cross_sectional' sees each person once, as in `prevalence`.
    """
    if method not in _METHODS or (at is not None and method != "cross_sectional"):
        raise InputError(f"The method '{method}' is unknown, or takes no 'at'. {suggest(method, _METHODS)}")
    check_whole("most", most, 1)
    events, ranges = Events(lesions, (start, censor), person), age_ranges(ages)
    begins, ends = events.episodes(start, end, may_overlap=True)
    ends = np.minimum(ends, events.by_person(censor)[events.person])
    seen = study_ages(events, at, ranges, seed)[events.person]
    rows = []
    for low, high in ranges:
        if method == "longitudinal" and low < high:
            time = _time_by_count(events, np.clip(begins, low, high), np.clip(ends, low, high), most)
            estimates = [ratio(time[count], time[1:].sum(axis=0), most=1) for count in range(1, most + 1)]
        else:
            present = (begins <= seen) & (seen < ends) & (low <= seen) & ((seen < high) | (low == high) & (seen == low))
            people = np.bincount(np.minimum(events.total(present), most).astype(int), minlength=most + 1)[1:]
            estimates = [proportion(count, people.sum()) for count in people.tolist()]
        rows += [{"age_from": low, "age_to": high, "lesions": n} | e._asdict() for n, e in enumerate(estimates, 1)]
    return tidy(rows, "age_from", "age_to", "lesions")


def _time_by_count(events: Events, begins: Floats, ends: Floats, most: int) -> Floats:
    """(count, person): the time spent with that many lesions."""
    times, person = np.append(begins, np.maximum(ends, begins)), np.tile(events.person, 2)
    order = np.lexsort((times, person))
    counts = np.cumsum(np.repeat([1, -1], len(begins))[order])[:-1]
    time = np.zeros((most + 1, events.n_people))
    np.add.at(time, (np.clip(counts, 0, most), person[order][:-1]), np.diff(times[order]))
    return time

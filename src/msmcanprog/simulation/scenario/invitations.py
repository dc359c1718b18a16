"""When a schedule invites someone."""

from collections.abc import Iterator
from itertools import count, takewhile
from typing import TypeAlias

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.simulation.scenario.interventions import Schedule

ROUNDING = 1e-9
"""Ages that are this close count as equal, so that 50 + 200 * 0.1 is not past a stop of 70."""

Times: TypeAlias = Floats | float
"""A time or an age for each person, or one that stands for everyone."""


def open_between(schedule: Schedule, entry: Times, birth: Times | None, horizon: float) -> tuple[Times, Times]:
    """The first and last ages at which someone could be invited. `birth` is None if there is no calendar."""
    closes = np.minimum(horizon - ROUNDING, np.inf if schedule.stop is None else schedule.stop + ROUNDING)
    if schedule.years is None or birth is None:
        return entry, closes
    return np.maximum(entry, schedule.years[0] - birth), np.minimum(closes, schedule.years[1] + 1 - ROUNDING - birth)


def _missed(opens: Times, start: float, step: float) -> Floats:
    """How many of the ages `start`, `start + step` and so on come before the first at which someone can be invited."""
    return np.maximum(np.ceil((opens - start) / step - ROUNDING), 0)


def invitations(schedule: Schedule, entry: Times, birth: Times | None, horizon: float) -> Iterator[Floats]:
    """Round by round, each person's age at the invitation, or infinity. No result of a test is taken into account."""
    if not schedule.screens:
        return
    opens, closes = open_between(schedule, entry, birth, horizon)
    start, every = schedule.start, schedule.every
    numbers = range(schedule.rounds) if schedule.rounds else count()
    ages: Iterator[Times]
    if schedule.ages is not None:
        listed = np.array([*schedule.ages, np.inf])
        first: Times = listed[np.searchsorted(listed, opens - ROUNDING)]
        if schedule.catch_up:
            first = np.minimum(first, listed[0] + _missed(opens, listed[0], schedule.catch_up) * schedule.catch_up)
            closes = np.minimum(closes, schedule.ages[-1] + ROUNDING)
        passed = np.searchsorted(listed, first + ROUNDING) - 1
        ages = (listed[np.minimum(passed + number, len(listed) - 1)] if number else first for number in numbers)
    elif start is not None and schedule.catch_up:
        first = start + _missed(opens, start, schedule.catch_up) * schedule.catch_up
        ages = (first + number * (every or 0) for number in numbers)
    elif start is not None and every is not None:
        missed = _missed(opens, start, every)
        ages = (start + (missed + number) * every for number in numbers)
    else:
        first = opens if start is None else np.maximum(opens, start)
        ages = (first + number * (every or 0) for number in numbers)
    rounds = (np.where(age <= closes, np.maximum(age, entry), np.inf) for age in ages)
    yield from takewhile(lambda age: np.isfinite(age).any(), rounds)


def counts_interval_cancers(schedule: Schedule) -> bool:
    """A single screen has no interval unless it is given one."""
    return not schedule.screens or bool(schedule.interval_window or schedule.every or len(schedule.ages or ()) > 1)


def interval_window(schedule: Schedule, age: Floats) -> Times:
    """For how long after a test at this age symptoms count as an interval cancer, unless another test comes first."""
    if schedule.interval_window or schedule.ages is None or len(schedule.ages) < 2:
        return schedule.interval_window or schedule.every or 0.0
    # It is the gap to the next listed age. The last age takes the gap before it.
    return np.diff(schedule.ages)[np.searchsorted(schedule.ages[1:-1], age + ROUNDING)]

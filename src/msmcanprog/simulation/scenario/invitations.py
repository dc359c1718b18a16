"""When a schedule invites someone."""

from collections.abc import Iterator
from itertools import count, takewhile
from typing import Any

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.simulation.scenario.schema import Schedule

# So that 50 + 200 * 0.1 is not past a stop of 70.
ROUNDING = 1e-9


def open_between(schedule: Schedule, entry: Any, birth: Any, horizon: float) -> tuple[Any, Any]:
    """The first and last ages at which someone could be invited."""
    closes = np.minimum(horizon - ROUNDING, np.inf if schedule.stop is None else schedule.stop + ROUNDING)
    if schedule.years is None:
        return entry, closes
    return np.maximum(entry, schedule.years[0] - birth), np.minimum(closes, schedule.years[1] + 1 - ROUNDING - birth)


def invitations(schedule: Schedule, entry: Any, birth: Any, horizon: float) -> Iterator[Floats]:
    """Round by round: each person's age at the invitation, or infinity.

    `entry` and `birth` are arrays, or numbers that stand for everyone.
    """
    if not schedule.screens:
        return
    opens, closes = open_between(schedule, entry, birth, horizon)
    if schedule.ages is not None:
        listed = np.array([*schedule.ages, np.inf])
        first = np.searchsorted(listed, opens - ROUNDING)
    elif schedule.start is not None and schedule.every is not None:
        first = np.maximum(np.ceil((opens - schedule.start) / schedule.every - ROUNDING), 0)

    def age_at(number: int) -> Any:
        if number >= (schedule.rounds or np.inf):
            return np.inf
        if schedule.ages is not None:
            age = listed[np.minimum(first + number, len(listed) - 1)]
        elif schedule.start is not None and schedule.every is not None:
            age = schedule.start + (first + number) * schedule.every
        else:
            age = np.maximum(opens, -np.inf if schedule.start is None else schedule.start) + number * (
                schedule.every or 0
            )
        return np.where(age <= closes, np.maximum(age, entry), np.inf)

    yield from takewhile(lambda age: np.isfinite(age).any(), map(age_at, count()))


def counts_interval_cancers(schedule: Schedule) -> bool:
    """A single screen has no interval unless it is given one."""
    return not schedule.screens or bool(schedule.interval_window or schedule.every or len(schedule.ages or ()) > 1)


def interval_window(schedule: Schedule, age: Floats) -> Floats | float:
    """For how long after a test at this age symptoms count as an interval cancer, unless another test comes first."""
    if schedule.interval_window or len(schedule.ages or ()) < 2:
        return schedule.interval_window or schedule.every or 0.0
    gaps = np.diff(schedule.ages or ())
    return gaps[np.searchsorted((schedule.ages or ())[1:-1], age + ROUNDING)]

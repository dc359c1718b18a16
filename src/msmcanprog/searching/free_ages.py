"""Moving the screens of a choice to their best ages, along the gradients of the exact outcomes.

The gradients are differences between schedules a moment apart, on one grid of time. Since risk groups add up, one
strategy moves a screen of every group at once. So a gradient costs about one call of the code that is already compiled,
and it takes in whatever depends on age, such as a formula for the test's sensitivity.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from msmcanprog.base.arrays import Floats
from msmcanprog.searching.goal import Goal, ratio
from msmcanprog.searching.group_sums import AT_ONCE
from msmcanprog.searching.pool import Choice, Pool
from msmcanprog.searching.schedules import Candidate

_MOMENT = 1e-3
"""In years."""
_MOST_STEPS = 40
_CORRECTIONS = 3
_MARGIN = 2e-5
"""Limits are tightened by this share at first, to leave room for the rounding of ages."""

Surface = Callable[[Floats], tuple[Floats, Floats]]
"""From the ages of all the screens, in years, to the cohort's (outcome, 2) parts and their (outcome, 2, age) slopes."""


def _choice_at(start: Choice, ages: Floats) -> Choice:
    each = np.split(ages, np.cumsum([len(candidate.ages) for candidate in start])[:-1])
    return tuple(Candidate(candidate.offer, tuple(own.tolist())) for candidate, own in zip(start, each, strict=True))


def _surface(pool: Pool, start: Choice) -> Surface:
    question, year = pool.question, pool.question.schedules.year
    group = np.repeat(range(len(start)), [len(candidate.ages) for candidate in start])
    number = np.concatenate([np.arange(len(candidate.ages)) for candidate in start])

    @lru_cache(maxsize=2)
    def at(years: tuple[float, ...]) -> tuple[Floats, Floats]:
        moved = [np.array(years) + _MOMENT * (number == each) for each in range(-1, number.max() + 1)]
        # The optimiser may try screens out of order on its way.
        as_is, *others = (question.strategy(_choice_at(start, year * _in_order(ages, group))) for ages in moved)
        # Each batch has a grid of its own, so each holds the schedule that the others are compared with.
        batches = [[as_is, *others[first : first + AT_ONCE - 1]] for first in range(0, len(others), AT_ONCE - 1)]
        found = [pool.mean(each) for each in pool.evaluate_together(batches)]
        changes = np.concatenate([each[1:] - each[0] for each in found])
        return found[0][0].sum(axis=0), np.moveaxis(changes[number, group] / _MOMENT, 0, -1)

    return lambda years: at(tuple(years.tolist()))


def _in_order(years: Floats, group: Floats) -> Floats:
    years = years.copy()
    for index in np.flatnonzero(np.diff(group) == 0):
        years[index + 1] = max(years[index + 1], years[index] + _MOMENT / 10)
    return years


def _corrected(guide: Surface, truth: Surface, years: Floats) -> Surface:
    """The `guide`, shifted and tilted so that at these ages it has the values and slopes of the `truth`."""
    shift, tilt = (true - guessed for true, guessed in zip(truth(years), guide(years), strict=True))

    def surface(at: Floats) -> tuple[Floats, Floats]:
        parts, slopes = guide(at)
        return parts + shift + tilt @ (at - years), slopes + tilt

    return surface


def _climb(surface: Surface, pool: Pool, goal: Goal, start: Choice, years: Floats) -> Floats:
    """The ages at the nearest optimum, by sequential quadratic programming."""
    schedules, wanted = pool.question.schedules, pool.outcomes.index(goal.maximize)

    def benefit(at: Floats) -> tuple[float, Floats]:
        parts, slopes = (each[wanted] for each in surface(at))
        value = float(np.nan_to_num(ratio(parts)))
        return value, (slopes[0] - value * slopes[1]) / max(parts[1], 1e-300)

    def room(at: Floats, order: int) -> Floats:
        """What is left of each limit, or with an `order` of 1 its slopes."""
        found = surface(at)[order]
        return np.array([-limit.excess(found[pool.outcomes.index(limit.outcome)].T) for limit in goal.limits])

    # The method begins as if the curvature were 1, and so takes steps of a few years if the slopes are of that size.
    scale = np.abs(benefit(years)[1]).max() / 3
    if not scale > 1e-9:
        return years
    group = np.repeat(range(len(start)), [len(candidate.ages) for candidate in start])
    gaps = np.diff(np.eye(len(years)), axis=0)[np.diff(group) == 0] * schedules.year
    constraints = [{"type": "ineq", "fun": lambda at: gaps @ at - schedules.shortest, "jac": lambda _: gaps}]
    if np.isfinite(schedules.longest):
        constraints.append({"type": "ineq", "fun": lambda at: schedules.longest - gaps @ at, "jac": lambda _: -gaps})
    constraints = constraints if len(gaps) else []
    if goal.limits:
        # The one tolerance holds for the limits too, so they are put on a finer scale.
        sizes = np.abs(room(years, 1)).max(axis=1).clip(1e-12) / 30
        constraints.append(
            {"type": "ineq", "fun": lambda at: room(at, 0) / sizes, "jac": lambda at: room(at, 1) / sizes[:, None]}
        )
    return minimize(
        lambda at: tuple(-each / scale for each in benefit(at)),
        years,
        jac=True,
        method="SLSQP",
        bounds=[(schedules.earliest / schedules.year, schedules.latest / schedules.year)] * len(years),
        constraints=constraints,
        options={"maxiter": _MOST_STEPS, "ftol": 0.03},
    ).x


def add_best_ages(pool: Pool, guide: Pool, goal: Goal, start: Choice) -> None:
    """Add to the pool the best schedules with as many screens as these have.

    A mean over draws is slow, so the steps are taken on a `guide` at the central values, which is corrected towards
    that mean a few times. With no draws, the guide is the pool.
    """
    schedules = pool.question.schedules
    years = np.array([age for candidate in start for age in candidate.ages]) / schedules.year
    if not len(years):
        return
    surface = central = _surface(guide, start)
    for _ in range(0 if guide is pool else _CORRECTIONS - 1):
        surface = _corrected(central, _surface(pool, start), years)
        years = _climb(surface, pool, goal, start, years)
    for margin in _MARGIN * np.array([1, 5, 25]):
        if guide is not pool:
            surface = _corrected(central, _surface(pool, start), years)
        years = _climb(surface, pool, goal.eased(-margin), start, years)
        found = _choice_at(start, schedules.rounded(years * schedules.year))
        choice = tuple(new if schedules.allows(new.ages) else old for new, old in zip(found, start, strict=True))
        pool.add(choice)
        excesses = [limit.excess(pool.total(choice, limit.outcome)) for limit in goal.eased(-_MARGIN / 10).limits]
        if max(excesses, default=0) <= 0:
            return

"""Which candidates to evaluate: all the regular ones where that is quick, and else those near the best so far."""

from collections.abc import Iterator
from functools import partial

from msmcanprog.searching.choosing import choose
from msmcanprog.searching.free_ages import add_best_ages
from msmcanprog.searching.goal import Goal
from msmcanprog.searching.pool import Choice, Pool
from msmcanprog.searching.schedules import Candidate

_MOST_ROUNDS = 25
_EASINGS = (-0.1, 0.1)
"""The best schedule within a limit is often a small step from the best within one a little looser or tighter."""
_MOST_STARTS = 4


def _nearest_to_fitting(pool: Pool, goal: Goal) -> Choice | None:
    """The best choice or, while none meets the limits, the best under looser ones."""
    choices = (choose(pool, goal.eased(share)) for share in (0, 0.05, 0.2, 0.5, 1))
    return next((choice for choice in choices if choice is not None), None)


def _has_offer(offer: int, candidate: Candidate) -> bool:
    return candidate.offer == offer or not candidate.ages


def leaders(pool: Pool, goal: Goal) -> Iterator[Candidate]:
    """The candidates that lead in some way: for any group, with limits a little different, or with each offer."""
    schedules = pool.question.schedules
    goals = [goal.eased(share) for share in _EASINGS] if goal.limits else []
    choices = [_nearest_to_fitting(pool, goal), *(choose(pool, each, schedules.is_simple) for each in (goal, *goals))]
    choices += [choose(pool, each, schedules.is_simple, alike=True) for each in (goal, *goals)]
    for offer in range(schedules.n_offers) if schedules.n_offers > 1 else ():
        choices.append(choose(pool, goal, partial(_has_offer, offer), alike=True))
    for choice in choices:
        yield from choice or ()
    # Where no screening leads, the single screen that does least harm may still be a step towards one that does good.
    yield from choose(pool, goal._replace(limits=()), lambda each: len(each.ages) == 1) or ()
    lightest = min(pool.candidates[1:], key=lambda each: (len(each.ages), -each.ages[-1]))
    yield lightest


def try_neighbours(pool: Pool, goal: Goal) -> bool:
    """Evaluate the regular schedules near the leaders, until the leaders stay. False means that they never did."""
    for _ in range(_MOST_ROUNDS):
        if not pool.add(near for leader in leaders(pool, goal) for near in pool.question.schedules.near(leader)):
            return True
    return False


def try_single_changes(pool: Pool, goal: Goal) -> bool:
    """Free ages without gradients: change one screen of each group at a time. False means that it never settled."""
    for _ in range(_MOST_ROUNDS):
        chosen = _nearest_to_fitting(pool, goal) or ()
        if not pool.add(other for leader in chosen for other in pool.question.schedules.a_year_apart(leader)):
            return True
    return False


def try_free_ages(pool: Pool, guide: Pool, goal: Goal) -> None:
    """Move the best choice's screens to their best ages. If other numbers of screens then lead, do so for those too."""
    tried: set[tuple[tuple[int, int], ...]] = set()
    while len(tried) < _MOST_STARTS and (start := _nearest_to_fitting(pool, goal)) is not None:
        if (numbers := tuple((each.offer, len(each.ages)) for each in start)) in tried:
            return
        tried.add(numbers)
        pool.executor.report("moving the screens to their best ages")
        add_best_ages(pool, guide, goal, start)
        chosen = _nearest_to_fitting(pool, goal) or ()
        pool.add(other for leader in chosen for other in pool.question.schedules.respaced(leader))

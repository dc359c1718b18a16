"""The best choice of one candidate for each risk group, among those in a pool. It is a small integer programme."""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
from scipy.optimize import LinearConstraint, milp

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.searching.goal import Goal, Limit, is_a_total, ratio
from msmcanprog.searching.pool import Choice, Pool
from msmcanprog.searching.schedules import Candidate

NEGLIGIBLE = 1e-7
"""A smaller difference in an outcome, in its own unit, is rounding. Of two candidates so alike, the lighter is kept."""
_MOST_NODES = 20_000
"""The solver gives the best that it has after so many branches. A limit in seconds would differ between machines."""
_STANDARD_OUTPUT, _STANDARD_ERROR = 1, 2
_ONE_SOLVER_AT_A_TIME = threading.Lock()


@contextmanager
def _printing_to_standard_error() -> Iterator[None]:
    """The solver's C++ code sometimes prints a line, whatever its options. That would spoil the JSON of a command."""
    with _ONE_SOLVER_AT_A_TIME, ExitStack() as afterwards:
        # A program with no console has neither stream.
        with suppress(OSError):
            kept = os.dup(_STANDARD_OUTPUT)
            afterwards.callback(os.close, kept)
            afterwards.callback(os.dup2, kept, _STANDARD_OUTPUT)
            os.dup2(_STANDARD_ERROR, _STANDARD_OUTPUT)
            if os.name == "posix":
                # C holds back what is written to a pipe, and would otherwise send it once the stream is restored.
                afterwards.callback(ctypes.CDLL(None).fflush, None)
        yield


def _undominated(benefit: Floats, excess: Floats, screens: Floats) -> Integers:
    """The candidates for which no other gives as much with no more `excess`, which is (candidate, limit)."""
    kept: list[int] = []
    for index in np.lexsort((screens, -np.round(benefit / NEGLIGIBLE))).tolist():
        if not (excess[kept] <= excess[index] + NEGLIGIBLE / 100).all(axis=1).any():
            kept.append(index)
    return np.array(kept)


def best_rows(benefit: Floats, excess: Floats, screens: Floats) -> Integers | None:
    """For each group, the candidate such that the total benefit is greatest while no total excess is above 0.

    `benefit` and `screens` are (candidate, group), and `excess` is (candidate, group, limit). None means that there is
    no such choice.
    """
    n_groups = benefit.shape[1]
    if n_groups == 1:
        (meets,) = np.nonzero((excess[:, 0] <= NEGLIGIBLE / 100).all(axis=1))
        order = np.lexsort((screens[meets, 0], -np.round(benefit[meets, 0] / NEGLIGIBLE)))
        return meets[order[:1]] if len(meets) else None
    kept = [_undominated(benefit[:, group], excess[:, group], screens[:, group]) for group in range(n_groups)]
    rows, groups = np.concatenate(kept), np.repeat(range(n_groups), list(map(len, kept)))
    # The solver's tolerances are absolute, so all is scaled to about a thousand. What every choice has is taken off.
    gain = benefit[rows, groups] - np.array([benefit[own, group].min() for group, own in enumerate(kept)])[groups]
    uses = excess[rows, groups].T
    uses = 1e3 * uses / np.abs(uses).max(axis=1, keepdims=True, initial=NEGLIGIBLE)
    one_each = (groups == np.arange(n_groups)[:, None]).astype(float)
    with _printing_to_standard_error():
        solution = milp(
            -1e3 * gain / max(gain.max(), NEGLIGIBLE),
            integrality=np.ones(len(rows)),
            bounds=(0, 1),
            constraints=[LinearConstraint(one_each, 1, 1), *([LinearConstraint(uses, ub=0)] if len(uses) else [])],
            options={"mip_rel_gap": 1e-6, "node_limit": _MOST_NODES, "presolve": False},
        )
    return None if solution.x is None else rows[solution.x > 0.5]


def excess_of(pool: Pool, limits: tuple[Limit, ...]) -> Floats:
    """(candidate, group, limit)"""
    each = [limit.excess(pool.of(limit.outcome)) for limit in limits]
    return np.stack(each, axis=-1) if each else np.zeros((*pool.parts.shape[:2], 0))


def choose(
    pool: Pool, goal: Goal, among: Callable[[Candidate], bool] | None = None, alike: bool = False
) -> Choice | None:
    """The best choice within the limits, or None if none meets them. With `alike`, all groups get the same schedule."""
    allowed: Flags = np.array([among is None or among(candidate) for candidate in pool.candidates])
    arrays = pool.of(goal.maximize), excess_of(pool, goal.limits), pool.of("screens")[..., 0]
    parts, excess, screens = (each[allowed].sum(axis=1, keepdims=True) if alike else each[allowed] for each in arrays)
    if is_a_total(goal.maximize):
        rows = best_rows(parts[..., 0], excess, screens)
    else:
        rows = _best_ratio(parts, excess, screens)
    if rows is None:
        return None
    chosen = tuple(pool.candidates[index] for index in np.flatnonzero(allowed)[rows])
    return chosen * len(pool.question.groups) if alike else chosen


def _best_ratio(parts: Floats, excess: Floats, screens: Floats) -> Integers | None:
    """Dinkelbach's method: a choice beats a ratio if its numerator exceeds that ratio times its denominator."""
    groups, scale = np.arange(parts.shape[1]), np.abs(parts[..., 1]).max(initial=NEGLIGIBLE)
    # A mean over nobody is no answer, so the denominator must be above 0.
    excess = np.concatenate([excess, 1e-5 / len(groups) - parts[..., 1:] / scale], axis=-1)
    best, reached = None, 0.0
    while (rows := best_rows((parts[..., 0] - reached * parts[..., 1]) / scale, excess, screens)) is not None:
        found = float(ratio(parts[rows, groups].sum(axis=0)))
        if best is not None and not found > reached + NEGLIGIBLE:
            break
        best, reached = rows, found
    return best


def why_nothing_fits(pool: Pool, goal: Goal) -> str:
    """Name a limit that nothing meets, or else the fewest that cannot be met together."""
    conflict = list(goal.limits)
    for limit in goal.limits:
        if choose(pool, Goal("screens", (limit,))) is None:
            conflict = [limit]
            break
    for limit in list(conflict):
        if choose(pool, Goal("screens", tuple(each for each in conflict if each != limit))) is None:
            conflict.remove(limit)
    if choose(pool, Goal("screens", tuple(conflict))) is not None:
        return f"search.maximize: within these limits nobody counts towards '{goal.maximize}'. Loosen them."
    *others, last = sorted(conflict, key=lambda limit: not limit.is_upper)
    beside = "".join(f" together with {limit.key} = {limit.bound:,g}" for limit in others)
    parts, groups = pool.of(last.outcome) * [-last.sign, 1], np.arange(len(pool.question.groups))
    arrays = excess_of(pool, tuple(others)), pool.of("screens")[..., 0]
    rows = best_rows(parts[..., 0], *arrays) if is_a_total(last.outcome) else _best_ratio(parts, *arrays)
    nearest = "" if rows is None else f" The nearest is {ratio(pool.of(last.outcome)[rows, groups].sum(axis=0)):,.5g}."
    return (
        f"search.{last.key}: no schedule found meets {last.bound:,g}{beside}.{nearest} Loosen a limit, or widen 'ages'."
    )

"""Looks for optima other than the one that a search has found."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import listing
from msmcanprog.optimize.diagnose import Optimum, Rival
from msmcanprog.optimize.newton import Descent, descend
from msmcanprog.optimize.objective import Coordinates, Evaluate, Evaluation

SAME_MINIMUM = 1e-3
_SEVERAL = "There is more than one optimum"
_SAME_PLACE = 0.03
_ROUGHLY = 0.01
_MOST_ITERATIONS = 60


class Start(NamedTuple):
    """A point `x` in some coordinates. Those that are `held` wait there until the others have adapted to them."""

    x: Floats
    held: Flags


class _AlreadyFoundError(Exception):
    """The search has come to the foot of a known optimum."""


def descend_from(function: Evaluate, coordinates: Coordinates, start: Start, tolerance: float = 1e-6) -> Descent:
    """Search from a start, whose `x` is in the `coordinates`."""
    x = start.x.copy()
    if start.held.any() and not start.held.all():

        def others(values: Floats, basis: Floats) -> Evaluation:
            return function(values, basis * ~start.held)

        x = np.where(start.held, x, descend(others, coordinates, x, _ROUGHLY, _MOST_ITERATIONS).x)
    return descend(function, coordinates, x, tolerance, 4 * _MOST_ITERATIONS)


def other_optima(
    function: Evaluate, coordinates: Coordinates, known: Sequence[Rival], starts: Iterable[Start]
) -> list[Rival]:
    """The optima that searches from these starts end at, but for the `known` ones, the best of which comes first."""
    found: list[Rival] = []

    def unless_known(values: Floats, basis: Floats) -> Evaluation:
        at = function(values, basis)
        for each in (*known, *found):
            if 0 <= at.value - each.minimum < 0.5 and _apart(coordinates, values, each.values).max() < _SAME_PLACE:
                raise _AlreadyFoundError
        return at

    for start in starts:
        try:
            x, at, reached = descend_from(unless_known, coordinates, start)
        except _AlreadyFoundError:
            continue
        if reached or at.value < known[0].minimum:
            found.append(Rival(coordinates.values(x), at.value))
    return found


def with_rivals(best: Optimum, others: Iterable[Rival], names: Sequence[str], coordinates: Coordinates) -> Optimum:
    """The optimum with these rivals too, and one message about them all."""
    rivals: list[Rival] = []
    for other in sorted([*best.rivals, *others], key=lambda rival: rival.minimum):
        known = [best.values, *(rival.values for rival in rivals)]
        if all(_apart(coordinates, other.values, values).max() > _SAME_PLACE for values in known):
            rivals.append(other)
    if not rivals:
        return best
    gap, theirs = max(rivals[0].minimum - best.minimum, 0.0), rivals[0].values
    moved = np.abs(theirs - best.values) / np.linalg.norm(coordinates.scale, axis=1)
    most = [index for index in np.argsort(-moved)[:3] if moved[index] > moved.max() / 3]
    values = listing([f"{names[index]} {theirs[index]:.3g} for {best.values[index]:.3g}" for index in most])
    how = f"is worse by {gap:.3g}" if gap > SAME_MINIMUM else "is just as good"
    message = f"{_SEVERAL}: the next best found {how}, with {values}."
    kept = (each for each in best.messages if not each.startswith(_SEVERAL))
    return replace(best, rivals=tuple(rivals), messages=(*kept, message))


def _apart(coordinates: Coordinates, one: Floats, other: Floats) -> Floats:
    """How far two sets of values differ on each coordinate, from 0 to 1."""
    return np.abs(_bounded(coordinates.locate(one)) - _bounded(coordinates.locate(other)))


def _bounded(x: Floats) -> Floats:
    """On this scale, all points far out towards one boundary lie together."""
    return np.arctan(np.sinh(np.clip(x, -100, 100) / 2)) / np.pi

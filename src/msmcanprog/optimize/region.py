"""The far points of a likelihood region, which lie on the ends of its profile intervals.

The central 95% of draws can leave out values that the data support: a boundary has no volume, and a narrow part of a
ridge has little. So an interval from draws is also made to reach the values at these points.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, product

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.intervals import Z_95
from msmcanprog.optimize.importance import WeightedPoints
from msmcanprog.optimize.objective import Evaluation

_DROP = Z_95**2 / 2
"""How far the log-likelihood may fall within the region."""
_SLACK = 0.03
_MOST_STEPS, _MOST_PAIRED = 12, 5
_PRECISION = 0.01
"""In standard deviations of the draws."""


def _directions(size: int, levels: Sequence[int]) -> Iterator[Floats]:
    """Both ways along each axis, and along the diagonals between the `levels`. The most telling come first."""
    axes = np.eye(size)
    yield from (sign * axes[axis] for axis in levels for sign in (1, -1))
    for (first, second), signs in product(combinations(levels[:_MOST_PAIRED], 2), product((1, -1), repeat=2)):
        yield signs @ axes[[first, second]]
    yield from (sign * axes[axis] for axis in range(size) if axis not in levels for sign in (1, -1))


def far_points(
    evaluate: Callable[[Floats], Evaluation],
    lowest: float,
    sample: WeightedPoints,
    draws: Floats,
    levels: Sequence[int],
) -> Floats:
    """(point, coordinate): for each of some directions, the point of the 95% region that lies farthest along it.

    `evaluate` gives the negative log-likelihood, which is `lowest` at the optimum. Each search begins at the farthest
    point of the `sample` within the region, so it finds the right piece. It stays within the range of the `draws`.
    """
    from scipy.optimize import minimize

    inside = list(sample.points[sample.logliks >= min(-_DROP, sample.logliks.max())])
    low, high, spreads = draws.min(axis=0), draws.max(axis=0), draws.std(axis=0) + 1e-12
    strengths, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws / spreads, rowvar=False)))
    steps = spreads[:, None] * axes * np.sqrt(np.maximum(strengths, 1e-12))
    """(coordinate, step): the search goes by these, in which the region is about round."""
    confirmed, known = list[Floats](), dict[bytes, Evaluation]()

    def at(point: Floats) -> Evaluation:
        point = np.clip(point, low, high)
        if (key := point.tobytes()) not in known:
            found = evaluate(point)
            known[key] = found if found.finite else Evaluation(lowest + 1e3, np.zeros(len(point)))
            if known[key].value - lowest <= _DROP + _SLACK:
                confirmed.append(point)
        return known[key]

    def search(direction: Floats) -> None:
        start = np.clip(max([*inside, *confirmed], key=direction.dot), low, high)
        slope = direction @ steps / np.linalg.norm(direction @ steps)

        def room(x: Floats) -> Floats:
            point = start + steps @ x
            return np.hstack([lowest + _DROP - at(point).value, (point - low) / spreads, (high - point) / spreads])

        def room_slopes(x: Floats) -> Floats:
            return np.vstack(
                [-at(start + steps @ x).gradient @ steps, steps / spreads[:, None], -steps / spreads[:, None]]
            )

        # The factor gives the search's first guess at the curvature the right size.
        minimize(
            lambda x: (-Z_95 * slope @ x, -Z_95 * slope),
            np.zeros(len(start)),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": room, "jac": room_slopes},
            options={"maxiter": _MOST_STEPS, "ftol": _PRECISION},
        )

    directions = [direction / spreads for direction in _directions(draws.shape[1], levels)]
    for direction in directions:
        search(direction)
    farthest = {point.tobytes(): point for point in (max(confirmed or inside, key=each.dot) for each in directions)}
    return np.array(list(farthest.values()))

"""Tests the normal approximation at an optimum against the objective itself, where it is most likely to fail."""

from collections.abc import Callable, Iterator

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.intervals import Z_95
from msmcanprog.optimize.objective import ValueAndGradient

_DOUBTFUL = 0.15
"""A direction is tried if its standard error is this large, in substantial changes. It is that of 44 events."""
_NEGLIGIBLE = 0.06
_MOST_DIRECTIONS = 4
_SHORTEST, _LONGEST = 0.87, 1.25
"""The range of the profile's root deviance at an end of a Wald interval, over what that interval assumes."""
_OFF_THE_RIDGE = 1.3
"""The most for the same ratio with no profiling. Beyond it, normal draws would leave a curved ridge."""


def doubtful_steps(errors: Floats, jacobian: Floats, moments: Callable[[Floats], Floats]) -> Iterator[Floats]:
    """Steps of one standard error, in the directions that rest on the least evidence.

    `errors` (parameter, direction) is a square root of the covariance. The columns of `jacobian` are substantial
    changes. `moments` gives the sums of the squares, and of the fourth powers, of the terms' scores along each column.
    """
    _, lengths, axes = np.linalg.svd(np.linalg.pinv(jacobian) @ errors, full_matrices=False)
    own = errors[errors.any(axis=1)]
    directions = np.vstack([axes, own / np.linalg.norm(own, axis=1, keepdims=True)])
    # The effect of a rare covariate is small on average, but rests on few events. The fourth moment counts those.
    squares, fourths = moments(errors @ directions.T)
    # A few events that happen to be alike have small scores. Their squares then fall far short of adding up to 1.
    doubts = np.maximum(np.sqrt(fourths), (1 - squares) / 3)
    doubts[: len(lengths)] = np.maximum(doubts[: len(lengths)], lengths)
    tried: list[Floats] = []
    for index in np.argsort(-doubts, kind="stable"):
        if len(tried) == _MOST_DIRECTIONS or doubts[index] < (_DOUBTFUL if tried else _NEGLIGIBLE):
            return
        if all(abs(directions[index] @ other) < 0.8 for other in tried):
            tried.append(directions[index])
            yield errors @ directions[index]


def is_normal_along(function: ValueAndGradient, values: Floats, minimum: float, errors: Floats, step: Floats) -> bool:
    """Whether the function, a negative log-likelihood, rises as it should at both ends of a step's 95% interval."""
    for move in (-Z_95 * step, Z_95 * step):
        with np.errstate(all="ignore"):
            value, gradient = function(values + move)
            deviance = 2 * (value - minimum)
            # One Newton step in the other directions gives the profile, which a curved ridge keeps lower.
            regained = np.sum((gradient @ errors) ** 2) - (gradient @ step) ** 2
            straight, profiled = np.sqrt(np.array([deviance, deviance - regained])) / Z_95
        if not (_SHORTEST < profiled < _LONGEST and straight < _OFF_THE_RIDGE):
            return False
    return True

"""Stands a few hundred weighted people in for a whole trial, so that its likelihood can be had thousands of times.

As in a survey, people who tell more are likelier to be picked, and the weights are then calibrated to known totals.
Here those are the whole trial's log-likelihood and gradient, at the estimates and at further points around them.
"""

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.fitting.schemes import of_people
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.panel.panel import Panel

_PEOPLE = 600
_RIDGE = 1e-7


def _chances_of_picking(scores: Floats, weights: Floats) -> Floats:
    """By person: chances that add up to `_PEOPLE`, and rise with the leverage of their (person, direction) scores."""
    scaled = scores / np.maximum(np.sqrt(weights @ scores**2), 1e-300)
    leverage = np.sqrt(np.abs(np.sum(scaled @ np.linalg.pinv(scaled.T * weights @ scaled, 1e-10) * scaled, axis=1)))
    sizes = weights * (leverage + np.average(leverage, weights=weights) / 4 + 1e-300)
    chances = np.zeros(len(sizes))
    for _ in range(20):
        certain = chances >= 1
        chances = np.where(certain, 1.0, np.minimum(sizes / sizes[~certain].sum() * (_PEOPLE - certain.sum()), 1))
    return chances


class CondensedLikelihood:
    """The log-likelihood less that at `theta`, as only the parameters that are `moving` change.

    A small study stands for itself, and `is_whole`.
    """

    def __init__(
        self, panel: Panel, whole: ChunkedLikelihood, theta: Floats, moving: Flags, random: np.random.Generator
    ) -> None:
        self._whole, self._moving = whole, moving
        self._at_estimates, scores = whole.scores(theta)
        self.is_whole = np.count_nonzero(whole.weights) <= 2 * _PEOPLE
        self.likelihood, self.weights = whole, whole.weights
        """The people who were picked, with weights that undo the picking; and their calibrated weights."""
        if not self.is_whole:
            chances = _chances_of_picking(scores[:, moving], whole.weights)
            # Picking at even steps along the order of their likelihoods spreads the sample over all kinds of history.
            order, self._picked = np.argsort(self._at_estimates, kind="stable"), np.zeros(len(chances), bool)
            self._picked[order] = np.diff(np.floor(np.cumsum(np.append(random.random(), chances[order])))) > 0
            self.likelihood = of_people(panel, self._picked, whole)
            self.likelihood.weights = self.weights = self.likelihood.weights / chances[self._picked]
            self._known: list[tuple[Floats, Floats]] = []
            self.calibrate_at(theta)
        self.likelihood = self.likelihood.moved_by(moving)
        self._base = self.likelihood.logliks_at_each(theta[None])

    def calibrate_at(self, theta: Floats) -> float:
        """Take one pass over everyone, and make the weights right there too. Gives the error that there was."""
        logliks, scores = self._whole.scores(theta)
        values = np.column_stack([logliks - self._at_estimates, scores[:, self._moving]])
        if not np.isfinite(values).all():
            return 0.0
        error = abs(self.weights @ values[self._picked, 0] - self._whole.weights @ values[:, 0])
        self._known.append((values[self._picked], self._whole.weights @ values))
        own, totals = (np.concatenate(each, axis=-1) for each in zip(*self._known, strict=True))
        usual = self.likelihood.weights
        # The weights change as little as they can. The ridge forgives totals that nearly repeat others.
        sizes = np.maximum(np.linalg.norm(own * usual[:, None], axis=0), 1e-300)
        scaled = own * usual[:, None] / sizes
        pulls = np.linalg.solve(scaled.T @ scaled + _RIDGE * np.eye(len(sizes)), (totals - usual @ own) / sizes)
        self.weights = usual * (1 + scaled @ pulls)
        return float(error)

    def changes(self, thetas: Floats) -> Floats:
        """(point, person): how far each log-likelihood is from that at the estimates. `weights` add them up."""
        return self.likelihood.logliks_at_each(thetas) - self._base

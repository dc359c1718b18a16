"""Stands a few hundred weighted people in for a whole trial, so that its likelihood can be had thousands of times.

As in a survey, people who tell more are likelier to be picked, and the weights are then calibrated to known totals.
Here those are the whole trial's log-likelihood and gradient, at the estimates and at further points around them.
"""

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.schemes import of_people
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.optimize.objective import Evaluation
from msmcanprog.panel.panel import Panel

_PEOPLE = 450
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


class CondensedObjective:
    """Stands in for an objective near its `optimum`, as long as only the free parameters at `positions` change.

    A small study stands for itself, and `is_whole`.
    """

    def __init__(
        self, panel: Panel, whole: PanelObjective, optimum: Optimum, positions: list[int], random: np.random.Generator
    ) -> None:
        self._whole, self._minimum, self._theta = whole, optimum.minimum, whole.constrained.theta
        self._moving = np.abs(whole.constrained.slopes(optimum.values)[:, positions]).sum(axis=1) > 0
        everyone, theta = whole.likelihood, self._theta(optimum.values)
        self._at_estimates, scores = everyone.scores(theta)
        self.is_whole = np.count_nonzero(everyone.weights) <= 1.5 * _PEOPLE
        self._sample, self._weights = everyone, everyone.weights
        """The people who were picked, with weights that undo the picking; and their calibrated weights."""
        if not self.is_whole:
            chances = _chances_of_picking(scores[:, self._moving], everyone.weights)
            # Picking at even steps along the order of their likelihoods spreads the sample over all kinds of history.
            order, self._picked = np.argsort(self._at_estimates, kind="stable"), np.zeros(len(chances), bool)
            self._picked[order] = np.diff(np.floor(np.cumsum(np.append(random.random(), chances[order])))) > 0
            self._sample = of_people(panel, self._picked, everyone)
            self._sample.weights = self._weights = self._sample.weights / chances[self._picked]
            self._known: list[tuple[Floats, Floats]] = []
            self.calibrate_at(optimum.values)
        self._sample = self._sample.moved_by(self._moving)
        self._trimmed, self._base = self._sample.trimmed(), self._sample.scores(theta)[0]

    def calibrate_at(self, values: Floats) -> float:
        """Take one pass over everyone, and make the weights right there too. Gives the error that there was."""
        everyone, usual = self._whole.likelihood, self._sample.weights
        logliks, scores = everyone.scores(self._theta(values))
        columns = np.column_stack([logliks - self._at_estimates, scores[:, self._moving]])
        if not np.isfinite(columns).all():
            return 0.0
        error = abs(self._weights @ columns[self._picked, 0] - everyone.weights @ columns[:, 0])
        self._known.append((columns[self._picked], everyone.weights @ columns))
        own, totals = (np.concatenate(each, axis=-1) for each in zip(*self._known, strict=True))
        # The weights change as little as they can. The ridge forgives totals that nearly repeat others.
        sizes = np.maximum(np.linalg.norm(own * usual[:, None], axis=0), 1e-300)
        scaled = own * usual[:, None] / sizes
        pulls = np.linalg.solve(scaled.T @ scaled + _RIDGE * np.eye(len(sizes)), (totals - usual @ own) / sizes)
        self._weights = usual * (1 + scaled @ pulls)
        return float(error / self._whole.unit)

    def evaluate(self, values: Floats, basis: Floats) -> Evaluation:
        """What the whole objective's `evaluate` would give."""
        logliks, scores = self._sample.scores(self._theta(values))
        scores, unit = scores @ (self._whole.constrained.slopes(values) @ basis), self._whole.unit
        outer = scores.T * self._sample.weights @ scores / unit
        return Evaluation(self._minimum - float(self.gains(logliks - self._base)), -self.gains(scores.T), outer)

    def changes(self, points: Floats) -> Floats:
        """(point, person): how far each log-likelihood is from that at the optimum, at (point, parameter) values."""
        return self._trimmed.logliks_at_each(np.array([self._theta(values) for values in points])) - self._base

    def gains(self, changes: Floats) -> Floats:
        """Add up such `changes`, by the weights as they are now."""
        return changes @ self._weights / self._whole.unit

"""Stands a few hundred weighted people in for a whole trial, so that its likelihood can be had thousands of times.

As in a survey, people who tell more are likelier to be picked, and the weights are then calibrated to known totals.
Here those are the whole trial's log-likelihood and gradient, at the estimates and at further points around them.
"""

from dataclasses import dataclass, replace

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.summed import Likelihood, of_picked, on_this_machine, over_shards
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.optimize.objective import Evaluation
from msmcanprog.panel.panel import Panel

_PEOPLE = 450
_RIDGE = 1e-7
_GOLDEN = (5**0.5 - 1) / 2


def _count(likelihood: ChunkedLikelihood) -> int:
    return int(np.count_nonzero(likelihood.weights))


def _totals(likelihood: ChunkedLikelihood, theta: Floats, moving: Flags) -> Floats:
    """The log-likelihood, and then its gradient in the moving parameters."""
    logliks, scores = likelihood.scores(theta)
    return np.append(likelihood.weights @ logliks, likelihood.weights @ scores[:, moving])


def _outer(likelihood: ChunkedLikelihood, theta: Floats, moving: Flags) -> Floats:
    scores = likelihood.scores(theta)[1][:, moving]
    return scores.T * likelihood.weights @ scores


@dataclass(frozen=True)
class _Picking:
    """Picks people with chances that add up to `_PEOPLE`, and rise with the leverage of their scores."""

    theta: Floats
    moving: Flags
    scale: Floats
    inverse: Floats
    """Of the outer product of everyone's scores, once those are divided by the `scale`."""
    start: float
    floor: float = 0.0
    """What is added to each leverage, so that anyone may be picked."""
    rate: float = 1.0
    """The chance for a unit of size."""

    @classmethod
    def of(cls, everyone: Likelihood, theta: Floats, moving: Flags, start: float) -> "_Picking":
        outer = np.sum(over_shards(everyone, _outer, theta, moving), axis=0)
        scale = np.maximum(np.sqrt(np.diag(outer)), 1e-150)
        plain = cls(theta, moving, scale, np.linalg.pinv(outer / np.outer(scale, scale), 1e-10), start)
        leverage, weight = np.sum(over_shards(everyone, plain.sums), axis=0)
        floored = replace(plain, floor=leverage / weight / 4 + 1e-300)
        # Only the largest sizes can reach a chance of 1, after which the rest share what is left.
        largest, total = np.concatenate(over_shards(everyone, floored.largest)), leverage + floored.floor * weight
        rate = 0.0
        for _ in range(20):
            certain = largest * rate >= 1
            rate = (_PEOPLE - certain.sum()) / max(total - largest[certain].sum(), 1e-300)
        return replace(floored, rate=rate)

    def _sizes(self, likelihood: ChunkedLikelihood) -> Floats:
        scaled = likelihood.scores(self.theta)[1][:, self.moving] / self.scale
        return likelihood.weights * (np.sqrt(np.abs(np.sum(scaled @ self.inverse * scaled, axis=1))) + self.floor)

    def sums(self, likelihood: ChunkedLikelihood) -> Floats:
        return np.array([self._sizes(likelihood).sum(), likelihood.weights.sum()])

    def largest(self, likelihood: ChunkedLikelihood) -> Floats:
        return np.sort(self._sizes(likelihood))[-_PEOPLE:]

    def __call__(self, likelihood: ChunkedLikelihood, shard: int) -> Floats:
        """By person: the chance that they had if they are picked, and otherwise 0."""
        chances = np.minimum(self._sizes(likelihood) * self.rate, 1)
        # Picking at even steps along the order of their likelihoods spreads the sample over all kinds of history.
        order, picked = np.argsort(likelihood.scores(self.theta)[0], kind="stable"), np.zeros(len(chances), bool)
        picked[order] = np.diff(np.floor(np.cumsum(np.append(self.start + shard * _GOLDEN, chances[order])))) > 0
        return chances * picked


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
        self.is_whole = sum(over_shards(everyone, _count)) <= 1.5 * _PEOPLE
        if self.is_whole:
            sample = on_this_machine(everyone)
        else:
            sample = of_picked(panel, everyone, _Picking.of(everyone, theta, self._moving, random.random()))
        self._sample, self._weights = sample.moved_by(self._moving), sample.weights
        """The people who were picked, with weights that undo the picking; and their calibrated weights."""
        self._trimmed, self._base = self._sample.trimmed(), self._sample.scores(theta)[0]
        if not self.is_whole:
            self._known: list[tuple[Floats, Floats]] = []
            self._at_estimates = self._everyones(theta)[0]
            self.calibrate_at(optimum.values)

    def _everyones(self, theta: Floats) -> Floats:
        return np.sum(over_shards(self._whole.likelihood, _totals, theta, self._moving), axis=0)

    def calibrate_at(self, values: Floats) -> float:
        """Take one pass over everyone, and make the weights right there too. Gives the error that there was."""
        theta, usual = self._theta(values), self._sample.weights
        (logliks, scores), wanted = self._sample.scores(theta), self._everyones(theta)
        columns = np.column_stack([logliks - self._base, scores[:, self._moving]])
        if not (np.isfinite(columns).all() and np.isfinite(wanted).all()):
            return 0.0
        wanted[0] -= self._at_estimates
        error = abs(self._weights @ columns[:, 0] - wanted[0])
        # No weights can give a total to which none of the picked people adds anything.
        self._known.append((columns, np.where(columns.any(axis=0), wanted, 0.0)))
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

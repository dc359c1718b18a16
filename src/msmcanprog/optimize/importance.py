"""Adaptive importance sampling of a likelihood on the unit cube, under a flat prior.

Each round picks some anchors from the weighted points so far, and puts a normal distribution by each: where diffusion
from the anchor would lead, were the likelihood as curved everywhere as it is there. Those are as narrow as the
likelihood across a ridge and short along it, so together they follow any bend. Every point is weighed against the
mixture of all rounds.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from msmcanprog.base.arrays import Floats
from msmcanprog.optimize.objective import Evaluation

_ANCHORS, _POINTS_EACH = 16, 16
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 24
_WANTED = 450
"""The effective number of points at which sampling may end."""
_HEAVY, _GROWTH = 0.008, 1.04
"""It goes on while one point weighs this much, or an interval grows so much in a round: a ridge may still lead on."""
_AT_THE_HEAVIEST = 6
"""So many anchors go to the heaviest points, which mark where the mixture falls short."""
_DURATIONS = (0.0007, 0.003, 0.012, 0.05)
"""How long the diffusion runs, for one anchor after another. Short ones hug a bend, and long ones cross a plateau."""
_PRIOR_CURVATURE = 12.0
"""One over the variance of the flat prior."""
_WIDENING = 1.1
_INTO_THE_TAILS = 0.25
"""Anchors are picked as if this share of the evidence were missing, since the tails make the intervals."""


class Target(Protocol):
    """A likelihood on the unit cube. It may be an approximation that improves as the rounds go by."""

    @property
    def is_settled(self) -> bool:
        """Whether it is as accurate as further rounds would make it."""

    def evaluate(self, point: Floats) -> Evaluation:
        """The negative log-likelihood, with its gradient and its curvature as `outer`."""

    def add(self, points: Floats, anchors: Floats) -> Floats:
        """Take in these points, drawn around the `anchors`, and give the log-likelihood of all points so far."""


class _Normal(NamedTuple):
    """One part of the mixture. The columns of `axes` are its principal axes, and `spreads` its deviations on them."""

    mean: Floats
    axes: Floats
    spreads: Floats

    @classmethod
    def diffused(cls, anchor: Floats, at: Evaluation, duration: float) -> "_Normal":
        assert at.outer is not None
        curvatures, axes = np.linalg.eigh(at.outer)
        curvatures = np.maximum(curvatures, 0) + _PRIOR_CURVATURE
        drift = axes @ (np.expm1(-curvatures * duration) / curvatures * (at.gradient @ axes))
        return cls(anchor + drift, axes, _WIDENING * np.sqrt(-np.expm1(-2 * curvatures * duration) / curvatures))

    def draw(self, random: np.random.Generator) -> Floats:
        scores = random.standard_normal((_POINTS_EACH // 2, len(self.mean)))
        return self.mean + np.vstack([scores, -scores]) * self.spreads @ self.axes.T

    def log_density(self, points: Floats) -> Floats:
        scores = (points - self.mean) @ self.axes / self.spreads
        return -np.sum(scores**2, axis=1) / 2 - np.log(self.spreads).sum()


class WeightedPoints(NamedTuple):
    """(point, coordinate) points, with their log-likelihoods, and weights that add up to 1."""

    points: Floats
    logliks: Floats
    weights: Floats

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @property
    def widths(self) -> Floats:
        """Those of the central 95% on each coordinate."""
        ends = np.quantile(self.points, [0.025, 0.975], axis=0, weights=self.weights, method="inverted_cdf")
        return ends[1] - ends[0]

    def resampled(self, count: int, random: np.random.Generator) -> Floats:
        """Equally weighted points, in a random order. Each comes as nearly as possible as often as it should."""
        # The order along the widest axis spares that axis the noise of rounding.
        centred = self.points - self.weights @ self.points
        order = np.argsort(centred @ np.linalg.eigh(centred.T * self.weights @ centred)[1][:, -1], kind="stable")
        picks = np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + random.random()) / count)
        return self.points[random.permutation(order[np.minimum(picks, len(order) - 1)])]


def _weights(logs: Floats) -> Floats:
    """No point may weigh more than the mean times the root of their number, which bounds the variance."""
    weights = np.exp(logs - logs.max())
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    return weights / weights.sum()


def importance_sample(target: Target, optima: Floats, random: np.random.Generator) -> WeightedPoints:
    """Sample around these (optimum, coordinate) points, and wherever the likelihood leads from them."""
    anchors = optima[np.arange(_ANCHORS) * len(optima) // _ANCHORS]
    points, log_proposal, mixture = np.zeros((0, optima.shape[1])), np.zeros(0), list[_Normal]()
    sample = WeightedPoints(optima[:1], np.zeros(1), np.ones(1))
    for rounds in range(1, _MOST_ROUNDS + 1):
        local = zip(anchors, map(target.evaluate, anchors), np.resize(_DURATIONS, _ANCHORS), strict=True)
        if not (parts := [_Normal.diffused(anchor, at, duration) for anchor, at, duration in local if at.finite]):
            break
        mixture += parts
        new = np.vstack([part.draw(random) for part in parts])
        new = new[((new > 0) & (new < 1)).all(axis=1)]
        log_proposal = np.append(
            logsumexp([log_proposal, *(part.log_density(points) for part in parts)], axis=0),
            logsumexp([part.log_density(new) for part in mixture], axis=0),
        )
        points = np.vstack([points, new])
        logliks = np.nan_to_num(target.add(new, anchors), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        if not np.isfinite(logliks).any():
            continue
        before, sample = sample, WeightedPoints(points, logliks, _weights(logliks - log_proposal))
        explored = sample.weights.max() < _HEAVY and (sample.widths < _GROWTH * before.widths).all()
        if rounds >= _FEWEST_ROUNDS and sample.effective >= _WANTED and explored and target.is_settled:
            break
        flatter = sample._replace(weights=_weights((1 - _INTO_THE_TAILS) * logliks - log_proposal))
        heaviest = points[np.resize(np.argsort(log_proposal - logliks, kind="stable"), _AT_THE_HEAVIEST)]
        anchors = random.permutation(np.vstack([flatter.resampled(_ANCHORS - _AT_THE_HEAVIEST, random), heaviest]))
    return sample

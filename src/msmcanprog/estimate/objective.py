"""The likelihood of a panel, as the optimiser sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.likelihood.grid import Floats
from msmcanprog.optimize.objective import Evaluation


@dataclass(frozen=True)
class PanelObjective:
    """The negative log-likelihood, in the free parameters."""

    likelihood: ChunkedLikelihood
    ties: Floats
    held: Floats
    report: Callable[[str], None]

    @property
    def unit(self) -> float:
        """Weights scaled far below 1 would make every direction look flat, so they are scaled back."""
        return min(1.0, float(self.likelihood.weights.mean()))

    def theta(self, values: Floats) -> Floats:
        return self.ties @ values + self.held

    def evaluate(self, values: Floats, basis: Floats) -> Evaluation:
        logliks, scores = self.likelihood.scores(self.theta(values))
        weights = self.likelihood.weights / self.unit
        scores = scores @ (self.ties @ basis)
        gradient = weights @ scores
        # Far from the optimum, the mean score would swamp the spread that stands in for curvature.
        spread = scores - 0.7 * gradient / weights.sum()
        return Evaluation(-float(weights @ logliks), -gradient, spread.T @ (weights[:, None] * spread))

    def hessian(self, values: Floats, basis: Floats) -> Floats:
        directions, products = (self.ties @ basis).T, []
        for direction in directions:
            products.append(self.likelihood.hessian_times(self.theta(values), direction.copy()))
            self.report(f"second derivatives, {len(products)} of {len(directions)}")
        return -directions @ np.transpose(products) / self.unit

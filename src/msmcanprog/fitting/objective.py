"""The likelihood of a panel, as the optimiser sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.model.constraints import Constrained
from msmcanprog.optimize.objective import Evaluation

_CLEARLY_CURVED = 0.1
_DIFFERENCE = 1e-5
"""In standard errors. It balances truncation against rounding, at about a millionth each."""


@dataclass(frozen=True)
class PanelObjective:
    """The negative log-likelihood, in the free parameters."""

    likelihood: ChunkedLikelihood
    constrained: Constrained
    report: Callable[[str], None]

    @property
    def unit(self) -> float:
        """Weights scaled far below 1 would make every direction look flat, so they are scaled back."""
        return min(1.0, float(self.likelihood.weights.mean()))

    def theta(self, values: Floats) -> Floats:
        return self.constrained.theta(values)

    def evaluate(self, values: Floats, basis: Floats) -> Evaluation:
        logliks, scores = self.likelihood.scores(self.theta(values))
        weights = self.likelihood.weights / self.unit
        scores = scores @ (self.constrained.slopes(values) @ basis)
        gradient = weights @ scores
        # Far from the optimum, the mean score would swamp the spread that stands in for curvature.
        spread = scores - 0.7 * gradient / weights.sum()
        return Evaluation(-float(weights @ logliks), -gradient, spread.T @ (weights[:, None] * spread))

    def hessian(self, values: Floats, basis: Floats) -> Floats:
        if (hessian := self._differenced(values, basis)) is not None:
            return hessian
        directions, products = (self.constrained.slopes(values) @ basis).T, []
        for direction in directions:
            products.append(self.likelihood.hessian_times(self.theta(values), direction.copy()))
            self.report(f"second derivatives, {len(products)} of {len(directions)}")
        gradient = self.likelihood.weights @ self.likelihood.scores(self.theta(values))[1]
        curvature = basis.T @ self.constrained.curvature(values, gradient) @ basis
        return -(directions @ np.transpose(products) + curvature) / self.unit

    def _differenced(self, values: Floats, basis: Floats) -> Floats | None:
        """From the exact gradient, at under half the cost and with nothing more to compile.

        Differences cannot tell a flat direction from a slight curve, so there must be no doubt of the curves.
        """
        at = self.evaluate(values, basis)
        assert at.outer is not None
        if not at.finite or (curves := np.linalg.eigh(at.outer)).eigenvalues[0] < _CLEARLY_CURVED:
            return None
        errors, changes = curves.eigenvectors / np.sqrt(curves.eigenvalues), []
        for error in errors.T:
            moved = values + _DIFFERENCE * basis @ error
            gradient = self.likelihood.weights @ self.likelihood.scores(self.theta(moved))[1]
            changes.append(-gradient @ self.constrained.slopes(moved) @ basis / self.unit - at.gradient)
            self.report(f"second derivatives, {len(changes)} of {len(errors)}")
        relative = np.array(changes) @ errors / _DIFFERENCE
        if not np.isfinite(relative).all() or np.linalg.eigvalsh(relative)[0] < 0.02:
            return None
        back = curves.eigenvectors * np.sqrt(curves.eigenvalues)
        return back @ relative @ back.T

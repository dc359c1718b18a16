"""Presents the likelihood of a panel to the optimiser."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.graph import components
from msmcanprog.fitting.summed import Likelihood, mean_weight, over_shards
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.model.constraints import Constrained
from msmcanprog.optimize.objective import Evaluation, differenced_hessian, silent

_CLEARLY_CURVED = 0.1
"""The least curvature, by the outer product, at which differences of the gradient are tried."""
_CONFIRMED_SHARE = 0.02
"""The least share of the outer product's curvature that the differences must find, in every direction."""


def _moments(likelihood: ChunkedLikelihood, theta: Floats, directions: Floats) -> Floats:
    moments = np.zeros((2, directions.shape[1]))
    for weights, _, scores in likelihood.scores_in_parts(theta):
        squares = np.square(scores @ directions)
        moments += [weights @ squares, weights @ np.square(squares)]
    return moments


def _sums(likelihood: ChunkedLikelihood, theta: Floats, directions: Floats) -> tuple[float, float, Floats, Floats]:
    """The sums of the weights, the log-likelihoods, the scores along the directions, and their outer products."""
    size = directions.shape[1]
    loglik, gradient, outer = 0.0, np.zeros(size), np.zeros((size, size))
    for weights, logliks, scores in likelihood.scores_in_parts(theta):
        spread = directions.T @ scores.T
        loglik += float(weights @ logliks)
        gradient += spread @ weights
        spread *= np.sqrt(weights)
        outer += spread @ spread.T
    return float(likelihood.weights.sum()), loglik, gradient, outer


@dataclass(frozen=True)
class PanelObjective:
    """The negative log-likelihood over `unit`, as a function of the free parameters."""

    likelihood: Likelihood
    constrained: Constrained
    report: Callable[[str], None] = silent

    @property
    def unit(self) -> float:
        """Weights scaled far below 1 would make every direction look flat, so they are divided by this."""
        return min(1.0, mean_weight(self.likelihood))

    def report_iteration(self, iteration: int, value: float) -> None:
        self.report(f"iteration {iteration}, log-likelihood {-value * self.unit:,.3f}")

    def scores(self, values: Floats, basis: Floats) -> Floats:
        """(person, direction): the gradient of each person's log-likelihood, unweighted, along `basis`."""
        assert isinstance(self.likelihood, ChunkedLikelihood)
        return self.likelihood.scores(self.constrained.theta(values))[1] @ (self.constrained.slopes(values) @ basis)

    def moments(self, values: Floats, basis: Floats) -> Floats:
        """(2, direction): the weighted sums of the squares, and of the fourth powers, of the scores along `basis`."""
        directions = self.constrained.slopes(values) @ basis
        parts = over_shards(self.likelihood, _moments, self.constrained.theta(values), directions)
        return np.sum(parts, axis=0) / self.unit

    def value_and_gradient(self, values: Floats) -> tuple[float, Floats]:
        loglik, gradient = self.likelihood.total(self.constrained.theta(values))
        return -loglik / self.unit, -gradient @ self.constrained.slopes(values) / self.unit

    def evaluate(self, values: Floats, basis: Floats) -> Evaluation:
        directions = self.constrained.slopes(values) @ basis
        parts = over_shards(self.likelihood, _sums, self.constrained.theta(values), directions)
        weight, loglik, gradient, outer = (np.sum(each, axis=0) / self.unit for each in zip(*parts, strict=True))
        # Far from the optimum, the mean score would swamp the spread that stands in for curvature. This is the outer
        # product with 0.7 of that mean taken from each score.
        return Evaluation(-float(loglik), -gradient, outer - (1 - 0.3**2) * np.outer(gradient, gradient / weight))

    def hessian(self, values: Floats, basis: Floats) -> Floats:
        if (hessian := self._differenced(values, basis)) is not None:
            return hessian
        theta, directions = self.constrained.theta(values), (self.constrained.slopes(values) @ basis).T
        products = self._gathered((self.likelihood.hessian_times(theta, each.copy()) for each in directions), basis)
        gradient = self.likelihood.total(theta)[1]
        curvature = basis.T @ self.constrained.curvature(values, gradient) @ basis
        return -(directions @ products.T + curvature) / self.unit

    def _differenced(self, values: Floats, basis: Floats) -> Floats | None:
        """The Hessian from the exact gradient, at under half the cost and with nothing more to compile.

        Differences cannot tell a flat direction from a slight curve, so this gives None if any is in doubt.
        """
        at = self.evaluate(values, basis)
        assert at.outer is not None
        if not at.finite or (curves := np.linalg.eigh(at.outer)).eigenvalues[0] < _CLEARLY_CURVED:
            return None
        # Each of these directions is about one standard error long, so the Hessian along them is near the identity.
        errors = curves.eigenvectors / np.sqrt(curves.eigenvalues)
        directions = self._within_blocks(values, basis @ errors)
        here = self.value_and_gradient(values)[1] @ directions
        along = self._gathered(differenced_hessian(self.value_and_gradient, values, directions, here), basis)
        change = np.linalg.solve(directions, basis @ errors)
        relative = change.T @ (along + along.T) / 2 @ change
        if not np.isfinite(relative).all() or np.linalg.eigvalsh(relative)[0] < _CONFIRMED_SHARE:
            return None
        back = curves.eigenvectors * np.sqrt(curves.eigenvalues)
        return back @ relative @ back.T

    def blocks(self, values: Floats) -> list[list[int]]:
        """The free parameters, in groups that share no term of the likelihood."""
        moves = self.constrained.slopes(values) != 0
        terms = np.array([moves[positions].any(axis=0) for positions in self.likelihood.blocks])
        return [list(block) for block in components(terms.T @ terms)]

    def _within_blocks(self, values: Floats, errors: Floats) -> Floats:
        """Directions about as long as `errors`, each of which moves one block of the parameters alone.

        A difference along one then computes only the terms of that block.
        """
        directions = np.zeros_like(errors)
        for block in self.blocks(values):
            directions[np.ix_(block, block)] = np.linalg.qr(errors[block].T).R.T
        return directions

    def _gathered(self, rows: Iterator[Floats], basis: Floats) -> Floats:
        """Stack a row for each direction, with reports of progress, since each takes a pass over the data."""
        done = []
        for row in rows:
            done.append(row)
            self.report(f"second derivatives, {len(done)} of {basis.shape[1]}")
        return np.array(done)

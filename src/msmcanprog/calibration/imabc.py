"""Incremental mixture approximate Bayesian computation (Rutter et al. 2019), as Pi et al. (2025) use it.

Points are accepted if every output is within a tolerance of its target, in standard errors. New points come from
normal distributions around the best, and the tolerance narrows to the 95% intervals. Then they come from around
the points of highest importance weight, until the effective sample is large enough.
"""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.executor import Executor
from msmcanprog.base.intervals import Z_95
from msmcanprog.bayes.convergence import Verdict
from msmcanprog.calibration.problem import CalibrationProblem

FIRST_RUNS_EACH = 1000
_CENTRES, _POINTS_EACH = 10, 50
_NEIGHBOURS_EACH = 25
_WIDEST = 8.03
"""The interval of confidence 1 - 1e-15."""
_PATIENCE = 150
_STATE = ("points", "misses", "mixture", "centres", "roots", "tolerance", "idle", "failed")


def _log_mixture(points: Floats, centres: Floats, roots: Floats) -> Floats:
    """The log of the summed densities. `roots` are the inverses of the covariances' Cholesky factors."""
    total = np.full(len(points), -np.inf)
    for first in range(0, len(centres), 200):
        own, scale = centres[first : first + 200], roots[first : first + 200]
        scores = (points - own[:, None]) @ np.swapaxes(scale, 1, 2)
        heights = np.log(np.diagonal(scale, 0, 1, 2)).sum(axis=1) - points.shape[1] * np.log(2 * np.pi) / 2
        total = np.logaddexp(total, logsumexp(heights[:, None] - (scores**2).sum(axis=2) / 2, axis=0))
    return total


class _Search:
    """Only the accepted points are kept, on the priors' working scale."""

    def __init__(self, problem: CalibrationProblem, points: Floats, outputs: Floats) -> None:
        self.problem, self.priors, self.first_runs, size = problem, problem.priors, len(points), points.shape[1]
        self.neighbours = _NEIGHBOURS_EACH * size
        self.points, self.misses, self.mixture = (
            self.priors.working(points),
            self._misses(outputs),
            np.full(len(points), -np.inf),
        )
        self.centres, self.roots = np.zeros((0, size)), np.zeros((0, size, size))
        self.idle, self.failed = 0, int(np.isinf(self.worst).sum())
        # Where the paper's first tolerance accepts too few to go on from, it starts wider.
        self.tolerance = max(_WIDEST, np.sort(self.worst)[min(self.neighbours, len(points) - self.failed) - 1])
        self._keep(self.worst <= self.tolerance)

    def _misses(self, outputs: Floats) -> Floats:
        return np.nan_to_num(np.abs(outputs - self.problem.value) / self.problem.se, nan=np.inf, posinf=np.inf)

    @property
    def worst(self) -> Floats:
        """It ranks points as their lowest p-value does."""
        return self.misses.max(axis=1)

    @property
    def runs(self) -> int:
        return self.first_runs + len(self.centres) * _POINTS_EACH

    def _keep(self, which: Any) -> None:
        self.points, self.misses, self.mixture = self.points[which], self.misses[which], self.mixture[which]

    @property
    def weights(self) -> Floats:
        prior = self.priors.log_density(self.points, np)
        logs = prior - np.logaddexp(prior + np.log(self.first_runs), self.mixture + np.log(_POINTS_EACH))
        return np.exp(logs - logsumexp(logs))

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    def _narrow(self) -> None:
        while self.tolerance > Z_95 and len(self.points) >= 2 * self.neighbours:
            narrower = max(float(np.median(self.worst)), Z_95)
            if narrower >= self.tolerance:
                break
            self.idle = 0 if narrower - Z_95 < 0.95 * (self.tolerance - Z_95) else self.idle
            self.tolerance = narrower
            self._keep(self.worst <= narrower)

    def _components(self) -> tuple[Floats, Floats]:
        if self.tolerance > Z_95:
            order = np.lexsort((np.sum(np.where(self.misses > Z_95, self.misses, 0) ** 2, axis=1), self.worst))
        else:
            order = np.argsort(-self.weights, kind="stable")
        centres, factors = self.points[np.resize(order, _CENTRES)], []
        floor = np.diag(self.priors.spread**2) * (1e-10 if len(self.points) > 2 * len(self.priors.names) else 0.01)
        spread = np.cov(self.points, rowvar=False, bias=True).reshape(floor.shape) + floor
        for centre in centres:
            offsets = self.points - centre
            near = offsets[
                np.argsort(np.sum(offsets * np.linalg.solve(spread, offsets.T).T, axis=1))[: self.neighbours]
            ]
            factors.append(np.linalg.cholesky(np.cov(near, rowvar=False, bias=True).reshape(floor.shape) + floor))
        return centres, np.array(factors)

    def advance(self, executor: Executor, noun: str) -> None:
        (centres, factors), first = self._components(), self.runs
        scores = np.random.default_rng([self.problem.seed, first]).standard_normal(
            (_CENTRES, _POINTS_EACH, centres.shape[1])
        )
        new = (centres[:, None] + scores @ np.swapaxes(factors, 1, 2)).reshape(-1, centres.shape[1])
        new, roots = (
            new[((self.priors.low < new) & (new < self.priors.high)).all(axis=1)],
            np.linalg.inv(factors).astype(float),
        )
        self.mixture = np.logaddexp(self.mixture, _log_mixture(self.points, centres, roots))
        self.centres, self.roots, self.idle = (
            np.vstack([self.centres, centres]),
            np.vstack([self.roots, roots]),
            self.idle + 1,
        )
        if len(new):
            misses = self._misses(self.problem.runs(self.priors.natural(new, np), first, executor, noun))
            accepted, self.failed = (
                misses.max(axis=1) <= self.tolerance,
                self.failed + int(np.isinf(misses).any(axis=1).sum()),
            )
            self.points, self.misses = (
                np.vstack([self.points, new[accepted]]),
                np.vstack([self.misses, misses[accepted]]),
            )
            self.mixture = np.append(self.mixture, _log_mixture(new[accepted], self.centres, self.roots))
        self._narrow()


def imabc(
    problem: CalibrationProblem, points: Floats, outputs: Floats, wanted: int, executor: Executor
) -> tuple[Floats, Verdict]:
    """From a first hypercube of runs, to (1, draw, parameter) draws of equal weight."""
    search, kept = _Search(problem, points, outputs), executor.kept
    if not len(search.points):
        raise InputError(f"No run gave a value for every target.{problem.advice}")
    if "imabc.points" in kept.arrays:
        vars(search).update({name: kept.arrays[f"imabc.{name}"][()] for name in _STATE})
    while (search.tolerance > Z_95 or search.effective < wanted) and search.idle < _PATIENCE * (
        1 if search.tolerance > Z_95 else 20
    ):
        # A slow simulator takes long over one round, so its runs are kept too, until the round's state replaces them.
        noun = f"runs in round {len(search.centres) // _CENTRES + 1}"
        search.advance(executor, noun)
        kept.keep({f"imabc.{name}": getattr(search, name) for name in _STATE})
        kept.forget(noun)
        executor.report(
            f"{search.runs:,} points drawn; {len(search.points):,} within {search.tolerance:.2f} standard errors, "
            f"worth {search.effective:,.0f} of {wanted:,} effective draws"
        )

    warnings, converged = [], search.tolerance <= Z_95 and search.effective >= wanted
    if search.tolerance > Z_95:
        binding = np.array(problem.targets.labels)[(search.misses > Z_95).mean(axis=0) > 0.3]
        warnings.append(
            f"Too few points meet every 95% interval at once, so the tolerance stopped at {search.tolerance:.2f} "
            f"standard errors. Most often outside: {listing(binding)}. Check those, or use a method with a likelihood."
        )
    elif not converged:
        warnings.append(
            f"The sample stopped at {search.effective:,.0f} effective draws. Narrow the priors, or ask for fewer."
        )
    if search.failed:
        warnings.append(
            f"{search.failed:,} of {search.runs:,} runs gave no value for some target, and were rejected."
            + problem.first_error
        )
    random, count = np.random.default_rng([problem.seed]), 4 * wanted
    chosen = np.searchsorted(np.cumsum(search.weights)[:-1], (np.arange(count) + random.random()) / count)
    diagnostics = {"ess_min": search.effective, "rhat_max": None, "runs": search.runs, "tolerance": search.tolerance}
    draws = problem.priors.natural(search.points[random.permutation(chosen)], np)[None]
    return draws, Verdict("converged" if converged else "not_converged", diagnostics, {}, warnings)

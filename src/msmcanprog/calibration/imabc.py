"""Incremental mixture approximate Bayesian computation (Rutter et al. 2019), as Pi et al. (2025) use it.

Points are accepted if every output is within a tolerance of its target, in standard errors. New points come from
normal distributions around the best, and the tolerance narrows to the 95% intervals. Then they come from around
the points of highest importance weight, until the effective sample is large enough.

Counts enter the weights through their likelihood, as in Raftery and Bao's incremental mixture importance sampling. With
a few events in each of many cells, even the true values would seldom meet every 95% interval.
"""

import numpy as np
from scipy.special import logsumexp

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.executor import Executor
from msmcanprog.base.intervals import Z_95
from msmcanprog.bayes.convergence import Assessment
from msmcanprog.calibration.problem import CalibrationProblem

_CENTRES, _POINTS_EACH = 10, 50
"""In each round: how many normal distributions are added, and how many points are drawn from each."""
_NEIGHBOURS_EACH = 25
"""For each parameter: how many of the nearest points give a centre its covariance."""
_WIDEST = 8.03
"""The first tolerance, in standard errors: the interval of confidence 1 - 1e-15."""
_PATIENCE, _FINAL_PATIENCE = 150, 3000
"""How many rounds may pass without the tolerance narrowing: while it is too wide, and once it is the 95% interval."""
_WIDEST_FOR_COUNTS = 6.0
"""The deviance residual that the final tolerance allows a count. Its likelihood leaves almost no weight beyond."""
_STATE = ("points", "misses", "logliks", "mixture", "centres", "roots", "tolerance", "idle", "failed")
"""The attributes of the search that a checkpoint holds, under these names."""


def _log_mixture(points: Floats, centres: Floats, roots: Floats) -> Floats:
    """The log of the normals' summed densities. `roots` are the inverses of their covariances' Cholesky factors."""
    total = np.full(len(points), -np.inf)
    # A block of normals at a time keeps the memory small.
    for first in range(0, len(centres), 200):
        own, scale = centres[first : first + 200], roots[first : first + 200]
        scores = (points - own[:, None]) @ scale.mT
        heights = np.log(np.linalg.diagonal(scale)).sum(axis=1) - points.shape[1] * np.log(2 * np.pi) / 2
        total = np.logaddexp(total, logsumexp(heights[:, None] - (scores**2).sum(axis=2) / 2, axis=0))
    return total


class _Search:
    """The state of the search between rounds. Only the accepted points are kept."""

    def __init__(self, problem: CalibrationProblem, points: Floats, outputs: Floats) -> None:
        self.problem, self.priors = problem, problem.priors
        self.first_runs, size = points.shape
        self.neighbours = _NEIGHBOURS_EACH * size
        self.points = self.priors.working(points)
        """(point, parameter), on the working scale."""
        self.misses = self._misses(outputs)
        """(point, target), in standard errors."""
        self.logliks = problem.likelihood.of_counts(outputs)
        """By point: the log-likelihood of the counts."""
        self.mixture = np.full(len(points), -np.inf)
        """By point: the log of the summed densities of all the normals so far, which `centres` and `roots` describe."""
        self.centres, self.roots = np.zeros((0, size)), np.zeros((0, size, size))
        self.idle = 0
        """The rounds since the tolerance last went a twentieth of the way to its goal."""
        self.failed = int(np.isinf(self.worst).sum())
        # Where the paper's first tolerance accepts too few to go on from, it starts wider.
        self.tolerance = max(_WIDEST, np.sort(self.worst)[min(self.neighbours, len(points) - self.failed) - 1])
        self._keep(self.worst <= self.tolerance)

    def _misses(self, outputs: Floats) -> Floats:
        likelihood = self.problem.likelihood
        misses = np.abs(likelihood.residuals(outputs)) * np.where(likelihood.counted, Z_95 / _WIDEST_FOR_COUNTS, 1)
        return np.nan_to_num(misses, nan=np.inf, posinf=np.inf)

    @property
    def worst(self) -> Floats:
        """Each point's largest miss. It ranks points as their lowest p-value does."""
        return self.misses.max(axis=1)

    @property
    def runs(self) -> int:
        return self.first_runs + len(self.centres) * _POINTS_EACH

    def _keep(self, which: Flags) -> None:
        self.points, self.misses, self.mixture = self.points[which], self.misses[which], self.mixture[which]
        self.logliks = self.logliks[which]

    @property
    def weights(self) -> Floats:
        """Importance weights, adding up to 1: the prior times the counts' likelihood, over the mixture drawn from."""
        prior = self.priors.log_density(self.points, np)
        logs = prior - np.logaddexp(prior + np.log(self.first_runs), self.mixture + np.log(_POINTS_EACH))
        logs += self.logliks
        return np.exp(logs - logsumexp(logs))

    @property
    def effective(self) -> float:
        """The effective sample size."""
        return float(1 / np.sum(self.weights**2))

    def goes_on(self, wanted: int) -> bool:
        if self.tolerance > Z_95:
            return self.idle < _PATIENCE
        return self.effective < wanted and self.idle < _FINAL_PATIENCE

    def _narrow(self) -> None:
        """Drop the worse half of the points, for as long as enough are left to go on from."""
        while self.tolerance > Z_95 and len(self.points) >= 2 * self.neighbours:
            narrower = max(float(np.median(self.worst)), Z_95)
            if narrower >= self.tolerance:
                break
            if narrower - Z_95 < 0.95 * (self.tolerance - Z_95):
                self.idle = 0
            self.tolerance = narrower
            self._keep(self.worst <= narrower)

    def _components(self) -> tuple[Floats, Floats]:
        """The next round's normals: their centres, and the Cholesky factors of their covariances."""
        if self.tolerance > Z_95:
            order = np.lexsort((np.sum(np.where(self.misses > Z_95, self.misses, 0) ** 2, axis=1), self.worst))
        else:
            order = np.argsort(-self.weights, kind="stable")
        centres = self.points[np.resize(order, _CENTRES)]
        # A floor keeps the covariances invertible, and gives them some width where there are hardly any points.
        floor = np.diag(self.priors.spread**2) * (1e-10 if len(self.points) > 2 * len(self.priors.names) else 0.01)
        spread = np.cov(self.points, rowvar=False, bias=True) + floor
        factors = []
        for centre in centres:
            offsets = self.points - centre
            distances = np.sum(offsets * np.linalg.solve(spread, offsets.T).T, axis=1)
            near = offsets[np.argsort(distances)[: self.neighbours]]
            factors.append(np.linalg.cholesky(np.cov(near, rowvar=False, bias=True) + floor))
        return centres, np.array(factors)

    def advance(self, executor: Executor, noun: str) -> None:
        """One round: add normals, run the points drawn from them, accept those that are near enough, and narrow."""
        first, size = self.runs, len(self.priors.names)
        centres, factors = self._components()
        scores = np.random.default_rng([self.problem.seed, first]).standard_normal((_CENTRES, _POINTS_EACH, size))
        new = (centres[:, None] + scores @ factors.mT).reshape(-1, size)
        new = new[((self.priors.low < new) & (new < self.priors.high)).all(axis=1)]
        roots = np.linalg.inv(factors).astype(float)
        self.mixture = np.logaddexp(self.mixture, _log_mixture(self.points, centres, roots))
        self.centres, self.roots = np.vstack([self.centres, centres]), np.vstack([self.roots, roots])
        self.idle += 1
        if len(new):
            outputs = self.problem.runs(self.priors.natural(new, np), first, executor, noun)
            misses = self._misses(outputs)
            self.failed += int(np.isinf(misses).any(axis=1).sum())
            accepted = misses.max(axis=1) <= self.tolerance
            self.points = np.vstack([self.points, new[accepted]])
            self.misses = np.vstack([self.misses, misses[accepted]])
            self.logliks = np.append(self.logliks, self.problem.likelihood.of_counts(outputs[accepted]))
            self.mixture = np.append(self.mixture, _log_mixture(new[accepted], self.centres, self.roots))
        self._narrow()


def imabc(
    problem: CalibrationProblem, points: Floats, outputs: Floats, wanted: int, executor: Executor
) -> tuple[Floats, Assessment]:
    """From a first hypercube of runs, to (1, draw, parameter) draws of equal weight, `wanted` of them effective."""
    search, kept = _Search(problem, points, outputs), executor.kept
    if not len(search.points):
        raise InputError(f"No run gave a value for every target.{problem.advice}")
    if "imabc.points" in kept.arrays:
        # The checkpoints of release 0.1.0 have no likelihood of counts.
        stored = {"imabc.logliks": np.zeros(len(kept.arrays["imabc.points"])), **kept.arrays}
        vars(search).update({name: stored[f"imabc.{name}"][()] for name in _STATE})
    while search.goes_on(wanted):
        # A slow simulator takes long over one round, so its runs are kept too, until the round's state replaces them.
        noun = f"runs in round {len(search.centres) // _CENTRES + 1}"
        search.advance(executor, noun)
        kept.keep({f"imabc.{name}": getattr(search, name) for name in _STATE})
        kept.forget(noun)
        executor.report(
            f"{search.runs:,} points drawn; {len(search.points):,} within {search.tolerance:.2f} standard errors, "
            f"worth {search.effective:,.0f} of {wanted:,} effective draws"
        )

    warnings = []
    converged = search.tolerance <= Z_95 and search.effective >= wanted
    if search.tolerance > Z_95:
        binding = np.array(problem.targets.labels)[(search.misses > Z_95).mean(axis=0) > 0.3]
        warnings.append(
            f"Too few points meet every 95% interval at once, so the tolerance stopped at {search.tolerance:.2f} "
            f"standard errors. Most often outside: {listing(binding)}. Check those, or use a method with a likelihood."
        )
    elif not converged:
        advice = "Narrow the priors, or ask for fewer."
        warnings.append(f"The sample stopped at {search.effective:,.0f} effective draws. {advice}")
    warnings += problem.failures(search.failed, search.runs, "rejected")
    # Systematic resampling, to four times the effective size, adds little noise of its own.
    random, count = np.random.default_rng([problem.seed]), 4 * wanted
    chosen = np.searchsorted(np.cumsum(search.weights)[:-1], (np.arange(count) + random.random()) / count)
    diagnostics = {"ess_min": search.effective, "rhat_max": None, "runs": search.runs, "tolerance": search.tolerance}
    draws = problem.priors.natural(search.points[random.permutation(chosen)], np)[None]
    return draws, Assessment("converged" if converged else "not_converged", diagnostics, warnings)

"""Calibration through a neural emulator: BayCANN (Jalal et al. 2021), with the additions of Pi et al. (2025).

One step is ours. The priors are mostly far from the targets, so a second set of runs is made around the first
emulator's posterior, and the network is trained further with those.
"""

from itertools import product
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.executor import Executor
from msmcanprog.base.parallel import in_order
from msmcanprog.bayes.convergence import Verdict, mixing
from msmcanprog.bayes.coordinates import Frame
from msmcanprog.bayes.nuts import Chains, Posterior
from msmcanprog.bayes.reparameterize import FITS_WELL, bent
from msmcanprog.calibration import network
from msmcanprog.calibration.network import Shape, Weights
from msmcanprog.calibration.problem import CalibrationProblem

_SHAPES = [Shape(*each) for each in product((1, 2, 3, 4), (32, 64, 128), network.ACTIVATIONS)]
_HELD_OUT = 0.2
_CHECKED_DRAWS = 100
_TOLERATED = 0.3
"""The emulator's error on the posterior, in each target's standard errors."""


def _split(problem: CalibrationProblem, inputs: Floats, outputs: Floats) -> tuple[tuple[Floats, Floats], ...]:
    """To train on, and to hold out. Runs are in random order."""
    usable = np.flatnonzero(np.isfinite(outputs).all(axis=1))
    if len(usable) < 20:
        raise InputError(f"Hardly any run gave a value for every target.{problem.advice}")
    return tuple((inputs[rows], outputs[rows]) for rows in np.split(usable, [int(len(usable) * (1 - _HELD_OUT))]))


class _Emulator:
    def __init__(self, problem: CalibrationProblem, points: Floats, outputs: Floats, executor: Executor) -> None:
        self.problem, self.priors, self.executor = problem, problem.priors, executor
        self.train, self.test = _split(problem, self.priors.working(points), outputs)
        self.heads = network.heads_for(problem.targets.keys, *self.train, problem.value, problem.se)
        self.steps = int(np.clip(2 * len(points), 1000, 24_000))

    def _random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, *purpose])

    def _untrained(self, shape: Shape) -> Weights:
        return network.untrained(shape, len(self.priors.names), len(self.problem.value), self._random(0))

    def choose(self) -> None:
        """A short training of a random few shapes, judged on runs that are set aside from the training ones."""
        kept, count = self.executor.kept, int(np.clip(self.steps // 3000, 2, 8))
        tried, (train, validation) = (
            self._random(1).choice(len(_SHAPES), count, replace=False),
            _split(self.problem, *self.train),
        )

        def score(index: int) -> float:
            shape = _SHAPES[index]
            weights = network.trained(
                shape, self._untrained(shape), self.heads, train, self.steps // 8, 1e-2, self._random(2)
            )
            self.executor.report(f"tried {shape.layers} layers of {shape.nodes} {shape.activation} nodes")
            with jax.enable_x64(True):
                return float(network.loss(shape, weights, self.heads, *validation))

        if "shape" not in kept.arrays:
            scores = np.nan_to_num(list(in_order(score, tried.tolist(), self.executor.workers)), nan=np.inf)
            kept.keep({"shape": tried[scores.argmin()]}, at_once=True)
        self.shape = _SHAPES[int(kept.arrays["shape"])]
        self.weights = self._untrained(self.shape)

    def learn(self, stage: int, rate: float) -> None:
        kept, (leaves, structure) = self.executor.kept, jax.tree.flatten(self.weights)
        keys = [f"weights{stage}.{index}" for index in range(len(leaves))]
        if keys[0] not in kept.arrays:
            self.executor.report(f"training the emulator, stage {stage} of 2")
            weights = network.trained(
                self.shape, self.weights, self.heads, self.train, self.steps, rate, self._random(3, stage)
            )
            kept.keep(dict(zip(keys, jax.tree.leaves(weights), strict=True)), at_once=True)
        self.weights = jax.tree.unflatten(structure, [kept.arrays[key] for key in keys])

    def at(self, working: Any, weights: Weights | None = None) -> Any:
        with jax.enable_x64(True):
            return network.emulate(self.shape, weights or self.weights, self.heads, working)


def _errors(problem: CalibrationProblem, emulated: Floats, runs: Floats, again: Floats) -> Floats:
    """By target, in standard errors. Two runs of each point take the simulator's own noise out."""
    return np.sqrt(np.maximum(np.nanmean((emulated - runs) * (emulated - again), axis=0), 0)) / problem.se


def by_emulator(
    problem: CalibrationProblem, points: Floats, outputs: Floats, plan: Chains, visits: Partial, executor: Executor
) -> tuple[Floats, Verdict]:
    """`visits` is any further log-likelihood of the priors' values."""
    priors, emulator = problem.priors, _Emulator(problem, points, outputs, executor)
    emulator.choose()
    emulator.learn(1, 5e-3)

    def loglik(weights: Weights, more: Partial, values: Any) -> Any:
        return problem.loglik(emulator.at(priors.working(values, jax.numpy), weights)) + more(values)

    posterior = Posterior(priors, Partial(loglik, emulator.weights, visits))

    def framed() -> tuple[Frame, float]:
        frame = posterior.mode(None, plan.seed, executor.report).frame
        if jax.tree.leaves(visits):
            return frame, 0.0
        return bent(
            frame, lambda at: problem.loglik(np.asarray(emulator.at(at))) + priors.log_density(at, np), plan.seed
        )

    # These points are kept with their runs, since another number of cores would place them a little differently.
    if "near" not in executor.kept.arrays:
        executor.kept.keep({"near": framed()[0].sample(len(points) // 2, plan.seed, widened=1.3)[0]})
    near = executor.kept.arrays["near"]
    found = problem.runs(priors.natural(near, np), len(points), executor, "runs near the targets")
    train, test = _split(problem, near, found)
    emulator.train = np.vstack([emulator.train[0], *[train[0]] * 2]), np.vstack([emulator.train[1], *[train[1]] * 2])
    emulator.learn(2, 2e-3)

    posterior.loglik = Partial(loglik, emulator.weights, visits)
    frame, share = framed()
    draws, divergences = posterior.sample(
        frame, plan, executor.report, executor.kept, share > FITS_WELL, executor.workers
    )
    verdict, pooled = mixing(priors, draws, divergences), draws.reshape(-1, len(priors.names))
    checked = pooled[np.linspace(0, len(pooled) - 1, _CHECKED_DRAWS).astype(int)]
    runs = problem.runs(np.tile(checked, (2, 1)), 2 * len(points), executor, "runs on the posterior")
    errors = _errors(problem, np.asarray(emulator.at(priors.working(checked))), *np.split(runs, 2))
    if (poor := ~(errors <= _TOLERATED)).any():
        verdict.warnings.append(
            f"On the posterior, the emulator misses the simulator by up to {np.nanmax(errors):.2g} standard errors, "
            f"for {listing(np.array(problem.targets.labels)[poor])}. Give it more runs."
        )
    if failed := int((~np.isfinite(np.vstack([outputs, found])).all(axis=1)).sum()):
        verdict.warnings.append(
            f"{failed:,} runs gave no value for some target, and were left out of the training." + problem.first_error
        )
    held_out = np.vstack([emulator.test[0], test[0]]), np.vstack([emulator.test[1], test[1]])
    unexplained = np.mean((np.asarray(emulator.at(held_out[0])) - held_out[1]) ** 2, axis=0)
    verdict.diagnostics.update(
        runs=len(points) + len(near),
        network=emulator.shape._asdict(),
        held_out_r2_min=float(np.min(1 - unexplained / np.maximum(held_out[1].var(axis=0), (problem.se / 10) ** 2))),
        emulator_error_max=float(np.nanmax(errors)),
    )
    return draws, verdict._replace(status=verdict.status if np.nanmax(errors) <= 1 else "not_converged")

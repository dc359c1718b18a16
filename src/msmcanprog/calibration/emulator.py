"""Calibration through a neural emulator: BayCANN (Jalal et al. 2021), with the additions of Pi et al. (2025).

One step is ours. The priors are mostly far from the targets, so a second set of runs is made around the first
emulator's posterior, and the network is trained further with those.
"""

from itertools import product

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from msmcanprog.base.arrays import Floats, in_numpy
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.executor import Executor
from msmcanprog.base.parallel import in_order
from msmcanprog.bayes.convergence import Assessment
from msmcanprog.bayes.coordinates import TransportMap
from msmcanprog.bayes.nuts import Posterior, Sampling
from msmcanprog.bayes.reparameterize import refine
from msmcanprog.calibration import network
from msmcanprog.calibration.network import Architecture, Weights
from msmcanprog.calibration.problem import CalibrationProblem, thinned

_ARCHITECTURES = [Architecture(*each) for each in product((1, 2, 3, 4), (32, 64, 128), network.ACTIVATIONS)]
"""A checkpoint's "shape" is a position in this list, so the order must stay."""
_INITIAL_WEIGHTS, _CANDIDATES, _TRIAL_BATCHES, _BATCHES = range(4)
"""The streams of random numbers."""
_HELD_OUT = 0.2
_CHECKED_DRAWS = 100
_TOLERATED = 0.3
"""The emulator's error on the posterior, in each target's standard errors. Above 1, the result has not converged."""

_Data = tuple[Floats, Floats]
"""(run, parameter) inputs on the working scale, and (run, target) outputs."""


def _split(problem: CalibrationProblem, inputs: Floats, outputs: Floats) -> tuple[_Data, ...]:
    """The runs to train on, and those to hold out. They are in random order already. Failed ones are dropped."""
    usable = np.flatnonzero(np.isfinite(outputs).all(axis=1))
    if len(usable) < 20:
        raise InputError(f"Hardly any run gave a value for every target.{problem.advice}")
    return tuple((inputs[rows], outputs[rows]) for rows in np.split(usable, [int(len(usable) * (1 - _HELD_OUT))]))


def _joined(*parts: _Data) -> _Data:
    return np.vstack([inputs for inputs, _ in parts]), np.vstack([outputs for _, outputs in parts])


class _Emulator:
    """A network with its training and test runs. Its architecture and each stage's weights are checkpointed."""

    def __init__(self, problem: CalibrationProblem, points: Floats, outputs: Floats, executor: Executor) -> None:
        self.problem, self.executor = problem, executor
        self.train, self.test = _split(problem, problem.priors.working(points), outputs)
        self.scaling = network.scaling_for(problem.targets.keys, *self.train, problem.value, problem.se)
        self.steps = int(np.clip(2 * len(points), 1000, 24_000))
        self.architecture = self._best_architecture()
        self.weights = self._untrained(self.architecture)

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, *stream])

    def _untrained(self, architecture: Architecture) -> Weights:
        sizes = len(self.problem.priors.names), len(self.problem.value)
        return network.untrained(architecture, *sizes, self._random(_INITIAL_WEIGHTS))

    def _best_architecture(self) -> Architecture:
        """Train a random few briefly, and judge them on runs that are set aside from the training ones."""
        kept = self.executor.kept
        count = int(np.clip(self.steps // 3000, 2, 8))
        tried = self._random(_CANDIDATES).choice(len(_ARCHITECTURES), count, replace=False)
        train, validation = _split(self.problem, *self.train)

        def score(index: int) -> float:
            own, random = _ARCHITECTURES[index], self._random(_TRIAL_BATCHES)
            weights = network.trained(own, self._untrained(own), self.scaling, train, self.steps // 8, 1e-2, random)
            self.executor.report(f"tried {own.layers} layers of {own.nodes} {own.activation} nodes")
            return float(in_numpy(network.loss, own, weights, self.scaling, *validation))

        if "shape" not in kept.arrays:
            scores = np.nan_to_num(list(in_order(score, tried.tolist(), self.executor.workers)), nan=np.inf)
            kept.keep({"shape": tried[scores.argmin()]}, at_once=True)
        return _ARCHITECTURES[int(kept.arrays["shape"])]

    def learn(self, stage: int, rate: float) -> None:
        """Train further, or take this stage's weights from the checkpoint."""
        kept, random = self.executor.kept, self._random(_BATCHES, stage)
        leaves, structure = jax.tree.flatten(self.weights)
        keys = [f"weights{stage}.{index}" for index in range(len(leaves))]
        if keys[0] not in kept.arrays:
            self.executor.report(f"training the emulator, stage {stage} of 2")
            found = network.trained(self.architecture, self.weights, self.scaling, self.train, self.steps, rate, random)
            kept.keep(dict(zip(keys, jax.tree.leaves(found), strict=True)), at_once=True)
        self.weights = jax.tree.unflatten(structure, [kept.arrays[key] for key in keys])

    def at(self, working: Floats) -> Floats:
        return in_numpy(network.emulate, self.architecture, self.weights, self.scaling, working)

    def errors(self, points: Floats, first: int) -> Floats:
        """Its root mean square error at these points, by target, in standard errors.

        The simulator is run twice at each, in runs numbered from `first`, so that its own noise cancels out.
        """
        runs = self.problem.runs(np.tile(points, (2, 1)), first, self.executor, "runs on the posterior")
        once, again = self.at(self.problem.priors.working(points)) - np.split(runs, 2)
        return np.sqrt(np.maximum(np.nanmean(once * again, axis=0), 0)) / self.problem.se

    def least_r_squared(self) -> float:
        """The lowest share of any target's variance that it explains in the test runs."""
        inputs, outputs = self.test
        unexplained = np.mean((self.at(inputs) - outputs) ** 2, axis=0)
        return float(np.min(1 - unexplained / np.maximum(outputs.var(axis=0), (self.problem.se / 10) ** 2)))


def by_emulator(
    problem: CalibrationProblem,
    points: Floats,
    outputs: Floats,
    sampling: Sampling,
    visits: Partial | None,
    executor: Executor,
) -> tuple[Floats, Assessment]:
    """From a first hypercube of runs, to (chain, draw, parameter) draws. `visits` is their log-likelihood, if any."""
    priors, kept, seed = problem.priors, executor.kept, sampling.seed
    emulator = _Emulator(problem, points, outputs, executor)
    emulator.learn(stage=1, rate=5e-3)

    def loglik(weights: Weights, visits: Partial | None, values: Array) -> Array:
        emulated = network.emulate(emulator.architecture, weights, emulator.scaling, priors.working(values, jax.numpy))
        return problem.likelihood(emulated) + (visits(values) if visits else 0.0)

    posterior = Posterior(priors, Partial(loglik, emulator.weights, visits))

    def fitted_map() -> tuple[TransportMap, bool]:
        transport = posterior.mode(None, seed, executor.report).transport
        if visits:
            return transport, False
        return refine(transport, lambda at: problem.likelihood(emulator.at(at)) + priors.log_density(at, np), seed)

    # These points are kept with their runs, since another number of cores would place them a little differently.
    if "near" not in kept.arrays:
        transport, _ = fitted_map()
        kept.keep({"near": transport.sample(len(points) // 2, seed, widened=1.3)[0]})
    near = kept.arrays["near"]
    near_outputs = problem.runs(priors.natural(near, np), len(points), executor, "runs near the targets")
    train, test = _split(problem, near, near_outputs)
    # The runs near the targets count twice, since that is where the emulator must be accurate.
    emulator.train, emulator.test = _joined(emulator.train, train, train), _joined(emulator.test, test)
    emulator.learn(stage=2, rate=2e-3)

    posterior.loglik = Partial(loglik, emulator.weights, visits)
    transport, fits_well = fitted_map()
    draws, assessment = posterior.sample(transport, sampling, executor, fits_well)
    errors = emulator.errors(thinned(draws, _CHECKED_DRAWS), 2 * len(points))
    worst = float(np.nanmax(errors))
    if (poor := ~(errors <= _TOLERATED)).any():
        assessment.warnings.append(
            f"On the posterior, the emulator misses the simulator by up to {worst:.2g} standard errors, "
            f"for {listing(np.array(problem.targets.labels)[poor])}. Give it more runs."
        )
    if not worst <= 1:
        assessment.status = "not_converged"
    failed = ~np.isfinite(np.vstack([outputs, near_outputs])).all(axis=1)
    assessment.warnings += problem.failures(int(failed.sum()), len(failed), "left out of the training")
    assessment.diagnostics |= {"runs": len(failed), "network": emulator.architecture._asdict()}
    assessment.diagnostics |= {"held_out_r2_min": emulator.least_r_squared(), "emulator_error_max": worst}
    return draws, assessment

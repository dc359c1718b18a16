"""What every method of calibration works on: priors, targets, and a way from one to the other."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Floats, in_numpy
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.executor import Executor
from msmcanprog.base.jobs import Fallible
from msmcanprog.bayes.priors import Priors, model_theta, set_by
from msmcanprog.model.design import Design
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import flattened
from msmcanprog.optimize.compiling import compiled
from msmcanprog.panel.data import DataSource, load_data
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.targets.evaluate import Evaluator
from msmcanprog.simulation.targets.likelihood import TargetLikelihood
from msmcanprog.simulation.targets.rows import Targets
from msmcanprog.simulation.targets.table import read_targets
from msmcanprog.tables.read import TableSource

Simulator: TypeAlias = Callable[[dict[str, float], int], ArrayLike | Mapping[str, float]]
"""A user's function from the parameters' values and a seed to a number for each target."""


class CalibrationProblem(Fallible[tuple[int, Floats]]):
    """Calling it with a run's number and the priors' values gives that run's value of each target."""

    size: int | None = None
    """The people that a model simulates in each run. It is None for exact outcomes, and for a user's function."""

    def __init__(self, targets: Targets, priors: Priors, seed: int) -> None:
        self.targets, self.priors, self.seed = targets, priors, seed
        self.likelihood = TargetLikelihood(targets)
        self.value, self.se = self.likelihood.value, self.likelihood.se
        self.first_error = ""
        """A sentence to add to a message, with a space before it, once any run has raised an error."""
        if not priors.names:
            raise InputError("There are no priors, so there is nothing to calibrate. Add one for each unknown.")

    @property
    def noisy(self) -> bool:
        """Whether runs may have Monte Carlo error."""
        return isinstance(self, BlackBox) or self.size is not None

    def blank(self) -> Floats:
        return self.value * np.nan

    def runs(self, points: Floats, first: int, executor: Executor, noun: str, keep: bool = True) -> Floats:
        """(run, target) outputs at (run, parameter) points. Runs are numbered from `first`, which sets their noise."""
        outputs = executor.run(self, enumerate(points, first), noun, keep)
        if self.errors and not self.first_error:
            position = min(self.errors)
            named = zip(self.priors.names, points[position], strict=True)
            values = listing((f"{name} = {value:.4g}" for name, value in named), most=6)
            self.first_error = f" The first error, at {values}, was {self.errors[position].rstrip('.')}."
        return outputs

    @property
    def advice(self) -> str:
        """What to add to a message that hardly any run gave a value."""
        return self.first_error or " Check the targets' ages, or use a larger cohort."

    def failures(self, failed: int, total: int, fate: str) -> list[str]:
        """A warning that counts the runs that failed, if any did. `fate` says what the method did with them."""
        message = f"{failed:,} of {total:,} runs gave no value for some target, and were {fate}.{self.first_error}"
        return [message] if failed else []

    def unreported_error(self, warnings: list[str]) -> list[str]:
        """A warning of the first error, if there was one and none of these warnings gives it."""
        if not self.first_error or any(self.first_error in message for message in warnings):
            return []
        return [f"Some runs failed, and were left out.{self.first_error}"]


class BlackBox(CalibrationProblem):
    """The calibration of a user's function."""

    def __init__(self, function: Simulator, targets: TableSource, priors: Priors, seed: int) -> None:
        super().__init__(read_targets(targets, per_year=None), priors, seed)
        self.function = function
        # This first run is made directly, so that an error in it is shown as it is.
        self((0, priors._medians))

    def __call__(self, run: tuple[int, Floats]) -> Floats:
        number, point = run
        values = dict(zip(self.priors.names, point.tolist(), strict=True))
        if self.priors.transform:
            with jax.enable_x64(True):
                values = {name: float(value) for name, value in self.priors.transform(values).items()}
        found: Any = self.function(values, int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0]))
        # A Series has keys too, but they name the targets only if they are text.
        if hasattr(found, "keys") and any(isinstance(key, str) for key in dict(found)):
            if lacking := [label for label in self.targets.labels if label not in found]:
                raise InputError(f"The simulator gives no {listing(lacking)}. Use those names, or give a plain list.")
            found = [found[label] for label in self.targets.labels]
        outputs, count = np.asarray(found, float).ravel(), len(self.value)
        if len(outputs) != count:
            raise InputError(f"The simulator must give a number for each of the {count} targets, in their order.")
        return outputs


class ModelProblem(CalibrationProblem):
    """The calibration of a multistate model. Its outcomes are exact until a `size` is set."""

    tolerated = InputError
    """A hazard may overflow at some values."""

    def __init__(
        self,
        model: Model,
        targets: TableSource,
        priors: Priors,
        scenario: ScenarioSource | None,
        visits: DataSource | None,
        seed: int,
    ) -> None:
        self.scenario = scenario
        self.panel = None if visits is None else load_data(model, visits)
        self.design = _design_for(model, targets, priors, scenario) if self.panel is None else self.panel.design
        taken = set_by(priors, self.design)
        # Values that have no prior stay as they are, and so do the caveats of the fit that gave them.
        self._caveats = model.caveats if model.parameters.keys() - taken - self.design.fixed else ()
        self.names = [name for name in self.design.names if name in taken or name in model.parameters]
        """The parameters that have a value. Any others play no part."""
        if self.panel is not None and (lacking := [name for name in self.design.names if name not in self.names]):
            raise InputError(f"The visits need {listing(lacking)}. Give each a prior, or a value under [parameters].")
        self.theta = partial(model_theta, priors, self.design, self.names)
        self.evaluator = Evaluator(self.model_at(in_numpy(self.theta, priors._medians)), targets, scenario)
        super().__init__(self.evaluator.targets, priors, seed)
        for _, part in self.evaluator.parts:
            part.study.theta()  # This raises an error that names any value that is lacking.

    def model_at(self, theta: Floats) -> Model:
        return self.design.with_values(theta, self.names).with_caveats(self._caveats)

    def exact(self, values: Array) -> Array:
        """The exact value of each target, as a JAX function of the priors' values."""
        return self.evaluator.exact(dict(zip(self.names, self.theta(values), strict=True)))

    @cached_property
    def _code(self) -> Callable[[Floats], Array]:
        """From the priors' values to the exact outcomes or, for a simulation, only to the model's parameters."""
        with jax.enable_x64(True):
            return compiled(jax.jit(self.theta if self.noisy else self.exact).lower(self.priors.centre), quick=True)

    def __call__(self, run: tuple[int, Floats]) -> Floats:
        number, point = run
        found = in_numpy(self._code, point)
        if self.size is None:
            return found
        values = dict(zip(self.names, found.tolist(), strict=True))
        return self.evaluator.simulated(values, self.size, (self.seed, number), workers=1)[0]


def _design_for(model: Model, targets: TableSource, priors: Priors, scenario: ScenarioSource | None) -> Design:
    """The fullest design that the targets need. The priors' names stand in for any values that the model lacks."""
    with jax.enable_x64(True):
        given = flattened(priors._transformed(priors._medians))
    prefixes = tuple(f"{prefix}." for prefix, error in model.spec.misclassification.items() if error.covariates)
    terms = [name for name in given if name.startswith(prefixes) and not name.endswith((".probability", ".intercept"))]
    parts = Evaluator(model.updated(parameters=dict.fromkeys(terms, 0.0)), targets, scenario).parts
    return Design(model, max((part.study for _, part in parts), key=lambda study: len(study.kinds)).design.encodings)


def thinned(draws: Floats, count: int) -> Floats:
    """So many evenly spaced (draw, parameter) points, from (chain, draw, parameter) draws."""
    pooled = draws.reshape(-1, draws.shape[-1])
    return pooled[np.linspace(0, len(pooled) - 1, count).astype(int)]

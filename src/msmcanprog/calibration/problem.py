"""What every method of calibration works on: priors, targets, and a way from one to the other."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.executor import Executor
from msmcanprog.base.jobs import Fallible
from msmcanprog.bayes.priors import Priors, set_by, theta_function
from msmcanprog.model.design import Design
from msmcanprog.model.model import Model, as_model
from msmcanprog.model.parameters import flattened
from msmcanprog.optimize.compiling import compiled
from msmcanprog.panel.panel import Panel, load_panel
from msmcanprog.simulation.targets.evaluate import Evaluator
from msmcanprog.simulation.targets.table import Targets, read_targets


class CalibrationProblem(Fallible[tuple[int, Floats]]):
    """Calling it with a run's number and the priors' values gives that run's value of each target."""

    def __init__(self, targets: Targets, priors: Priors, seed: int) -> None:
        self.targets, self.priors, self.seed = targets, priors, seed
        self.value, self.se = targets.observed()
        self.noisy = True
        self.first_error = ""
        """A sentence to add to a message, with a space before it, once any run has raised an error."""
        if not priors.names:
            raise InputError("There are no priors, so there is nothing to calibrate. Add one for each unknown.")

    def __call__(self, run: tuple[int, Floats]) -> Floats:
        raise NotImplementedError

    def blank(self) -> Floats:
        return self.value * np.nan

    def runs(self, points: Floats, first: int, executor: Executor, noun: str, keep: bool = True) -> Floats:
        """(run, target). Runs with different numbers have independent noise."""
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

    def loglik(self, outputs: Any) -> Any:
        return -(((outputs - self.value) / self.se) ** 2 / 2 + np.log(self.se * np.sqrt(2 * np.pi))).sum(axis=-1)


class BlackBox(CalibrationProblem):
    def __init__(self, function: Callable[..., Any], targets: Any, priors: Priors, seed: int) -> None:
        super().__init__(read_targets(targets), priors, seed)
        self.function = function
        # This first run is made directly, so that an error in it is shown as it is.
        self((0, priors.quantiles(np.full(len(priors.names), 0.5))))

    def __call__(self, run: tuple[int, Floats]) -> Floats:
        values: Any = dict(zip(self.priors.names, run[1].tolist(), strict=True))
        if self.priors.transform:
            with jax.enable_x64(True):
                values = {name: float(value) for name, value in self.priors.transform(values).items()}
        found = self.function(values, int(np.random.SeedSequence([self.seed, run[0]]).generate_state(1)[0]))
        if hasattr(found, "keys") and any(isinstance(key, str) for key in dict(found)):
            if lacking := [label for label in self.targets.labels if label not in found]:
                raise InputError(f"The simulator gives no {listing(lacking)}. Use those names, or give a plain list.")
            found = [found[label] for label in self.targets.labels]
        outputs = np.asarray(found, float).ravel()
        if len(outputs) != len(self.value):
            raise InputError(
                f"The simulator must give a number for each of the {len(self.value)} targets, in their order."
            )
        return outputs


class ModelProblem(CalibrationProblem):
    tolerated = InputError
    """A hazard may overflow at some values."""

    def __init__(self, source: Any, targets: Any, priors: Priors, scenario: Any, visits: Any, seed: int) -> None:
        model, self.scenario = as_model(source), scenario
        self.panel: Panel | None = None if visits is None else load_panel(model, visits)
        if self.panel is not None:
            self.design = self.panel.design
        else:
            self.design = _design_for(model, targets, priors, scenario)
        taken = set_by(priors, self.design)
        # Values that have no prior stay as they are, and so do the caveats of the fit that gave them.
        self._caveats = model.caveats if model.parameters.keys() - taken - self.design.fixed else ()
        self.names = [name for name in self.design.names if name in taken or name in model.parameters]
        """The parameters that have a value. Any others play no part."""
        if self.panel is not None and (lacking := [name for name in self.design.names if name not in self.names]):
            raise InputError(f"The visits need {listing(lacking)}. Give each a prior, or a value under [parameters].")
        medians = priors.quantiles(np.full(len(priors.names), 0.5))
        self.theta = theta_function(priors, self.design, self.names)
        with jax.enable_x64(True):
            self.evaluator = Evaluator(self.model_at(np.asarray(self.theta(medians))), targets, scenario)
        super().__init__(self.evaluator.targets, priors, seed)
        for _, part in self.evaluator.parts:
            part.study.theta()  # names any value that is lacking
        self.size: int | None = None
        self.noisy = False

    def model_at(self, theta: Floats) -> Model:
        return self.design.with_values(theta, self.names).with_caveats(self._caveats)

    def simulate(self, size: int) -> None:
        self.size, self.noisy = size, True

    def exact(self, values: Array) -> Array:
        return self.evaluator.exact(dict(zip(self.names, self.theta(values), strict=True)))

    @cached_property
    def _code(self) -> Any:
        with jax.enable_x64(True):
            return compiled(jax.jit(self.theta if self.noisy else self.exact).lower(self.priors.centre), quick=True)

    def __call__(self, run: tuple[int, Floats]) -> Floats:
        with jax.enable_x64(True):
            found = np.asarray(self._code(run[1]))
        if self.size is None:
            return found
        values = dict(zip(self.names, found.tolist(), strict=True))
        return self.evaluator.simulated(values, self.size, (self.seed, run[0]), 1)[0]


def _design_for(model: Model, targets: Any, priors: Priors, scenario: Any) -> Design:
    """The fullest that the targets need. The priors' names stand in for any values that the model lacks."""
    with jax.enable_x64(True):
        medians = dict(zip(priors.names, priors.quantiles(np.full(len(priors.names), 0.5)), strict=True))
        given = flattened(priors.transform(medians) if priors.transform else medians)
    prefixes = tuple(f"{prefix}." for prefix, error in model.spec.misclassification.items() if error.covariates)
    terms = {
        name: 0.0 for name in given if name.startswith(prefixes) and not name.endswith((".probability", ".intercept"))
    }
    parts = Evaluator(model.updated(parameters=terms), targets, scenario).parts
    return Design(model, max((part.study for _, part in parts), key=lambda study: len(study.kinds)).design.encodings)

"""The log-likelihood at given values: as a number, and as a pure JAX function for research code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, as_vector, require_64_bit
from msmcanprog.base.errors import FitWarning, InputError, warn_caller
from msmcanprog.fitting.step_length import MOST_REFINEMENTS, change_on_halving, first_step, on_grid, shorter_step
from msmcanprog.likelihood.forward import person_logliks
from msmcanprog.likelihood.packing import Grid, build_grid, needs_grid
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.panel.panel import Panel, load_panel

_TOLERANCE = 1e-3
# With no values to test a step at, a cautious one is used.
_UNTESTED_PARTS = 32


class LogLikelihood:
    """Call it with a dict of parameter values. It works under `jit`, `grad`, `vmap` and `hessian`.

    A name that is left out takes the model's value. Parameters constrained to be equal all take the mean
    of those of them that are given.
    """

    def __init__(self, panel: Panel, grid: Grid) -> None:
        self._design, self._grid = panel.design, grid
        self.names: tuple[str, ...] = tuple(panel.design.free)
        """The free parameters: none that is fixed, and one of each equal group."""
        self.subjects: tuple[str, ...] = panel.subjects
        self.weights: Floats = panel.weights
        self.step: float | None = grid.step

    def per_person(self, parameters: Mapping[str, Any] | None = None) -> Array:
        """Each subject's log-likelihood, unweighted, in the order of `subjects`."""
        require_64_bit()
        theta, grid = as_vector(self._design.ordered(parameters)), self._grid
        return person_logliks(self._design.layout, grid.rule, grid.n_people, theta, grid.slots, grid.person)

    def __call__(self, parameters: Mapping[str, Any] | None = None) -> Array:
        return self.per_person(parameters) @ self.weights


def log_likelihood(
    model: ModelSource, visits: Any, *, step: float | None = None, rule: str = "accurate"
) -> LogLikelihood:
    """The log-likelihood of `visits` (a DataFrame or a path) as a pure function of the parameters.

    The time grid is set here, once. If the model holds a value for every parameter and `step` is not given,
    the step is shortened until the result at those values is good to about 0.001.
    """
    panel = load_panel(as_model(model), visits)
    design = panel.design
    valued = set(design.names) <= design.model.parameters.keys()
    if step is None and rule == "accurate" and valued and needs_grid(design.layout, rule):
        return LogLikelihood(panel, _settled(panel, np.array(design.ordered()))[0])
    return LogLikelihood(
        panel, build_grid(panel.gaps, design.layout, rule, first_step(panel, rule, step, _UNTESTED_PARTS))
    )


def _settled(panel: Panel, theta: Floats) -> tuple[Grid, Floats]:
    """A grid on which the total at `theta` has stopped changing, and each person's value on it."""
    step, likelihood = first_step(panel, "accurate", None, _UNTESTED_PARTS), None
    for _ in range(MOST_REFINEMENTS):
        likelihood = on_grid(panel, "accurate", step, likelihood)
        logliks = likelihood.logliks(theta)
        if likelihood.grid.step is None or not np.isfinite(logliks).all():
            break
        change = change_on_halving(panel, likelihood, theta, logliks)
        if change < _TOLERANCE:
            break
        step = shorter_step(step, change / _TOLERANCE)
    else:
        warn_caller(
            f"Halving the step still moves the log-likelihood by {change:.2g}. Give a shorter one.",
            FitWarning,
        )
    assert likelihood is not None
    return likelihood.grid, logliks


def loglik_at_values(model: ModelSource, visits: Any, step: float | None, rule: str) -> dict[str, Any]:
    """What the `loglik` command reports."""
    panel = load_panel(as_model(model), visits)
    theta = np.array(panel.design.ordered())
    if step is None and rule == "accurate":
        grid, logliks = _settled(panel, theta)
    else:
        likelihood = on_grid(panel, rule, first_step(panel, rule, step))
        grid, logliks = likelihood.grid, likelihood.logliks(theta)
    require_finite(panel, logliks, "the model's values")
    return {
        "loglik": float(panel.weights @ logliks),
        "n_subjects": panel.sizes["n_subjects"],
        "rule": rule,
        "step": grid.step,
    }


def require_finite(panel: Panel, logliks: Floats, where: str) -> None:
    if (failed := ~np.isfinite(logliks)).any():
        rows = panel.rows.take(panel.rows.first)
        raise InputError(
            f"At {where}, the likelihood is zero or overflows for {rows.count_people(failed)}, first at row "
            f"{rows.name(int(failed.argmax()))}. Check the values and the unit of time, and that no exact event or "
            "'left' step falls on the origin of a Weibull hazard."
        )

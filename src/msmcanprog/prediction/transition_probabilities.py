"""Transition probabilities as a pure JAX function for research code."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from msmcanprog.base.arrays import Scalar, as_vector, require_64_bit
from msmcanprog.base.errors import announced, check_whole
from msmcanprog.base.memory import explains_memory
from msmcanprog.dynamics.grid import padded_time_grid
from msmcanprog.dynamics.renewal import Cells
from msmcanprog.dynamics.step import Step, dense
from msmcanprog.model.layout import Layout
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.model.parameters import RATES
from msmcanprog.model.people import covariate_names, design_without_visits, encode_people, typed_column
from msmcanprog.model.validate import refuse_frozen_time
from msmcanprog.prediction.people import people_table, require_covariates


def _with_clocks(layout: Layout, steps: int, theta: Array, covariates: Array, start: Array, end: Array) -> Array:
    # The cells shrink towards the end, since a state that is soon left holds only those who have just come.
    waits = (end - start) / steps / 2.0 ** np.arange(1, 9)
    times = padded_time_grid(layout, start, end, steps, [*(start + waits[1::2]), *(end - waits)])
    cells = Cells.of(layout, range(layout.n_states), list(theta), covariates, times)
    return jax.vmap(lambda first: cells.follow(cells.nobody(), first)[1].chances[-1])(jnp.eye(layout.n_states))


@partial(jax.jit, static_argnums=(0, 1))
def _matrix(layout: Layout, steps: int, theta: Array, covariates: Array, start: Array, end: Array) -> Array:
    """(from, to): the chance of being in each state at `end`, given the state at `start`."""
    if layout.clocked:
        return jnp.where(end >= start, _with_clocks(layout, steps, theta, covariates, start, end), jnp.nan)
    times = padded_time_grid(layout, start, end, 1 if layout.stepwise else steps, step=(end - start) / steps)
    chances = Step(layout, list(theta), covariates[:, None], times[:-1], jnp.diff(times)).chances()
    by_step = jnp.moveaxis(dense(chances, range(layout.n_states), times[1:]), -1, 0)
    matrix, _ = lax.scan(lambda so_far, step: (so_far @ step, None), jnp.eye(layout.n_states), by_step)
    return jnp.where(end >= start, matrix, jnp.nan)


@explains_memory
def transition_probabilities(
    model: ModelSource, covariates: Mapping[str, float | str] | None = None, *, steps: int = 64
) -> Callable[[Mapping[str, Scalar], Scalar, Scalar], Array]:
    """Make a pure JAX function that gives the matrix of probabilities between true states, without screening.

    Parameters
    ----------
    model : Model, Fit or path
        A model with values, or a fit, or the file of either.
    covariates : dict, optional
        One value for each covariate of the hazards.
    steps : int, default 64
        Hazards that vary smoothly are integrated in so many fourth-order steps.

    Returns
    -------
    callable
        A function `(parameters, start, end)`, where `parameters` is a dict of values that override the model's. Rows of
        its matrix are the state at `start` and columns the state at `end`, in the order of `model.states`. It works
        under `jit`, `grad`, `vmap` and `hessian`, in the times too, and needs JAX in 64-bit mode. Any clock
        of the state at `start` begins then.
    """
    check_whole("steps", steps, 1)
    one_person = {name: [value] for name, value in (covariates or {}).items()}
    model = as_model(model)
    table = people_table(model, one_person)
    require_covariates(table, covariate_names(model, RATES))
    person = pd.DataFrame({name: typed_column(model, table, name) for name in one_person}, table.cells.index)
    design = design_without_visits(model, person, RATES, all_levels=False)
    refuse_frozen_time(model.spec)
    announced(model.caveats)
    columns = encode_people(design, person, 1, RATES)

    def probabilities(parameters: Mapping[str, Scalar], start: Scalar, end: Scalar) -> Array:
        require_64_bit()
        theta = as_vector(design.ordered(parameters, RATES))
        return _matrix(design.layout, steps, theta, columns[:, 0], jnp.asarray(start, float), jnp.asarray(end, float))

    return probabilities

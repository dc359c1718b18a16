"""Fitting TTEPE: once, over a range of eligible ages, or to many tables at once."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import DataWarning, FitWarning, InputError, warn_caller
from msmcanprog.base.parallel import in_order
from msmcanprog.fitting.uncertainty import Uncertainty
from msmcanprog.model.schema import parse
from msmcanprog.optimize.batch import minimize_many
from msmcanprog.optimize.minimize import Settings, minimize
from msmcanprog.optimize.objective import Coordinates, Evaluation
from msmcanprog.ttepe.cells import read_cells
from msmcanprog.ttepe.layout import Layout
from msmcanprog.ttepe.losses import curvature, scatter, scoring
from msmcanprog.ttepe.options import Options
from msmcanprog.ttepe.result import Result, reported

_TABLES_AT_ONCE = 250


_COMPILED = {function: jax.jit(partial(function, jax.numpy), static_argnums=0) for function in (scoring, scatter)}


class _Objective:
    """For the layout's own table or, given (age, cohort, table) rates, for those."""

    def __init__(self, layout: Layout, rates: Floats | None = None) -> None:
        self.layout = layout
        self.arrays = layout.data.rate[..., None] if rates is None else rates, layout.maps, layout.data

    def call(self, function: Any, thetas: Floats) -> Any:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            if len(thetas) == 1:
                return function(np, self.layout.kind, thetas, *self.arrays)
            self.arrays = jax.device_put(self.arrays)
            return jax.tree.map(np.asarray, _COMPILED[function](self.layout.kind, thetas, *self.arrays))

    def evaluate(self, values: Floats, basis: Floats) -> Evaluation:
        loss, gradient, information = (each[0] for each in self.call(scoring, values[None]))
        return Evaluation(float(loss), gradient @ basis, basis.T @ information @ basis)

    def hessian(self, values: Floats, basis: Floats) -> Floats:
        return curvature(self.layout.kind, values, basis, *self.arrays)

    def covariances(self, thetas: Floats, inverse: Floats | None = None) -> tuple[Floats, Floats]:
        """By table, with Pearson's dispersion.

        It is the sandwich for counts, whose variance grows with their mean. For a likelihood that is its information.
        """
        layout, (information, spread, pearson, squares) = self.layout, self.call(scatter, thetas)
        spare = layout.data.fitted.sum() - thetas.shape[1]
        if inverse is None:
            units = np.outer(layout.field("unit"), layout.field("unit"))
            inverse = np.linalg.pinv(np.nan_to_num(information) * units, hermitian=True) * units
        if layout.options.equal_variance:
            return inverse * squares[:, None, None] / spare, pearson / spare
        scale = (
            np.maximum(pearson / spare * layout.options.overdispersion, 1)
            if layout.cells.has_counts
            else pearson / spare
        )
        return inverse @ spread @ inverse * scale[:, None, None], pearson / spare


def _fitted(layout: Layout) -> Result:
    objective, units, names = _Objective(layout), layout.field("unit"), layout.field("name").tolist()
    coordinates = Coordinates(layout.field("start").astype(float), np.diag(units).astype(float), units < 0)
    optimum = minimize(objective, names, coordinates, Settings(starts=2, max_iterations=400))
    values = optimum.values
    if optimum.status == "converged":
        # The search stops at a tiny share of a standard error, which exact data would still show.
        values = values - optimum.covariance @ objective.evaluate(values, np.eye(len(values))).gradient
    covariance, dispersion = objective.covariances(
        values[None], None if optimum.usable.all() else optimum.covariance[None]
    )
    # The search's limits are on the log or logit scale, which the results never show.
    messages = [
        m.replace("+infinity", "its upper limit").replace("-infinity", "its lower limit") for m in optimum.messages
    ]
    uncertainty = Uncertainty("information", covariance[0], optimum.usable, optimum.flat)
    return Result(layout, replace(optimum, values=values, messages=tuple(messages)), uncertainty, float(dispersion[0]))


def _layout(data: Any, options: dict[str, Any]) -> Layout:
    chosen = parse(Options, options)
    layout = Layout(read_cells(data, chosen.strata, chosen.per), chosen)
    for message in layout.warnings:
        warn_caller(message, DataWarning)
    return layout


def fit(data: Any, **options: Any) -> Result:
    """Estimate prevalence by birth year and pressure by diagnostic year, from a table of first diagnoses.

    Options:
        eligible_from: The age by which every case can be diagnosed. Alone, it gives the plateau.
        eligibility: 'constant' (the default), 'plateau', or a rising curve: 'logistic' or 'free'.
        prevalence, pressure: 'constant', 'linear', 'exponential' (the default), 'quadratic', 'spline' or 'free'.
        knots: Of a spline.
        pressure_by_age: Add a log-linear term in age.
        criteria: A dict from the year of each change to its factor, or to None to estimate it.
        strata, shared: A column of groups, and the parts of the model that they have in common.
        method: 'binomial' (the default with counts), 'poisson' or 'least_squares'.
        overdispersion: Widen the intervals if the counts scatter more than chance allows.
        equal_variance: For least squares, the paper's standard errors, which take every cell as equally precise.
        per: What rates are per, if not 1.
    """
    result = _fitted(_layout(data, options))
    for message in result._caveats:
        warn_caller(message, FitWarning)
    return result


def scan(data: Any, ages: Iterable[int] | None = None, **options: Any) -> pd.DataFrame:
    """The fit for each assumed `eligible_from`. Estimates settle once it reaches the true age."""
    chosen = parse(Options, options)
    cells = read_cells(data, chosen.strata, chosen.per)
    if ages is None:
        first, last = cells.table["age"].min(), cells.table["age"].max()
        ages = range(first + bool(chosen.curve), max(first + (last - first) * 2 // 3, first + 1) + 1)
    tables, said = [], set[str]()
    for age in ages:
        layout = Layout(cells, parse(Options, options | {"eligible_from": age, "eligibility": chosen.curve}))
        for message in set(layout.warnings) - said:
            warn_caller(message, DataWarning)
        said |= set(layout.warnings)
        result = _fitted(layout)
        overall = result.chi_square().iloc[0][["statistic", "df", "p_value"]] if cells.has_counts else {}
        tables.append(result.summary().assign(eligible_from=age, status=result.status, **overall))
    table = pd.concat(tables, ignore_index=True)
    return table[["eligible_from", *table.columns.drop("eligible_from")]]


def fit_many(data: Any, diagnoses: Any, **options: Any) -> pd.DataFrame:
    """Fit each row of `diagnoses`, which has a count for every row of the long table `data`.

    Gives `replicate`, `parameter`, `estimate`, `se`, `lower`, `upper` and `converged`. It is for simulation
    studies of well-determined models: use `fit` to learn why one did not converge.
    """
    layout, counts = _layout(data, options), np.asarray(diagnoses, float)
    table = layout.cells.table
    if (
        not layout.cells.has_counts
        or len(table) != layout.cells.n_rows
        or counts.shape[1:] != (len(table),)
        or not counts.size
    ):
        raise InputError(
            f"Give a long table with populations, and an array of (replicate, {layout.cells.n_rows}) counts."
        )
    if layout.options.curve == "free":
        raise InputError("A free eligibility curve often lies on a boundary. Fit each table with `fit`.")
    rates = counts / table["population"].to_numpy()
    if (bad := ~((rates >= 0) & (rates <= 1))).any():
        replicate, cell = np.argwhere(bad)[0]
        where = f"birth year {table['birth_year'][cell]}, age {table['age'][cell]}"
        raise InputError(f"Replicate {replicate}, {where}: the count must be from 0 to the population.")
    units = layout.field("unit").astype(float)

    def one_batch(first: int) -> tuple[Any, ...]:
        own = layout.spread(rates[np.minimum(first + np.arange(_TABLES_AT_ONCE), len(rates) - 1)].T)
        # The fit to the batch's mean is a cheap start, from which each table needs only a few steps.
        pooled, objective = _Objective(layout, own.mean(axis=2, keepdims=True)), _Objective(layout, own)
        start = minimize_many(partial(pooled.call, scoring), layout.field("start")[None] * 1.0, units)[0]
        values, converged = minimize_many(partial(objective.call, scoring), start.repeat(_TABLES_AT_ONCE, 0), units)
        return values, converged, objective.covariances(values)[0]

    batches = in_order(one_batch, range(0, len(rates), _TABLES_AT_ONCE))
    values, converged, covariance = (np.concatenate(each)[: len(rates)] for each in zip(*batches, strict=True))
    if not converged.all():
        warn_caller(f"{(~converged).sum():,} of {len(rates):,} fits did not converge. See 'converged'.", FitWarning)
    keys = {
        "replicate": np.repeat(np.arange(len(rates)), len(units)),
        "parameter": np.tile(layout.field("name"), len(rates)),
    }
    columns = {name: each.ravel() for name, each in reported(layout, values, covariance).items()}
    return pd.DataFrame(keys | columns | {"converged": np.repeat(converged, len(units))})

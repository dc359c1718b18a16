"""Maximum likelihood: from visits to a fitted model."""

from typing import Any

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import FitWarning, InputError, warn_caller
from msmcanprog.base.progress import Progress
from msmcanprog.fitting.check import ALL_FIXED, require_finite_start, require_histories
from msmcanprog.fitting.grid_accuracy import checked_on_finer_steps
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.result import Fit
from msmcanprog.fitting.starting_values import Starter
from msmcanprog.fitting.step_length import MOST_REFINEMENTS, first_step, of_people, on_grid, shorter_step
from msmcanprog.fitting.uncertainty import Uncertainty
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.optimize.minimize import NoFiniteStartError, Settings, minimize
from msmcanprog.optimize.newton import descend
from msmcanprog.optimize.objective import Coordinates, Surface
from msmcanprog.panel.panel import Panel, load_panel
from msmcanprog.panel.weights import are_sampled

_FEW_CLUSTERS = 30
_MANY_PEOPLE = 40_000
_PILOT_PEOPLE = 15_000


def fit(
    model: ModelSource,
    visits: Any,
    *,
    step: float | None = None,
    rule: str = "accurate",
    refine: bool = True,
    robust: bool = False,
    cluster: str | None = None,
    optimizer: Any = "newton",
    max_iterations: int | None = None,
    starts: int = 1,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fit a model to `visits`, a DataFrame or a path, by maximum likelihood.

    Args:
        step: The longest step of the time grid to begin with. By default, a share of the data's span.
        rule: 'accurate', or the published 'left', whose step is 1 by default and is never refined.
        refine: Shorten the step if a finer one would move the estimates. If False, only warn.
        robust: Use the sandwich covariance by person, in place of the observed information. Sampling weights always do.
        cluster: A column. Use the sandwich covariance by its groups.
        optimizer: 'newton', 'optax', 'jaxopt', or an Optax gradient transformation.
        max_iterations: The limit for each search.
        starts: Search from this many starting points, and keep the best.
        seed: For the starting points after the first.
        progress: Report on standard error if the fit takes more than a few seconds.
    """
    settings, report = Settings(optimizer, max_iterations, starts, seed), Progress(progress)
    panel = load_panel(as_model(model), visits, cluster)
    design = panel.design
    if not design.free:
        raise InputError(ALL_FIXED)
    require_histories(panel)
    if cluster and len(np.unique(panel.rows.cluster)) < 2:
        raise InputError(f"'{cluster}' has only one value. A robust covariance needs many clusters.")
    robust = robust or design.model.spec.columns.weight_kind == "sampling"
    large = len(panel.weights) > _MANY_PEOPLE
    # A large trial is searched on long steps, and the result then corrected on short ones.
    corrects = large and step is None and refine and rule == "accurate"
    likelihood = on_grid(panel, rule, first_step(panel, rule, step, 10) if corrects else first_step(panel, rule, step))
    likelihood.begin_compiling(np.zeros(len(design.names)))

    starter = Starter(panel)
    centre, given = starter.first_points()
    coordinates, constrained = starter.coordinates(centre), design.constrained(centre)
    first = None if given is None else given[[design.names.index(name) for name in design.free]]
    if large:
        some = np.random.default_rng(0).random(len(panel.weights)) < _PILOT_PEOPLE / len(panel.weights)
        first = _pilot(PanelObjective(of_people(panel, some, likelihood), constrained, report), coordinates, first)

    for refinements in range(MOST_REFINEMENTS + 1):
        objective = PanelObjective(likelihood, constrained, report)

        def show(iteration: int, value: float, unit: float = objective.unit) -> None:
            report(f"iteration {iteration}, log-likelihood {-value * unit:,.3f}")

        try:
            optimum = minimize(objective, design.free, coordinates, settings, first, show)
        except NoFiniteStartError:
            require_finite_start(panel, likelihood, centre)
            raise
        optimum, used_step, excess, caveats = checked_on_finer_steps(panel, objective, optimum, corrects)
        if not caveats or not refine or rule == "left" or refinements == MOST_REFINEMENTS:
            break
        assert likelihood.grid.step is not None
        likelihood = on_grid(panel, rule, shorter_step(likelihood.grid.step, excess), likelihood)
        first = optimum.values

    covariance = optimum.covariance / objective.unit
    if robust or cluster:
        covariance, few = _sandwich(panel, objective, optimum, by_cluster=cluster is not None)
        caveats += few
    caveats = [*optimum.messages, *caveats]
    for message in caveats:
        warn_caller(message, FitWarning)
    notes = {name: optimum.notes.get(design.equal_to[name][0], "") for name in design.names}
    notes |= dict.fromkeys(design.derived, "probability constrained")
    slopes = constrained.slopes(optimum.values)
    return Fit(
        model=design.with_values(objective.theta(optimum.values)),
        loglik=-optimum.minimum * objective.unit,
        status=optimum.status,
        **panel.sizes,
        n_parameters=len(design.free),
        rule=rule,
        step=used_step,
        warnings=(*panel.warnings, *caveats),
        _uncertainty=Uncertainty(
            method="cluster" if cluster else "person" if robust else "information",
            matrix=slopes @ covariance @ slopes.T,
            usable=np.abs(slopes) @ ~optimum.usable < 1e-6,
            flat=slopes @ optimum.flat,
        ),
        _notes=notes | dict.fromkeys(design.fixed, "fixed"),
        _settings={
            "optimizer": optimizer if isinstance(optimizer, str) else "optax",
            "iterations": optimum.iterations,
            "starts": starts,
            "seed": seed,
            "cluster": cluster,
            "robust": robust,
            "refine": refine,
            "corrected": used_step != likelihood.grid.step,
            **panel.description,
        },
    )


def _pilot(objective: PanelObjective, coordinates: Coordinates, first: Floats | None) -> Floats | None:
    """A sample's estimates to start from, unless they ran off towards a boundary."""
    start = np.zeros(len(coordinates.centre)) if first is None else coordinates.locate(first)
    x, _, reached = descend(Surface(objective, coordinates), start, tolerance=0.01, most=60)
    return coordinates.values(x) if reached and np.abs(x).max() < 6 else first


def _sandwich(panel: Panel, objective: PanelObjective, optimum: Optimum, by_cluster: bool) -> tuple[Floats, list[str]]:
    """The people that a weight counts are independent by person, and all in one cluster by cluster."""
    scores = objective.likelihood.scores(objective.theta(optimum.values))[1]
    influence = scores @ objective.constrained.slopes(optimum.values) @ optimum.covariance / objective.unit
    if not by_cluster:
        # A sampled person's weight multiplies their one score, where a count adds up so many independent ones.
        weights = panel.weights**2 if are_sampled(panel.design.model, panel.weights) else panel.weights
        return influence.T @ (weights[:, None] * influence), []
    groups, member = np.unique(panel.rows.cluster[panel.rows.first], return_inverse=True)
    totals = np.zeros((len(groups), influence.shape[1]))
    np.add.at(totals, member, panel.weights[:, None] * influence)
    few = f"With only {len(groups)} clusters, robust standard errors tend to be too small."
    return totals.T @ totals, [few] if len(groups) < _FEW_CLUSTERS else []

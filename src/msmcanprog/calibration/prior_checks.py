"""Before a long run: whether the priors can reach the targets, and how many people a simulation needs."""

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import qmc

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, announced, check_whole
from msmcanprog.base.executor import Executor
from msmcanprog.base.intervals import central_interval
from msmcanprog.base.memory import explains_memory
from msmcanprog.bayes.priors import Priors
from msmcanprog.calibration.problem import CalibrationProblem
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.targets.evaluate import Evaluator
from msmcanprog.tables.read import TableSource

_REACH = 3.0
"""A target counts as reached by a run that comes within so many of its standard errors, or deviance residuals."""
_PILOT = 50_000
_SEARCH_ROUNDS, _RUNS_A_ROUND, _FIRST_SEARCH_RUN = 8, 32, 10**9
"""The search for a target. Its runs are numbered far above all others, so that their noise is their own."""


def hypercube(priors: Priors, count: int, *stream: int) -> Floats:
    """A Latin hypercube of (point, parameter) draws from the priors."""
    return priors.quantiles(qmc.LatinHypercube(len(priors.names), seed=np.random.default_rng(stream)).random(count))


def _searched(problem: CalibrationProblem, points: Floats, outputs: Floats, row: int, executor: Executor) -> Floats:
    """One target's outputs, with more runs that edge towards it: a hypercube seldom visits the priors' corners."""
    random = np.random.default_rng([problem.seed, row])
    side = np.sign(problem.value[row] - np.nanmedian(outputs[:, row]))
    scores = problem.priors.scores(points)
    for number in range(_SEARCH_ROUNDS):
        shortfall = np.nan_to_num(side * (problem.value[row] - outputs[:, row]), nan=np.inf)
        if shortfall.min() < 0 or np.nanmin(np.abs(problem.likelihood.residuals(outputs)[:, row])) < _REACH:
            break
        # New runs scatter around a point a little beyond the six nearest so far, short of the priors' far tails.
        best = scores[np.argsort(shortfall)[:6]].mean(axis=0)
        new = np.clip(best * 1.2 + 0.6 * random.standard_normal((_RUNS_A_ROUND, len(best))), -3.5, 3.5)
        first = _FIRST_SEARCH_RUN + _RUNS_A_ROUND * number
        found = problem.runs(problem.priors.quantiles(ndtr(new)), first, executor, "runs", keep=False)
        scores, outputs = np.vstack([scores, new]), np.vstack([outputs, found])
    return outputs[:, row]


def coverage(problem: CalibrationProblem, points: Floats, executor: Executor) -> pd.DataFrame:
    """The table of `prior_coverage`, from runs at these draws of the priors."""
    outputs = problem.runs(points, 0, executor, "runs of the priors")
    outputs = np.where(np.isfinite(outputs), outputs, np.nan)
    advice = problem.first_error or " Check its ages."
    problem.targets.refuse(np.isnan(outputs).all(axis=0), f"this has no value under any draw of the priors.{advice}")
    low, high = np.nanmin(outputs, axis=0), np.nanmax(outputs, axis=0)

    def within_reach() -> Flags:
        return np.abs(problem.likelihood.residuals(np.clip(problem.value, low, high))) <= _REACH

    for row in np.flatnonzero(~within_reach()).tolist():
        more = _searched(problem, points, outputs, row, executor)
        low[row], high[row] = np.nanmin(more), np.nanmax(more)
    lower, upper = central_interval(outputs)
    table = problem.targets.keys.join(problem.likelihood.columns())
    return table.assign(prior_lower=lower, prior_upper=upper, lowest=low, highest=high, reachable=within_reach())


def require_reachable(problem: CalibrationProblem, table: pd.DataFrame) -> None:
    """Refuse the targets that the table from `coverage` shows to be out of reach, naming each."""
    lines = []
    for position in np.flatnonzero(~table["reachable"]).tolist():
        row, label = table.iloc[position], problem.targets.labels[position]
        span = f"{row['lowest']:.4g} to {row['highest']:.4g}"
        message = f"the priors cannot reach {label} = {row['target']:.4g}: they give {span}."
        lines.append(str(problem.targets.error(position, message)))
    if lines:
        advice = f"Check those targets and their units, or widen the priors.{problem.first_error}"
        raise InputError("\n".join([*lines, advice]))


def sizes_needed(evaluator: Evaluator, seed: int) -> pd.DataFrame:
    """The table of `cohort_size`."""
    _, se = evaluator.targets.observed()
    _, noise = evaluator.simulated(None, _PILOT, (seed,))
    return evaluator.targets.keys.assign(target_se=se, people=np.ceil(_PILOT * (noise / se) ** 2))


@explains_memory
def cohort_size(
    model: ModelSource, targets: TableSource, scenario: ScenarioSource | None = None, *, seed: int = 0
) -> pd.DataFrame:
    """Find how many people a simulation needs for each target, from a pilot of 50,000.

    Parameters
    ----------
    model : Model, Fit or path
        The pilot runs at its values, so they should be plausible.
    targets : pandas.DataFrame or path
        A table of targets, with their values and errors.
    scenario : dict or path, optional
        Defines any strategies that the targets name.
    seed : int, default 0
        The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        A row for each target, named by `outcome`, `age_from`, `age_to`, `group`, `strategy` and any covariates: its
        `target_se`, and the number of `people` at which Monte Carlo error equals that.
    """
    check_whole("seed", seed, 0)
    evaluator = Evaluator(as_model(model), targets, scenario)
    announced(evaluator.targets.warnings)
    return sizes_needed(evaluator, seed)

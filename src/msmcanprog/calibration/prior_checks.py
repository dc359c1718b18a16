"""Before a long run: whether the priors can reach the targets, and how many people a simulation needs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import qmc

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, check_whole
from msmcanprog.base.executor import Executor
from msmcanprog.bayes.priors import Priors
from msmcanprog.calibration.problem import CalibrationProblem
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.simulation.targets.evaluate import Evaluator

_REACH = 3.0
"""In standard errors."""
_PILOT = 50_000


def hypercube(priors: Priors, count: int, *stream: int) -> Floats:
    return priors.quantiles(qmc.LatinHypercube(len(priors.names), seed=np.random.default_rng(stream)).random(count))


def _pushed(problem: CalibrationProblem, points: Floats, outputs: Floats, row: int, executor: Executor) -> Floats:
    """More runs, edging towards one target: a hypercube seldom visits the priors' corners."""
    random, side = (
        np.random.default_rng([problem.seed, row]),
        np.sign(problem.value[row] - np.nanmedian(outputs[:, row])),
    )
    scores = problem.priors.scores(points)
    for attempt in range(8):
        shortfall = np.nan_to_num(side * (problem.value[row] - outputs[:, row]), nan=np.inf)
        if shortfall.min() < _REACH * problem.se[row]:
            break
        best = scores[np.argsort(shortfall)[:6]].mean(axis=0)
        new = np.clip(best * 1.2 + 0.6 * random.standard_normal((32, len(best))), -3.5, 3.5)
        found = problem.runs(problem.priors.quantiles(ndtr(new)), 10**9 + 32 * attempt, executor, "runs", keep=False)
        scores, outputs = np.vstack([scores, new]), np.vstack([outputs, found])
    return outputs[:, row]


def coverage(problem: CalibrationProblem, points: Floats, outputs: Floats, executor: Executor) -> pd.DataFrame:
    """From runs at draws of the priors."""
    outputs = np.where(np.isfinite(outputs), outputs, np.nan)
    advice = problem.first_error or " Check its ages."
    problem.targets.refuse(np.isnan(outputs).all(axis=0), f"this has no value under any draw of the priors.{advice}")
    low, high = np.nanmin(outputs, axis=0), np.nanmax(outputs, axis=0)
    reach = _REACH * problem.se
    for row in np.flatnonzero((problem.value < low - reach) | (problem.value > high + reach)).tolist():
        more = _pushed(problem, points, outputs, row, executor)
        low[row], high[row] = np.nanmin(more), np.nanmax(more)
    lower, upper = np.nanquantile(outputs, [0.025, 0.975], axis=0)
    table = problem.targets.keys.assign(
        target=problem.value, target_se=problem.se, prior_lower=lower, prior_upper=upper
    )
    return table.assign(
        lowest=low, highest=high, reachable=(low - reach <= problem.value) & (problem.value <= high + reach)
    )


def require_reachable(problem: CalibrationProblem, table: pd.DataFrame) -> None:
    lines = []
    for position in np.flatnonzero(~table["reachable"]).tolist():
        row, label = table.iloc[position], problem.targets.labels[position]
        span = f"{row['lowest']:.4g} to {row['highest']:.4g}"
        message = f"the priors cannot reach {label} = {row['target']:.4g}: they give {span}."
        lines.append(str(problem.targets.error(position, message)))
    if lines:
        raise InputError(
            "\n".join([*lines, "Check those targets and their units, or widen the priors." + problem.first_error])
        )


def sizes_needed(evaluator: Evaluator, seed: int) -> pd.DataFrame:
    se, noise = evaluator.targets.observed()[1], evaluator.simulated(None, _PILOT, (seed,))[1]
    return evaluator.targets.keys.assign(target_se=se, people=np.ceil(_PILOT * (noise / se) ** 2))


def cohort_size(model: ModelSource, targets: Any, scenario: Any = None, *, seed: int = 0) -> pd.DataFrame:
    """For each target, the `people` at which Monte Carlo error equals its standard error, from a pilot of 50,000."""
    check_whole("seed", seed, 0)
    return sizes_needed(Evaluator(as_model(model), targets, scenario), seed)

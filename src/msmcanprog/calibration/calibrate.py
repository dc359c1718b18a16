"""`calibrate`: the four methods, with what comes before and after each."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from scipy.special import chdtrc

from msmcanprog.base.arrays import Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import FitWarning, InputError, check_whole, listing, suggest, warn_caller
from msmcanprog.base.executor import Executor
from msmcanprog.base.files import FilePath
from msmcanprog.base.jobs import attempt
from msmcanprog.bayes.convergence import Verdict, against_priors, mixing
from msmcanprog.bayes.fit import PanelTerm, posterior_fit, working_mean
from msmcanprog.bayes.nuts import Chains, Posterior, require_numpyro
from msmcanprog.bayes.priors import as_priors
from msmcanprog.bayes.reparameterize import FITS_WELL, bent
from msmcanprog.calibration import imabc
from msmcanprog.calibration.prior_checks import coverage, hypercube, require_reachable, sizes_needed
from msmcanprog.calibration.problem import BlackBox, CalibrationProblem, ModelProblem
from msmcanprog.calibration.result import Calibration
from msmcanprog.fitting.posterior_draws import PosteriorDraws
from msmcanprog.fitting.result import Fit
from msmcanprog.fitting.uncertainty import summarised
from msmcanprog.model.model import ModelSource
from msmcanprog.simulation.scenario.schema import scenario_content
from msmcanprog.simulation.targets.evaluate import Evaluator

METHODS = ("nuts", "mode", "imabc", "emulator")
_COVERAGE_RUNS = 500
_PREDICTIVE_RUNS = 400
_LEFT_OUT = "Some runs failed, and were left out."


def _problem(
    model: Any, targets: Any, priors: Any, scenario: Any, visits: Any, size: int | None, seed: int
) -> CalibrationProblem:
    check_whole("seed", seed, 0)
    check_whole("size", 2 if size is None else size, 2)
    if callable(model):
        if any(each is not None for each in (scenario, visits, size)):
            raise InputError("'scenario', 'visits' and 'size' are for a model. A function must see to its own.")
        return BlackBox(model, targets, as_priors(priors), seed)
    problem = ModelProblem(model, targets, as_priors(priors), scenario, visits, seed)
    if size is None and problem.evaluator.why_not_exact():
        # Twice what the most demanding target needs, as in the paper.
        size = int(np.ceil(max(2 * sizes_needed(problem.evaluator, seed)["people"].fillna(0).max(), 1e4) / 1e4) * 1e4)
    if size is not None:
        problem.simulate(size)
    return problem


def prior_coverage(
    model: ModelSource | Callable[..., Any],
    targets: Any,
    priors: Any,
    scenario: Any = None,
    *,
    runs: int = 500,
    seed: int = 0,
    workers: int | None = None,
) -> pd.DataFrame:
    """What the priors give for each target, and whether they can reach it.

    Args:
        model: A model, or a function from a dict of values and a seed to a number for each target.
        targets: A table of targets, or its path.
        priors: A `Priors`, a dict or a path.
        scenario: Defines any strategies that the targets name.
        runs: How many draws of the priors to run.
        seed: The same seed gives the same result.
        workers: How many of this machine's cores to use; by default all. With 1, a function of yours runs in the
            calling thread, so it need not be safe in threads.

    Returns:
        A row for each target: the central 95% from `prior_lower` to `prior_upper`, the `lowest` and `highest` values
        found, and whether it is `reachable`.
    """
    check_whole("runs", runs, 10)
    problem, executor = _problem(model, targets, priors, scenario, None, None, seed), Executor(workers=workers)
    points = hypercube(problem.priors, runs, seed)
    table = coverage(problem, points, problem.runs(points, 0, executor, "runs of the priors"), executor)
    if problem.first_error:
        warn_caller(_LEFT_OUT + problem.first_error, FitWarning)
    return table


def _require_suitable(method: str, problem: CalibrationProblem, visits: Any) -> None:
    if method in ("nuts", "mode") and problem.noisy:
        why = isinstance(problem, ModelProblem) and problem.evaluator.why_not_exact()
        reason = f"these need simulation, because {why}" if why else "a simulator has none"
        raise InputError(f"'{method}' needs exact outcomes, and {reason}. Use the method 'imabc' or 'emulator'.")
    if method == "imabc" and visits is not None:
        raise InputError("'imabc' has no likelihood, so it cannot take visits. Use another method.")


def _by_gradients(
    problem: ModelProblem, method: str, plan: Chains, more: Partial, executor: Executor
) -> tuple[Floats, Verdict, Floats | None]:
    priors = problem.priors
    posterior = Posterior(
        priors, Partial(lambda own, values: problem.loglik(problem.exact(values)) + own(values), more)
    )
    mode = posterior.mode(None, plan.seed, executor.report)
    rivals = [message for message in mode.optimum.messages if "more than one optimum" in message]
    if method == "nuts":

        def log_posterior(working: Floats) -> Floats:
            executor.report("learning the shape of the posterior")
            return problem.loglik(
                problem.runs(priors.natural(working, np), 0, executor, "runs", keep=False)
            ) + priors.log_density(working, np)

        # With visits, the thousands of evaluations would cost more than they save.
        frame, share = (mode.frame, 0.0) if problem.panel else bent(mode.frame, log_posterior, plan.seed)
        draws, divergences = posterior.sample(
            frame, plan, executor.report, executor.kept, share > FITS_WELL, executor.workers
        )
        verdict = mixing(priors, draws, divergences)
        return (
            draws,
            verdict._replace(
                warnings=verdict.warnings
                + [f"{m.partition(' Try')[0]} The chains sample around the best." for m in rivals]
            ),
            None,
        )
    working = mode.frame.sample(plan.chains * (plan.draws or 1000), plan.seed)[0]
    warnings = list(mode.optimum.messages if not mode.optimum.converged else rivals)
    # Under a normal posterior, twice the fall in log density averages the number of parameters.
    fall = np.median([2 * float(posterior.cost(point)[0] - posterior.cost(mode.working)[0]) for point in working[:50]])
    if not fall < 2 * len(priors.names) + 5:
        warnings.append(
            "The posterior is far from normal, so these intervals are rough. The method 'nuts' gives true ones."
        )
    status = "converged" if mode.optimum.converged else mode.optimum.status
    verdict = Verdict(status, {"ess_min": None, "rhat_max": None}, {}, warnings)
    return priors.natural(working, np)[None], verdict, priors.natural(mode.working, np)


def _fitted_targets(
    problem: CalibrationProblem, table: pd.DataFrame, draws: Floats, mode: Floats | None, executor: Executor
) -> tuple[pd.DataFrame, list[str]]:
    """What the real simulator gives on the posterior, and a warning if that is far from the targets."""
    pooled = draws.reshape(-1, draws.shape[-1])
    points = pooled[np.linspace(0, len(pooled) - 1, _PREDICTIVE_RUNS // (4 if problem.noisy else 1)).astype(int)]
    mean, se, lower, upper = summarised(problem.runs(points, 10**8, executor, "checks"), table["reachable"].to_numpy())
    estimate = mean if mode is None else problem((0, mode))
    table = table.drop(columns=["lowest", "highest", "reachable"]).assign(
        estimate=estimate, se=se, lower=lower, upper=upper
    )
    table["z"] = z = (estimate - problem.value) / problem.se
    if chdtrc(len(z), np.sum(z**2)) > 0.001:
        return table, []
    worst = listing(
        np.array(problem.targets.labels)[np.argsort(-np.abs(z))[: max(1, int(np.sum(np.abs(z) > 3)))]], most=6
    )
    return table, [
        f"The calibrated model misses the targets: chi-square {np.sum(z**2):,.1f} for {len(z)}, worst at {worst}. "
        "Intervals assume that the model is right, so they are too narrow."
    ]


def _grid_caveats(problem: ModelProblem, values: Floats, theta: Floats) -> list[str]:
    """The grid was laid for the priors' medians, so a finer one is tried at the result."""
    finer = Evaluator(problem.model_at(theta), problem.targets, problem.scenario, fineness=2)
    if problem.noisy or finer.why_not_exact():
        return []
    change = np.max(np.abs(finer.at_own_values() - problem((0, values))) / problem.se)
    message = f"A finer time grid moves a target by {change:.2g} standard errors. Centre the priors nearer the result."
    return [] if change < 0.1 else [message]


def calibrate(
    model: ModelSource | Callable[[dict[str, float], int], Any],
    targets: Any,
    priors: Any,
    *,
    method: str = "nuts",
    scenario: Any = None,
    visits: Any = None,
    draws: int | None = None,
    chains: int = 4,
    warmup: int = 150,
    runs: int | None = None,
    size: int | None = None,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Any:
    """The posterior of the parameters that have `priors`, given `targets`. The others keep the model's values.

    Args:
        model: A model, a fit, or the path of either. In its place, 'imabc' and 'emulator' take any function from a
            dict of values and a seed to a number for each target.
        targets: A table of targets, or its path.
        priors: A `Priors`, a dict or a path.
        method: 'nuts', 'mode', 'imabc' or 'emulator'.
        scenario: Defines any strategies that the targets name.
        visits: Panel data, to fit jointly with the targets.
        draws: In each chain; by default until 1,000 are effective. For 'imabc', the effective sample size to reach.
        chains: For 'nuts' and 'emulator'.
        warmup: The iterations that each chain discards.
        runs: In the first hypercube of 'imabc' or 'emulator'; by default 1,000 for each parameter.
        size: For those two, simulate so many people in each run, in place of the exact outcomes.
        seed: The same seed gives the same result.
        checkpoint: A file in which to keep progress, and from which a killed run resumes.
        scheduler: The address of a Dask scheduler, or a client, for the runs.
        workers: How many of this machine's cores to use; by default all. With 1, a function of yours runs in the
            calling thread, so it need not be safe in threads.
        progress: Report on standard error if the run takes more than a few seconds.

    Returns:
        A `Fit` with posterior draws; or for a function, a `Calibration`.
    """
    if method not in METHODS:
        raise InputError(f"Unknown method '{method}'. {suggest(method, METHODS)}")
    plan = Chains(draws, chains, warmup, seed)
    check_whole("runs", 50 if runs is None else runs, 50)
    if method in ("nuts", "emulator"):
        require_numpyro()
    problem = _problem(model, targets, priors, scenario, visits, size, seed)
    _require_suitable(method, problem, visits)
    own = problem if isinstance(problem, ModelProblem) else None
    term = PanelTerm(own.panel, None) if own and own.panel else None
    more = (
        Partial(lambda values: 0.0)
        if not (own and term)
        else Partial(lambda data, values: term.loglik(own.theta(values), data), term.data)
    )
    runs = _COVERAGE_RUNS if method in ("nuts", "mode") else runs or imabc.FIRST_RUNS_EACH * len(problem.priors.names)
    settings = {
        "method": method,
        **asdict(plan),
        "runs": runs,
        "size": own and own.size,
        "priors": problem.priors.to_dict(),
    }
    if scenario is not None:
        settings["scenario"] = {key: value for key, value in scenario_content(scenario)[0].items() if key != "cohort"}
        settings["scenario"]["cohort"] = (
            own
            and own.evaluator.scenario
            and own.evaluator.scenario.cohort.model_dump(exclude={"covariates"}, exclude_none=True)
        )
    source = own.evaluator.model.identity if own else getattr(model, "__qualname__", "")
    identity = source, problem.targets.rows.to_dict("list"), settings
    # The runs do not depend on the visits, so only the chains can show whether a version 1 file had the same ones.
    kept = Checkpoint(
        checkpoint,
        *identity,
        term and term.identity,
        version_1=[*identity, term and term.version_1_identity],
        decisive="draws" if term else None,
    )

    with Executor(scheduler, workers, progress, kept).connected() as executor:
        points, mode = hypercube(problem.priors, runs, seed), None
        first = points[:_COVERAGE_RUNS]
        table = coverage(problem, first, problem.runs(first, 0, executor, "runs of the priors"), executor)
        require_reachable(problem, table)
        outputs = problem.runs(points, 0, executor, "runs of the priors")
        if method == "imabc":
            found, verdict = imabc.imabc(problem, points, outputs, draws or 1000, executor)
        elif method == "emulator":
            from msmcanprog.calibration.emulator import by_emulator

            found, verdict = by_emulator(problem, points, outputs, plan, more, executor)
        else:
            assert own is not None
            found, verdict, mode = _by_gradients(own, method, plan, more, executor)
        table, misses = _fitted_targets(problem, table, found, mode, executor)
    if problem.first_error and not any(problem.first_error in message for message in verdict.warnings):
        verdict.warnings.append(_LEFT_OUT + problem.first_error)
    verdict = against_priors(
        verdict._replace(warnings=misses + verdict.warnings),
        problem.priors,
        found,
        "targets" + " and visits" * bool(term),
    )
    sample = PosteriorDraws(problem.priors.names, found, verdict.notes, mode)
    if own is None:
        for message in verdict.warnings:
            warn_caller(message, FitWarning)
        return Calibration(verdict.status, verdict.diagnostics, table, tuple(verdict.warnings), sample, settings)
    return _as_fit(own, term, sample, verdict, table, settings)


def _as_fit(
    problem: ModelProblem,
    term: PanelTerm | None,
    sample: PosteriorDraws,
    verdict: Verdict,
    table: pd.DataFrame,
    settings: dict[str, Any],
) -> Fit:
    centre = working_mean(problem.priors, sample.draws) if sample.mode is None else sample.mode
    with jax.enable_x64(True):
        theta = np.asarray(problem.theta(centre))
        outputs = attempt(problem, (0, centre)).value
        loglik = float(problem.loglik(outputs) + (term.loglik(theta, term.data) if term else 0))
    verdict.warnings.extend(
        [*problem.evaluator.warnings, *_grid_caveats(problem, centre, theta), *(term.caveats(theta) if term else ())]
    )
    ages = table[["age_from", "age_to"]].stack().dropna()
    described = {"times": np.quantile(ages, [0, 0.5, 1]).tolist()} if ages.nunique() > 1 else {}
    return posterior_fit(
        problem.model_at,
        problem.priors,
        problem.theta,
        sample,
        verdict,
        loglik=loglik,
        **(term.panel.sizes if term else {"n_subjects": 0, "n_people": 0.0, "n_rows": 0}),
        step=term.grid.step if term else None,
        warnings=term.panel.warnings if term else (),
        targets=table,
        _settings=settings | (term.panel.description if term else described),
    )

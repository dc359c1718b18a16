"""`simulate`: at the model's values, and with the uncertainty of its parameters."""

import time
from typing import Any

import numpy as np

from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import InputError, announced, check_whole, listing
from msmcanprog.base.executor import Executor
from msmcanprog.base.files import FilePath
from msmcanprog.fitting.result import with_uncertainty
from msmcanprog.model.model import ModelSource
from msmcanprog.simulation.result import Simulation
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.sums import caveats, exact_sums, simulated_sums

_HEADLINES = ("overdiagnosis", "life_years_gained", "cancer_deaths_averted", "sojourn_time")


def simulate(
    model: ModelSource,
    scenario: ScenarioSource,
    *,
    seed: int = 0,
    exact: bool = False,
    draws: int | None = None,
    checkpoint: FilePath | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Simulation:
    """The outcomes of each strategy in `scenario`, a dict or a path.

    Args:
        exact: Solve the forward equations instead of simulating people.
        draws: Give every outcome an interval, from so many draws of whatever is uncertain: a fit's parameters,
            and the scenario's distributions. They go through the exact outcomes wherever those apply.
        checkpoint: A file in which to keep the draws done so far, and from which a killed run resumes.
        scheduler: The address of a Dask scheduler, or a client, for the draws.
        workers: How many cores to use; by default all. It does not change the result.
        progress: Report on standard error if the run takes more than a few seconds.
    """
    check_whole("seed", seed, 0)
    executor, study = Executor(scheduler, workers, progress), Study(model, scenario)
    if draws is not None:
        return _with_draws(model, study, seed, exact, draws, checkpoint, executor)
    if scheduler is not None:
        raise InputError("A scheduler takes the draws of the parameters. Give 'draws' too, or leave it out.")
    sums = (
        exact_sums(study)
        if exact
        else simulated_sums(study, None, study.cohort.size, (seed,), workers, executor.report)
    )
    return Simulation(study, sums, None if exact else seed, announced([*study.warnings, *caveats(study, sums)]))


def _with_draws(
    source: ModelSource, study: Study, seed: int, exact: bool, draws: int, checkpoint: Any, executor: Executor
) -> Simulation:
    from msmcanprog.simulation.draws.analysis import Draws
    from msmcanprog.simulation.draws.job import Drawn, inputs_of
    from msmcanprog.uncertainty.runs import failures

    inputs, uncertainty = inputs_of(source, study), with_uncertainty(source)[1]
    table = inputs.sample(draws, seed)
    job = Drawn(study, inputs, table, seed, exact)
    centre = job.parameters(inputs.centre)
    sums = job.sums(0, inputs.centre | {key: own.mean for key, own in study.inputs.items()}) if job.exact else None
    sums = sums or simulated_sums(study, centre, study.cohort.size, (seed,), executor.workers, executor.report)
    job.learn_shape(sums)
    kept = Checkpoint(checkpoint, study.identity, table.to_numpy(), centre, seed)
    rows, began = table.to_dict("records"), time.perf_counter()
    flat = Executor(executor.scheduler, executor.workers, executor.progress, kept).run(job, enumerate(rows, 1), "draws")

    warnings = announced([*study.warnings, *inputs._caveats, *caveats(study, sums)])
    warnings += tuple(getattr(job.recalibrate, "warnings", ()))
    if (failed := ~np.isfinite(flat).all(axis=(1, 2))).any():
        flat[failed] = np.nan
        warnings += (failures(table, failed, lambda draw: job.why_failed(draw + 1, rows[draw])),)
    is_posterior = uncertainty is not None and uncertainty.method == "posterior"
    result = Simulation(
        study,
        sums,
        None if job.exact else seed,
        warnings,
        Draws(job, inputs, table, flat, is_posterior, time.perf_counter() - began),
    )
    if swamped := result._swamped(_HEADLINES):
        advice = "Raise uncertainty.size in the scenario."
        result.warnings += announced(
            [f"In each draw, Monte Carlo error swamps the uncertainty of {listing(swamped)}. {advice}"]
        )
    return result

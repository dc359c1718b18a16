"""The power of a trial to show a difference in cancer mortality."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import InputError, announced, check_whole
from msmcanprog.base.executor import Executor
from msmcanprog.base.files import FilePath
from msmcanprog.model.model import ModelSource
from msmcanprog.outcomes.intervals import proportion
from msmcanprog.simulation.micro.cohort import blocks_of, lives_of
from msmcanprog.simulation.micro.histories import path_of, require_table_size
from msmcanprog.simulation.micro.lives import Lives
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.trials.trial import arms_of, randomise


def log_rank(time: Floats, event: Flags, treated: Flags) -> float:
    """The z statistic: negative if the treated have fewer events than expected."""
    times, which = np.unique(time[event], return_inverse=True)
    at_risk, treated_at_risk = (len(each) - np.searchsorted(np.sort(each), times) for each in (time, time[treated]))
    events, share = np.bincount(which, minlength=len(times)), treated_at_risk / at_risk
    variance = np.sum(events * share * (1 - share) * (at_risk - events) / np.maximum(at_risk - 1, 1))
    return float((np.sum(event & treated) - events @ share) / np.sqrt(variance)) if variance > 0 else 0.0


def trial_power(
    model: ModelSource,
    scenario: ScenarioSource,
    *,
    replicates: int = 1000,
    alpha: float = 0.05,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """For each arm, the share of replicated trials in which its cancer mortality differs from the control's.

    The test is a two-sided log-rank test at level `alpha`, by intention to screen, on time since entry.

    Args:
        model: A model with values, a fit, or the path of either.
        scenario: The trial's design, as a dict or a path.
        replicates: How many trials to simulate.
        alpha: The level of the test.
        seed: The same seed gives the same result.
        checkpoint: A file in which to keep progress, and from which a killed run resumes.
        scheduler: The address of a Dask scheduler, or a client.
        workers: How many of this machine's cores to use; by default all. With 1, a function of yours runs in the
            calling thread, so it need not be safe in threads.
        progress: Report on standard error if the run takes more than a few seconds.

    Returns:
        A row for each `arm` but the `control`: the `power` with its interval, the `rate_ratio` of cancer mortality,
        and the mean `deaths` and `control_deaths` in a trial.
    """
    check_whole("seed", seed, 0)
    check_whole("replicates", replicates, 1)
    if not 0 < alpha < 1:
        raise InputError(f"'alpha' must be between 0 and 1, not {alpha}.")
    study = Study(model, scenario)
    require_table_size(study)
    lives, arms, strategies = lives_of(study), list(arms_of(study)), study.scenario.strategies
    if not (study.roles.cancer_death.any() and study.roles.follows_symptoms and study.roles.follows_detection):
        raise InputError("Power needs a model with a cancer_death state, and with survival after screen detection.")
    if len(arms) < 2:
        raise InputError("trial.arms: power needs at least two arms. Add a strategy.")
    control = arms.index(study.scenario.trial.control or min(arms, key=lambda arm: strategies[arm].screens_anyone))
    announced([*study.warnings, *study.lead_time_caveats(strategies).values()])

    executor = Executor(scheduler, workers, progress, Checkpoint(checkpoint, "power", study.identity, seed))
    z, deaths, years = executor.run(partial(_one_trial, study, lives, control, seed), range(replicates), "trials").T
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = deaths.sum(axis=1) / years.sum(axis=1)
        rows = [
            {"arm": arm, "control": arms[control]}
            | proportion(int(np.sum(np.abs(z[index]) > ndtri(1 - alpha / 2))), replicates)._asdict()
            | {
                "rate_ratio": rates[index] / rates[control],
                "deaths": deaths[index].mean(),
                "control_deaths": deaths[control].mean(),
            }
            for index, arm in enumerate(arms)
            if index != control
        ]
    return pd.DataFrame(rows).rename(columns={"estimate": "power"})


def _one_trial(study: Study, lives: Lives, control: int, seed: int, replicate: int) -> Floats:
    """(arm, quantity): z against the control, cancer deaths, and years of follow-up."""
    parts, arms = (
        [_endpoints(study, lives, (seed, replicate), span) for span in blocks_of(study.cohort.size)],
        len(arms_of(study)),
    )
    arm, time, event = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    pairs = [(arm == index) | (arm == control) for index in range(arms)]
    z = [log_rank(time[pair], event[pair], arm[pair] == index) for index, pair in enumerate(pairs)]
    return np.column_stack([z, np.bincount(arm, event, arms), np.bincount(arm, time, arms)])


def _endpoints(study: Study, lives: Lives, stream: tuple[int, ...], span: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Each person's arm, time in the trial, and whether it ended in cancer death."""
    people = randomise(study, lives, stream, span)
    for screened in people.screenings:
        screened.finish()
    path = path_of(people.block, people.screenings)
    state, time = path.state[path.last], path.time[path.last]
    died = study.roles.dead[state] & (time <= people.exit)
    return people.arm, np.where(died, time, people.exit) - people.block.entry, died & study.roles.cancer_death[state]

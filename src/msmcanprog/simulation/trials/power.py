"""The power of a trial to show a difference in cancer mortality."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import InputError, announced, check_whole
from msmcanprog.base.executor import Executor, Scheduler
from msmcanprog.base.files import FilePath
from msmcanprog.model.model import ModelSource
from msmcanprog.outcomes.intervals import proportion
from msmcanprog.simulation.micro.cohort import blocks_of, lives_of
from msmcanprog.simulation.micro.histories import require_table_size
from msmcanprog.simulation.micro.lives import Lives
from msmcanprog.simulation.micro.trajectories import trajectories_of
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.trials.trial import Participants, arms_of, randomise


def log_rank(time: Floats, event: Flags, treated: Flags) -> float:
    """The z statistic of the log-rank test. It is negative if the treated have fewer events than expected."""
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
    scheduler: Scheduler = None,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the power of a trial: how often, when it is simulated, an arm's cancer mortality differs from control.

    The test is a two-sided log-rank test at level `alpha`, by intention to screen, on time since entry.

    Parameters
    ----------
    model : Model, Fit, str or path
        A model with values for its parameters, a fit, or the file of either. It needs a state for death from the
        cancer, and survival after both symptoms and screen detection.
    scenario : dict, str or path
        The trial's design, with at least two arms, or its file. The control arm is `trial.control`, or else the first
        that screens nobody, or else the first of all.
    replicates : int
        How many trials to simulate. The default is 1,000.
    alpha : float
        The level of the test. The default is 0.05.
    seed : int
        The same seed gives the same result. The default is 0.
    checkpoint : str or path, optional
        A file in which to keep progress, and from which a killed run resumes.
    scheduler : str or distributed.Client, optional
        The address of a Dask scheduler, or a client. By default the trials run on this machine.
    workers : int, optional
        How many of this machine's cores to use; by default all.
    progress : bool
        Whether to report on standard error if the run takes more than a few seconds. The default is True.

    Returns
    -------
    pandas.DataFrame
        A row for each `arm` but the `control`: the `power`, with its Monte Carlo `se` and 95% interval from `lower` to
        `upper`; the `rate_ratio` of cancer mortality over all the trials; and the mean cancer `deaths` and
        `control_deaths` in one trial.

    Examples
    --------
    >>> import msmcanprog as mcp
    >>> design = {"cohort": {"size": 2000, "age": 55}, "strategies": {"none": {}, "screen": {"every": 2, "stop": 70}}}
    >>> power = mcp.trial_power(mcp.preset("prostate"), design, replicates=5)
    >>> power[["arm", "control"]].values.tolist()
    [['screen', 'none']]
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
    significant = np.sum(np.abs(z) > ndtri(1 - alpha / 2), axis=1).tolist()
    table = pd.DataFrame([proportion(count, replicates) for count in significant]).rename(columns={"estimate": "power"})
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = deaths.sum(axis=1) / years.sum(axis=1)
        table["rate_ratio"] = rates / rates[control]
    table["deaths"], table["control_deaths"] = deaths.mean(axis=1), deaths[control].mean()
    return pd.DataFrame({"arm": arms, "control": arms[control]}).join(table).drop(index=control).reset_index(drop=True)


def _one_trial(study: Study, lives: Lives, control: int, seed: int, replicate: int) -> Floats:
    """(arm, quantity): z against the control, cancer deaths, and years of follow-up."""
    blocks = [_endpoints(randomise(study, lives, (seed, replicate), span)) for span in blocks_of(study.cohort.size)]
    arm, time, event = (np.concatenate(arrays) for arrays in zip(*blocks, strict=True))
    n_arms = len(arms_of(study))
    pairs = [(arm == index) | (arm == control) for index in range(n_arms)]
    z = [log_rank(time[pair], event[pair], arm[pair] == index) for index, pair in enumerate(pairs)]
    return np.column_stack([z, np.bincount(arm, event, n_arms), np.bincount(arm, time, n_arms)])


def _endpoints(people: Participants) -> tuple[Integers, Floats, Flags]:
    """Each person's arm, their time in the trial, and whether it ended in death from the cancer."""
    for screening in people.screenings:
        screening.finish()
    paths, roles = trajectories_of(people.block, people.screenings), people.block.study.roles
    state, time = paths.state[paths.last], paths.time[paths.last]
    died = roles.dead[state] & (time <= people.exit)
    return people.arm, np.where(died, time, people.exit) - people.block.entry, died & roles.cancer_death[state]

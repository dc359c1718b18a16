"""The power of a trial to show a difference in its endpoint, from simulating it many times."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from msmcanprog.base.arrays import Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import announced, check_whole
from msmcanprog.base.executor import Executor, Scheduler
from msmcanprog.base.files import FilePath
from msmcanprog.base.memory import explains_memory
from msmcanprog.model.model import ModelSource
from msmcanprog.outcomes.intervals import proportion
from msmcanprog.simulation.micro.cohort import blocks_of, lives_of
from msmcanprog.simulation.micro.histories import require_table_size
from msmcanprog.simulation.micro.lives import Lives
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.trials.clusters import cluster_sizes, clusters_by_arm, draw_clusters
from msmcanprog.simulation.trials.endpoints import Comparison, EndpointName
from msmcanprog.simulation.trials.significance import cluster_t, log_rank, variation_beyond_chance
from msmcanprog.simulation.trials.trial import arms_of, randomise

_CLEAR_HARM = 4.0
"""In standard errors of the mean statistic over the trials."""


@explains_memory
def trial_power(
    model: ModelSource,
    scenario: ScenarioSource,
    *,
    replicates: int = 1000,
    alpha: float = 0.05,
    endpoint: EndpointName = "cancer_mortality",
    seed: int = 0,
    checkpoint: FilePath | None = None,
    scheduler: Scheduler = None,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Estimate the power of a trial: how often, when it is simulated, an arm's endpoint differs from the control arm's.

    The test is two-sided at level `alpha`, by intention to screen. It is a log-rank test on time since entry or, in a
    cluster trial, a weighted t test of the clusters' risks.

    Parameters
    ----------
    model : Model, Fit, str or path
        A model with values for its parameters, a fit, or the file of either.
    scenario : dict, str or path
        The trial's design, with at least two arms, or its file. The control arm is `trial.control`, or else the first
        that screens nobody, or else the first of all.
    replicates : int
        How many trials to simulate. The default is 1,000.
    alpha : float
        The level of the test. The default is 0.05.
    endpoint : {"cancer_mortality", "late_stage"}
        The first, which is the default, needs a state for death from the cancer, and survival after both symptoms and
        screen detection. The second is diagnosis at a late stage, and needs `roles.late`. Fewer late-stage diagnoses
        need not mean fewer deaths.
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
        `upper`; the `rate_ratio` of the endpoint over all the trials; and the mean cancer `deaths` and
        `control_deaths` in one trial, or its late-stage `diagnoses` and `control_diagnoses`. A cluster trial also has
        `endpoint_cv`: the coefficient of variation of the endpoint's true risk between the control arm's clusters.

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
    study = Study(model, scenario)
    require_table_size(study)
    comparison, sizes = Comparison(study, endpoint, alpha), cluster_sizes(study, arms_of(study))
    arms, control, name = comparison.arms, comparison.control, comparison.endpoint.events
    announced(comparison.warnings)

    # The default endpoint is left out of the identity, as it is in the checkpoints of release 0.1.0.
    identity = [study.identity, seed, *([] if endpoint == "cancer_mortality" else [endpoint])]
    executor = Executor(scheduler, workers, progress, Checkpoint(checkpoint, "power", *identity))
    trials = executor.run(partial(_one_trial, comparison, lives_of(study), seed), range(replicates), "trials")
    statistic, events, years, *variation = trials.T
    critical = np.full(len(arms), ndtri(1 - alpha / 2))
    if sizes is not None:
        in_arms = clusters_by_arm(len(sizes), arms_of(study))
        critical = stdtrit(in_arms + in_arms[control] - 2, 1 - alpha / 2)
    significant = np.sum(np.abs(statistic) > critical[:, None], axis=1).tolist()
    table = pd.DataFrame([proportion(count, replicates) for count in significant]).rename(columns={"estimate": "power"})
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = events.sum(axis=1) / years.sum(axis=1)
        table["rate_ratio"] = rates / rates[control]
        table[name], table[f"control_{name}"] = events.mean(axis=1), events[control].mean()
        if variation:
            beyond, scale = (each[control].sum() for each in variation)
            table["endpoint_cv"] = np.sqrt(max(beyond / scale, 0)) if scale > 0 else np.nan
    if endpoint == "late_stage":
        harmful = statistic.mean(axis=1) * np.sqrt(replicates) > _CLEAR_HARM * np.maximum(statistic.std(axis=1), 1)
        announced(comparison.harm(arm) for arm in np.flatnonzero(harmful).tolist())
    return pd.DataFrame({"arm": arms, "control": arms[control]}).join(table).drop(index=control).reset_index(drop=True)


def _one_trial(comparison: Comparison, lives: Lives, seed: int, replicate: int) -> Floats:
    """(arm, quantity): the statistic against control, the events and the time at risk.

    A cluster trial adds the two sums of `variation_beyond_chance`.
    """
    study, control, n_arms, stream = comparison.study, comparison.control, len(comparison.arms), (seed, replicate)
    clusters = draw_clusters(study, arms_of(study), stream)
    blocks = []
    for span in blocks_of(study.cohort.size):
        people = randomise(study, lives, stream, clusters, span)
        blocks.append((people.arm if people.cluster is None else people.cluster, *comparison.endpoint.follow(people)))
    group, time, event = (np.concatenate(arrays) for arrays in zip(*blocks, strict=True))
    if clusters is None:
        pairs = [(group == index) | (group == control) for index in range(n_arms)]
        z = [log_rank(time[pair], event[pair], group[pair] == index) for index, pair in enumerate(pairs)]
        return np.column_stack([z, np.bincount(group, event, n_arms), np.bincount(group, time, n_arms)])

    events, years, rows = np.bincount(group, event), np.bincount(group, time), []
    for index in range(n_arms):
        own, t = clusters.arm == index, 0.0
        if index != control:
            pair = own | (clusters.arm == control)
            t = cluster_t(events[pair], clusters.size[pair], own[pair], study.scenario.trial.cluster_cv)
        variation = variation_beyond_chance(events[own], clusters.size[own])
        rows.append([t, events[own].sum(), years[own].sum(), *variation])
    return np.array(rows)

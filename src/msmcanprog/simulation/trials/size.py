"""How many people a trial needs for a given power.

One large sample of people lives through every arm, which gives each arm's events and time at risk. The power at any
size follows from those by large-sample theory, so no trial of that size is ever simulated.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, announced, check_whole
from msmcanprog.base.executor import Executor, Scheduler
from msmcanprog.base.intervals import Z_95
from msmcanprog.base.memory import explains_memory
from msmcanprog.model.model import ModelSource
from msmcanprog.simulation.micro.cohort import lives_of
from msmcanprog.simulation.micro.lives import Lives
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.trials.clusters import FEWEST_IN_AN_ARM, check_clusters, clusters_by_arm, relative_sizes
from msmcanprog.simulation.trials.endpoints import Comparison, EndpointName
from msmcanprog.simulation.trials.significance import variance_of_risk
from msmcanprog.simulation.trials.trial import allocated, arms_of, recruit

_FEWEST_BATCHES = 50
_LARGEST_BATCH = 100_000
_PERIODS = 40
"""The time since entry is cut into so many, within each of which the arms' shares of those at risk barely change."""
_CLEAR_EFFECT = 3.5
"""In Monte Carlo standard errors. With no effect, about one run in a thousand is further from 0."""
_FEW_EVENTS = 30
_MOST = 10**12
"""People or clusters. A need for more is as good as infinite."""
_MOST_SIZES = 1000
"""So many clusters' sizes stand for any more."""


class _Pair(NamedTuple):
    """An arm and then the control arm, as (arm, period), for each person who is randomised to that arm."""

    events: Floats
    time: Floats


@explains_memory
def trial_size(
    model: ModelSource,
    scenario: ScenarioSource,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    endpoint: EndpointName = "cancer_mortality",
    lives: int = 2_000_000,
    seed: int = 0,
    scheduler: Scheduler = None,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Find how many people a trial needs, in all its arms together, to have a given power by the test of `trial_power`.

    The scenario's `cohort.size` is not used. With `trial.cluster_size` the trial grows by more clusters of that size,
    and with `trial.clusters` by making that many clusters larger.

    Parameters
    ----------
    model : Model, Fit, str or path
        A model with values for its parameters, a fit, or the file of either. The values are taken as known.
    scenario : dict, str or path
        The trial's design, with at least two arms, or its file.
    power : float
        The chance of a significant result that is wanted, from 0.5 to below 1. The default is 0.8.
    alpha : float
        The two-sided level of the test. The default is 0.05.
    endpoint : {"cancer_mortality", "late_stage"}
        What the arms are compared on, as in `trial_power`. The default is cancer mortality.
    lives : int
        How many people to simulate through every arm, at least 1,000. Four times as many halve the Monte Carlo
        interval. The default is 2,000,000.
    seed : int
        The same seed gives the same result. The default is 0.
    scheduler : str or distributed.Client, optional
        The address of a Dask scheduler, or a client. By default the work is done on this machine.
    workers : int, optional
        How many of this machine's cores to use; by default all.
    progress : bool
        Whether to report on standard error if the run takes more than a few seconds. The default is True.

    Returns
    -------
    pandas.DataFrame
        A row for each `arm` but the `control`: the `people` to give as `cohort.size`, with a 95% interval for the Monte
        Carlo error from `lower` to `upper`; the endpoint's `rate_ratio`; and the `deaths` and `control_deaths` (or
        `diagnoses` and `control_diagnoses`) to expect at that size. A cluster trial also has the number of `clusters`
        and their mean `cluster_size`. If no size is enough, `people` is infinite and a warning says why.

    Examples
    --------
    >>> import msmcanprog as mcp
    >>> design = {"cohort": {"age": 55}, "strategies": {"none": {}, "screen": {"every": 2, "stop": 70}}}
    >>> size = mcp.trial_size(mcp.preset("prostate"), design, power=0.9, lives=100_000)
    >>> bool(size["lower"][0] < size["people"][0] < size["upper"][0])
    True
    """
    check_whole("seed", seed, 0)
    check_whole("lives", lives, 1000)
    comparison = Comparison(Study(model, scenario), endpoint, alpha)
    if not (0.5 <= power < 1 and power > alpha):
        raise InputError(f"'power' must be from 0.5 to below 1, and above 'alpha', not {power}. For 80%, give 0.8.")
    study, control = comparison.study, comparison.control
    if study.scenario.trial.clusters:
        check_clusters(study, study.scenario.trial.clusters, arms_of(study))
    announced(comparison.warnings)

    count = max(_FEWEST_BATCHES, math.ceil(lives / _LARGEST_BATCH))
    each = math.ceil(lives / count)
    job = partial(_one_batch, comparison, lives_of(study), seed, each)
    batches = Executor(scheduler, workers, progress).run(job, range(count), "batches")
    others = [arm for arm in range(len(comparison.arms)) if arm != control]
    return pd.DataFrame([_row(comparison, arm, batches[:, :, [arm, control]], power, lives) for arm in others])


def _one_batch(comparison: Comparison, lives: Lives, seed: int, size: int, number: int) -> Floats:
    """(events or time at risk, arm, period), per person, when the same people are put in each arm in turn."""
    study = comparison.study
    block, exits = recruit(study, lives, (seed,), (number * size, size))
    width = min(study.scenario.trial.duration or np.inf, study.cohort.horizon - study.cohort.age[0]) / _PERIODS
    found = []
    for arm in range(len(comparison.arms)):
        time, event = comparison.endpoint.follow(allocated(block, exits, np.full(size, arm)))
        period = np.minimum(time // width, _PERIODS - 1).astype(np.intp)
        outlasting = size - np.cumsum(np.bincount(period, minlength=_PERIODS))
        at_risk = width * outlasting + np.bincount(period, time - width * period, _PERIODS)
        found.append([np.bincount(period, event, _PERIODS), at_risk])
    return np.swapaxes(found, 0, 1) / size


def _row(comparison: Comparison, arm: int, batches: Floats, power: float, lives: int) -> dict[str, str | float]:
    """One arm's row of the result, from (batch, events or time, that arm and control, period). It may warn."""
    plan, names, both = comparison.study.scenario.trial, comparison.arms, [arm, comparison.control]
    shares, pair = np.array(list(arms_of(comparison.study).values()))[both], _Pair(*batches.mean(axis=0))
    clustered = bool(plan.clusters or plan.cluster_size)

    def effect(sums: _Pair) -> float:
        """What the test's statistic is in proportion to, at a given size."""
        return float(np.sum(sums.events[0] - sums.events[1])) if clustered else _log_rank_moments(sums, shares)[0]

    left_out = [effect(_Pair(*each)) for each in (batches.sum(axis=0) - batches) / (len(batches) - 1)]
    found, se = effect(pair), float(np.std(left_out) * np.sqrt(len(batches) - 1))
    design = _ClusterPower(comparison, both, pair) if clustered else None

    def needed(errors: float) -> float:
        """The people needed if the effect is larger by so many Monte Carlo standard errors."""
        scale = 1 + errors * se / abs(found) if found else 0.0
        if scale <= 0:
            return math.inf
        if design:
            return design.people_needed(power, scale)
        spread = _log_rank_moments(pair, shares)[1]
        return float(np.ceil(((ndtri(1 - comparison.alpha / 2) + spread * ndtri(power)) / (scale * found)) ** 2))

    people, lower, upper = needed(0), needed(Z_95), needed(-Z_95)
    no_size, messages = f"No size is enough for '{names[arm]}'", []
    if abs(found) <= _CLEAR_EFFECT * se:
        people = upper = math.inf
        messages.append(
            f"{no_size}, as far as {lives:,} simulated lives can tell: they show no clear effect on "
            f"{comparison.endpoint.title}. To look for a small one, raise 'lives'."
        )
    elif design and math.isinf(people):
        messages.append(
            f"{no_size} with trial.clusters = {plan.clusters}. However large they are, the variation between them "
            f"keeps the power below {design.power(plan.clusters or 0, _MOST):.1%}. "
            f"It takes at least {design.clusters_needed(power, _MOST):,.0f} clusters."
        )
    expected = people * shares * pair.events.sum(axis=1) if math.isfinite(people) else np.full(2, np.nan)
    if found > _CLEAR_EFFECT * se:
        messages.append(comparison.harm(arm))
    if expected.sum() < _FEW_EVENTS:
        messages.append(f"The size for '{names[arm]}' rests on few events, so it is rough. Simulate its power.")
    announced(messages)

    with np.errstate(divide="ignore", invalid="ignore"):
        rates = pair.events.sum(axis=1) / pair.time.sum(axis=1)
        row = {"people": people, "lower": lower, "upper": upper, "rate_ratio": rates[0] / rates[1]}
    row |= {comparison.endpoint.events: expected[0], f"control_{comparison.endpoint.events}": expected[1]}
    if plan.cluster_size:
        row |= {"clusters": people / plan.cluster_size, "cluster_size": float(plan.cluster_size)}
    elif plan.clusters:
        row |= {"clusters": float(plan.clusters), "cluster_size": people / plan.clusters}
    return {"arm": names[arm], "control": names[comparison.control], **row}


def _log_rank_moments(pair: _Pair, shares: Floats) -> tuple[float, float]:
    """The mean of the log-rank z over the root of the trial's size, and the standard deviation of z.

    Neither assumes proportional hazards, which screening never gives. The second is by the delta method.
    """
    events, time = shares[:, None] * pair.events, shares[:, None] * pair.time
    at_risk = time[0] / np.maximum(time.sum(axis=0), np.finfo(float).tiny)
    to_score, to_variance = np.array([1 - at_risk, -at_risk]), at_risk * (1 - at_risk)
    score, variance = np.sum(events * to_score), np.sum(events * to_variance)
    if variance == 0 or (np.array_equal(*pair.events) and np.array_equal(*pair.time)):
        return 0.0, 1.0
    influence = to_score - score / variance * to_variance / 2
    return float(score / np.sqrt(variance)), float(np.sqrt(np.sum(events * influence**2) / variance))


class _ClusterPower:
    """The power of the test of clusters' risks, from the noncentral t distribution."""

    def __init__(self, comparison: Comparison, both: list[int], pair: _Pair) -> None:
        self.plan, self.arms, self.alpha = comparison.study.scenario.trial, arms_of(comparison.study), comparison.alpha
        self.both, self.risks = both, pair.events.sum(axis=1)

    def power(self, count: int, size: float, scale: float = 1.0) -> float:
        """With `count` clusters in all, of this mean size, and the effect multiplied by `scale`."""
        in_arms, cv = clusters_by_arm(count, self.arms), self.plan.cluster_cv
        if in_arms.min() < FEWEST_IN_AN_ARM or self.plan.cluster_size_cv**2 >= count:
            return 0.0
        clusters = in_arms[self.both]
        sizes = np.maximum(size * relative_sizes(min(count, _MOST_SIZES), self.plan.cluster_size_cv), 1)
        weight = 1 / variance_of_risk(sizes, np.average(self.risks, weights=clusters), cv)
        variance, total = variance_of_risk(sizes, self.risks[:, None], cv), clusters * weight.mean()
        true_se = np.sqrt(np.sum(clusters * np.mean(weight**2 * variance, axis=1) / total**2))
        # The test pools the spread of the two arms, which misjudges that error a little if the arms are unequal.
        df = clusters.sum() - 2
        pooled_se = np.sqrt((clusters - 1) @ np.mean(weight * variance, axis=1) / df * np.sum(1 / total))
        shift = scale * abs(self.risks[0] - self.risks[1]) / true_se
        return float(stats.nct.sf(stats.t.isf(self.alpha / 2, df) * pooled_se / true_se, df, min(shift, 1e3)))

    def clusters_needed(self, power: float, size: float, scale: float = 1.0) -> float:
        return _least(lambda count: self.power(count, size, scale) >= power)

    def people_needed(self, power: float, scale: float) -> float:
        if self.plan.cluster_size:
            return self.plan.cluster_size * self.clusters_needed(power, self.plan.cluster_size, scale)
        count = self.plan.clusters or 0
        return count * _least(lambda size: self.power(count, size, scale) >= power)


def _least(is_enough: Callable[[int], bool]) -> float:
    """The least whole number that is enough, by doubling and then halving; or infinity."""
    low, high = 0, 1
    while not is_enough(high):
        low, high = high, 2 * high
        if high > _MOST:
            return math.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return float(high)

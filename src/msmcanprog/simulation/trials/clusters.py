"""Trials that randomise whole clusters of people, such as general practices.

The people are drawn just as in any other trial, and then placed in the clusters. Those who would have a cancer during
the trial go more often to some clusters than to others. So each cluster's risk is the model's times a factor of its
own, whatever the model's form, and the trial as a whole keeps exactly the model's risk. Multiplying the rate of onset
instead would lower the mean risk, and would vary the risk by less than was stated.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaincc, gammaincinv, ndtri, softmax

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError, counted, naming_file
from msmcanprog.base.randomness import person_keys, uniform
from msmcanprog.simulation.micro.cohort import CohortBlock
from msmcanprog.simulation.scenario.study import Study

FEWEST_IN_AN_ARM = 2
"""With one cluster in an arm, the arm's effect cannot be told from that cluster's own."""
_NOTABLY_MANY_FULL = 0.02


class Clusters(NamedTuple):
    """The clusters of one trial. Each array has an entry for each."""

    size: Integers
    arm: Integers
    relative_risk: Floats


def apportioned(total: int, shares: Floats) -> Integers:
    """Whole numbers that add up to `total`, as near to these shares of it as can be."""
    exact = total * shares / shares.sum()
    whole = np.floor(exact).astype(np.intp)
    whole[np.argsort(whole - exact, kind="stable")[: total - whole.sum()]] += 1
    return whole


@lru_cache(maxsize=256)
def relative_sizes(count: int, cv: float) -> Floats:
    """Sizes with a mean of 1 and exactly this coefficient of variation, spread as a lognormal's quantiles are."""
    quantiles = ndtri((np.arange(count) + 0.5) / count)

    def sizes(spread: float) -> Floats:
        return count * softmax(spread * quantiles)

    return sizes(brentq(lambda spread: sizes(spread).std(ddof=1) - cv, 0, 100)) if cv else np.ones(count)


def clusters_by_arm(count: int, arms: Mapping[str, float]) -> Integers:
    """How many of the clusters each arm gets."""
    return apportioned(count, np.array(list(arms.values())))


def check_clusters(study: Study, count: int, arms: Mapping[str, float]) -> None:
    """Refuse a number of clusters that cannot make this trial."""
    plan, fewest = study.scenario.trial, clusters_by_arm(count, arms).min()
    with naming_file(study.path):
        if fewest < FEWEST_IN_AN_ARM:
            key, mend = (
                ("clusters", "Raise it") if plan.clusters else ("cluster_size", "Lower it, or raise cohort.size")
            )
            fault = f"with {counted(count, 'cluster')} an arm gets {fewest}, and each needs {FEWEST_IN_AN_ARM}"
            raise InputError(f"trial.{key}: {fault}. {mend}.")
        if plan.cluster_size_cv**2 >= count:
            raise InputError(f"trial.cluster_size_cv: the sizes of {count} clusters cannot vary so much. Lower it.")
        if plan.cluster_cv and not (study.roles.preclinical | study.roles.clinical).any():
            raise InputError("trial.cluster_cv: the model has no cancer whose risk could vary. Name it under [roles].")


def cluster_sizes(study: Study, arms: Mapping[str, float]) -> Integers | None:
    """How many people each cluster has, or None if the trial randomises people one by one."""
    plan, people = study.scenario.trial, study.cohort.size
    if not (count := plan.clusters or (plan.cluster_size and max(1, round(people / plan.cluster_size)))):
        return None
    check_clusters(study, count, arms)
    if count > people or (sizes := apportioned(people, relative_sizes(count, plan.cluster_size_cv))).min() == 0:
        with naming_file(study.path):
            raise InputError(
                f"cohort.size: {people:,} people leave some of {count:,} clusters empty. "
                "Raise it, or give fewer clusters or a lower trial.cluster_size_cv."
            )
    return sizes


def draw_clusters(study: Study, arms: Mapping[str, float], stream: tuple[int, ...]) -> Clusters | None:
    """Randomise one trial's clusters, in fixed numbers to each arm, and give each its risk."""
    if (sizes := cluster_sizes(study, arms)) is None:
        return None
    keys, variance = person_keys(stream, 0, len(sizes)), study.scenario.trial.cluster_cv**2
    arm = np.repeat(np.arange(len(arms)), clusters_by_arm(len(sizes), arms))
    risk = variance * gammaincinv(1 / variance, uniform(keys, "cluster's risk")) if variance else np.ones(len(sizes))
    return Clusters(sizes, arm[np.argsort(uniform(keys, "cluster's arm"))], risk)


def cluster_of_each(clusters: Clusters, block: CohortBlock, exits: Floats) -> Integers:
    """Place a block's people in the clusters. `exits` are the ages at which their follow-up ends."""
    places = _places(clusters.size, block.first, len(block))
    # Taking the places with the least draw over risk gives each a chance that is in proportion to its risk.
    with np.errstate(divide="ignore", over="ignore"):
        ranked = places[np.argsort(uniform(block.identities, "place") / clusters.relative_risk[places])]
    cluster = np.empty(len(block), np.intp)
    cluster[np.argsort(~_has_cancer(block, exits), kind="stable")] = ranked
    return cluster


def variation_caveats(block: CohortBlock, exits: Floats) -> Iterator[str]:
    """A warning if, to judge by these people, the cancer is so common that many clusters' risks would be above 1."""
    cv, risk = block.study.scenario.trial.cluster_cv, _has_cancer(block, exits).mean()
    if risk and gammaincc(1 / cv**2, 1 / (risk * cv**2)) > _NOTABLY_MANY_FULL:
        yield (
            f"About {risk:.0%} of people have the cancer during the trial, so a cluster's risk cannot vary as much as "
            f"trial.cluster_cv = {cv:g} says. Simulated trials vary less, while a size is worked out for that value."
        )


def _places(sizes: Integers, first: int, count: int) -> Integers:
    """The cluster of each of a block's places. Over all the blocks, every place of every cluster comes once.

    Steps of about the golden section of the whole give each block its share of every cluster.
    """
    total = int(sizes.sum())
    step = next(step for step in range(round(0.618034 * total), total + 1) if math.gcd(step, total) == 1)
    return np.searchsorted(np.cumsum(sizes), np.arange(first, first + count, dtype=np.int64) * step % total, "right")


def _has_cancer(block: CohortBlock, exits: Floats) -> Flags:
    """Who, if never screened, would have the cancer at some time in their follow-up, whether or not it is found."""
    roles, found = block.study.roles, np.zeros(len(block), bool)
    ill = roles.with_cancer | roles.clinical | roles.cancer_death
    for stay, _ in block.natural.stays:
        if ill[stay.state]:
            found[stay.person[stay.start <= exits[stay.person]]] = True
    for move in block.natural.moves:
        if ill[move.target]:
            found[move.person[move.time <= exits[move.person]]] = True
    return found

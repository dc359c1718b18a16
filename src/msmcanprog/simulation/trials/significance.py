"""The tests of a difference between two arms: of people, or of clusters."""

import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers


def log_rank(time: Floats, event: Flags, treated: Flags) -> float:
    """The z statistic of the log-rank test. It is negative if the treated have fewer events than expected."""
    times, which = np.unique(time[event], return_inverse=True)
    at_risk, treated_at_risk = (len(each) - np.searchsorted(np.sort(each), times) for each in (time, time[treated]))
    events, share = np.bincount(which, minlength=len(times)), treated_at_risk / at_risk
    variance = np.sum(events * share * (1 - share) * (at_risk - events) / np.maximum(at_risk - 1, 1))
    return float((np.sum(event & treated) - events @ share) / np.sqrt(variance)) if variance > 0 else 0.0


def variance_of_risk(size: Floats | Integers, risk: Floats | float, cv: float) -> Floats:
    """The variance of the share of a cluster who have the event: binomial, and from the variation between clusters."""
    return risk * (1 - risk) / size + (cv * risk) ** 2 * (1 - 1 / size)


def cluster_t(events: Floats, size: Integers, treated: Flags, cv: float) -> float:
    """The statistic of a weighted t test of the clusters' risks, with two degrees of freedom fewer than clusters.

    The stated `cv` sets only the weights. The standard error comes from the spread of the risks within the arms.
    Rates would not do: an early event leaves a small cluster with almost no time at risk, and so with any rate at all.
    """
    if not 0 < (overall := events.sum() / size.sum()) < 1:
        return 0.0
    risks, weights = events / size, 1 / variance_of_risk(size, overall, cv)
    totals = np.bincount(treated, weights)
    means = np.bincount(treated, weights * risks) / totals
    variance = weights @ (risks - means[treated.astype(int)]) ** 2 / (len(risks) - 2) * np.sum(1 / totals)
    return float((means[1] - means[0]) / np.sqrt(variance)) if variance > 0 else 0.0


def variation_beyond_chance(events: Floats, size: Integers) -> tuple[float, float]:
    """Two sums whose ratio estimates the squared coefficient of variation of the clusters' true risks."""
    people, df = size.sum(), len(size) - 1
    risk = events.sum() / people
    beyond_binomial = np.sum((events - risk * size) ** 2 / size) - df * risk * (1 - risk) * people / (people - 1)
    return beyond_binomial, risk**2 * (people - size @ size / people - df)

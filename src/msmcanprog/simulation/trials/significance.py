"""The tests of a difference between two arms: of people, or of clusters."""

import numpy as np

from msmcanprog.base.arrays import Flags, Floats


def log_rank(time: Floats, event: Flags, treated: Flags) -> float:
    """The z statistic of the log-rank test. It is negative if the treated have fewer events than expected."""
    times, which = np.unique(time[event], return_inverse=True)
    at_risk, treated_at_risk = (len(each) - np.searchsorted(np.sort(each), times) for each in (time, time[treated]))
    events, share = np.bincount(which, minlength=len(times)), treated_at_risk / at_risk
    variance = np.sum(events * share * (1 - share) * (at_risk - events) / np.maximum(at_risk - 1, 1))
    return float((np.sum(event & treated) - events @ share) / np.sqrt(variance)) if variance > 0 else 0.0


def cluster_weights(time: Floats, rate: float, cv: float) -> Floats:
    """In proportion to the precision of each cluster's rate. The more clusters vary, the less their sizes matter."""
    return time / (1 + cv**2 * rate * time)


def cluster_t(events: Floats, time: Floats, treated: Flags, cv: float) -> float:
    """The statistic of a weighted t test of the clusters' rates, with two degrees of freedom fewer than clusters.

    The stated `cv` sets only the weights. The standard error comes from the spread of the rates within the arms.
    """
    rates, weights = events / time, cluster_weights(time, events.sum() / time.sum(), cv)
    totals = np.bincount(treated, weights)
    means = np.bincount(treated, weights * rates) / totals
    variance = weights @ (rates - means[treated.astype(int)]) ** 2 / (len(rates) - 2) * np.sum(1 / totals)
    return float((means[1] - means[0]) / np.sqrt(variance)) if variance > 0 else 0.0


def variation_beyond_chance(events: Floats, time: Floats) -> tuple[float, float]:
    """Two sums whose ratio estimates the squared coefficient of variation of the clusters' true rates."""
    rate = events.sum() / time.sum()
    beyond_poisson = np.sum((events - rate * time) ** 2 / time) - (len(time) - 1) * rate
    return beyond_poisson, rate**2 * (time.sum() - time @ time / time.sum())

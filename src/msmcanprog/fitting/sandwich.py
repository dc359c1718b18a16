"""The robust covariance, by person or by cluster. A cluster may have people in several shards."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmcanprog.base.arrays import Floats
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.summed import over_panels
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.panel.panel import Panel
from msmcanprog.shards.parts import clusters_of
from msmcanprog.shards.shard import Shard
from msmcanprog.shards.sharded import ShardedPanel


def _clusters_in(shard: Shard, most: int) -> list[object]:
    return [] if shard.part is None else pd.unique(clusters_of(shard.part))[:most].tolist()


def count_clusters(panel: Panel, most: int) -> int:
    """How many clusters there are, or `most` if there are more."""
    if isinstance(panel, ShardedPanel):
        return min(len(set().union(*panel.shards.ask(_clusters_in, most))), most)
    return min(len(np.unique(panel.rows.cluster)), most)


def _by_person(panel: Panel, likelihood: ChunkedLikelihood, theta: Floats, basis: Floats) -> Floats:
    influence = likelihood.scores(theta)[1] @ basis
    return influence.T @ (panel.independent_copies[:, None] * influence)


def _added_by(names: NDArray[np.generic], values: Floats) -> tuple[NDArray[np.generic], Floats]:
    """The distinct names, and the sum of the rows of `values` under each."""
    member, distinct = pd.factorize(names)
    return distinct, np.column_stack([np.bincount(member, column) for column in values.T])


def _by_cluster(
    panel: Panel, likelihood: ChunkedLikelihood, theta: Floats, basis: Floats
) -> tuple[NDArray[np.generic], Floats]:
    return _added_by(clusters_of(panel), panel.weights[:, None] * (likelihood.scores(theta)[1] @ basis))


def sandwich(panel: Panel, objective: PanelObjective, optimum: Optimum, by_cluster: bool) -> Floats:
    """The people whom a weight counts are independent by person, but share one cluster."""
    theta = objective.constrained.theta(optimum.values)
    basis = objective.constrained.slopes(optimum.values) @ optimum.covariance / objective.unit
    if not by_cluster:
        return np.sum(over_panels(panel, objective.likelihood, _by_person, theta, basis), axis=0)
    names, sums = zip(*over_panels(panel, objective.likelihood, _by_cluster, theta, basis), strict=True)
    totals = _added_by(np.concatenate(names), np.vstack(sums))[1]
    return totals.T @ totals

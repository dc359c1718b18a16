"""Which strategies give the most for their cost."""

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats


def efficient(cost: Floats, effect: Floats) -> tuple[list[int], list[int]]:
    """The strategies that no other beats on both counts, and those that no mix of two beats either, by rising cost."""
    undominated: list[int] = []
    for index in np.lexsort((-effect, cost)).tolist():
        if not undominated or effect[index] > effect[undominated[-1]]:
            undominated.append(index)
    frontier: list[int] = []

    def ratio(cheaper: int, dearer: int) -> float:
        return (cost[dearer] - cost[cheaper]) / (effect[dearer] - effect[cheaper])

    for index in undominated:
        while len(frontier) > 1 and ratio(frontier[-2], frontier[-1]) > ratio(frontier[-1], index):
            frontier.pop()
        frontier.append(index)
    return undominated, frontier


def _twins(cost: Floats, effect: Floats) -> list[int]:
    """For each strategy, the first one that ties with it on both counts, and whose status it shares."""
    return ((cost == cost[:, None]) & (effect == effect[:, None])).argmax(axis=1).tolist()


def frontier_status(cost: Floats, effect: Floats) -> list[str]:
    undominated, frontier = efficient(cost, effect)
    status = dict.fromkeys(undominated, "extended") | dict.fromkeys(frontier, "frontier")
    return [status.get(twin, "dominated") for twin in _twins(cost, effect)]


def ratio_interval(extra_cost: Floats, extra_effect: Floats) -> Floats:
    """The central 95% of the cost for each unit of effect, over some draws. It runs from 0 to infinity.

    A draw that gains at no cost counts as 0, and one that gains nothing as infinity. One that saves and loses could
    count either way, so it widens both ends.
    """
    known = np.isfinite(extra_cost + extra_effect)
    cost, effect = extra_cost[known], extra_effect[known]
    if len(cost) < 2:
        return np.full(2, np.nan)
    ratios = np.where(effect > 0, np.maximum(cost, 0) / np.where(effect > 0, effect, 1), np.inf)
    lower = np.quantile(np.where(cost < 0, 0.0, ratios), 0.025, method="lower")
    return np.array([lower, np.quantile(ratios, 0.975, method="higher")])


def frontier_table(names: list[str], cost: Floats, effect: Floats) -> pd.DataFrame:
    """The table that `Simulation.frontier` describes."""
    _, frontier = efficient(cost, effect)
    steps = np.full((len(names), 2), np.nan)
    steps[frontier[1:]] = np.diff(np.column_stack([cost, effect])[frontier], axis=0)
    extra_cost, extra_effect = steps[_twins(cost, effect)].T
    table = pd.DataFrame({"strategy": names, "cost": cost, "effect": effect, "status": frontier_status(cost, effect)})
    table = table.assign(extra_cost=extra_cost, extra_effect=extra_effect, ratio=extra_cost / extra_effect)
    return table.sort_values(["cost", "effect"], ascending=[True, False], kind="stable", ignore_index=True)

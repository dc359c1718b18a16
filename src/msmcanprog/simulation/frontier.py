"""Which strategies give the most for their cost."""

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats


def efficient(cost: Floats, effect: Floats) -> tuple[list[int], list[int]]:
    """Those that nothing beats on both counts, and those of them that no mix of two others beats. By rising cost."""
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
    """A strategy that ties with an earlier one on both counts shares its fate."""
    return ((cost == cost[:, None]) & (effect == effect[:, None])).argmax(axis=1).tolist()


def frontier_status(cost: Floats, effect: Floats) -> list[str]:
    undominated, frontier = efficient(cost, effect)
    return [
        "frontier" if i in frontier else "extended" if i in undominated else "dominated" for i in _twins(cost, effect)
    ]


def frontier_table(names: list[str], cost: Floats, effect: Floats) -> pd.DataFrame:
    frontier, twin, status = efficient(cost, effect)[1], _twins(cost, effect), frontier_status(cost, effect)
    steps = np.full((len(names), 2), np.nan)
    steps[frontier[1:]] = np.diff(np.column_stack([cost, effect])[frontier], axis=0)
    table = pd.DataFrame({"strategy": names, "cost": cost, "effect": effect, "status": status})
    table = table.assign(extra_cost=steps[twin, 0], extra_effect=steps[twin, 1], ratio=steps[twin, 0] / steps[twin, 1])
    return table.sort_values(["cost", "effect"], ascending=[True, False], kind="stable", ignore_index=True)

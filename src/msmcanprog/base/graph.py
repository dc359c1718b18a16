"""Which states lead to which, and which things of any kind are connected."""

from collections.abc import Iterable

import numpy as np

from msmcanprog.base.arrays import Flags, positions


def adjacency(n_states: int, pairs: Iterable[tuple[int, int]]) -> Flags:
    """(from, to): whether one transition joins them."""
    joined = np.zeros((n_states, n_states), bool)
    for source, target in pairs:
        joined[source, target] = True
    return joined


def reachability(n_states: int, pairs: Iterable[tuple[int, int]]) -> Flags:
    """(from, to): whether a run of transitions leads from one to the other. Each state reaches itself."""
    reachable = adjacency(n_states, pairs) | np.eye(n_states, dtype=bool)
    for via in range(n_states):
        reachable |= reachable[:, [via]] & reachable[[via], :]
    return reachable


def components(joined: Flags) -> list[tuple[int, ...]]:
    """The groups that a (from, to) table connects in either direction, in order of their first members."""
    connected = reachability(len(joined), zip(*np.nonzero(joined | joined.T), strict=True))
    return sorted({positions(row) for row in connected})

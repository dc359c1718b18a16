"""Which states lead to which, and which things of any kind are connected."""

from collections.abc import Collection, Iterable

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


def in_order_of_flow(n_states: int, pairs: Iterable[tuple[int, int]]) -> list[int]:
    """The states, each after all those that lead to it, unless they are on a cycle together."""
    return np.argsort(-reachability(n_states, pairs).sum(axis=1), kind="stable").tolist()


def on_cycles(n_states: int, pairs: Collection[tuple[int, int]]) -> Flags:
    """By state: whether people can return to it."""
    return np.diag(adjacency(n_states, pairs) @ reachability(n_states, pairs))

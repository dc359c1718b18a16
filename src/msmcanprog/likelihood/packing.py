"""Packing the steps of many histories into chunks of one shape, so that one piece of compiled code serves them all."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from msmcanprog.base.arrays import Integers, aligned, expand
from msmcanprog.dynamics.grid import event_times
from msmcanprog.likelihood.forward import Slots
from msmcanprog.likelihood.gaps import Gaps, Steps
from msmcanprog.model.layout import Layout

Held = NDArray[np.int32]
"""(chunk, position, lane): the step that each slot holds, or -1 for padding."""


class Histories(NamedTuple):
    """By history: its first step, and how many it has."""

    first: Integers
    size: Integers

    @classmethod
    def of(cls, gaps: Gaps, steps: Steps) -> "Histories":
        first = np.flatnonzero(np.diff(gaps.history[steps.gap], prepend=-1))
        return cls(first, np.diff(first, append=len(steps.gap)))


def _shape(sizes: Integers, like: tuple[int, ...] | None, pieces: bool) -> tuple[int, int]:
    """The positions and lanes of a chunk, for histories with these numbers of steps.

    The shape comes from a short list, so that compiled code is reused, and leaves room for a grid twice as fine.
    The `pieces` of an integral need less room, and short lanes are quicker to go down.
    """
    if like is not None and sizes.max() <= like[0]:
        return like[0], like[1]
    if pieces and sizes.max() <= 12 and sizes.sum() > 32 * 512:
        return 16, 256
    positions = max(32, 1 << int(2 * sizes.max() - 1).bit_length())
    full_lanes = sizes.sum() / positions
    if full_lanes > 512 and positions <= 64:
        return positions, 128
    # A small table fills two chunks, to keep two cores busy.
    return positions, min(64, 16 * (1 + int(full_lanes / 31)))


def _pack(sizes: Integers, positions: int) -> tuple[Integers, Integers]:
    """Each person's lane and first position. Lanes are filled longest first, many alike at a time."""
    order = np.argsort(-sizes, kind="stable")
    distinct, counts = np.unique(-sizes, return_counts=True)
    queues = dict(zip((-distinct).tolist(), np.split(order, np.cumsum(counts)[:-1]), strict=True))
    lane, offset = np.empty_like(sizes), np.empty_like(sizes)
    lanes_used = 0
    while queues:
        room, pattern = positions, []
        for size, queue in queues.items():
            if number := min(len(queue), room // size):
                pattern.append((size, number, positions - room))
                room -= size * number
        copies = min(len(queues[size]) // number for size, number, _ in pattern)
        for size, number, begins in pattern:
            people, queues[size] = np.split(queues[size], [number * copies])
            lane[people] = lanes_used + np.repeat(np.arange(copies), number)
            offset[people] = begins + size * np.tile(np.arange(number), copies)
        lanes_used += copies
        queues = {size: queue for size, queue in queues.items() if len(queue)}
    return lane, offset


def end_to_end(histories: Histories, like: tuple[int, ...] | None = None, pieces: bool = False) -> Held:
    """Lay histories end to end in lanes. `like` gives the positions and lanes to use, if those are long enough."""
    positions, lanes = _shape(histories.size, like, pieces)
    lane, offset = _pack(histories.size, positions)
    first_slot = (lane // lanes * positions + offset) * lanes + lane % lanes
    history, rank = expand(histories.size)
    held = np.full((lane.max() // lanes + 1, positions, lanes), -1, np.int32)
    held.ravel()[first_slot[history] + rank * lanes] = np.arange(len(rank))
    return held


def alike_in_length(sizes: Integers, members: Integers, worth_a_compile: int) -> list[tuple[int, Integers]]:
    """Group these histories by length, for work that grows with its square. Each group comes with its positions.

    A group joins a longer one unless the padding would add `worth_a_compile` pairs of pieces.
    """
    doubling = 1 << np.floor(np.log2(np.maximum(sizes[members], 4))).astype(int)
    rounded = -(-np.maximum(sizes[members], 4) // (doubling // 2)) * (doubling // 2)
    groups: list[tuple[int, Integers]] = []
    for positions in np.unique(rounded)[::-1].tolist():
        own = members[rounded == positions]
        if groups and len(own) * (groups[-1][0] ** 2 - positions**2) < worth_a_compile:
            groups[-1] = groups[-1][0], np.append(groups[-1][1], own)
        else:
            groups.append((positions, own))
    return groups


def side_by_side(histories: Histories, members: Integers, positions: int, lanes: int) -> Held:
    """Give each of these histories a lane of its own."""
    first, size = (np.pad(each[members], (0, -len(members) % lanes)).reshape(-1, 1, lanes) for each in histories)
    rank = np.arange(positions)[:, None]
    return np.where(rank < size, first + rank, -1).astype(np.int32)


def slots_of(gaps: Gaps, layout: Layout, rule: str, steps: Steps, held: Held) -> Slots:
    """What happens in each slot. Every array has the chunks along its first axis."""
    real, of_gap = held >= 0, steps.gap[held]
    observed = real & np.append(steps.gap[1:] != steps.gap[:-1], True)[held]
    event = observed & gaps.event[of_gap]
    event_time = steps.start[held] if rule == "left" else event_times(layout, gaps.end)[of_gap]
    recorded = zip(layout.observations, gaps.readings, strict=True)
    slots = Slots(
        start=steps.start[held],
        length=np.where(real, steps.length[held], 0.0),
        # Hazards are evaluated in every slot. Where they go unused, the last time keeps them finite.
        event_time=np.where(event, event_time, gaps.end.max()),
        covariates=np.moveaxis(gaps.covariates.take(of_gap, axis=1), 0, 1),
        possible=np.moveaxis(gaps.possible.take(of_gap, axis=1) | ~observed, 0, 1),
        readings=tuple(np.where(observed, readings[of_gap], family.missing) for family, readings in recorded),
        unseen=np.moveaxis(gaps.unseen[:, of_gap], 0, 1),
        event=event,
        detects=observed & gaps.detects[of_gap],
        first=~real | (np.diff(gaps.history[steps.gap], prepend=-1) != 0)[held],
        counted=real & gaps.counted[of_gap],
        begins_in=gaps.begins_in[of_gap],
    )
    return jax.tree.map(aligned, slots)

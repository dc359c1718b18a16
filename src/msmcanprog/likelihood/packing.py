"""Cutting the gaps between rows into steps, and packing the steps into chunks of one shape."""

from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags, Floats, Integers, expand
from msmcanprog.base.errors import InputError, require_one_of
from msmcanprog.dynamics.grid import cut_at, cut_times, event_times, split_evenly
from msmcanprog.likelihood.forward import Slots
from msmcanprog.model.layout import Layout

RULES = ("accurate", "left")
MOST_STEPS = 100_000_000
MOST_STEPS_PER_PERSON = 100_000


class Gaps(NamedTuple):
    """Stretches of time that each end in an observation, in order by person. See `Slots` for the fields."""

    person: Integers
    start: Floats
    end: Floats
    covariates: Floats
    possible: Flags
    readings: tuple[Floats | NDArray[np.int16], ...]
    unseen: Flags
    event: Flags
    detects: Flags
    counted: Flags

    @property
    def span(self) -> float:
        """The time from the earliest start to the latest end."""
        return float(self.end.max() - self.start.min())

    def take(self, which: Integers) -> "Gaps":
        return jax.tree.map(lambda array: array[..., which], self)


@dataclass(frozen=True)
class Grid:
    """All histories, cut into steps and packed. Every array has the chunks along its first axis."""

    slots: Slots
    person: NDArray[np.int32]
    """(chunk, position, lane). Padding belongs to one person past the last."""
    n_people: int
    n_steps: int
    rule: str
    step: float | None
    """None where the hazards need no grid."""


def check_scheme(rule: str, step: float | None) -> None:
    """Refuse a `rule` or a `step` that a user got wrong."""
    require_one_of(rule, RULES, "Unknown rule")
    if step is not None and not (isinstance(step, Real) and 0 < float(step) < np.inf):
        raise InputError(f"The step must be a time above 0, not {step!r}.")


def needs_grid(layout: Layout, rule: str) -> bool:
    """Whether the likelihood depends on the length of the steps."""
    return not layout.stepwise or (rule == "left" and any(h.family.cuts() for h in layout.hazards))


def _steps(gaps: Gaps, layout: Layout, rule: str, step: float | None, splits: int) -> tuple[Integers, Floats, Floats]:
    """Each step's gap, start and length."""
    gap, start, length = cut_at(gaps.start, gaps.end, cut_times(layout, step or 0.0) if rule == "accurate" else [])
    if step is None:
        return gap, start, length

    # The allowance keeps rounding from adding a step of no length.
    counts = np.where(length > 0, np.maximum(np.ceil(length / step - 1e-9), 1) * splits, 1)
    longest = np.bincount(gaps.person[gap], counts).max()
    if counts.sum() > MOST_STEPS or longest > MOST_STEPS_PER_PERSON:
        raise InputError(
            f"A step of {step:g} gives {counts.sum():,.0f} steps, up to {longest:,.0f} for one person. The limits "
            f"are {MOST_STEPS:,} and {MOST_STEPS_PER_PERSON:,}. Use a longer step, in the unit of the time column."
        )
    if rule == "accurate":
        piece, start, length = split_evenly(start, length, counts)
        return gap[piece], start, length
    piece, rank = expand(counts.astype(np.intp))
    whole = rank // splits
    size = np.where(whole == counts[piece] // splits - 1, length[piece] - whole * step, step) / splits
    return gap[piece], start[piece] + whole * step + rank % splits * size, size


def _shape(sizes: Integers, like: Grid | None) -> tuple[int, int]:
    """The positions and lanes of a chunk, for histories with these numbers of steps.

    The shape comes from a short list, so that compiled code is reused, and leaves room for a grid twice as fine.
    """
    if like is not None and sizes.max() <= like.person.shape[1]:
        return like.person.shape[1], like.person.shape[2]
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


def build_grid(gaps: Gaps, layout: Layout, rule: str, step: float, splits: int = 1, like: Grid | None = None) -> Grid:
    """Cut the gaps into steps no longer than `step`, and pack them into chunks.

    `splits` divides every step further, however short. `like` lends the shape of its chunks, if they are long enough.
    """
    used_step = step if needs_grid(layout, rule) else None
    gap, start, length = _steps(gaps, layout, rule, used_step, splits)
    sizes = np.bincount(gaps.person[gap])
    positions, lanes = _shape(sizes, like)
    lane, offset = _pack(sizes, positions)
    person, rank = expand(sizes)

    # This is (chunk, position, lane): the step that each slot holds, or -1 for padding.
    held = np.full((lane.max() // lanes + 1, positions, lanes), -1, np.int32)
    held[lane[person] // lanes, offset[person] + rank, lane[person] % lanes] = np.arange(len(gap))
    real = held >= 0
    of_gap = gap[held]
    observed = real & np.append(gap[1:] != gap[:-1], True)[held]
    event = observed & gaps.event[of_gap]
    event_time = start[held] if rule == "left" else event_times(layout, gaps.end)[of_gap]
    recorded = zip(layout.observations, gaps.readings, strict=True)
    slots = Slots(
        start=start[held],
        length=np.where(real, length[held], 0.0),
        # Hazards are evaluated in every slot. Where they go unused, the last time keeps them finite.
        event_time=np.where(event, event_time, gaps.end.max()),
        covariates=np.moveaxis(gaps.covariates[:, of_gap], 0, 1),
        possible=np.moveaxis(gaps.possible[:, of_gap] | ~observed, 0, 1),
        readings=tuple(np.where(observed, readings[of_gap], family.missing) for family, readings in recorded),
        unseen=np.moveaxis(gaps.unseen[:, of_gap], 0, 1),
        event=event,
        detects=observed & gaps.detects[of_gap],
        first=~real | (rank[held] == 0),
        counted=real & gaps.counted[of_gap],
    )
    owner = np.where(real, person[held], len(sizes)).astype(np.int32)
    return Grid(slots, owner, len(sizes), len(gap), rule, used_step)

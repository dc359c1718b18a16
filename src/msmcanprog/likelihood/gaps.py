"""Histories as the gaps between their rows, and those gaps cut into steps."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags, Floats, Integers, expand
from msmcanprog.base.errors import InputError
from msmcanprog.base.memory import FEWER_STEPS, require_memory
from msmcanprog.dynamics.grid import cut_again, cut_at, cut_times, cuts_since_entry, split_evenly
from msmcanprog.model.layout import Layout

MOST_STEPS = 100_000_000
MOST_STEPS_PER_PERSON = 100_000
_BYTES_IN_A_STEP = 90


class Gaps(NamedTuple):
    """Stretches of time that each end in an observation, in order by person. See `Slots` for most of the fields."""

    person: Integers
    history: Integers
    """It rises from one history to the next. As a rule, each person has one."""
    row: Integers
    """The row of the panel at which it ends."""
    start: Floats
    end: Floats
    covariates: Floats
    possible: Flags
    readings: tuple[Floats | NDArray[np.int16], ...]
    unseen: Flags
    event: Flags
    detects: Flags
    counted: Flags
    before: Flags
    """(state, gap): what logic alone allows as the gap begins, `during` it, and `at` its row. See `PossiblePaths`."""
    during: Flags
    at: Flags
    begins_in: NDArray[np.int8]

    @property
    def span(self) -> float:
        """The time from the earliest start to the latest end."""
        return float(self.end.max() - self.start.min())

    def take(self, which: Integers) -> "Gaps":
        return jax.tree.map(lambda array: array.take(which, axis=-1), self)

    def followed_by(self, others: "Gaps") -> "Gaps":
        """These gaps and then the others, which are further histories, even of the same people."""
        joined = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), self, others)
        return joined._replace(history=np.append(self.history, others.history + self.history[-1] + 1))


def has_limits(layout: Layout, gaps: Gaps) -> Flags:
    """By gap: whether it ends in a value beyond a detection limit, in a series of values."""
    columns = [marker.limit_column for marker in layout.markers if marker.is_series and marker.limit_column is not None]
    return np.asarray(gaps.covariates[columns].any(axis=0))


class Steps(NamedTuple):
    """Gaps cut into steps, or into the longer pieces of an integral. They are in the order of their gaps."""

    gap: Integers
    start: Floats
    length: Floats


def _cuts_before_exits(gaps: Gaps, layout: Layout) -> Floats:
    """(cut, gap): the times of entry that would put a break of a hidden clock at the end of the stay.

    The integrand jumps or bends there. A stay ends at the last row that allows it, or at the entry to the study.
    """
    cuts, last = [], np.diff(gaps.history, append=-1) != 0
    for hazard in layout.hazards:
        if hazard.hidden_clock and (breaks := [cut for cut in hazard.family.cuts() if cut > 0]):
            there = gaps.during[list(hazard.sources)].any(axis=0)
            goes_on = np.roll(there | (gaps.end == gaps.start) & gaps.at[list(hazard.sources)].any(axis=0), -1) & ~last
            ends = np.flatnonzero(last | (there & ~goes_on))
            exits = gaps.end[ends[np.searchsorted(ends, np.arange(len(last)))]]
            joining = np.where(there & ~gaps.counted, gaps.end, np.nan)
            cuts += [times - cut for cut in breaks for times in (exits, joining)]
    return np.array(cuts).reshape(len(cuts), len(last))


def cut_into_steps(
    gaps: Gaps, layout: Layout, rule: str, step: float | None, splits: int = 1, graded: bool = True
) -> Steps:
    """Cut the gaps wherever a hazard jumps or bends, and into steps no longer than `step`, if there is one.

    `splits` divides every step further, however short. If `graded`, steps shrink towards the origin of a hazard.
    """
    near_origin = step if step and graded else 0.0
    gap, start, length = cut_at(gaps.start, gaps.end, cut_times(layout, near_origin) if rule == "accurate" else [])
    if rule == "accurate":
        own_cuts = cuts_since_entry(layout, near_origin, gaps.covariates), _cuts_before_exits(gaps, layout)
        gap, start, length = cut_again(gap, start, length, np.vstack(own_cuts))
    if step is None:
        return Steps(gap, start, length)

    # The allowance keeps rounding from adding a step of no length.
    counts = np.where(length > 0, np.maximum(np.ceil(length / step - 1e-9), 1) * splits, 1)
    longest = np.bincount(gaps.history[gap], counts).max()
    if counts.sum() > MOST_STEPS or longest > MOST_STEPS_PER_PERSON:
        raise InputError(
            f"A step of {step:g} gives {counts.sum():,.0f} steps, up to {longest:,.0f} for one person. The limits "
            f"are {MOST_STEPS:,} and {MOST_STEPS_PER_PERSON:,}. Use a longer step, in the unit of the time column."
        )
    # Each step is held here, and twice more, with its gap's covariates and states, while it is packed.
    each = _BYTES_IN_A_STEP + 2 * (8 * len(gaps.covariates) + layout.n_states)
    require_memory(each * counts.sum(), f"A step of {step:g} gives {counts.sum():,.0f} steps, which", FEWER_STEPS)
    if rule == "accurate":
        piece, start, length = split_evenly(start, length, counts)
        return Steps(gap[piece], start, length)
    piece, rank = expand(counts.astype(np.intp))
    whole = rank // splits
    # A gap of no length is never split, and its one step must stay empty.
    size = np.where(whole >= counts[piece] // splits - 1, length[piece] - whole * step, step) / splits
    return Steps(gap[piece], start[piece] + whole * step + rank % splits * size, size)

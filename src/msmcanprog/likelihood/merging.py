"""Computing once what many people share: whole histories, or in a Markov model the stretches between known states.

Once a state is known for certain, what follows does not depend on what came before. So a history falls into stretches,
and with regular visits few of those are distinct: each is then worked out for everyone who has it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags
from msmcanprog.base.randomness import Keys, branched
from msmcanprog.likelihood.gaps import Gaps
from msmcanprog.model.layout import Layout

_WORTH_MERGING = 0.8
"""Merging is left out unless it brings the gaps down to this share."""
_GAPS_IN_A_TRIAL_RUN = 200_000
_BITS_OF_ROUNDING = 12
"""Lengths are differences of times, so equal ones can differ in so many of their last bits: about 1e-12 of them."""


class Copies(NamedTuple):
    """For each stretch of everyone's history: whose it is, and the distinct stretch that stands for it."""

    person: NDArray[np.int32]
    original: NDArray[np.int32]


def _first_of_each(gaps: Gaps) -> Flags:
    return np.diff(gaps.history, prepend=-1) != 0


def cut_where_known(gaps: Gaps) -> Gaps:
    """Begin a new history after each row at which the state is certain. The model must be a Markov one."""
    is_known = (gaps.before.sum(axis=0) == 1) & np.roll((gaps.at.sum(axis=0) == 1) & gaps.counted, 1)
    # What is conditioned on must stay with what it conditions, and must not be narrowed by later rows.
    cut = is_known & gaps.counted & ~_first_of_each(gaps)
    if not cut.any() or len(gaps.before) > np.iinfo(gaps.begins_in.dtype).max:
        return gaps
    # Later rows may be what makes the state certain, and those are no longer in the same history.
    possible = gaps.possible & (gaps.at | ~np.roll(cut, -1))
    begins_in = np.where(cut, gaps.before.argmax(axis=0), gaps.begins_in).astype(gaps.begins_in.dtype)
    return gaps._replace(history=np.cumsum(cut | _first_of_each(gaps)) - 1, possible=possible, begins_in=begins_in)


def _bits(values: NDArray[np.generic]) -> NDArray[np.int64]:
    return values.astype(float).view(np.int64)


def _fingerprints(gaps: Gaps, layout: Layout) -> Keys:
    """By history: 64 bits that depend on all that its likelihood does."""
    families = [hazard.family for hazard in layout.hazards]
    if (
        layout.stepwise
        and not layout.by_cohort
        and not any(len(each.cuts()) or each.starts_at_origin for each in families)
    ):
        # With constant hazards, only the length of a gap matters.
        times = [(_bits(gaps.end - gaps.start) + (1 << _BITS_OF_ROUNDING - 1)) >> _BITS_OF_ROUNDING]
    else:
        times = [_bits(gaps.start), _bits(gaps.end)]
    flags = np.vstack(
        [gaps.possible, gaps.unseen, gaps.event, gaps.detects, gaps.counted, gaps.before, gaps.during, gaps.at]
    )
    words = [(1 << np.arange(len(some))) @ some for some in np.split(flags, range(62, len(flags), 62))]
    first = np.flatnonzero(_first_of_each(gaps))
    keys = (np.arange(len(gaps.history)) - np.repeat(first, np.diff(first, append=len(gaps.history)))).astype(np.uint64)
    for values in (*times, *words, *map(_bits, (gaps.begins_in, *gaps.readings, *gaps.covariates))):
        keys = branched(keys, values)
    return np.add.reduceat(keys, first)


def _distinct(gaps: Gaps, layout: Layout) -> tuple[Gaps, Copies] | None:
    _, examples, original = np.unique(_fingerprints(gaps, layout), return_index=True, return_inverse=True)
    begins = _first_of_each(gaps)
    history = np.cumsum(begins) - 1
    kept = np.flatnonzero(examples[original][history] == history)
    if len(kept) > _WORTH_MERGING * len(history):
        return None
    # The distinct ones keep their order, and each is a person of its own.
    number = np.argsort(np.argsort(examples))[original]
    distinct = gaps.take(kept)._replace(person=number[history[kept]], history=number[history[kept]])
    return distinct, Copies(gaps.person[begins].astype(np.int32), number.astype(np.int32))


def merged(gaps: Gaps, layout: Layout) -> tuple[Gaps, Copies | None]:
    """One of each distinct history, and who has which. If few are alike, the gaps stay as they are."""
    is_large = len(gaps.person) > 2 * _GAPS_IN_A_TRIAL_RUN
    if not len(gaps.person) or (is_large and _distinct(gaps.take(np.arange(_GAPS_IN_A_TRIAL_RUN)), layout) is None):
        return gaps, None
    return _distinct(gaps, layout) or (gaps, None)

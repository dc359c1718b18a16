"""Where time is cut into steps: wherever a hazard jumps or bends, and evenly between."""

from collections.abc import Iterable

import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Integers, Scalar, expand, library_of
from msmcanprog.model.layout import Hazard, Layout


def _cuts_on_clock(hazard: Hazard, step: Scalar) -> list[Scalar]:
    # A power of t is not smooth at 0, so the steps shrink towards it.
    near_origin = [step * part for part in (0, 1 / 16, 1 / 4)] if hazard.family.starts_at_origin else []
    return [*hazard.family.cuts(), *near_origin]


def cut_times(layout: Layout, step: Scalar) -> list[Scalar]:
    """The times that no step may straddle."""
    shared = [hazard for hazard in layout.hazards if not hazard.state_clock]
    return [hazard.origin + cut for hazard in shared for cut in _cuts_on_clock(hazard, step)]


def cuts_since_entry(layout: Layout, step: float, covariates: Floats) -> Floats:
    """(cut, stretch): the same for the clocks that began at a recorded time, which differs by stretch."""
    recorded = ((hazard, hazard.entry_column) for hazard in layout.hazards if hazard.entry_column is not None)
    cuts = sorted({(column, float(cut)) for hazard, column in recorded for cut in _cuts_on_clock(hazard, step)})
    return np.array([covariates[column] + cut for column, cut in cuts]).reshape(len(cuts), covariates.shape[1])


def padded_time_grid(
    layout: Layout, first: Scalar, last: Scalar, cells: int, also: Iterable[Scalar] = (), step: Scalar | None = None
) -> Array:
    """`time_grid` with its repeated times left in, so that its length is known even while JAX traces the ends."""
    xp = library_of(first, last)
    even = xp.linspace(first, last, cells + 1)
    cuts = xp.array([*cut_times(layout, (last - first) / cells if step is None else step), *also], float)
    # This is not `clip`, whose derivative is halved where a cut falls on an end.
    cuts = xp.where(cuts <= first, first, xp.where(cuts >= last, last, cuts))
    return xp.concatenate([even[:1], xp.sort(xp.append(even[1:-1], cuts)), even[-1:]])


def time_grid(
    layout: Layout, first: float, last: float, cells: int, also: Iterable[float] = (), step: float | None = None
) -> Floats:
    """So many equal cells from `first` to `last`, cut again at the times `also` and wherever the hazards need it.

    Just after an origin, the cuts are at shares of `step`, which is by default the length of a cell.
    """
    return np.unique(padded_time_grid(layout, first, last, cells, also, step))


def split_evenly(start: Floats, length: Floats, counts: Floats | Integers) -> tuple[Integers, Floats, Floats]:
    """Stretches of time, each split into so many equal pieces: each piece's stretch, start and length."""
    stretch, rank = expand(counts.astype(np.intp))
    size = (length / counts)[stretch]
    return stretch, start[stretch] + rank * size, size


def subdivided(times: Floats, counts: Floats) -> Floats:
    """The grid `times`, with each cell split evenly into its number of `counts`."""
    return np.append(split_evenly(times[:-1], np.diff(times), counts)[1], times[-1])


def cut_at(starts: Floats, ends: Floats, times: Floats | list[Scalar]) -> tuple[Integers, Floats, Floats]:
    """Stretches cut at these times: each piece's stretch, start and length."""
    cuts = np.unique(np.array(times))
    before = np.searchsorted(cuts, starts, side="right")
    stretch, rank = expand(np.maximum(np.searchsorted(cuts, ends, side="left") - before, 0) + 1)
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    start = np.maximum(starts[stretch], edges[before[stretch] + rank])
    return stretch, start, np.minimum(ends[stretch], edges[before[stretch] + rank + 1]) - start


def cut_again(stretch: Integers, start: Floats, length: Floats, cuts: Floats) -> tuple[Integers, Floats, Floats]:
    """Pieces as `cut_at` gives them, cut at their own stretch's `cuts` too: (cut, stretch), or NaN for none."""
    for times in cuts:
        before = times[stretch] - start
        inside = (before > 1e-9 * length) & (before < (1 - 1e-9) * length)
        piece, is_second = expand(1 + inside)
        stretch, start = stretch[piece], np.where(is_second, times[stretch[piece]], start[piece])
        length = np.where(is_second, (length - before)[piece], np.where(inside, before, length)[piece])
    return stretch, start, length


def event_times(layout: Layout, times: Floats) -> Floats:
    """The times at which to take the hazards of these events.

    An event on a break belongs to the piece that ends there, in which the person was at risk, so it moves just before.
    """
    shared = [hazard for hazard in layout.hazards if not hazard.state_clock]
    breaks = [hazard.origin + cut for hazard in shared for cut in hazard.family.cuts()]
    return np.where(np.isin(times, breaks), np.nextafter(times, -np.inf), times)

"""Where time is cut into steps: wherever a hazard jumps or bends, and evenly between."""

from collections.abc import Iterable

import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Integers, Scalar, expand, library_of
from msmcanprog.model.layout import Layout


def cut_times(layout: Layout, step: Scalar) -> list[Scalar]:
    """The times that no step may straddle."""
    times: list[Scalar] = []
    for hazard in layout.hazards:
        times += [hazard.origin + cut for cut in hazard.family.cuts()]
        if hazard.family.starts_at_origin:
            # A power of t is not smooth at 0, so the steps shrink towards it.
            times += [hazard.origin + step * part for part in (0, 1 / 16, 1 / 4)]
    return times


def padded_time_grid(
    layout: Layout, first: Scalar, last: Scalar, cells: int, also: Iterable[float] = (), step: Scalar | None = None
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


def event_times(layout: Layout, times: Floats) -> Floats:
    """The times at which to take the hazards of these events.

    An event on a break belongs to the piece that ends there, in which the person was at risk, so it moves just before.
    """
    breaks = [hazard.origin + cut for hazard in layout.hazards for cut in hazard.family.cuts()]
    return np.where(np.isin(times, breaks), np.nextafter(times, -np.inf), times)

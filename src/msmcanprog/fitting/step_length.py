"""Chooses how long the steps of the time grid are, and builds likelihoods on such grids."""

import math
from collections.abc import Iterable

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.likelihood.packing import build_grid, check_scheme
from msmcanprog.panel.panel import Panel

PUBLISHED_STEP = 1.0
USUAL_PARTS = 16
MOST_REFINEMENTS = 4
_STEPS_IN_A_PART = 1_000_000


def first_step(panel: Panel, rule: str, step: float | None, parts: int = USUAL_PARTS) -> float:
    """The step that was given, or else the data's span over `parts`, so that the unit of time does not matter."""
    check_scheme(rule, step)
    if step is not None:
        return float(step)
    return PUBLISHED_STEP if rule == "left" else panel.gaps.span / parts or 1.0


def on_grid(panel: Panel, rule: str, step: float, like: ChunkedLikelihood | None = None) -> ChunkedLikelihood:
    """The panel's likelihood, on steps of at most `step`. It reuses the compiled code of `like` if it can."""
    layout = panel.design.layout
    grid = build_grid(panel.gaps, layout, rule, step, like=like.grid if like else None)
    return ChunkedLikelihood(layout, grid, panel.weights, like)


def of_people(panel: Panel, chosen: Flags, like: ChunkedLikelihood, splits: int = 1) -> ChunkedLikelihood:
    """The likelihood of the chosen people only, with each of the steps that they have in `like` cut into `splits`."""
    grid, gaps = like.grid, panel.gaps.take(np.flatnonzero(chosen[panel.gaps.person]))
    gaps = gaps._replace(person=(np.cumsum(chosen) - 1)[gaps.person])
    own = build_grid(gaps, like.layout, grid.rule, grid.step or 1.0, splits, grid)
    return ChunkedLikelihood(like.layout, own, panel.weights[chosen], like)


def split_steps(panel: Panel, coarse: ChunkedLikelihood, splits: int) -> Iterable[ChunkedLikelihood]:
    """The likelihood with every step cut into `splits`, for a part of the people at a time to save memory.

    Shortening only the longest steps would leave short gaps untested.
    """
    if splits == 1:
        return [coarse]
    count = len(panel.weights)
    parts = min(math.ceil(coarse.grid.n_steps * splits / _STEPS_IN_A_PART), count)
    return (of_people(panel, np.arange(count) * parts // count == part, coarse, splits) for part in range(parts))


def change_on_halving(panel: Panel, coarse: ChunkedLikelihood, theta: Floats, logliks: Floats) -> float:
    """How far the total log-likelihood moves from each person's `logliks` when every step is cut in two."""
    halved = np.hstack([part.logliks(theta) for part in split_steps(panel, coarse, 2)])
    return abs(float(panel.weights @ (halved - logliks)))


def shorter_step(step: float, excess: float) -> float:
    """The step that should bring an error of `excess` times the tolerance within it, at fourth order."""
    return step / float(np.clip(1.25 * np.nan_to_num(excess, nan=np.inf) ** 0.25, 2, 4))

"""How long the steps of the time grid are."""

from collections.abc import Iterator

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.likelihood.packing import build_grid, check_scheme
from msmcanprog.panel.panel import Panel

PUBLISHED_STEP = 1.0
MOST_REFINEMENTS = 4
_STEPS_IN_A_PART = 1_000_000


def first_step(panel: Panel, rule: str, step: float | None, parts: int = 16) -> float:
    """A share of the time that the data span, so that the unit of time does not matter."""
    check_scheme(rule, step)
    if step is not None:
        return float(step)
    return PUBLISHED_STEP if rule == "left" else panel.gaps.span / parts or 1.0


def on_grid(panel: Panel, rule: str, step: float, like: ChunkedLikelihood | None = None) -> ChunkedLikelihood:
    layout = panel.design.layout
    grid = build_grid(panel.gaps, layout, rule, step, like=like.grid if like else None)
    return ChunkedLikelihood(layout, grid, panel.weights, like)


def of_people(panel: Panel, chosen: Flags, like: ChunkedLikelihood, splits: int = 1) -> ChunkedLikelihood:
    """For some people only, with each of their steps cut into so many."""
    grid, gaps = like.grid, panel.gaps.take(np.flatnonzero(chosen[panel.gaps.person]))
    gaps = gaps._replace(person=(np.cumsum(chosen) - 1)[gaps.person])
    own = build_grid(gaps, like.layout, grid.rule, grid.step or 1.0, splits, grid)
    return ChunkedLikelihood(like.layout, own, panel.weights[chosen], like)


def finer(panel: Panel, coarse: ChunkedLikelihood, splits: int = 2) -> Iterator[ChunkedLikelihood]:
    """With every step cut up: shortening only the longest would leave short gaps untested. In parts, to save memory."""
    count = len(panel.weights)
    parts = min(-(-coarse.grid.n_steps * splits // _STEPS_IN_A_PART), count)
    return (of_people(panel, np.arange(count) * parts // count == part, coarse, splits) for part in range(parts))


def change_on_halving(panel: Panel, coarse: ChunkedLikelihood, theta: Floats, logliks: Floats) -> float:
    return abs(float(panel.weights @ (np.hstack([part.logliks(theta) for part in finer(panel, coarse)]) - logliks)))


def shorter_step(step: float, excess: float) -> float:
    """The step that should bring an error of `excess` times the tolerance within it, at fourth order."""
    return step / float(np.clip(1.25 * np.nan_to_num(excess, nan=np.inf) ** 0.25, 2, 4))

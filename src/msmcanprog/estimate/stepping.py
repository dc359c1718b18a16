"""How long the steps of the time grid are."""

import numpy as np

from msmcanprog.estimate.panel import Panel
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.likelihood.grid import build_grid, check_scheme

PUBLISHED_STEP = 1.0
MOST_REFINEMENTS = 4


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


def halved(panel: Panel, coarse: ChunkedLikelihood) -> ChunkedLikelihood:
    """Every step cut in two. Halving the longest step instead would leave short gaps untested."""
    grid = coarse.grid
    assert grid.step is not None
    finer = build_grid(panel.gaps, coarse.layout, grid.rule, grid.step, splits=2, like=grid)
    return ChunkedLikelihood(coarse.layout, finer, panel.weights, coarse)


def shorter_step(step: float, excess: float) -> float:
    """The step that should bring an error of `excess` times the tolerance within it, at fourth order."""
    return step / float(np.clip(1.25 * np.nan_to_num(excess, nan=np.inf) ** 0.25, 2, 4))

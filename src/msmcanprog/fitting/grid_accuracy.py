"""Checks whether a fit's time grid was fine enough.

One Newton step on a finer grid shows how far the estimates would move, without fitting again.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.step_length import split_steps
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.optimize.objective import Evaluation
from msmcanprog.panel.panel import Panel

_SHIFT_TOLERANCE = 0.01
"""How far halving the step may move the estimates, in standard errors."""
_LOGLIK_TOLERANCE = 0.05
"""How far it may move the log-likelihood."""
LONGEST_CORRECTION = 0.25
"""In standard errors. A longer Newton step could change the standard errors themselves."""
_GAIN_OF_HALVING = 10
"""At fourth order the error left is a fifteenth of the change. This allows for less."""
CORRECTING_SPLITS = (2, 4, 8)
"""Into how many each step may be cut, for the grid on which a fit is corrected."""


class GridCheck(NamedTuple):
    """An optimum, after its grid has been checked."""

    optimum: Optimum
    excess: float = 0.0
    """The grid's error, over its tolerance."""
    caveats: tuple[str, ...] = ()
    splits: int = 1
    """If the optimum was corrected, into how many each step was cut."""
    predicted_gain: float = 0.0
    """What the correction should add to the log-likelihood on that grid. The optimum's minimum includes it."""


def checked_on_finer_steps(panel: Panel, objective: PanelObjective, optimum: Optimum, corrects: bool) -> GridCheck:
    """With `corrects`, a short Newton step is also taken, on a grid that is split until it is fine enough."""
    grid = objective.likelihood.grid
    if grid.step is None:
        return GridCheck(optimum)

    @cache
    def on(splits: int) -> Evaluation:
        parts = []
        with np.errstate(all="ignore"):
            for part in split_steps(panel, objective.likelihood, splits):
                objective.report("checking the time grid")
                parts.append(objective.value_and_gradient(optimum.values, part))
            return Evaluation(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))

    def last_halving(splits: int) -> tuple[float, float, float]:
        """How far it moved the estimates and the objective, and the larger of those over its tolerance."""
        coarse, fine = on(splits // 2), on(splits)
        change = fine.gradient - coarse.gradient
        shift, gap = float(np.sqrt(abs(change @ optimum.covariance @ change))), abs(fine.value - coarse.value)
        excess = max(shift / _SHIFT_TOLERANCE, gap / _LOGLIK_TOLERANCE)
        return shift, gap, excess if coarse.finite and fine.finite else np.inf

    shift, gap, excess = last_halving(2)
    if corrects and optimum.status == "converged" and shift < LONGEST_CORRECTION:
        for splits in CORRECTING_SPLITS:
            *_, left = last_halving(splits)
            if left <= _GAIN_OF_HALVING:
                move = -optimum.covariance @ on(splits).gradient
                gain = -float(on(splits).gradient @ move) / 2
                corrected = replace(optimum, values=optimum.values + move, minimum=float(on(splits).value - gain))
                return GridCheck(corrected, splits=splits, predicted_gain=gain * objective.unit)
    mend = "Use the default rule for accurate estimates." if grid.rule == "left" else "Use a shorter step."
    caveat = (
        f"The step of {grid.step:.4g} is too coarse: halving it would move the estimates by up to {shift:.2g} "
        f"standard errors, and the log-likelihood by {gap * objective.unit:.2g}. {mend}"
    )
    return GridCheck(optimum, excess, (caveat,) if excess > 1 else ())

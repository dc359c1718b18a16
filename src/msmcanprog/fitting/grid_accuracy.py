"""Whether a fit's time grid was fine enough.

One Newton step on a finer grid shows how far the estimates would move, without fitting again.
"""

from dataclasses import replace

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.step_length import finer
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.panel.panel import Panel

# What halving the step may change: the estimates, in standard errors, and the log-likelihood.
_SHIFT_TOLERANCE = 0.01
_LOGLIK_TOLERANCE = 0.05
_GAIN_OF_HALVING = 10
"""At fourth order the error left is a fifteenth of the change. This allows for less."""


def _value_and_gradient(panel: Panel, objective: PanelObjective, values: Floats, splits: int) -> Floats:
    total, theta = np.zeros(1 + len(values)), objective.theta(values)
    slopes = objective.constrained.slopes(values)
    for part in [objective.likelihood] if splits == 1 else finer(panel, objective.likelihood, splits):
        objective.report("checking the time grid")
        logliks, scores = part.scores(theta)
        with np.errstate(all="ignore"):
            total -= np.append(part.weights @ logliks, part.weights @ scores @ slopes) / objective.unit
    return total


def checked_on_finer_steps(
    panel: Panel, objective: PanelObjective, optimum: Optimum, corrects: bool
) -> tuple[Optimum, float | None, float, list[str]]:
    """The optimum, its step, how many times over its tolerance the grid's error is, and any warning of that.

    With `corrects`, the Newton step is also taken, if it is too short to change the standard errors.
    """
    grid = objective.likelihood.grid
    if grid.step is None:
        return optimum, None, 0.0, []

    def size(change: Floats) -> tuple[float, float, float]:
        shift, gain = float(np.sqrt(abs(change[1:] @ optimum.covariance @ change[1:]))), abs(float(change[0]))
        finite = np.isfinite(change).all()
        return shift, gain, max(shift / _SHIFT_TOLERANCE, gain / _LOGLIK_TOLERANCE) if finite else np.inf

    coarse, fine = (_value_and_gradient(panel, objective, optimum.values, splits) for splits in (1, 2))
    shift, gain, excess = size(fine - coarse)
    if corrects and optimum.status == "converged" and shift < 0.25:
        splits, left = 2, excess
        while left > _GAIN_OF_HALVING and splits < 8:
            splits, before = 2 * splits, fine
            fine = _value_and_gradient(panel, objective, optimum.values, splits)
            left = size(fine - before)[2]
        if left <= _GAIN_OF_HALVING:
            move = -optimum.covariance @ fine[1:]
            corrected = replace(optimum, values=optimum.values + move, minimum=float(fine[0] + fine[1:] @ move / 2))
            return corrected, grid.step / splits, left / _GAIN_OF_HALVING, []
    mend = "Use the default rule for accurate estimates." if grid.rule == "left" else "Use a shorter step."
    warning = (
        f"The step of {grid.step:.4g} is too coarse: halving it would move the estimates by up to {shift:.2g} "
        f"standard errors, and the log-likelihood by {gain * objective.unit:.2g}. {mend}"
    )
    return optimum, grid.step, excess, [warning] * (excess > 1)

"""Checks whether a fit's time grid, or its integral over onset, was fine enough.

One Newton step on a finer one shows how far the estimates would move, without fitting again.
"""

from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.schemes import is_exact, too_coarse
from msmcanprog.fitting.summed import finer_total
from msmcanprog.optimize.diagnose import Optimum, Rival
from msmcanprog.panel.panel import Panel

_SHIFT_TOLERANCE = 0.01
"""How far the finer one may move the estimates, in standard errors."""
_LOGLIK_TOLERANCE = 0.05
"""How far it may move the log-likelihood."""


class Accuracy(NamedTuple):
    excess: float = 0.0
    """The error, over its tolerance."""
    caveats: tuple[str, ...] = ()


def _if_finer(panel: Panel, objective: PanelObjective, values: Floats) -> tuple[float, Floats]:
    """The objective's value and gradient on the finer scheme."""
    loglik, gradient = finer_total(panel, objective.likelihood, objective.constrained.theta(values))
    return -loglik / objective.unit, -gradient @ objective.constrained.slopes(values) / objective.unit


def accuracy_at(panel: Panel, objective: PanelObjective, optimum: Optimum) -> Accuracy:
    if is_exact(objective.likelihood):
        return Accuracy()
    with np.errstate(all="ignore"):
        value, gradient = objective.value_and_gradient(optimum.values)
        objective.report("checking the accuracy")
        finer_value, finer_gradient = _if_finer(panel, objective, optimum.values)
        value, gradient = value - finer_value, gradient - finer_gradient
        shift, gap = float(np.sqrt(abs(gradient @ optimum.covariance @ gradient))), abs(value)
    excess = max(shift / _SHIFT_TOLERANCE, gap / _LOGLIK_TOLERANCE) if np.isfinite(shift + gap) else np.inf
    effect = f"the estimates by up to {shift:.2g} standard errors, and the log-likelihood by {gap * objective.unit:.2g}"
    return Accuracy(excess, (too_coarse(objective.likelihood, effect),) if excess > 1 else ())


def is_no_artefact(panel: Panel, objective: PanelObjective, other: Rival, optimum: Optimum) -> bool:
    """Whether another optimum owes little to the error of the grid or the integral, which was checked only here."""
    if is_exact(objective.likelihood):
        return True
    with np.errstate(all="ignore"):
        finer = _if_finer(panel, objective, other.values)[0]
    return finer < max(other.minimum + 1, optimum.minimum)

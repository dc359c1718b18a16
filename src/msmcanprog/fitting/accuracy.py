"""Checks whether a fit's time grid, or its integral over onset, was fine enough.

One Newton step on a finer one shows how far the estimates would move, without fitting again.
"""

from typing import NamedTuple

import numpy as np

from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.schemes import finer_parts, is_exact, too_coarse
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


def accuracy_at(panel: Panel, objective: PanelObjective, optimum: Optimum) -> Accuracy:
    if is_exact(objective.likelihood):
        return Accuracy()
    with np.errstate(all="ignore"):
        value, gradient = objective.value_and_gradient(optimum.values)
        for part in finer_parts(panel, objective.likelihood):
            objective.report("checking the accuracy")
            own_value, own_gradient = objective.value_and_gradient(optimum.values, part)
            value, gradient = value - own_value, gradient - own_gradient
        shift, gap = float(np.sqrt(abs(gradient @ optimum.covariance @ gradient))), abs(value)
    excess = max(shift / _SHIFT_TOLERANCE, gap / _LOGLIK_TOLERANCE) if np.isfinite(shift + gap) else np.inf
    effect = f"the estimates by up to {shift:.2g} standard errors, and the log-likelihood by {gap * objective.unit:.2g}"
    return Accuracy(excess, (too_coarse(objective.likelihood, effect),) if excess > 1 else ())


def is_no_artefact(panel: Panel, objective: PanelObjective, other: Rival, optimum: Optimum) -> bool:
    """Whether another optimum owes little to the error of the grid or the integral, which was checked only here."""
    if is_exact(objective.likelihood):
        return True
    with np.errstate(all="ignore"):
        parts = finer_parts(panel, objective.likelihood)
        finer = sum(objective.value_and_gradient(other.values, part)[0] for part in parts)
    return finer < max(other.minimum + 1, optimum.minimum)

"""How much each person moves the estimates."""

from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.fitting.refit import Refit, panel_of
from msmcanprog.fitting.result import Fit, as_fit
from msmcanprog.optimize.newton import flat_below


def influence(fit: Fit, visits: Any) -> pd.DataFrame:
    """A row per subject, the most influential first, from one Newton step without one person of that history.

    `distance` is the most that any combination of the estimates would move, in standard errors. A column for each
    free parameter says how far that one would, also in standard errors.
    """
    fit = as_fit(fit)
    refit = Refit(fit, panel := panel_of(fit, visits))
    covariance = fit._uncertainty.matrix[np.ix_(refit.free, refit.free)]
    if fit._uncertainty.method != "information":
        objective, basis = refit.objective(refit.likelihood), refit.coordinates.scale
        curvatures, axes = np.linalg.eigh(objective.hessian(refit.theta[refit.free], basis))
        firm = curvatures > flat_below(curvatures)
        covariance = (basis @ axes[:, firm]) / curvatures[firm] @ (basis @ axes[:, firm]).T / objective.unit
    logliks, scores = refit.likelihood.scores(refit.theta)
    scores = scores @ refit.constrained.slopes(refit.theta[refit.free])
    if fit.model.spec.columns.weight_kind == "sampling":
        scores = scores * panel.weights[:, None]
    shifts = -scores @ covariance
    errors = np.where(fit._uncertainty.usable[refit.free], np.sqrt(np.diag(covariance)), np.nan)
    distance = np.sqrt(np.maximum(-np.sum(shifts * scores, axis=1), 0))
    table = pd.DataFrame({"subject": panel.subjects, "weight": panel.weights, "loglik": logliks, "distance": distance})
    table[panel.design.free] = shifts / np.where(errors > 0, errors, np.nan)
    return table.sort_values("distance", ascending=False, kind="stable", ignore_index=True)

"""Uncertainty from resampling people or clusters."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import FitWarning, InputError, check_whole, counted, listing, warn_caller
from msmcanprog.base.executor import Executor
from msmcanprog.base.files import FilePath
from msmcanprog.fitting.refit import Refit, panel_of, refits_checkpoint
from msmcanprog.fitting.result import Fit, as_fit
from msmcanprog.fitting.uncertainty import Uncertainty
from msmcanprog.panel.weights import are_sampled

_FAR = 6.0
_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class _Replicate:
    refit: Refit
    by_cluster: bool
    seed: int

    def weights(self, number: int) -> Floats:
        random, panel = np.random.default_rng([self.seed, number]), self.refit.panel
        weights = panel.weights
        if not self.by_cluster and not are_sampled(panel.design.model, weights):
            return random.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
        member = np.unique(panel.rows.cluster[panel.rows.first], return_inverse=True)[1]
        count = member.max() + 1
        return weights * np.bincount(random.integers(count, size=count), minlength=count)[member]

    def __call__(self, number: int) -> Floats:
        likelihood = copy.copy(self.refit.likelihood)
        likelihood.weights = self.weights(number)
        x, _, reached = self.refit.search(self.refit.objective(likelihood))
        return x if reached else np.full(len(x), np.nan)


def bootstrap(
    fit: Fit,
    visits: Any,
    *,
    replicates: int = 1000,
    cluster: str | None = None,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Fit:
    """The fit, with its uncertainty taken from refits to resampled people, or to the groups of column `cluster`.

    Its summary has percentile intervals, and its predictions use the replicates. `cluster` defaults to the fit's.
    """
    check_whole("replicates", replicates, 2)
    check_whole("seed", seed, 0)
    fit = as_fit(fit)
    cluster = cluster or fit._settings.get("cluster")
    refit = Refit(fit, panel_of(fit, visits, cluster))
    groups = len(np.unique(refit.panel.rows.cluster))
    if cluster and groups < 2:
        raise InputError(f"'{cluster}' has only one value. A bootstrap needs many clusters.")
    kept = refits_checkpoint(checkpoint, "bootstrap", fit, refit.panel, cluster, seed)
    job = _Replicate(refit, cluster is not None, seed)
    points = Executor(scheduler, None, progress, kept).run(job, range(replicates), "replicates")
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 2:
        raise InputError("Hardly any replicate converged. The model is too rich for these data: simplify it.")

    caveats = []
    if failed := replicates - len(points):
        caveats.append(f"{counted(failed, 'replicate')} of {replicates:,} did not converge, and were left out.")
    scale = refit.coordinates.scale
    far = np.abs((points - refit.x) @ (scale / np.linalg.norm(scale, axis=1, keepdims=True)).T) > _FAR
    if far.any():
        names = listing(np.array(refit.panel.design.free)[far.any(axis=0)])
        caveats.append(
            f"In {counted(int(far.any(axis=1).sum()), 'replicate')}, {names} moved to or from a boundary. Their "
            "standard errors then mean little, and a far end of their intervals may stand for infinity."
        )
    if cluster and groups < _FEW_CLUSTERS:
        caveats.append(f"With only {groups} clusters, bootstrap intervals tend to be too narrow.")
    for message in caveats:
        warn_caller(message, FitWarning)
    return replace(
        fit,
        warnings=(*fit.warnings, *caveats),
        _uncertainty=Uncertainty.from_draws("bootstrap", np.array([refit.theta_at(x) for x in points])),
        _settings=fit._settings | {"cluster": cluster, "bootstrap": replicates, "bootstrap_seed": seed},
    )

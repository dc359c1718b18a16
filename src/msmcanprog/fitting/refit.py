"""Fits again from where a fit ended, to changed data or under a constraint."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import InputError, counted
from msmcanprog.base.files import FilePath
from msmcanprog.base.jobs import Portable
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.result import Fit
from msmcanprog.fitting.schemes import likelihood_of, split_steps
from msmcanprog.fitting.starting_values import StartingValues
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.likelihood.terms import Scheme
from msmcanprog.model.parameters import positive_names
from msmcanprog.optimize.newton import descend
from msmcanprog.panel.data import DataSource, load_data
from msmcanprog.panel.fingerprint import fingerprint
from msmcanprog.panel.panel import Panel
from msmcanprog.shards.sharded import digest_without_weights

_WITHIN_REACH = 3.0
"""How many substantial changes from the usual starting values a search can still feel its way back."""
_SAME_LOGLIK = 1e-4
_CORRECTING_SPLITS, _LARGEST_GAIN = (2, 4, 8), 1 / 32


def _panel_of(fit: Fit, visits: DataSource, cluster: str | None, identified: bool) -> Panel:
    """Load the visits of a maximum-likelihood fit, and make sure that their times, codes and weights are its own."""
    if fit._sample is not None or not fit.n_rows:
        raise InputError("This needs a maximum-likelihood fit to visits. Use `fit`.")
    if fit.status == "not_converged" or (identified and not fit.converged):
        raise InputError(f"The fit ended as '{fit.status}'. Mend that first: its warnings say how.")
    panel = load_data(fit.model, visits, cluster)
    same = fit._settings["data"] == panel.digest if "data" in fit._settings else len(panel.rows) == fit.n_rows
    if not same and fit.model.spec.columns.weight_kind == "sampling":
        # A fit to a sharded folder knows such weights only by the log-likelihood that they give.
        same = fit._settings.get("data") == digest_without_weights(panel)
    if not same:
        raise InputError(
            f"These are not the visits of the fit, which used {fit.n_rows:,} rows of {fit.n_subjects:,} subjects. "
            "Give the same table, or fit again."
        )
    return panel


class Refit(Portable):
    """What it takes to search again near a fit's estimates. Making one confirms that the visits are the fit's own.

    `theta` holds all the estimates, `x` is their point in the `coordinates`, and `start` is where searches begin.
    """

    def __init__(self, fit: Fit, visits: DataSource, cluster: str | None = None, identified: bool = True) -> None:
        """With `identified`, a fit whose parameters are not all identified is refused."""
        panel = _panel_of(fit, visits, cluster, identified)
        design, starter = panel.design, StartingValues(panel)
        self.panel, self.scheme = panel, Scheme(fit.rule, fit.step or 1.0)
        if integral := fit._settings.get("integral"):
            self.scheme = Scheme(fit.rule, integral["longest_piece"], True, integral["fineness"], integral["plain"])
        self.theta, self.free = np.array(design.ordered()), starter.free
        self.constrained = design.constrained(self.theta)
        self._require_same_loglik(fit)
        own = positive_names(design.model.spec)
        given = {name: design.model.parameters[name] for name in (*design.fixed, *own)}
        self.coordinates = starter.coordinates(starter.values(given))
        self.x = self.start = self.coordinates.locate(self.theta[self.free])
        if fit.status == "boundary" and (flat := fit._uncertainty.flat).size:
            # On a boundary the gradient vanishes, so a search from there could never leave it.
            axes = np.linalg.qr(np.linalg.solve(self.coordinates.jacobian(self.x), flat[self.free]))[0]
            travel = axes @ (self.x @ axes)
            self.start = self.x - travel * max(0.0, 1 - _WITHIN_REACH / max(float(np.abs(travel).max()), 1e-9))

    def _require_same_loglik(self, fit: Fit) -> None:
        """Compute the log-likelihood in the very way that the fit ended on, so that the comparison can be tight.

        Release 0.1.0 corrected a large fit by a Newton step on a finer grid, and saved neither that grid nor the gain
        that it predicted. So each possible grid is tried, with the largest possible gain.
        """
        corrected, likelihood = fit._settings.get("corrected"), self.likelihood
        for splits in _CORRECTING_SPLITS if corrected else (1,):
            longer = replace(self.scheme, step=self.scheme.step * splits)
            coarse = likelihood if splits == 1 else likelihood_of(self.panel, longer, likelihood)
            found = sum(part.total(self.theta)[0] for part in split_steps(self.panel, coarse, splits))
            if abs(found - fit.loglik) < _SAME_LOGLIK + 1e-9 * abs(fit.loglik) + (_LARGEST_GAIN if corrected else 0):
                return
        raise InputError(
            f"These are not the visits of the fit: their log-likelihood is {found:.4f}, not {fit.loglik:.4f}. "
            "A covariate may have been changed since. Give the same table, or fit again."
        )

    @cached_property
    def likelihood(self) -> ChunkedLikelihood:
        return likelihood_of(self.panel, self.scheme)

    def theta_at(self, x: Floats) -> Floats:
        return self.constrained.theta(self.coordinates.values(x))

    def search(self, likelihood: ChunkedLikelihood) -> Floats | None:
        """The point at which the likelihood of other data is highest, or None if the search did not reach it."""
        x, _, reached = descend(PanelObjective(likelihood, self.constrained).evaluate, self.coordinates, self.start)
        return x if reached else None


def without_failures(replicates: Floats, fewest: int, refusal: str, failure: str) -> tuple[Floats, list[str]]:
    """Keep the replicates that are wholly finite, and give a caveat that counts any others as such a `failure`."""
    kept = replicates[np.isfinite(replicates).reshape(len(replicates), -1).all(axis=1)]
    if len(kept) < fewest:
        raise InputError(f"{refusal}. The model is too rich for these data: simplify it.")
    caveat = f"{counted(len(replicates) - len(kept), 'replicate')} of {len(replicates):,} {failure}, and were left out."
    return kept, [caveat] if len(kept) < len(replicates) else []


def refits_checkpoint(path: FilePath | None, kind: str, fit: Fit, panel: Panel, *settings: object) -> Checkpoint:
    """The checkpoint of a run of refits.

    It is known by the model and the data, and not by the estimates, which a new fit gives again only roughly along a
    flat direction.
    """
    if path is None:
        return Checkpoint(None)
    model = fit.model.identity
    structure = {key: table for key, table in model.items() if key != "parameters"}
    fixed = {name: fit.model.parameters[name] for name in sorted(panel.design.fixed)}
    return Checkpoint(
        path,
        [kind, structure, fixed, fingerprint(panel.rows, in_order=True), fit.rule, fit.step, fit.loglik, *settings],
        version_1=[kind, model, fit.loglik, *settings],
        by_results="replicates",
    )

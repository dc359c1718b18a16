"""Fitting again, to changed data or under a constraint, from where a fit ended."""

from functools import cached_property
from typing import Any

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import InputError
from msmcanprog.base.executor import Portable
from msmcanprog.base.files import FilePath
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.result import Fit
from msmcanprog.fitting.starting_values import Starter
from msmcanprog.fitting.step_length import on_grid
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.optimize.newton import descend
from msmcanprog.optimize.objective import Objective, Surface
from msmcanprog.panel.fingerprint import fingerprint
from msmcanprog.panel.panel import Panel, load_panel

# How many substantial changes from the usual starting values a search can still feel its way back.
_WITHIN_REACH = 3.0


def panel_of(fit: Fit, visits: Any, cluster: str | None = None, identified: bool = True) -> Panel:
    """The visits of a maximum-likelihood fit, after making sure that they are its own."""
    if fit._sample is not None or not fit.n_rows:
        raise InputError("This needs a maximum-likelihood fit to visits. Use `fit`.")
    if fit.status == "not_converged" or (identified and not fit.converged):
        raise InputError(f"The fit ended as '{fit.status}'. Mend that first: its warnings say how.")
    panel = load_panel(fit.model, visits, cluster)
    same = fit._settings["data"] == panel.digest if "data" in fit._settings else len(panel.rows) == fit.n_rows
    if not same:
        raise InputError(
            f"These are not the visits of the fit, which used {fit.n_rows:,} rows of {fit.n_subjects:,} subjects. "
            "Give the same table, or fit again."
        )
    return panel


class Refit(Portable):
    def __init__(self, fit: Fit, panel: Panel) -> None:
        self.panel, self.rule, self.step, design = panel, fit.rule, fit.step or 1.0, panel.design
        self.theta = np.array(design.ordered())
        self.free = [design.names.index(name) for name in design.free]
        self.constrained = design.constrained(self.theta)
        there = panel.weights @ self.likelihood.scores(self.theta)[0]
        # A corrected fit ended on a grid much like this one, but not the same.
        if not abs(there - fit.loglik) < (0.5 if fit._settings.get("corrected") else 1e-4 + 1e-9 * abs(fit.loglik)):
            raise InputError(
                f"These are not the visits of the fit: their log-likelihood is {there:.4f}, not {fit.loglik:.4f}. "
                "A covariate may have been changed since. Give the same table, or fit again."
            )
        starter = Starter(panel)
        own = {f"{block.prefix}.{name}" for block in design.blocks.values() for name in block.positive}
        given = {name: design.model.parameters[name] for name in (*design.fixed, *own)}
        self.coordinates = starter.coordinates(starter.values(given))
        self.x = self.start = self.coordinates.locate(self.theta[self.free])
        if fit.status == "boundary" and (flat := fit._uncertainty.flat).size:
            # On a boundary the gradient vanishes, so a search from there could never leave it.
            axes = np.linalg.qr(np.linalg.solve(self.coordinates.jacobian(self.x), flat[self.free]))[0]
            travel = axes @ (self.x @ axes)
            self.start = self.x - travel * max(0.0, 1 - _WITHIN_REACH / max(float(np.abs(travel).max()), 1e-9))

    @cached_property
    def likelihood(self) -> ChunkedLikelihood:
        return on_grid(self.panel, self.rule, self.step)

    def objective(self, likelihood: ChunkedLikelihood) -> PanelObjective:
        return PanelObjective(likelihood, self.constrained, lambda message: None)

    def theta_at(self, x: Floats) -> Floats:
        return self.constrained.theta(self.coordinates.values(x))

    def search(self, objective: Objective, x: Floats | None = None) -> tuple[Floats, float, bool]:
        """The optimum, its value, and whether it was reached."""
        found, at, reached = descend(Surface(objective, self.coordinates), self.start if x is None else x)
        return found, at.value, reached


def refits_checkpoint(path: FilePath | None, kind: str, fit: Fit, panel: Panel, *settings: object) -> Checkpoint:
    """The model and the data stand for the estimates, which a new fit gives again only roughly where they are flat."""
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

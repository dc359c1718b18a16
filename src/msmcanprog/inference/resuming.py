"""The checkpoint of a run that refits a model many times."""

import os

from msmcanprog.estimate.fingerprint import fingerprint
from msmcanprog.estimate.panel import Panel
from msmcanprog.estimate.result import Fit
from msmcanprog.tables.checkpoint import Checkpoint


def refits_checkpoint(
    path: str | os.PathLike[str] | None, kind: str, fit: Fit, panel: Panel, *settings: object
) -> Checkpoint:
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

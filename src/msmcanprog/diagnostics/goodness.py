"""A test of fit, with its p-value from a parametric bootstrap."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import FitWarning, InputError, check_whole, counted, warn_caller
from msmcanprog.base.executor import Executor
from msmcanprog.base.files import FilePath
from msmcanprog.base.html import notebook_html
from msmcanprog.diagnostics.expected import BORROWED, age_edges, cell_counts, margin
from msmcanprog.diagnostics.resimulate import Resimulator
from msmcanprog.fitting.refit import Refit, panel_of, refits_checkpoint
from msmcanprog.fitting.result import Fit, as_fit
from msmcanprog.fitting.step_length import on_grid
from msmcanprog.panel.panel import examine
from msmcanprog.prediction.filtering import ForwardFilter

_CELLS = 24


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    statistic: float
    p_value: float
    replicates: Floats
    """The statistic in each simulated study that could be fitted."""
    table: pd.DataFrame
    """As `observed_expected` gives it."""

    @property
    def _heading(self) -> str:
        return f"Goodness of fit: {self.statistic:.1f}, p = {self.p_value:.3g} from {len(self.replicates):,} replicates"

    def __repr__(self) -> str:
        return f"<{self._heading}>"

    def _repr_html_(self) -> str:
        return notebook_html(self._heading, (), margin(self.table, "age"))


def _statistic(table: pd.DataFrame) -> float:
    """Pearson's sum, by round and by age. Adding 1 to each variance keeps nearly empty cells from swamping it."""
    cells = pd.concat([margin(table, "round"), margin(table, "age")])
    return float(((cells["observed"] - cells["expected"]) ** 2 / (cells["variance"] + 1)).sum())


@dataclass(frozen=True)
class _Replicate:
    refit: Refit
    simulator: Resimulator
    edges: Floats

    def __call__(self, number: int) -> float:
        refit, visits = self.refit, self.simulator.visits(number)
        problems, _, panel = examine(refit.panel.design.model, visits)
        if panel is None or problems.messages("error"):
            return np.nan
        x, _, reached = refit.search(refit.objective(on_grid(panel, refit.rule, refit.step, refit.likelihood)))
        if not reached:
            return np.nan
        return _statistic(cell_counts(ForwardFilter(panel, refit.theta_at(x), self.edges, _CELLS), self.edges))


def _migrated(kept: Checkpoint) -> Checkpoint:
    """Version 1 drew its studies with other random numbers, so the seed's own result needs them drawn again."""
    if kept.version > 1:
        return kept
    message = "The checkpoint is from a release that drew its studies in another way, so they are simulated again."
    if kept.on_trial:
        # Nothing can now show that the file belongs to this run, so it must not be overwritten.
        warn_caller(f"{message} The file is left as it is. Delete it, for progress to be kept.", FitWarning)
        return Checkpoint(None)
    warn_caller(message, FitWarning)
    kept.accept()
    kept.forget("replicates")
    return kept


def goodness_of_fit(
    fit: Fit,
    visits: Any,
    *,
    replicates: int = 199,
    ages: Any = None,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> GoodnessOfFit:
    """Whether observed and expected counts differ by more than they do in studies simulated from the fit.

    Args:
        fit: A maximum-likelihood fit.
        visits: The table that it was fitted to.
        replicates: How many studies to simulate. Each is fitted again.
        ages: The edges of the age groups.
        seed: The same seed gives the same result.
        checkpoint: A file in which to keep progress, and from which a killed run resumes.
        scheduler: The address of a Dask scheduler, or a client.
        progress: Report on standard error if the run takes more than a few seconds.

    Returns:
        The `statistic`, its `p_value`, its value in each of the `replicates`, and the `table` of counts.
    """
    check_whole("replicates", replicates, 1)
    check_whole("seed", seed, 0)
    fit = as_fit(fit)
    panel = panel_of(fit, visits)
    edges = age_edges(panel, ages)
    replayer = ForwardFilter(panel, cuts=edges, cells=_CELLS)
    replayer.warn_if_unsure(BORROWED)
    table = cell_counts(replayer, edges)
    job = _Replicate(Refit(fit, panel), Resimulator(replayer, seed), edges)
    executor = Executor(
        scheduler, None, progress, _migrated(refits_checkpoint(checkpoint, "goodness", fit, panel, edges, seed))
    )
    statistic, simulated = _statistic(table), executor.run(job, range(replicates), "replicates")
    simulated = simulated[np.isfinite(simulated)]
    if not len(simulated):
        raise InputError("No simulated study could be fitted. The model is too rich for these data: simplify it.")
    if failed := replicates - len(simulated):
        warn_caller(
            f"{counted(failed, 'replicate')} of {replicates:,} could not be fitted, and were left out.", FitWarning
        )
    return GoodnessOfFit(statistic, float(1 + np.sum(simulated >= statistic)) / (1 + len(simulated)), simulated, table)

"""Sets each cell of a printed table beside what a model expects, and adds up their deviance."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, xlogy

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import counted
from msmcanprog.fitting.loglik import logliks_at_values
from msmcanprog.fitting.result import Fit
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.panel.data import DataSource, examine_data
from msmcanprog.panel.panel import Panel
from msmcanprog.panel.with_counts import PanelWithCounts, visits_of

OUTCOMES = ("screen_detected", "interval_cancers", "cancers_before_screening")
_MISFIT = 0.01


def expected_cancers(panel: PanelWithCounts, logliks: Floats) -> Floats:
    """By cell, from each person's log-likelihood. That of a cell's cancer is the log of its risk."""
    says_anything = panel.by_cell(panel.weights).any(axis=1)
    return np.where(says_anything, panel.at_risk * np.exp(panel.by_cell(logliks)[:, 0]), 0.0)


def cell_table(panel: PanelWithCounts, logliks: Floats) -> pd.DataFrame:
    """A row for each cell whose count was printed, as `observed_expected` describes."""
    cells, expected = panel.cells, expected_cancers(panel, logliks)
    observed, people = cells.cancers, cells.people
    with np.errstate(all="ignore"):
        of_rest = xlogy(people - observed, people - observed) - xlogy(people - observed, people - expected)
        of_rest = np.where(cells.is_poisson, expected - observed, of_rest)
        deviance = 2 * (xlogy(observed, observed) - xlogy(observed, expected) + of_rest)
        variance = expected * (1 - np.nan_to_num(expected / people))
        z = (observed - expected) / np.sqrt(variance)
    rounds = pd.Series(cells.is_screen).groupby(cells.cohort).cumsum().to_numpy()
    table = pd.DataFrame(
        {
            "cohort": cells.name,
            "outcome": np.select([cells.is_screen, rounds > 0], OUTCOMES[:2], OUTCOMES[2]),
            "round": rounds,
            "age_from": cells.age,
            "age_to": cells.until,
            "people": people,
            "person_years": cells.person_years,
            "observed": observed,
            "expected": expected,
            "variance": variance,
            "z": z,
            "deviance": np.maximum(deviance, 0.0),
        }
    )
    return table[~np.isnan(observed)].reset_index(drop=True)


def cells_at(panel: Panel, likelihood: ChunkedLikelihood, theta: Floats) -> pd.DataFrame | None:
    """The `cell_table` of a panel's printed counts, if it has any."""
    return cell_table(panel, likelihood.scores(theta)[0]) if isinstance(panel, PanelWithCounts) else None


def cells_at_values(panel: PanelWithCounts) -> pd.DataFrame:
    """The `cell_table` at the model's own values."""
    cells_alone = panel.with_other(None, panel.cells.cancers)
    return cell_table(cells_alone, logliks_at_values(cells_alone))


class Deviance(NamedTuple):
    """How far the cells of a printed table are from a fit. With no degree of freedom left, `p_value` is NaN."""

    total: float
    df: int
    p_value: float
    pearson: float

    @classmethod
    def of(cls, panel: Panel, table: pd.DataFrame, n_parameters: int) -> "Deviance":
        """From the panel's `cell_table`, at the estimates of so many parameters.

        Beside visits, it is unknown how many of those the cells used up. None is counted, which errs on the side of
        finding no misfit.
        """
        estimated = n_parameters if visits_of(panel) is None else 0
        total, df = float(table["deviance"].sum()), max(int((table["expected"] > 0).sum()) - estimated, 0)
        return cls(total, df, float(chdtrc(df, total)) if df else np.nan, float(np.nansum(table["z"] ** 2)))

    @property
    def diagnostics(self) -> dict[str, float | None]:
        return {"deviance": self.total, "deviance_df": self.df, "deviance_p_value": self.p_value if self.df else None}

    def __str__(self) -> str:
        test = f" on {counted(self.df, 'degree')} of freedom (p = {self.p_value:.2g})"
        return f"{self.total:.2f}{test if self.df else ', with no degree of freedom left to test the fit'}"

    @property
    def caveats(self) -> list[str]:
        """Many sparse cells inflate the deviance, and one can inflate Pearson's sum, so both must show the misfit."""
        if not (self.p_value < _MISFIT and chdtrc(self.df, self.pearson) < _MISFIT):
            return []
        return [
            f"The model does not fit the printed counts: the deviance is {self}. Estimates may be biased, and "
            "intervals too narrow. See which cells are off, and let rates differ by age or between cohorts."
        ]


class CheckOfCells(NamedTuple):
    """How a fit meets its printed counts."""

    table: pd.DataFrame
    deviance: Deviance

    @classmethod
    def of(cls, fit: Fit, panel: PanelWithCounts) -> "CheckOfCells":
        table = cells_at_values(panel)
        return cls(table, Deviance.of(panel, table, fit.n_parameters))

    @property
    def for_reading(self) -> pd.DataFrame:
        """The table with the columns of the printed one, for a terminal or a page."""
        table, is_screen = self.table, self.table["outcome"] == OUTCOMES[0]
        shown = table[["cohort"]].assign(
            event=np.where(is_screen, "screen", "interval"),
            age=table["age_from"],
            until=table["age_to"].mask(is_screen),
        )
        shown = shown.join(table[["people", "person_years", "observed", "expected", "z", "deviance"]])
        return shown.dropna(axis="columns", how="all")


def check_of_cells(fit: Fit, data: DataSource) -> CheckOfCells:
    """From the data of a fit to printed counts. The fit has given their warnings, so they are not given again."""
    panel = examine_data(fit.model, data)[2]
    assert isinstance(panel, PanelWithCounts)
    return CheckOfCells.of(fit, panel)

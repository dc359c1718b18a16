"""Writing the report of any result."""

from collections.abc import Mapping
from typing import Any

from msmcanprog.base.errors import InputError
from msmcanprog.base.files import FilePath, write_text
from msmcanprog.calibration.result import Calibration
from msmcanprog.fitting.result import Fit
from msmcanprog.report.fitted import fit_page
from msmcanprog.report.page import Page
from msmcanprog.report.posteriors import calibration_page
from msmcanprog.report.simulated import simulation_page
from msmcanprog.report.ttepe import ttepe_page
from msmcanprog.simulation.result import Simulation
from msmcanprog.ttepe.result import Result


def page_of(result: Any, visits: Any = None, covariates: Mapping[str, Any] | None = None) -> Page:
    if isinstance(result, Fit):
        return fit_page(result, visits, covariates)
    if isinstance(result, Simulation):
        return simulation_page(result)
    if isinstance(result, Calibration):
        return calibration_page(result)
    if isinstance(result, Result):
        return ttepe_page(result)
    raise InputError(f"There is no report of a {type(result).__name__}. Give the result of a fit or a simulation.")


def write_report(
    result: Any, path: FilePath, *, visits: Any = None, covariates: Mapping[str, Any] | None = None
) -> None:
    """Write one self-contained HTML page.

    Args:
        visits: For a fit: adds observed against expected counts and curves.
        covariates: For a fit: whom its predictions are for. By default, someone with the median values.
    """
    write_text(path, page_of(result, visits, covariates).html())

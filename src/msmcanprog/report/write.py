"""Writing the report of any result."""

from msmcanprog.base.errors import InputError
from msmcanprog.base.files import FilePath, write_text
from msmcanprog.base.memory import explains_memory
from msmcanprog.calibration.result import Calibration
from msmcanprog.diagnostics.structures import Structures
from msmcanprog.fitting.result import Fit
from msmcanprog.panel.data import DataSource
from msmcanprog.report.fitted import Person, fit_page
from msmcanprog.report.page import Page
from msmcanprog.report.posteriors import calibration_page
from msmcanprog.report.projected import projection_page
from msmcanprog.report.searched import search_page
from msmcanprog.report.simulated import simulation_page
from msmcanprog.report.structures import structures_page
from msmcanprog.report.ttepe import ttepe_page
from msmcanprog.searching.result import Search
from msmcanprog.simulation.projection.result import Projection
from msmcanprog.simulation.result import Simulation
from msmcanprog.ttepe.result import Result


def page_of(result: object, visits: "DataSource | None" = None, covariates: Person | None = None) -> Page:
    if isinstance(result, Fit):
        return fit_page(result, visits, covariates)
    if isinstance(result, Simulation):
        return simulation_page(result)
    if isinstance(result, Projection):
        return projection_page(result)
    if isinstance(result, Search):
        return search_page(result)
    if isinstance(result, Calibration):
        return calibration_page(result)
    if isinstance(result, Structures):
        return structures_page(result)
    if isinstance(result, Result):
        return ttepe_page(result)
    raise InputError(f"There is no report of a {type(result).__name__}. Give the result of a fit or a simulation.")


@explains_memory
def write_report(
    result: Fit | Simulation | Search | Projection | Calibration | Structures | Result,
    path: FilePath,
    *,
    visits: "DataSource | None" = None,
    covariates: Person | None = None,
) -> None:
    """Write the report of a result, as one self-contained HTML page.

    Parameters
    ----------
    result : Fit, Simulation, Search, Projection, Calibration, Structures or ttepe.Result
        What to report.
    path : str or path
        The file to write.
    visits : pandas.DataFrame or path, or a list of them, optional
        For a fit: its visits or printed counts, which add observed against expected counts and curves.
    covariates : dict, optional
        For a fit: whom its predictions are for, with one value for each covariate. By default it is someone with the
        median or commonest values.
    """
    write_text(path, page_of(result, visits, covariates).html())

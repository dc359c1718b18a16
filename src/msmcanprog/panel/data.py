"""Takes whatever a likelihood can rest on: a table of visits, tables of printed counts, or both."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import pandas as pd

from msmcanprog.base.errors import InputError
from msmcanprog.model.model import Model
from msmcanprog.model.units import require_years
from msmcanprog.panel.count_cells import Cells, one_after_another
from msmcanprog.panel.count_cohorts import in_cohorts
from msmcanprog.panel.count_doubts import check_tables_apart
from msmcanprog.panel.count_rows import as_rows, check_cells, require_model_for_counts, weights_of
from msmcanprog.panel.count_table import COLUMNS, looks_like_counts, read_cells
from msmcanprog.panel.covariates import encode_rows
from msmcanprog.panel.panel import Panel, checked_rows, examine
from msmcanprog.panel.problems import Problem, Problems
from msmcanprog.panel.rows import Rows
from msmcanprog.panel.stacking import check_levels, stacked_paths, stacked_rows
from msmcanprog.panel.with_counts import PanelWithCounts
from msmcanprog.tables.folders import Folder, is_folder
from msmcanprog.tables.read import Table, TableSource, read_table


@dataclass(frozen=True)
class SaidToBeCounts:
    """A table that must be read as printed counts, so that the messages say what it lacks for that."""

    source: TableSource


DataSource: TypeAlias = TableSource | Sequence[TableSource | SaidToBeCounts]
"""A table of visits or of printed counts, or a list of such tables. Their columns tell which each is."""


def _read(model: Model, source: TableSource | SaidToBeCounts) -> tuple[Table, bool]:
    """The table, and whether it holds counts. The header and the sheet are found by the columns that are expected."""
    if isinstance(source, SaidToBeCounts):
        return read_table(source.source, COLUMNS), True
    columns, failure, table = model.spec.columns, None, None
    try:
        table = read_table(source, columns.names, model.space.codes)
    except InputError as error:
        failure = error
    if table is None or not (table.has(columns.subject) and table.has(columns.state)):
        with suppress(InputError):
            if looks_like_counts(model, counts := read_table(source, COLUMNS)):
                return counts, True
    if table is None:
        assert failure is not None
        raise failure
    return table, False


def tables_in(model: Model, data: DataSource) -> tuple[Table | None, list[Table]]:
    """The table of visits, if there is one, and those of printed counts."""
    sources = data if isinstance(data, list | tuple) else [data]
    tables = [_read(model, source) for source in sources]
    visits = [table for table, is_counts in tables if not is_counts]
    if not tables:
        raise InputError("The list of tables is empty. Give visits, printed counts, or both.")
    if len(visits) > 1:
        raise InputError(
            f"{visits[0].name} and {visits[1].name} both seem to hold visits. Join them in one table or, for printed "
            f"counts, use the columns {', '.join(COLUMNS)}."
        )
    return (visits[0] if visits else None), [table for table, is_counts in tables if is_counts]


def visits_in(model: Model, data: DataSource) -> TableSource:
    """The table of visits, among data that are known to have one."""
    visits = tables_in(model, data)[0] if isinstance(data, list | tuple) else data
    assert visits is not None
    return visits


def _checked_cells(model: Model, table: Table, problems: Problems, cluster: str | None) -> Cells:
    problems.source = table.name
    cells = read_cells(model, table, problems, cluster)
    if len(cells):
        require_years(model.spec, cells.age.max())
        cells = in_cohorts(model, cells, problems)
        check_cells(model, cells, problems)
    if not problems.messages("error") and not (len(cells) and weights_of(model, cells).any()):
        raise InputError(f"{table.name}: no cell has people in whom the model could give a cancer. Check the table.")
    return cells


def _with_counts(
    model: Model, visits: Table | None, counts: list[Table], problems: Problems, cluster: str | None
) -> PanelWithCounts | None:
    """The covariates of all the tables are encoded together, so that a factor has the same levels in each."""
    with model.naming_file():
        require_model_for_counts(model)
    followed = None if visits is None else checked_rows(model, visits, problems, cluster)[1]
    tables = [_checked_cells(model, table, problems, cluster) for table in counts]
    if problems.messages("error"):
        return None
    problems.source = " and ".join(dict.fromkeys(table.name for table in filter(None, [visits, *counts])))
    check_tables_apart(tables, problems)
    of_visits = [] if followed is None else [followed[0].covariates]
    check_levels([*(each.covariates for each in tables), *of_visits], problems)
    cells = one_after_another(tables)
    rows, paths = as_rows(model, cells)
    if followed is not None:
        rows, paths = stacked_rows(followed[0], rows), stacked_paths(followed[1], paths)
    design, covariates = encode_rows(model, rows, paths, problems)
    warnings, own, panel = tuple(problems.messages("warning")), len(rows) - 2 * len(cells), None
    if visits is not None and followed is not None:
        panel = Panel(design, *followed, covariates[:, :own], warnings, pd.RangeIndex(len(visits.cells)))
    return PanelWithCounts.of(design, panel, cells, covariates[:, own:], warnings)


def examine_data(
    model: Model, data: DataSource, cluster: str | None = None
) -> tuple[Problems, Rows | None, Panel | None]:
    """As `examine` does, but for printed counts too. With those, it gives no rows as read."""
    problems, rows, panel = _examined(model, data, cluster)
    folders = [source for source in (data if isinstance(data, list | tuple) else [data]) if is_folder(source)]
    if folders and problems.found and not isinstance(panel, PanelWithCounts):
        with suppress(InputError):  # A folder that cannot be listed is among the problems already.
            folder = Folder.at(str(folders[0]))
            problems.found = [
                replace(each, message=folder.located(each.message)) if each.message.startswith(folder.name) else each
                for each in problems.found
            ]
            panel = panel and replace(panel, warnings=tuple(problems.messages("warning")))
    return problems, rows, panel


def _examined(model: Model, data: DataSource, cluster: str | None) -> tuple[Problems, Rows | None, Panel | None]:
    problems = Problems("the table")
    try:
        visits, counts = tables_in(model, data)
        if visits is not None and not counts:
            return examine(model, visits, cluster)
        return problems, None, _with_counts(model, visits, counts, problems, cluster)
    except InputError as error:
        problems.found.append(Problem("error", str(error)))
    return problems, None, None


def load_data(model: Model, data: DataSource, cluster: str | None = None) -> Panel:
    """The panel of visits, printed counts or both. It warns of whatever was dropped, and raises any error."""
    problems, _, panel = examine_data(model, data, cluster)
    problems.announce()
    assert panel is not None
    return panel

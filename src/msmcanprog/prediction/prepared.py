"""Visits that are to be described person by person, and not fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import DataWarning, announced
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import NATURAL_HISTORY, READINGS
from msmcanprog.panel.histories import ambiguous_starts
from msmcanprog.panel.panel import Panel, load_panel
from msmcanprog.prediction.filtering import ForwardFilter
from msmcanprog.tables.read import Table, TableSource, read_table


class PreparedVisits:
    """A table of visits, ready to be filtered, with the rows of which nothing can be said."""

    def __init__(self, model: Model, visits: TableSource, by_cohort: bool = False) -> None:
        caveats = announced(model.caveats)
        self.panel = panel = load_panel(model, visits, fitting=False)
        # These results need no counts within the gaps, so the integral over onset can take long pieces.
        self.filter = ForwardFilter(panel, cells=1 if by_cohort or panel.layout.by_cohort else 64, by_cohort=by_cohort)
        self.unknown = ambiguous_starts(model, panel.rows, panel.path) & panel.rows.last
        self.unsure = self.unknown | pd.Series(self.filter.unsure).groupby(panel.rows.person).cummax().to_numpy()
        """The rows of which the past alone says nothing. Of the `unknown` ones, the whole history says nothing."""
        lacking = self.filter.warn_if_unsure("What rests on their past alone is left missing.")
        self.warnings = [*caveats, *panel.warnings, *lacking]
        if self.unknown.any():
            people = panel.rows.count_people(self.unknown)
            message = f"{people} have one row, of no one state. Add an [entry] to the model."
            self.warnings += announced([message], DataWarning)

    def aligned(self, values: Floats | Integers, missing: Flags, fill: float = np.nan) -> Floats | Integers:
        """The values of the panel's rows, laid out by the rows of the table as it was given."""
        aligned = np.full((len(self.panel.index), *values.shape[1:]), fill)
        aligned[self.panel.rows.position[~missing]] = values[~missing]
        return aligned


def only_some(panel: Panel, visits: TableSource, chosen: Flags) -> tuple[Model, Table]:
    """The `chosen` rows of a panel's visits, and its model with what the formulas learnt from all of them."""
    model, positions = panel.design.model, panel.rows.position[chosen]
    table = read_table(visits, model.spec.columns.names, model.space.codes)
    codes = {name: each.iloc[positions] for name, each in table.codes.items()}
    learnt = panel.design.with_values(np.array(panel.design.ordered(None, (*NATURAL_HISTORY, *READINGS))))
    return learnt, replace(table, cells=table.cells.iloc[positions], codes=codes)

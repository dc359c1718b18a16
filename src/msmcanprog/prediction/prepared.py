"""Visits that are to be described person by person, and not fitted."""

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import DataWarning, announced
from msmcanprog.model.model import Model
from msmcanprog.panel.histories import ambiguous_starts
from msmcanprog.panel.panel import load_panel
from msmcanprog.prediction.filtering import ForwardFilter
from msmcanprog.tables.read import TableSource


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

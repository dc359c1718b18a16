"""The covariates that a forecast from each row needs.

The likelihood needs a row's covariates only for the states that its whole history allows. A forecast from the
past alone needs them for every state that was possible then.
"""

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError
from msmcanprog.model.design import Design
from msmcanprog.model.parameters import RATES, READINGS
from msmcanprog.model.sources import CovariateSource
from msmcanprog.panel.covariates import needed
from msmcanprog.panel.panel import Panel


def filled_covariates(panel: Panel) -> pd.DataFrame:
    """The covariates, with each gap filled by the person's one value or, if it changes, by their latest."""
    filled = panel.rows.covariates.copy()
    for name in filled.columns[filled.isna().any()]:
        by_person = filled[name].groupby(panel.rows.person)
        filled[name] = by_person.transform("first") if by_person.nunique().max() <= 1 else by_person.ffill()
    return filled


def _encoded(design: Design, source: CovariateSource, frame: pd.DataFrame, width: int) -> Floats:
    """(row, term). It is NaN for rows that cannot be encoded, such as a level that the fit never saw."""
    try:
        return source.encode(design.encodings, frame) if len(frame) else np.zeros((0, width))
    except InputError:
        if len(frame.drop_duplicates()) == 1:
            return np.full((len(frame), width), np.nan)
    # Halving the rows finds the ones at fault.
    frame = frame.reset_index(drop=True)
    order, values = frame.sort_values(list(frame)).index.to_numpy(), np.empty((len(frame), width))
    for half in np.array_split(order, 2):
        values[half] = _encoded(design, source, frame.iloc[half], width)
    return values


def foreseen_covariates(panel: Panel, onward: Flags | None = None) -> tuple[Floats, Flags, Flags]:
    """(column, row) values; the rows whose reading lacks some; and the rows that lack some for the time after them.

    `onward` asks for all the time after each row, and not just up to the next, from these (row, state) possibilities.
    """
    design, rows, filled = panel.design, panel.rows, filled_covariates(panel)
    model, columns = design.model, panel.covariates.copy()
    lacking_at_reading, lacking_after = np.zeros((2, len(rows)), bool)
    for block in design.blocks.values():
        wanted = needed(model, block, rows, panel.path, hindsight=False)
        if onward is not None and block.kind in RATES:
            wanted = onward @ model.space.reachable @ model.space.mask(block.states)
        wanted = wanted & ~needed(model, block, rows, panel.path)
        for source in block.sources if wanted.any() else ():
            frame = filled[list(source.variables)]
            width = 1 if source.table else len(design.encodings[source.name].terms)
            values, complete = np.full((len(rows), width), np.nan), wanted & frame.notna().all(axis=1).to_numpy()
            values[complete] = _encoded(design, source, frame[complete], width)
            found = np.isfinite(values).all(axis=1)
            lacking = lacking_at_reading if block.kind in READINGS else lacking_after
            lacking |= wanted & ~found
            for index, column in enumerate(design.columns):
                if column.source == source:
                    columns[index, found] = values[found, column.term]
    return columns, lacking_at_reading, lacking_after

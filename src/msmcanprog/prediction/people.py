"""The people whom a prediction is for, as their distinct covariate profiles."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, require_one_of
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import READINGS, ParameterBlock
from msmcanprog.model.people import covariate_names, design_without_visits, encode_people, typed_column
from msmcanprog.tables.read import Table, TableSource, read_table

PeopleSource: TypeAlias = "Mapping[str, ArrayLike] | pd.Series | TableSource | None"
_PADDED_SIZES = (1, 4, 16, 64, 256)


def people_table(model: Model, covariates: PeopleSource) -> Table:
    """The covariates, with a row for each person.

    A dict may name only the model's covariates. A table may hold other columns too.
    """
    known = covariate_names(model)
    if covariates is not None and not isinstance(covariates, Mapping | pd.Series):
        table = read_table(covariates, list(known))
        if table.cells.empty:
            raise InputError(f"{table.name} has no rows. Give one for each person.")
        return table
    given = {} if covariates is None else dict(covariates)
    for name in given:
        require_one_of(name, known, "The model has no covariate")
    lists = {name: list(value) if np.ndim(value) else [value] for name, value in given.items()}
    count = max(map(len, lists.values()), default=1)
    if not count or any(len(values) not in (1, count) for values in lists.values()):
        raise InputError("Give each covariate one value, or lists that are all of one length.")
    columns = {name: values * (count // len(values)) for name, values in lists.items()}
    return Table(pd.DataFrame(columns, index=pd.RangeIndex(count)), "the covariates")


def require_covariates(table: Table, needed: Mapping[str, ParameterBlock]) -> None:
    """Refuse people who lack a covariate. `needed` gives each with a block that uses it."""
    for name, block in needed.items():
        if not table.has(name):
            raise InputError(f"Give a value for the covariate '{name}', {block.reason_for(name)}.")


class CovariateProfiles:
    """The distinct covariate values that some `kinds` of parameter depend on. `of_row` gives each person's profile."""

    def __init__(self, model: Model, table: Table, kinds: Sequence[str]) -> None:
        self.model, self.kinds = model, kinds
        time, needed = model.spec.columns.time, covariate_names(model, kinds)
        # A reading takes the time at which it is made.
        if time not in covariate_names(model, [kind for kind in kinds if kind not in READINGS]):
            needed.pop(time, None)
        require_covariates(table, needed)
        people = pd.DataFrame({name: typed_column(model, table, name) for name in needed}, table.cells.index)
        self.of_row = np.zeros(len(people), np.intp)
        if needed:
            self.of_row = people.groupby(list(needed), observed=True, sort=False).ngroup().to_numpy()
        first = np.unique(self.of_row, return_index=True)[1]
        # Repeats up to one of a few sizes let compiled code be reused.
        size = next((size for size in _PADDED_SIZES if size >= len(first)), -(-len(first) // 1024) * 1024)
        self.frame = people.iloc[first[np.arange(size) % len(first)]].reset_index(drop=True)
        examples = self.frame if time in self.frame else self.frame.assign(**{time: 1.0})
        self.design = design_without_visits(model, examples, kinds, all_levels=False)
        self.design.ordered(None, kinds)
        names = list(model.parameters)
        self._positions = np.array([names.index(name) if name in names else 0 for name in self.design.names])

    def __len__(self) -> int:
        return len(self.frame)

    def theta(self, values: Floats) -> Floats:
        """From the model's order to the design's. Parameters of other kinds may be anything."""
        return values[self._positions]

    def columns(self, kinds: Sequence[str], times: Floats | None = None) -> Floats:
        """(column, profile) or, for readings at `times`, (column, profile and time), with time varying fastest."""
        frame = self.frame
        if times is not None:
            frame = frame.take(np.repeat(np.arange(len(frame)), len(times))).reset_index(drop=True)
            frame[self.model.spec.columns.time] = np.tile(times, len(self))
        return encode_people(self.design, frame, len(frame), kinds)

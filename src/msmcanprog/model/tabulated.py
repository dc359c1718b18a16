"""Hazards that are read from a table: life tables, and relative survival."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from msmcanprog.base.arrays import Floats, Integers
from msmcanprog.base.errors import InputError, listing
from msmcanprog.model.formulas import CovariateValues
from msmcanprog.model.hazards import HazardFamily, Values
from msmcanprog.tables import cells
from msmcanprog.tables.formats import SheetChoice
from msmcanprog.tables.groups import group_key, selected
from msmcanprog.tables.life_layouts import LIKELY_NAMES
from msmcanprog.tables.life_tables import by_single_years
from msmcanprog.tables.read import Table, TableSource, read_table
from msmcanprog.tables.table import folded

# A chance of 1 would be an infinite hazard. This one is as good: a mean wait of under a month.
_LEAST_SURVIVAL = 1e-6
_SURVIVAL_EXTRAS = re.compile(
    r"(se|std.err|lower|upper|observed|expected)\b.*|n|(n.|number )?(at )?risk|(n.)?(deaths|events?|censor(ed)?)"
)
"""What registries and survival packages print beside a survival, none of which describes a group."""


class Tabulated(HazardFamily):
    """A constant hazard between the table's times, and the last one ever after, for each group of people.

    The table's other columns define the groups, and are matched to covariates of the same names.
    """

    starts_at_origin = False
    stepwise = True
    needs_intercept = False
    time_column: ClassVar[str]
    value_column: ClassVar[str]
    likely_names: ClassVar[tuple[str, ...]]
    """The names by which a file's sheet and header are found."""

    def __init__(
        self,
        table: TableSource | Mapping[str, object],
        where: Mapping[str, object] | None = None,
        sheet: str | int | None = None,
    ) -> None:
        given = pd.DataFrame(table) if isinstance(table, Mapping) else table
        choice = SheetChoice(None if sheet is None else str(sheet))
        source = self.plain_rows(read_table(given, self.likely_names, choice=choice), where or {})
        needed = self.time_column, self.value_column
        columns = [source.column(name, f"which a {self.name} needs") for name in needed]
        times, values = (cells.required_numbers(source, column) for column in columns)
        taken = {column.name for column in columns}
        others = (name for name in source.cells if name not in taken)
        groups = {str(name): [cells.text_of(cell) for cell in source.cells[name]] for name in others}
        # Only the rows in use are kept, and they go into saved files, which then need no other.
        self.table = {self.time_column: times.tolist(), self.value_column: values.tolist(), **groups}
        self.where = self.sheet = None
        self.constants = {name: labels[0] for name, labels in groups.items() if len(set(labels)) == 1}
        self.matched = tuple(name for name in groups if name not in self.constants)
        """The columns that differ between rows, and so must be matched to covariates."""

        keys = [tuple(group_key(name, groups[name][row]) for name in self.matched) for row in range(len(times))]
        self.groups = list(dict.fromkeys(keys))
        pieces = []
        for group in self.groups:
            rows = np.array(sorted((row for row, key in enumerate(keys) if key == group), key=times.__getitem__))
            labels = source.cells.index[rows]
            places = [f"{source.name}, row {label}" for label in labels]
            if (repeats := np.diff(times[rows]) == 0).any():
                first = repeats.argmax()
                fault = f"{self.time_column} {times[rows[first]]:g} is also in row {labels[first]}"
                raise InputError(f"{places[first + 1]}: {fault}. Keep one.")
            pieces.append(self.pieces(times[rows], values[rows], places))
        self.earliest = max(float(starts[0]) for starts, _ in pieces)
        self.starts = np.unique(np.concatenate([starts for starts, _ in pieces]))
        self.rates = np.array([rates[_piece(starts, self.starts)] for starts, rates in pieces])
        """(group, piece): the hazard from each of `starts` on."""

    def plain_rows(self, table: Table, where: Mapping[str, object]) -> Table:
        """The rows that `where` picks, with no columns but the times, the values and those that describe groups."""
        raise NotImplementedError

    def pieces(self, times: Floats, values: Floats, places: list[str]) -> tuple[Floats, Floats]:
        """When each of one group's pieces begins, and its hazard. `places` name the rows in messages."""
        raise NotImplementedError

    def group_of(self, people: CovariateValues) -> Floats:
        """Each person's row of `rates`."""
        combined, distinct = np.zeros(len(people[self.matched[0]]), int), []
        for name in self.matched:
            codes, labels = pd.factorize(people[name])
            combined = combined * len(labels) + codes
            distinct.append([group_key(name, label) for label in labels.tolist()])
        present, inverse = np.unique(combined, return_inverse=True)
        rows = []
        for indices in zip(*np.unravel_index(present, [len(labels) for labels in distinct]), strict=True):
            key = tuple(labels[index] for labels, index in zip(distinct, indices, strict=True))
            if key not in self.groups:
                valid = listing(" and ".join(group) for group in self.groups)
                matched = " and ".join(self.matched)
                mend = f"Write '{matched}' alike in the data and the table, or pick one group with 'where'."
                raise InputError(f"the {self.name} has no {matched} of {listing(key)}, only {valid}. {mend}")
            rows.append(self.groups.index(key))
        return np.array(rows, float)[inverse]

    def _piece_at(self, t: Array) -> Array:
        return jnp.maximum(jnp.searchsorted(self.starts, t, side="right", method="scan_unrolled") - 1, 0)

    def hazard(self, t: Array, p: Values) -> Array:
        return jnp.asarray(self.rates)[jnp.asarray(p.get("group", 0), int), self._piece_at(t)]

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        return length * self.hazard(t + length / 2, p)

    def _any_integral(self, t: Array, length: Array, p: Values) -> Array:
        totals = np.cumsum(np.pad(self.rates[:, :-1] * np.diff(self.starts), ((0, 0), (1, 0))), axis=1)

        def up_to(time: Array) -> Array:
            piece = self._piece_at(time)
            before = jnp.asarray(totals)[jnp.asarray(p.get("group", 0), int), piece]
            return before + (time - jnp.asarray(self.starts)[piece]) * self.hazard(time, p)

        return up_to(t + length) - up_to(t)

    def cuts(self) -> Sequence[float]:
        return self.starts[1:].tolist()


def _piece(starts: Floats, times: Floats) -> Integers:
    """The piece in which each time lies. The first piece also covers all earlier times."""
    return np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)


class LifeTable(Tabulated):
    name = "life_table"
    time_column, value_column = "age", "qx"
    likely_names = LIKELY_NAMES

    def in_unit(self, per_year: float) -> Self:
        """The same hazard, for times in a unit of which so many make a year."""
        scaled = copy.copy(self)
        scaled.starts, scaled.earliest = self.starts * per_year, self.earliest * per_year
        scaled.rates = self.rates / per_year
        return scaled

    def plain_rows(self, table: Table, where: Mapping[str, object]) -> Table:
        return by_single_years(table, where)

    def pieces(self, times: Floats, values: Floats, places: list[str]) -> tuple[Floats, Floats]:
        return times, -np.log(np.maximum(1 - values, _LEAST_SURVIVAL))


class RelativeSurvival(Tabulated):
    name = "relative_survival"
    time_column, value_column = "time", "survival"
    likely_names = ("time", "survival")

    def plain_rows(self, table: Table, where: Mapping[str, object]) -> Table:
        table = selected(table, where)
        names = map(folded, table.cells)
        kept = [bool(name) and not _SURVIVAL_EXTRAS.fullmatch(name) for name in names]
        return replace(table, cells=table.cells.loc[:, kept])

    def pieces(self, times: Floats, values: Floats, places: list[str]) -> tuple[Floats, Floats]:
        for place, time, share, earlier in zip(places, times, values, [1.0, *values], strict=False):
            if time < 0 or (time == 0 and share != 1) or not 0 <= share <= earlier:
                rule = "It must be a proportion that starts from 1 at time 0 and never rises."
                raise InputError(f"{place}: survival is {share:g} at time {time:g}. {rule}")
        if times[-1] == 0:
            raise InputError(f"{places[0]}: there is no survival after time 0. Add later rows.")
        edges, survival = np.append(0.0, times[times > 0]), np.append(1.0, values[times > 0])
        kept = np.divide(survival[1:], survival[:-1], out=np.zeros(len(edges) - 1), where=survival[:-1] > 0)
        return edges[:-1], -np.log(np.maximum(kept, _LEAST_SURVIVAL)) / np.diff(edges)

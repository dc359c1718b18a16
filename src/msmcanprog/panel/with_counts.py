"""A panel that holds printed counts, by themselves or beside visits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.likelihood.counts import CellHistories
from msmcanprog.likelihood.terms import Scheme, Term, term_of_cells
from msmcanprog.model.design import Design
from msmcanprog.model.layout import Layout
from msmcanprog.model.roles import roles_of
from msmcanprog.panel.count_cells import Cells
from msmcanprog.panel.count_histories import histories_of, layout_for_counts
from msmcanprog.panel.count_rows import WITH_CANCER, as_rows, weights_of
from msmcanprog.panel.panel import Panel, Sizes
from msmcanprog.panel.stacking import stacked_paths, stacked_rows


@dataclass(frozen=True)
class PanelWithCounts(Panel):
    """Its people are those of any `visits`, and then two for each of the `cells`, as `count_rows` describes.

    Whatever follows people through their rows must take the `visits` alone.
    """

    visits: Panel | None
    cells: Cells

    @classmethod
    def of(
        cls, design: Design, visits: Panel | None, cells: Cells, covariates: Floats, warnings: tuple[str, ...]
    ) -> "PanelWithCounts":
        """`covariates` are those of the cells' rows."""
        rows, paths = as_rows(design.model, cells)
        if visits is not None:
            rows, paths = stacked_rows(visits.rows, rows), stacked_paths(visits.path, paths)
            covariates = np.hstack([visits.covariates, covariates])
        return cls(design, rows, paths, covariates, warnings, pd.RangeIndex(len(rows)), visits, cells)

    def with_other(self, visits: Panel | None, cancers: Floats) -> "PanelWithCounts":
        """The same table with other numbers of cancers, beside other visits of the same design."""
        cells = replace(self.cells, cancers=cancers)
        return self.of(self.design, visits, cells, self._covariates_of_cells, self.warnings)

    @property
    def _covariates_of_cells(self) -> Floats:
        """(column, row): the cells' rows come after all those of the visits."""
        return self.covariates[:, 0 if self.visits is None else len(self.visits.rows) :]

    def by_cell(self, values: Floats) -> Floats:
        """(cell, 2): of values by person, those of each cell's cancers and of its remainder."""
        return values[self.n_followed :].reshape(-1, 2)

    @property
    def n_followed(self) -> int:
        """How many of its people come from visits."""
        return len(self.weights) - 2 * len(self.cells)

    @property
    def at_risk(self) -> Floats:
        return self.cells.at_risk(self.design.model.spec.columns.per_year)

    @cached_property
    def _reduced(self) -> tuple[Layout, list[int]]:
        return layout_for_counts(self.design, bool(self.cells.is_screen.any()))

    @cached_property
    def _histories(self) -> CellHistories:
        covariates = self._covariates_of_cells[:, WITH_CANCER]
        return histories_of(self.design, self.cells, covariates, self._reduced[1], self.n_followed)

    @cached_property
    def layout(self) -> Layout:
        """That of the visits, if there are any, since the cells can cross time in whatever way suits those."""
        return self._reduced[0] if self.visits is None else self.visits.layout

    @cached_property
    def span(self) -> float:
        return float(self.rows.time.max() - self.path.since.min())

    @property
    def says_anything(self) -> bool:
        return True

    @property
    def uninformed(self) -> list[str]:
        """Deaths shorten the time at risk a little, but a count of cancers is no measure of them."""
        if self.visits is not None:
            return []
        layout, state_of = self._reduced
        dead, design = roles_of(self.design.model.space).dead[state_of], self.design
        of_disease = replace(layout, hazards=tuple(h for h in layout.hazards if not dead[list(h.targets)].all()))
        informed = {design.equal_to[design.names[position]][0] for position in of_disease.parameters}
        return [name for name in design.free if name not in informed]

    def terms(
        self, scheme: Scheme, chosen: Flags | None = None, like: Sequence[Term] = (), splits: int = 1
    ) -> list[Term]:
        terms, histories = [], self._histories if chosen is None else self._histories.of_people(chosen)
        of_visits = None if chosen is None else chosen[: self.n_followed]
        if self.visits is not None and (of_visits is None or of_visits.any()):
            terms = self.visits.terms(scheme, of_visits, like, splits)
        if len(histories.person):
            terms.append(term_of_cells(self._reduced[0], histories, scheme, like, splits))
        return terms

    def chances_of_sampling(self, share: float) -> Floats:
        """A cell's two people mean nothing apart, and are few, so all are kept."""
        return np.where(np.arange(len(self.weights)) < self.n_followed, share, 1.0)

    @cached_property
    def independent_copies(self) -> Floats:
        """Person-years are given, and so add nothing to the variance."""
        cells = self.by_cell(self.weights).copy()
        cells[self.cells.is_poisson, 1] = 0.0
        return np.append([] if self.visits is None else self.visits.independent_copies, cells)

    def drawn_cancers(self, expected: Floats, random: np.random.Generator) -> Floats:
        """By cell: a binomial or Poisson count with this mean. It is NaN where the count was not printed."""
        expected, people = np.nan_to_num(expected), np.nan_to_num(self.cells.people)
        binomial = random.binomial(people.astype(np.int64), np.minimum(expected / np.maximum(people, 1), 1.0))
        drawn = np.where(self.cells.is_poisson, random.poisson(expected), binomial)
        return np.where(np.isnan(self.cells.cancers), np.nan, drawn)

    def resampled_weights(self, random: np.random.Generator) -> Floats:
        """Each cell is resampled by itself, so its number of people stays as printed."""
        of_visits = np.zeros(0) if self.visits is None else self.visits.resampled_weights(random)
        cells = replace(self.cells, cancers=self.drawn_cancers(self.cells.cancers, random))
        return np.append(of_visits, weights_of(self.design.model, cells))

    @cached_property
    def idle(self) -> Flags:
        return np.append([] if self.visits is None else self.visits.idle, np.zeros(2 * len(self.cells))).astype(bool)

    @cached_property
    def digest(self) -> str:
        cells = self.cells
        table = pd.DataFrame({"age": cells.age.round(8), "until": cells.until.round(8), "cancers": cells.cancers})
        table = table.assign(people=cells.people, years=cells.person_years, first=cells.first)
        own = f"{int(pd.util.hash_pandas_object(table, index=False).to_numpy().sum()):016x}"
        return own if self.visits is None else f"{self.visits.digest}+{own}"

    @property
    def description(self) -> dict[str, object]:
        return super().description | {"cells": len(self.cells)}

    @property
    def sizes(self) -> Sizes:
        """A cohort has as many people as its largest cell."""
        people = round(pd.Series(self.at_risk).groupby(self.cells.cohort).max().sum())
        others = Sizes(n_subjects=0, n_people=0.0, n_rows=0) if self.visits is None else self.visits.sizes
        return Sizes(
            n_subjects=others["n_subjects"] + people,
            n_people=others["n_people"] + people,
            n_rows=others["n_rows"] + len(self.cells),
        )


def visits_of(panel: Panel) -> Panel | None:
    """The part of a panel that follows people through their visits, if it has one."""
    return panel.visits if isinstance(panel, PanelWithCounts) else panel

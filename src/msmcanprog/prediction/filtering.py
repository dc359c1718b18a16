"""The forward filter: the chance of each true state at every row, which the likelihood computes but does not keep."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from msmcanprog.base.arrays import Floats, by_rank, in_numpy
from msmcanprog.base.errors import DataWarning, InputError, announced
from msmcanprog.base.parallel import Result, in_order
from msmcanprog.dynamics.grid import time_grid
from msmcanprog.dynamics.rates import starting_chances
from msmcanprog.model.observations import row_likelihoods
from msmcanprog.panel.covariates import covariate_rows
from msmcanprog.panel.panel import Panel
from msmcanprog.prediction.forecast_covariates import foreseen_covariates
from msmcanprog.prediction.gaps import GapSteps

_ROWS_AT_ONCE = 16_000
_PARTS_KEPT = 3


def normalised(vectors: Floats) -> Floats:
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / vectors.sum(axis=-1, keepdims=True)


class FilteredHistories:
    """Some whole histories of a panel, filtered. Its arrays are (row, state), for the rows in `part`.

    Four of them give the chance of each state given the past: `before`, as the gap up to the row begins; `prior`, at
    the row but without its reading; `filtered`, with its reading; and `after`, once any detection has moved the person.
    `emission` is the likelihood of the row's readings, and `ranks` lists everyone's first rows, then their second, and
    so on.
    """

    def __init__(self, panel: Panel, theta: Floats, covariates: Floats, grid: Floats, part: slice) -> None:
        design, rows, path = panel.design, panel.rows, panel.path
        space = design.model.space
        self.part, self.panel = part, panel
        self.first, self.code, self.event = rows.first[part], rows.code[part], path.event[part]
        own_row = np.array([column.own_row for column in design.columns], bool)
        columns = np.where(own_row[:, None], covariates[:, part], covariates[:, covariate_rows(rows)[part]])

        self.truncated = self.first & (space.given is not None)
        self.unrecorded = path.unrecorded[part]
        arrives = ~space.exact[:, None] | self.truncated | self.unrecorded.T
        gaps = path.since[part], rows.time[part]
        self.steps = GapSteps(design, theta, gaps, grid, columns, arrives, unobserved=self.truncated)
        self.links = self.steps.across()
        """(row, from, to): from just after the row before, to this one."""
        jumps = self.steps.rates_at_end[self.steps.kind[self.steps.last[self.event]]] * space.exact
        self.links[self.event] = self.links[self.event] @ jumps
        if space.given is not None:
            self.links[self.truncated] *= space.given

        self._theta, self._columns, self._as_read = theta.tolist(), columns, path.as_read[part]
        readings, possible = [each[part] for each in panel.readings], panel.possible[:, part]
        likelihoods = in_numpy(row_likelihoods, design.layout.observations, readings, possible, self._theta, columns)
        self.emission, self.detects = np.stack(likelihoods, axis=1), space.detects[self.code]

        self.before, self.prior, self.filtered, self.after = (np.zeros_like(self.emission) for _ in range(4))
        self.before[self.first] = self._initial()
        self.ranks = list(by_rank(np.diff(np.flatnonzero(np.append(self.first, True)))))
        for rank, these in enumerate(self.ranks):
            if rank:
                self.before[these] = self.after[these - 1]
            self.prior[these] = normalised(np.einsum("ri,rij->rj", self.before[these], self.links[these]))
            at = self.filtered[these] = normalised(self.prior[these] * self.emission[these])
            self.after[these] = space.detection.after(at, self.detects[these])
        if (failed := np.isnan(self.filtered).any(axis=1)).any():
            row = part.start + int(failed.argmax())
            raise InputError(
                f"Subject {rows.subjects[rows.person[row]]}, row {rows.name(row)}: at the model's values this has no "
                "chance at all, or a hazard overflows. Check the values, and the unit of time."
            )

    def _initial(self) -> Floats:
        start, chances = self.panel.design.layout.start, np.zeros_like(self.emission[self.first])
        if start is None:
            return normalised(self.emission[self.first])
        for state, chance in starting_chances(start, self._theta, self._columns[:, self.first]).items():
            chances[:, state] = chance
        return chances

    @cached_property
    def readings(self) -> Floats:
        """(row, code, state): the chance of each code, had the row been an examination."""
        design, space = self.panel.design, self.panel.design.model.space
        table = np.zeros((len(self.code), *space.correct.shape))
        for state in range(space.size):
            for code, chance in design.layout.misclassification.chances(state, self._theta, self._columns).items():
                table[:, code, state] = chance
        table[self._as_read] = space.correct & ~space.censored[:, None]
        return table

    @cached_property
    def onward(self) -> Floats:
        """(row, from, to): from the state at the row before to the state at this one, with this one's reading."""
        links = self.links * self.emission[:, None]
        moved = np.roll(self.detects, 1) & ~self.first
        links[moved] = self.panel.design.layout.detection.matrix @ links[moved]
        return links

    @cached_property
    def hazards(self) -> Floats:
        """(step, state): the hazard of entering each exact state, given the past, integrated over the step."""
        steps, exact = self.steps, self.panel.design.model.space.exact
        hazards, now = np.zeros((len(steps.kind), len(exact))), self.before.copy()
        for these in by_rank(steps.counts):
            row, kind = steps.stretch[these], steps.kind[these]
            entering = np.einsum("ri,rij->rj", now[row], steps.entries[kind]) * (exact & ~self.unrecorded[row])
            staying = np.einsum("ri,rij->rj", now[row], steps.chances[kind])
            total = -np.log(np.maximum(staying.sum(axis=1, keepdims=True), 1e-300))
            hazards[these] = entering * total / np.maximum(entering.sum(axis=1, keepdims=True), 1e-300)
            now[row] = normalised(staying)
        return np.where(self.truncated[steps.stretch, None], 0.0, np.maximum(hazards, 0))


class ForwardFilter:
    """Filters a panel at the values `theta`, by default the model's, on a grid of `cells` cells that has the `cuts`."""

    def __init__(
        self, panel: Panel, theta: Floats | None = None, cuts: Sequence[float] | Floats = (), cells: int = 64
    ) -> None:
        self.panel, self.theta = panel, np.array(panel.design.ordered()) if theta is None else theta
        self.covariates, at_reading, after_row = foreseen_covariates(panel)
        rows = panel.rows
        self.unsure = at_reading | after_row[covariate_rows(rows)]
        """The rows whose forecast rests on another person's covariates."""
        self._kept: dict[int, FilteredHistories] = {}
        self.grid = time_grid(panel.design.layout, panel.path.since.min(), rows.time.max(), cells, cuts)

    def warn_if_unsure(self, consequence: str) -> tuple[str, ...]:
        """Warn if any row is `unsure`, and give back what was said."""
        if not self.unsure.any():
            return ()
        people = self.panel.rows.count_people(self.unsure)
        message = f"{people} lack a covariate of a state that they might have been in. {consequence}"
        return announced([message], DataWarning)

    def each(self, use: Callable[[FilteredHistories], Result]) -> list[Result]:
        """Apply `use` to a few thousand people at a time, so that memory stays flat. A small table is filtered once."""
        firsts = np.flatnonzero(self.panel.rows.first)
        edges = [*firsts[np.unique(firsts // _ROWS_AT_ONCE, return_index=True)[1]].tolist(), len(self.panel.rows)]

        def one_part(span: tuple[int, int]) -> Result:
            kept = self._kept.get(span[0])
            histories = kept or FilteredHistories(self.panel, self.theta, self.covariates, self.grid, slice(*span))
            if len(edges) <= _PARTS_KEPT + 1:
                self._kept[span[0]] = histories
            return use(histories)

        return list(in_order(one_part, pairwise(edges)))

"""The forward pass, row by row, keeping what the likelihood throws away."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import jax
import numpy as np

from msmcanprog.base.arrays import Floats, by_rank
from msmcanprog.base.errors import DataWarning, InputError, warn_caller
from msmcanprog.base.parallel import in_order
from msmcanprog.dynamics.grid import time_grid
from msmcanprog.dynamics.rates import starting_chances
from msmcanprog.model.observations import row_likelihoods
from msmcanprog.panel.covariates import holders
from msmcanprog.panel.panel import Panel
from msmcanprog.prediction.forecast_covariates import foreseen_covariates
from msmcanprog.prediction.gaps import Steps

Result = TypeVar("Result")
_ROWS_AT_ONCE = 16_000
_PARTS_KEPT = 3


def normalised(vectors: Floats) -> Floats:
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / vectors.sum(axis=-1, keepdims=True)


class FilteredHistories:
    """Some whole histories of a panel. Tables are (row, state), for the rows in `part`."""

    def __init__(self, panel: Panel, theta: Floats, covariates: Floats, grid: Floats, part: slice) -> None:
        design, rows, path = panel.design, panel.rows, panel.path
        space, self.part, self.panel = design.model.space, part, panel
        self.first, self.code, self.event = rows.first[part], rows.code[part], path.event[part]
        own_row = np.array([column.own_row for column in design.columns], bool)
        columns = np.where(own_row[:, None], covariates[:, part], covariates[:, holders(rows)[part]])

        self.truncated = self.first & (space.given is not None)
        self.unrecorded = path.unrecorded[part]
        arrives = ~space.exact[:, None] | self.truncated | self.unrecorded.T
        self.steps = Steps(
            design, theta, (path.since[part], rows.time[part]), grid, columns, arrives, None, self.truncated
        )
        self.links = self.steps.across()
        """(row, from, to): from just after the row before, to this one."""
        jumps = self.steps.rates_at_end[self.steps.kind[self.steps.last[self.event]]] * space.exact
        self.links[self.event] = self.links[self.event] @ jumps
        if space.given is not None:
            self.links[self.truncated] *= space.given

        self._theta, self._columns, self._as_read = theta.tolist(), columns, path.as_read[part]
        readings = [each[part] for each in panel.readings]
        with jax.enable_x64(True):
            likelihoods = row_likelihoods(
                design.layout.observations, readings, panel.possible[:, part], self._theta, columns
            )
        self.emission, self.detects = np.stack(likelihoods, axis=1), space.detects[self.code]

        self.before, self.prior, self.filtered, self.after = (np.zeros_like(self.emission) for _ in range(4))
        """Given the past: as the gap begins, at the row but for its reading, with its reading, and once it is over."""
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
    def __init__(self, panel: Panel, theta: Floats | None = None, cuts: Any = (), cells: int = 64) -> None:
        self.panel, self.theta = panel, np.array(panel.design.ordered()) if theta is None else theta
        self.covariates, at_reading, after_row = foreseen_covariates(panel)
        rows = panel.rows
        self.unsure = at_reading | after_row[holders(rows)]
        """The rows whose forecast rests on another person's covariates."""
        self._kept: dict[int, FilteredHistories] = {}
        self.grid = time_grid(panel.design.layout, panel.path.since.min(), rows.time.max(), cells, cuts)

    def warn_if_unsure(self, consequence: str) -> None:
        if self.unsure.any():
            people = self.panel.rows.count_people(self.unsure)
            warn_caller(
                f"{people} lack a covariate of a state that they might have been in. {consequence}", DataWarning
            )

    def each(self, use: Callable[[FilteredHistories], Result]) -> list[Result]:
        """A few thousand people at a time, so that memory stays flat. A small table is replayed only once."""
        firsts = np.flatnonzero(self.panel.rows.first)
        edges = [*firsts[np.unique(firsts // _ROWS_AT_ONCE, return_index=True)[1]].tolist(), len(self.panel.rows)]

        def one_part(span: tuple[int, int]) -> Result:
            replay = self._kept.get(span[0]) or FilteredHistories(
                self.panel, self.theta, self.covariates, self.grid, slice(*span)
            )
            if len(edges) <= _PARTS_KEPT + 1:
                self._kept[span[0]] = replay
            return use(replay)

        return list(in_order(one_part, pairwise(edges)))

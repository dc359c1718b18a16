"""The histories whose chances give those of a printed table's cells, and the part of a model that they follow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats, Integers, Numbers, library_of, positions
from msmcanprog.dynamics.onset import gauss
from msmcanprog.likelihood.counts import CellHistories, Ratios
from msmcanprog.likelihood.gaps import Gaps
from msmcanprog.model.clocks import clocks_of, with_entry_columns
from msmcanprog.model.design import Design
from msmcanprog.model.layout import Layout
from msmcanprog.model.observations import Detection, Misclassification, Readings
from msmcanprog.model.phases import with_phases
from msmcanprog.model.predictor import Covariates, Theta
from msmcanprog.model.roles import roles_of
from msmcanprog.panel.count_cells import Cells
from msmcanprog.panel.count_rows import followed_from, weights_of

NO_SCREEN, NOTHING_FOUND, FOUND = -1, 0, 1
_NODES = 4
_YEARS_IN_A_PIECE, _EVENTS_IN_A_PIECE = 10.0, 1.0
"""The time at risk is added up in pieces, which are no longer than this, and hold no more cancers for each person."""


@dataclass(frozen=True)
class CancerFound(Misclassification):
    """What a printed table says of a screen: that it found a cancer, or not. A false positive is no cancer."""

    preclinical: tuple[int, ...] = field(kw_only=True)
    positive_codes: tuple[int, ...] = field(kw_only=True)

    def log_likelihood(self, state: int, readings: Readings, theta: Theta, covariates: Covariates) -> Numbers:
        chances = self.chances(state, theta, covariates) if state in self.preclinical else {}
        xp = library_of(readings, *chances.values())
        logs = {NOTHING_FOUND: -np.inf if chances else 0.0, FOUND: -np.inf}
        for reading in logs:
            if own := [each for code, each in chances.items() if (code in self.positive_codes) == (reading == FOUND)]:
                logs[reading] = xp.log(sum(own))
        return xp.where(readings == NO_SCREEN, 0.0, xp.where(readings == FOUND, logs[FOUND], logs[NOTHING_FOUND]))


def layout_for_counts(design: Design, with_screens: bool) -> tuple[Layout, list[int]]:
    """The model up to diagnosis or death, with a state for each phase; and by phase, the state that it belongs to.

    A diagnosis is known only to its interval, so it is not exact here, whatever the model says of visits.
    """
    space, roles = design.model.space, roles_of(design.model.space)
    layout, state_of = with_phases(design.layout)
    undiagnosed, clinical, preclinical = (
        each[list(state_of)] for each in (roles.undiagnosed, roles.clinical, roles.preclinical)
    )
    hazards = (replace(h, sources=tuple(s for s in h.sources if undiagnosed[s])) for h in layout.hazards)
    misreadings = layout.misclassification.misreadings if with_screens else ()
    ends = frozenset(positions(~undiagnosed & ~clinical))
    reduced = Layout(
        hazards=tuple(hazard for hazard in hazards if hazard.sources),
        misclassification=CancerFound(
            layout.misclassification.state_codes,
            tuple(each for each in misreadings if preclinical[list(each.states)].any()),
            preclinical=positions(preclinical),
            positive_codes=positions(roles.positive_codes),
        ),
        markers=(),
        exact=ends,
        entered_unseen=(),
        final=ends,
        detection=Detection(tuple(range(len(state_of)))),
        start=layout.start,
    )
    # A clock that starts with the model needs no integral. It takes its start from one more covariate column.
    for state in positions(clocks_of(space).recorded & roles.undiagnosed):
        reduced = with_entry_columns(reduced, [state], len(design.columns))
    return reduced, list(state_of)


class _Stop(NamedTuple):
    """A time at which something is known of a cell's people. It ends a gap of their history."""

    time: float
    covariates_from: int
    """The cell whose covariates have held since the stop before."""
    cell: int
    """The cell whose covariates any screen here is read with."""
    reading: int = NO_SCREEN
    diagnosed: bool = False


def _past(cells: Cells, cell: int, covariates: Floats) -> list[_Stop]:
    """The stops up to a cell's `age`: its cohort's first row, each earlier screen, and each change of covariates."""
    first = int(np.flatnonzero(cells.first[: cell + 1])[-1])
    stops = []
    for row in range(first, cell + 1):
        screened, before = cells.is_screen[row] and row < cell, max(row - 1, first)
        if row in (first, cell) or screened or (covariates[:, row] != covariates[:, before]).any():
            stops.append(_Stop(cells.age[row], before, row, NOTHING_FOUND if screened else NO_SCREEN))
    return stops


def _nodes(cells: Cells, cell: int, per_year: float) -> tuple[Floats, Floats]:
    """The times within an interval at which the chance of being at risk is taken, and their shares of the mean."""
    years = (cells.until[cell] - cells.age[cell]) / per_year
    events = cells.cancers[cell] / cells.person_years[cell] * years
    pieces = math.ceil(min(max(years / _YEARS_IN_A_PIECE, events / _EVENTS_IN_A_PIECE), 50))
    points, weights = gauss(_NODES)
    parts = (np.arange(pieces)[:, None] + points).ravel() / pieces
    return cells.age[cell] + parts * years * per_year, np.tile(weights, pieces) / pieces


def _gaps(design: Design, cells: Cells, covariates: Floats, state_of: list[int], lives: Sequence[list[_Stop]]) -> Gaps:
    """The gaps of these histories. Nothing in them is conditioned on, since the ratio of two chances does that."""
    space, roles = design.model.space, roles_of(design.model.space)
    history = np.repeat(np.arange(len(lives)), [len(stops) for stops in lives])
    time, held, cell, reading, diagnosed = map(np.array, zip(*(stop for stops in lives for stop in stops), strict=True))
    first, origin = np.diff(history, prepend=-1) != 0, followed_from(design.model, cells)[cell]
    own_row = np.array([column.own_row for column in design.columns], bool)[:, None]
    undiagnosed, never = roles.undiagnosed[:, None], np.zeros(len(time), bool)
    at = np.where(diagnosed, roles.clinical[:, None], undiagnosed)
    if space.given is not None:
        at[:, first] &= space.given[:, None]
    return Gaps(
        person=history,
        history=history,
        row=cell,
        start=np.where(first, origin, np.roll(time, 1)),
        end=time,
        covariates=np.vstack([np.where(own_row, covariates[:, cell], covariates[:, held]), origin]),
        possible=at[state_of],
        readings=(reading.astype(np.int16),),
        unseen=np.zeros((0, len(time)), bool),
        event=never,
        detects=never,
        counted=~never,
        before=(undiagnosed & (space.starting[:, None] | ~first))[state_of],
        during=(undiagnosed | at)[state_of],
        at=at[state_of],
        begins_in=np.full(len(history), -1, np.int8),
    )


def _padded(rows: Sequence[Integers | Floats], mode: str) -> Integers | Floats:
    longest = max(map(len, rows))
    return np.array([np.pad(row, (0, longest - len(row)), mode) for row in rows])  # type: ignore[call-overload]


def histories_of(design: Design, cells: Cells, covariates: Floats, state_of: list[int], before: int) -> CellHistories:
    """The histories of the cells that can say anything. `covariates` are (column, cell).

    The people of the cells come after so many others as `before`.
    """
    telling = weights_of(design.model, cells).any(axis=1)
    lives: list[list[_Stop]] = []
    to_cancer, at_risk, shares = [], [], []
    for cell in np.flatnonzero(telling).tolist():
        past, until = _past(cells, cell, covariates), cells.until[cell]
        if cells.is_screen[cell]:
            cancer = [*past[:-1], past[-1]._replace(reading=FOUND)]
        else:
            cancer = [*past, _Stop(until, cell, cell, diagnosed=True)]
        undiagnosed, weights = [past], np.ones(1)
        if cells.is_poisson[cell]:
            times, weights = _nodes(cells, cell, design.model.spec.columns.per_year)
            undiagnosed = [[*past, _Stop(time, cell, cell)] for time in times]
        # Each of the cell's two people needs histories of their own, for their score to be told from the other's.
        for _ in range(2):
            to_cancer.append(len(lives))
            at_risk.append(len(lives) + 1 + np.arange(len(weights)))
            shares.append(weights)
            lives += [cancer, *undiagnosed]
    person = np.flatnonzero(np.repeat(telling, 2))
    ratios = Ratios(
        to_cancer=np.array(to_cancer),
        at_risk=_padded(at_risk, "edge").astype(np.intp),
        shares=_padded(shares, "constant").astype(float),
        has_cancer=person % 2 == 0,
        is_poisson=cells.is_poisson[person // 2],
    )
    owner = np.repeat(np.arange(len(person)), [1 + len(each) for each in shares])
    return CellHistories(_gaps(design, cells, covariates, state_of, lives), before + person, owner, ratios)

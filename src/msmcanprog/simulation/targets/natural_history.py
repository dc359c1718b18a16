"""Targets of natural history for one population: exactly, or by simulation."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from jax import Array

from msmcanprog.base.arrays import Flags, Floats, Integers, Scalar, as_vector, positions
from msmcanprog.base.graph import in_order_of_flow
from msmcanprog.base.parallel import in_order
from msmcanprog.dynamics.grid import subdivided, time_grid
from msmcanprog.outcomes.definitions import TARGETS
from msmcanprog.simulation.exact.limits import NeedsSimulationError, refuse_rough_formulas
from msmcanprog.simulation.exact.timelines import MOST_PAIRS, outflows_of, profiles_of
from msmcanprog.simulation.micro.batches import BATCHES, with_each_left_out
from msmcanprog.simulation.micro.cohort import CohortBlock, blocks_of, draw_block, lives_of
from msmcanprog.simulation.micro.tally import dwell_times
from msmcanprog.simulation.scenario.schema import LIFESPAN
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.targets.clocked import clocked_features
from msmcanprog.simulation.targets.exact import Plan, cell_features
from msmcanprog.simulation.targets.from_onset import Sojourns
from msmcanprog.simulation.targets.ratios import Ratios

_CELLS = 64
_MOST_OUTFLOW = 1.5
"""The integrated rate of leaving a state within one cell, above which the cell is cut into parts."""
_MOST_WORK = 1_000_000
"""Cells times profiles."""


class NaturalHistory:
    """The targets of one population that name no strategy. `fineness` multiplies the number of cells in the grid."""

    def __init__(self, study: Study, ratios: Ratios, fineness: int = 1) -> None:
        self.study, self.ratios, self.fineness, self.warnings = study, ratios, fineness, ratios.warnings
        roles, lifespan = study.roles, max(LIFESPAN * study.per_year, study.cohort.horizon)
        sojourns = Sojourns(positions(roles.with_cancer), positions(roles.clinical), positions(roles.dead), lifespan)
        self.from_onset = sojourns if ratios.from_onset else None

    @cached_property
    def plan(self) -> Plan:
        refuse_rough_formulas(self.study)
        space, roles, wanted = self.study.model.space, self.study.roles, self.ratios.outcomes
        order = np.array(in_order_of_flow(space.size, space.edges))
        return Plan(
            self.study.design.layout,
            self.ratios.features,
            tuple(order[~roles.dead[order]].tolist()),
            bool((space.adjacent & space.reachable.T).any()),
            positions(roles.preclinical) if "sojourn_time" in wanted else (),
            positions(roles.clinical),
            self.study.lesion_hazard if any("lesions" in TARGETS[name].needs for name in wanted) else None,
            self.study.steady_state,
            self.from_onset,
        )

    @cached_property
    def arrays(self) -> tuple[Floats, ...]:
        """The profiles' columns and weights, the cells' edges, and (cell, segment) membership."""
        study, segments, layout = self.study, self.ratios.edges, self.plan.layout
        _, profiles = profiles_of(study, most=5000)
        columns, weights = profiles.columns, np.outer(profiles.row_weights, profiles.node_weights).ravel()
        first, last = segments[0], segments[-1]
        step = (last - first) / _CELLS
        # People all start in one state, and the rush out of it needs shorter cells.
        edges = time_grid(layout, first, last, 1, [*segments, *(first + step / 2.0 ** np.arange(2, 7, 2))], step)
        edges = subdivided(edges, np.ceil(np.diff(edges) / step))
        outflows = outflows_of(study, columns, edges) @ weights
        # Once even the slowest state has all but emptied, fast rates no longer call for short cells.
        occupied = np.cumsum(outflows.min(axis=0)) - outflows.min(axis=0) < 10
        # The integrator for progressive Markov models is exact for fast rates, and the others are not.
        general = self.plan.cyclic or bool(layout.clocked)
        most = _MOST_OUTFLOW / (3 if general else 1)
        parts = np.where(occupied, np.ceil(outflows.max(axis=0) / most), 1)
        parts = parts.clip(1, None if general else 8) * self.fineness
        pairs = parts.sum() ** 2 * len(weights) if layout.clocked else 0
        if not (parts.sum() * len(weights) <= _MOST_WORK and pairs <= MOST_PAIRS * self.fineness**2):
            raise NeedsSimulationError("some rates are too fast for a grid")
        edges = subdivided(edges, parts)
        segment_of_cell = np.searchsorted(segments, edges[:-1], side="right") - 1
        return columns, weights, edges, np.eye(len(segments) - 1)[segment_of_cell]

    def exact(self, values: Mapping[str, Scalar] | None) -> Array:
        columns, weights, edges, membership = self.arrays
        method = clocked_features if self.plan.layout.clocked else cell_features
        found = method(self.plan, as_vector(self.study.theta(values)), columns, edges)
        features = ((found * weights[:, None]).sum(axis=1) @ membership).T.ravel()
        top, bottom = (each.reshape(len(each), -1) @ features for each in (self.ratios.top, self.ratios.bottom))
        return top / bottom

    def simulated(
        self, values: Mapping[str, float] | None, size: int, stream: tuple[int, ...], workers: int | None
    ) -> Floats:
        """(the whole and then without each batch, target)"""
        horizon = self.study.cohort.horizon
        lives = lives_of(self.study, values, self.from_onset.followed_until(horizon) if self.from_onset else horizon)
        spans = blocks_of(size)
        blocks = in_order(lambda span: self._count(draw_block(self.study, lives, stream, *span)), spans, workers)
        features = with_each_left_out(sum(blocks, np.zeros(()))[:size])
        with np.errstate(all="ignore"):
            top, bottom = (np.tensordot(features, w, ((1, 2), (1, 2))) for w in (self.ratios.top, self.ratios.bottom))
            return top / bottom

    def _count(self, block: CohortBlock) -> Floats:
        """The features of a block of simulated people, as (batch, segment, feature)."""
        f, edges, roles = self.ratios.features, self.ratios.edges, self.study.roles
        sums = np.zeros((len(f), BATCHES, len(edges) + 1))

        def cells(person: Integers, time: Floats) -> tuple[Integers, Integers]:
            segment = np.searchsorted(edges, time, side="right")
            return segment, ((person + block.first) % BATCHES) * (len(edges) + 1) + segment

        def binned(cell: Integers, amounts: Floats | Flags | None = None) -> Floats:
            return np.bincount(cell, amounts, sums[0].size).astype(float).reshape(sums[0].shape)

        def since(person: Integers, time: Floats) -> Floats:
            """(batch, segment): the time that these people spend there from `time` on, were they to stay for ever."""
            segment, cell = cells(person, np.minimum(time, edges[-1]))
            earlier = np.cumsum(begun := binned(cell), axis=1) - begun
            rest = np.append(edges, edges[-1])[segment] - np.minimum(time, edges[-1])
            return earlier * np.diff(edges, prepend=edges[0], append=edges[-1]) + binned(cell, rest)

        for stay, end in block.natural.stays:
            sums[stay.state] += since(stay.person, stay.start) - since(stay.person, end)
            if self.from_onset and stay.onset is not None:
                fresh, onset = stay.take(np.flatnonzero(stay.onset == stay.start)), np.zeros(len(block))
                onset[fresh.person] = fresh.start
                sojourn = block.lives.symptoms_but_for_death(block.people, fresh) - onset
                person = np.flatnonzero(np.isfinite(sojourn))
                cell = cells(person, onset[person])[1]
                sums[f.sojourns + f.ONSETS_AHEAD] += binned(cell)
                sums[f.sojourns + f.SOJOURNS_AHEAD] += binned(cell, sojourn[person])
        for move in block.natural.moves:
            cell = cells(move.person, move.time)[1]
            sums[f.n_states + f.edges.index((move.source, move.target))] += binned(cell)
            if move.onset is not None and roles.clinical[move.target]:
                sums[f.sojourns + f.ENDED_SOJOURNS] += binned(cell, move.time - move.onset)
            if "dwell_time" in self.ratios.outcomes and move.onset is None and roles.preclinical[move.target]:
                dwell = dwell_times(block.lives, block.people, move)
                sums[f.LESION_ONSETS] += binned(cell, dwell > 0)
                sums[f.DWELL_TIMES] += binned(cell, dwell)
        if self.ratios.outcomes & {"lesion_prevalence", "lesion_count"}:
            stay, otherwise, lesions = block.precursors
            end = np.minimum(otherwise, stay.due[self.study.lesion_hazard or 0])[lesions.owner]
            at_least = []
            for number in range(f.counts + 1):
                own = np.flatnonzero((lesions.number == number) & (lesions.onset < end))
                person = stay.person[lesions.owner[own]]
                at_least.append(since(person, lesions.onset[own]) - since(person, end[own]))
            sums[f.lesions : f.lesions + f.counts + 1] = at_least[0], *-np.diff(at_least, axis=0)
        return np.moveaxis(sums, 0, -1)[:, 1:-1]

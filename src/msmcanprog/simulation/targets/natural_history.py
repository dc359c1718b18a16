"""Targets of natural history for one population: exactly, or by simulation."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Integers, as_vector
from msmcanprog.base.parallel import in_order
from msmcanprog.dynamics.grid import subdivided, time_grid
from msmcanprog.model.people import covariate_names
from msmcanprog.simulation.exact.outcomes import NeedsSimulationError, outflows_of, refuse_rough_or_non_markov
from msmcanprog.simulation.micro.batches import BATCHES, with_each_left_out
from msmcanprog.simulation.micro.cohort import CohortBlock, blocks_of, draw_block, lives_of
from msmcanprog.simulation.micro.tally import dwell_times
from msmcanprog.simulation.scenario.schema import LIFESPAN
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.targets.exact import Plan, cell_features
from msmcanprog.simulation.targets.from_onset import Sojourns
from msmcanprog.simulation.targets.ratios import Ratios

_CELLS = 64
_MOST_OUTFLOW = 1.5
_MOST_WORK = 1_000_000


class Natural:
    def __init__(self, study: Study, ratios: Ratios, fineness: int = 1) -> None:
        self.study, self.ratios, self.fineness = study, ratios, fineness
        self.warnings, self.from_onset, roles = ratios.warnings, None, study.roles
        if ratios.from_onset:
            states = (tuple(np.flatnonzero(mask).tolist()) for mask in (roles.with_cancer, roles.clinical, roles.dead))
            with_cancer, clinical, dead = states
            lifespan = max(LIFESPAN * study.per_year, study.cohort.horizon)
            self.from_onset = Sojourns(with_cancer, clinical, dead, lifespan)

    @cached_property
    def plan(self) -> Plan:
        refuse_rough_or_non_markov(self.study)
        space, roles, wanted = self.study.model.space, self.study.roles, self.ratios.outcomes
        order = np.argsort(-space.reachable.sum(axis=1), kind="stable")
        return Plan(
            self.study.design.layout,
            self.ratios.features,
            tuple(order[~roles.dead[order]].tolist()),
            bool((space.adjacent & space.reachable.T).any()),
            tuple(np.flatnonzero(roles.preclinical & ("sojourn_time" in wanted)).tolist()),
            tuple(np.flatnonzero(roles.clinical).tolist()),
            self.study.lesion_hazard if wanted & {"lesion_prevalence", "lesion_count", "dwell_time"} else None,
            self.study.steady_state,
            self.from_onset,
        )

    @cached_property
    def arrays(self) -> tuple[Floats, ...]:
        """The profiles' columns and weights, the cells' edges, and (cell, segment) membership."""
        study, segments, layout = self.study, self.ratios.edges, self.plan.layout
        found = study.population.profiles({name: [] for name in covariate_names(study.model, study.kinds)}, 5000)
        if found is None:
            raise NeedsSimulationError("the covariates come in over 5,000 combinations")
        columns, weights = study.columns(found[0], len(found[0])), np.outer(found[1], found[2]).ravel()
        first, last = segments[0], segments[-1]
        step = (last - first) / _CELLS
        # People all start in one state, and the rush out of it needs shorter cells.
        edges = time_grid(layout, first, last, 1, [*segments, *(first + step / 2.0 ** np.arange(2, 7, 2))], step)
        edges = subdivided(edges, np.ceil(np.diff(edges) / step))
        outflows = outflows_of(study, columns, edges) @ weights
        occupied = np.cumsum(outflows.min(axis=0)) - outflows.min(axis=0) < 10
        most = _MOST_OUTFLOW / (3 if self.plan.cyclic else 1)
        parts = (
            np.where(occupied, np.ceil(outflows.max(axis=0) / most), 1).clip(1, None if self.plan.cyclic else 8)
            * self.fineness
        )
        if not parts.sum() * len(weights) <= _MOST_WORK:
            raise NeedsSimulationError("some rates are too fast for a grid")
        edges = subdivided(edges, parts)
        return (
            columns,
            weights,
            edges,
            np.eye(len(segments) - 1)[np.searchsorted(segments, edges[:-1], side="right") - 1],
        )

    def exact(self, values: Mapping[str, Any] | None) -> Array:
        columns, weights, edges, membership = self.arrays
        found = cell_features(self.plan, as_vector(self.study.theta(values)), columns, edges)
        features = ((found * weights[:, None]).sum(axis=1) @ membership).T.ravel()
        top, bottom = (each.reshape(len(each), -1) @ features for each in (self.ratios.top, self.ratios.bottom))
        return top / bottom

    def simulated(
        self, values: Mapping[str, Any] | None, size: int, stream: tuple[int, ...], workers: int | None
    ) -> Floats:
        """(the whole and then without each batch, target)"""
        horizon = self.study.cohort.horizon
        lives = lives_of(self.study, values, self.from_onset.followed_until(horizon) if self.from_onset else horizon)
        blocks = in_order(
            lambda span: self._count(draw_block(self.study, lives, stream, *span)), blocks_of(size), workers
        )
        features = with_each_left_out(sum(blocks, np.zeros(()))[:size])
        with np.errstate(all="ignore"):
            return np.tensordot(features, self.ratios.top, ((1, 2), (1, 2))) / np.tensordot(
                features, self.ratios.bottom, ((1, 2), (1, 2))
            )

    def _count(self, block: CohortBlock) -> Floats:
        """(batch, segment, feature)"""
        f, edges, roles = self.ratios.features, self.ratios.edges, self.study.roles
        sums = np.zeros((len(f), BATCHES, len(edges) + 1))

        def cells(person: Integers, time: Floats) -> tuple[Integers, Integers]:
            segment = np.searchsorted(edges, time, side="right")
            return segment, ((person + block.first) % BATCHES) * (len(edges) + 1) + segment

        def binned(cell: Integers, amounts: Any = None) -> Floats:
            return np.bincount(cell, amounts, sums[0].size).astype(float).reshape(sums[0].shape)

        def since(person: Integers, time: Floats, change: Any = 1.0) -> Floats:
            """The time in each segment that a change at this moment adds, were it to last."""
            segment, cell = cells(person, np.minimum(time, edges[-1]))
            earlier = np.cumsum(begun := binned(cell, change + 0 * segment), axis=1) - begun
            rest = np.append(edges, edges[-1])[segment] - np.minimum(time, edges[-1])
            return earlier * np.diff(edges, prepend=edges[0], append=edges[-1]) + binned(cell, change * rest)

        for stay, end in block.natural.stays:
            sums[stay.state] += since(stay.person, stay.start) - since(stay.person, end)
            if self.from_onset and stay.onset is not None:
                fresh, onset = stay.take(np.flatnonzero(stay.onset == stay.start)), np.zeros(len(block))
                onset[fresh.person] = fresh.start
                sojourn = block.lives.symptoms_but_for_death(block.crowd, fresh) - onset
                person = np.flatnonzero(np.isfinite(sojourn))
                cell = cells(person, onset[person])[1]
                sums[f.sojourns + 1 : f.sojourns + 3] += binned(cell), binned(cell, sojourn[person])
        for move in block.natural.moves:
            cell = cells(move.person, move.time)[1]
            sums[f.n_states + f.edges.index((move.source, move.target))] += binned(cell)
            if move.onset is not None and roles.clinical[move.target]:
                sums[f.sojourns] += binned(cell, move.time - move.onset)
            if "dwell_time" in self.ratios.outcomes and move.onset is None and roles.preclinical[move.target]:
                dwell = dwell_times(block.lives, block.crowd, move)
                sums[-2:] += binned(cell, dwell > 0), binned(cell, dwell)
        if self.ratios.outcomes & {"lesion_prevalence", "lesion_count"}:
            stay, otherwise, lesions, _ = block.precursors
            end = np.minimum(otherwise, stay.due[self.study.lesion_hazard or 0])[lesions.owner]
            at_least = []
            for number in range(f.counts + 1):
                own = np.flatnonzero((lesions.number == number) & (lesions.onset < end))
                person = stay.person[lesions.owner[own]]
                at_least.append(since(person, lesions.onset[own]) - since(person, end[own]))
            sums[f.lesions : f.lesions + f.counts + 1] = at_least[0], *-np.diff(at_least, axis=0)
        return np.moveaxis(sums, 0, -1)[:, 1:-1]

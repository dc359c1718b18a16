"""The forward pass of a progressive model, by the integral over the time at which each state was entered.

Each piece of a history has a few nodes, and whoever moves within the piece does so at one of them. A state with a
hidden clock keeps those who came at each node apart, as a cohort, since their hazards or markers differ from then on.
Any other state pools them. Each history has a lane of its own, which is the last axis of every array.
"""

from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.legendre import legvander

from msmcanprog.base.arrays import Floats, Numbers
from msmcanprog.base.graph import in_order_of_flow
from msmcanprog.dynamics.onset import crowded, crowded_gauss, gauss
from msmcanprog.dynamics.rates import starting_chances
from msmcanprog.dynamics.stay import Exits
from msmcanprog.likelihood.forward import Slots, arrivals
from msmcanprog.likelihood.series import Residuals, log_chances_by_row
from msmcanprog.model.layout import Layout
from msmcanprog.model.markers import Marker
from msmcanprog.model.observations import row_logs
from msmcanprog.model.predictor import Theta

Cohorts = dict[int, Array]
"""By state: the chance of each cohort, as (cohort, lane). A state with no hidden clock has just one."""


class Nodes(NamedTuple):
    """A rule for a piece of length 1. Its nodes crowd towards both ends, where a power of the time is not smooth."""

    points: Floats
    weights: Floats
    inner_points: Floats
    """(node, inner node): a second rule, from the start of the piece up to each node, for moving twice within it."""
    to_inner: Floats
    """(node, inner node, node): from those who enter at each node, to those who do at each inner one."""


@cache
def nodes_of(count: int) -> Nodes:
    x, weights = gauss(count)
    inner, inner_weights = np.outer(x, 1 - (1 - x) ** 4), np.outer(x, 4 * (1 - x) ** 3 * weights)
    interpolation = legvander(2 * inner - 1, count - 1) @ np.linalg.inv(legvander(2 * x - 1, count - 1))
    to_inner = inner_weights[..., None] * interpolation / weights
    return Nodes(*crowded_gauss(count), crowded(inner), to_inner)


class Probes(NamedTuple):
    """Logarithms of factors on the likelihood, all 0. Its derivative in each is a chance given the whole history."""

    states: Array
    """(position, state, lane): on being in each state at the end of each piece."""
    moves: dict[tuple[int, int], Array]
    """(position, node, lane): on making some of the hidden moves at each node."""
    first: Array
    """(1, state, lane): on beginning in each state."""


class Passage(NamedTuple):
    """What the forward pass finds in each piece, given the earlier ones. The first axis is the position."""

    log_chance: Array
    """Of the piece's observation."""
    prior: Array
    """(position, state, lane): the chances at its end, before the reading. They are not scaled to add up to 1."""
    arrived: Cohorts
    """The same by cohort."""
    measured: Array
    """The same as `prior`, but given the values of the row's markers."""
    staying: Array
    """The chance of crossing it with no exact event."""
    entering: Array
    """(position, state, lane): the chance of entering each exact state in it, taking the hazards as proportional."""
    cohorts: Cohorts
    """The chances after the reading, and before any detection."""


class _Piece:
    """One piece of every lane's history. `entered` (cohort, lane) gives the times of entry of all its cohorts."""

    def __init__(self, of: "HiddenClocks", theta: Theta, slot: Slots, entered: Array, probes: Probes | None) -> None:
        self.layout, self.slot, self.entered, self.probes = of.layout, slot, entered, probes
        self.nodes, self.arrives = nodes_of(of.nodes), arrivals(of.layout, slot)
        self.exits = {state: Exits(of.layout, state, theta, slot.covariates) for state in of.states}
        self.waits = self.nodes.points[:, None] * slot.length
        # A piece of no length must not turn an infinite hazard at the origin into NaN.
        self.times = slot.start + jnp.where(slot.length > 0, self.waits, 1.0)
        self.remaining = slot.length - self.waits

    def _moving(self, state: int, targets: list[int], present: Array, arriving: Array | None) -> dict[int, Array]:
        """By target, (node, lane): who leaves for it, of those `present` at the start or `arriving` at the nodes."""
        exits, start, length, times = self.exits[state], self.slot.start, self.slot.length, self.times[:, None]
        weights = self.nodes.weights[:, None] * length
        left = present * jnp.exp(-exits.over(start, self.waits[:, None], self.entered))
        rates = exits.rates(targets, times, self.entered)
        moving = {target: (left * rate).sum(axis=1) * weights for target, rate in rates.items()}
        if arriving is not None:
            inner = self.nodes.inner_points[..., None] * length
            came, wait = start + inner, jnp.maximum(self.waits[:, None] - inner, 0.0)
            left = jnp.tensordot(self.nodes.to_inner, arriving, 1) * jnp.exp(-exits.over(came, wait, came))
            for target, rate in exits.rates(targets, times, came).items():
                moving[target] += jnp.maximum((left * rate).sum(axis=1), 0.0) * weights
        elif state not in self.layout.cohort_states:
            # What the nodes miss of an infinite hazard lies at the very start, and its total is known.
            for target, total in exits.rates_over(targets, start, length).items():
                missed = present[0] * (total - (rates[target][:, 0] * weights).sum(axis=0))
                missed = jnp.where(length > 0, missed, 0.0)
                moving[target] = moving[target].at[0].add(missed)
        return moving

    def arrivals(self, present: Cohorts) -> Cohorts:
        """By state, (node, lane): the chance of entering it at each node, unrecorded."""
        arriving: Cohorts = {}
        moves = [move for move in self.layout.hidden_moves if set(move) <= present.keys()]
        for state in in_order_of_flow(self.layout.n_states, moves):
            if targets := [target for source, target in moves if source == state]:
                for target, moving in self._moving(state, targets, present[state], arriving.get(state)).items():
                    moving = jnp.where(self.arrives.get(target, True), moving, 0.0)
                    if self.probes and (state, target) in self.probes.moves:
                        moving *= jnp.exp(self.probes.moves[state, target])
                    arriving[target] = arriving.get(target, 0.0) + moving
        return arriving

    def at_end(self, present: Cohorts, arriving: Cohorts, first_node: Array) -> tuple[Cohorts, Array]:
        """Who is left at the end, and (state, lane) who has entered each exact state on the way."""
        slot, left, entering = self.slot, {}, jnp.zeros((self.layout.n_states, *self.slot.start.shape))
        for state, exits in self.exits.items():
            groups: list[tuple[Array, tuple[Numbers, Numbers, Numbers]]]
            groups = [(present[state], (slot.start, slot.length, self.entered))]
            groups += [(arriving[state], (self.times, self.remaining, self.times))] if state in arriving else []
            stayed = []
            for chances, stretch in groups:
                leaving = exits.over(*stretch)
                stayed.append(chances * jnp.exp(-leaving))
                for target, rate in exits.rates_over(self.layout.exact, *stretch).items():
                    share = rate / jnp.where(leaving > 0, leaving, 1.0)
                    entering = entering.at[target].add(((chances - stayed[-1]) * share).sum(axis=0))
            left[state] = stayed[0]
            if state in arriving and state in self.layout.cohort_states:
                left[state] = lax.dynamic_update_slice_in_dim(stayed[0], stayed[1], first_node, axis=0)
            elif state in arriving:
                left[state] += stayed[1].sum(axis=0)
        return left, entering

    def joined(self, cohorts: Array, state: int, chance: Array, cohort: Array | int) -> Array:
        """A state's cohorts, with those who enter it at a known time."""
        return cohorts.at[cohort if state in self.layout.cohort_states else 0].add(chance)

    def after_event(self, present: Cohorts, cohort: Array) -> Cohorts:
        """In the lanes whose row is an exact event, the density of that takes the place of the chances."""
        event, after = (
            self.slot.event,
            {state: jnp.where(self.slot.event, 0.0, each) for state, each in present.items()},
        )
        for state, exits in self.exits.items():
            rates = exits.rates(self.layout.events_from(state) & present.keys(), self.slot.event_time, self.entered)
            certain = [(to, jnp.ones(())) for source, to in self.layout.separated if source == state and to in present]
            for target, rate in [*rates.items(), *certain]:
                density = (present[state] * jnp.where(event, rate, 0.0)).sum(axis=0)
                after[target] = self.joined(after[target], target, density, cohort)
        return after

    def after_detection(self, present: Cohorts, cohort: Array) -> Cohorts:
        after = dict(present)
        for state, chances in present.items():
            if (target := self.layout.detection.leads_to[state]) == state:
                continue
            found = jnp.where(self.slot.detects, chances, 0.0)
            after[state] = jnp.where(self.slot.detects, 0.0, chances)
            if target in after and state in self.layout.keeps_clock and target in self.layout.cohort_states:
                after[target] += found
            elif target in after:
                after[target] = self.joined(after[target], target, found.sum(axis=0), cohort)
        return after


def _weighed(present: Cohorts, logs: Cohorts) -> tuple[Cohorts, Array]:
    """The cohorts' chances times the exponentials of `logs`, and the log of a factor left out, lest they underflow."""
    counted = [jnp.where(each > 0, logs[state], -jnp.inf).max(axis=0) for state, each in present.items()]
    largest = lax.stop_gradient(reduce(jnp.maximum, counted))
    largest = jnp.where(jnp.isfinite(largest), largest, 0.0)
    return {s: each * jnp.exp(jnp.where(each > 0, logs[s] - largest, 0.0)) for s, each in present.items()}, largest


@dataclass(frozen=True)
class HiddenClocks:
    """The likelihood of histories that keep to these `states`, with so many `nodes` in each piece."""

    layout: Layout
    states: tuple[int, ...]
    nodes: int

    @property
    def parameters(self) -> set[int]:
        return self.layout.parameters

    def entry_times(self, chunk: Slots) -> Array:
        """(cohort, lane): the start of the history, and then the nodes and the end of each piece."""
        points = np.append(nodes_of(self.nodes).points, 1.0)[:, None]
        times = chunk.start[:, None] + points * chunk.length[:, None]
        return jnp.concatenate([chunk.start[:1], times.reshape(-1, times.shape[-1])])

    def residuals(self, marker: Marker, state: int, theta: Theta, chunk: Slots) -> Residuals:
        """(position, cohort, lane): a series of values, as seen by each of the state's cohorts."""
        values, level = chunk.readings[1 + self.layout.markers.index(marker)][:, None], marker.levels[state]
        entered = self.entry_times(chunk) if state in self.layout.cohort_states else chunk.start[:1]
        rows_in = partial(Residuals.of, marker, values=values, theta=theta, covariates=chunk.covariates[:, :, None])
        rows = rows_in(state, stayed=(chunk.start + chunk.length)[:, None] - entered)
        if level and level.before is not None:
            come = np.arange(len(entered)) <= (1 + np.arange(len(values))[:, None]) * (self.nodes + 1)
            rows = jax.tree.map(partial(jnp.where, come[..., None]), rows, rows_in(level.before, stayed=0.0))
        return Residuals(*jnp.broadcast_arrays(*rows))

    def _series_logs(self, theta: Theta, chunk: Slots, each_row: bool) -> Cohorts:
        """By state, (position, cohort, lane): the log likelihood of each row's values in any series, given the past."""
        logs: Cohorts = {}
        for marker in (marker for marker in self.layout.markers if marker.is_series):
            for state in set(marker.states) & set(self.states):
                rows = self.residuals(marker, state, theta, chunk)
                logs[state] = logs.get(state, 0.0) + log_chances_by_row(rows, marker, theta, 2 * self.nodes, each_row)
        return logs

    def follow(self, theta: Theta, chunk: Slots, probes: Probes | None = None, each_row: bool = True) -> Passage:
        """Without `each_row`, only the total of the log chances may be used."""
        layout, entered, zero = self.layout, self.entry_times(chunk), jnp.zeros(chunk.start.shape[1])

        def by_state(cohorts: Cohorts) -> Array:
            return jnp.stack([cohorts[s].sum(axis=0) if s in cohorts else zero for s in range(layout.n_states)])

        def advance(present: Cohorts, inputs: tuple[Array, Slots, Cohorts, Probes | None]) -> tuple[Cohorts, Passage]:
            position, slot, series, own_probes = inputs
            piece, first_node = _Piece(self, theta, slot, entered, own_probes), 1 + position * (self.nodes + 1)
            present, entering = piece.at_end(present, piece.arrivals(present), first_node)
            staying = sum((each.sum(axis=0) for each in present.values()), zero)
            arrived = measured = piece.after_event(present, first_node + self.nodes)
            logs = jnp.stack(row_logs(layout.observations, slot.readings, slot.possible, theta, slot.covariates))
            logs, scale = logs + own_probes.states if own_probes else logs, zero
            if layout.markers:
                present, scale = _weighed(arrived, {state: logs[state] + series.get(state, 0.0) for state in arrived})
                anywhere = jnp.ones_like(slot.possible)
                own = row_logs(layout.observations[1:], slot.readings[1:], anywhere, theta, slot.covariates)
                measured = _weighed(arrived, {s: jnp.asarray(own[s] + series.get(s, 0.0)) for s in arrived})[0]
            else:
                present = {state: each * jnp.exp(logs[state]) for state, each in arrived.items()}
            chance = by_state(present).sum(axis=0)
            present = {state: each * (1 / jnp.where(chance > 0, chance, 1.0)) for state, each in present.items()}
            before = by_state(arrived), arrived, by_state(measured)
            found = Passage(jnp.log(chance) + scale, *before, staying, entering, present)
            return piece.after_detection(present, first_node + self.nodes), found

        starting = dict.fromkeys(self.states, 1.0)
        if layout.start is not None:
            starting = starting_chances(layout.start, theta, chunk.covariates[:, 0])  # type: ignore[assignment]
        sizes = {state: len(entered) if state in layout.cohort_states else 1 for state in self.states}
        first = {s: jnp.zeros((size, len(zero))).at[0].set(starting.get(s, 0.0)) for s, size in sizes.items()}
        if probes:
            first = {state: each * jnp.exp(probes.first[0, state]) for state, each in first.items()}
            probes = probes._replace(first=jnp.zeros(len(chunk.start)))
        by_position = jax.tree.map(lambda array: jnp.moveaxis(array, -2, 0), chunk)
        series = self._series_logs(theta, chunk, each_row)
        # The pairs of nodes are too many to keep for the gradient, so they are computed again.
        step = jax.checkpoint(advance, prevent_cse=False) if self.pairs_nodes else advance
        return lax.scan(step, first, (jnp.arange(len(chunk.start)), by_position, series, probes))[1]

    @property
    def pairs_nodes(self) -> bool:
        """Whether people can leave a state with a hidden clock unrecorded, which takes an integral within another."""
        return any(
            source in self.layout.cohort_states and {source, target} <= set(self.states)
            for source, target in self.layout.hidden_moves
        )

    def __call__(self, theta: Theta, chunk: Slots) -> Array:
        """By lane: the log-likelihood of its history."""
        return jnp.where(chunk.counted, self.follow(theta, chunk, each_row=False).log_chance, 0.0).sum(axis=0)

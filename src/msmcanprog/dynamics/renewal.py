"""The way through time for models with state clocks, however many there are, and with cycles too.

Time is cut into cells. Those who enter a state within a cell are put at its two Gauss nodes, in the shares that keep
their number and their mean time of entry. That is of fourth order wherever the future is smooth in the time of entry.
A state with a clock keeps each such cohort apart, and any other pools them. All this is for one row of covariates.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Flags, Floats, Numbers, library_of
from msmcanprog.base.graph import in_order_of_flow, on_cycles
from msmcanprog.dynamics.onset import gauss
from msmcanprog.dynamics.rates import tilted
from msmcanprog.dynamics.stay import Exits
from msmcanprog.dynamics.step import CERTAIN, Occupancy
from msmcanprog.model.hazards import exprel
from msmcanprog.model.layout import Layout
from msmcanprog.model.predictor import Theta

NODES = gauss(2)[0]
ENTRIES = np.append(0.0, NODES)
"""The times of entry of a cell's cohorts, as shares of the cell. The first is for a start or a detection."""
_ONE_STEP = np.array([0.0, 1.0])
_GRADED = np.append(0.0, 2.5 ** np.arange(-7.0, 1))
"""The steps through the rest of the cell for a new cohort, whose hazard may be infinite at first, or very fast."""

ByState = dict[int, Array]


def entry_times(times: Numbers) -> Numbers:
    """By cohort: its time of entry, for cells with these edges."""
    return (times[:-1, None] + library_of(times).diff(times)[:, None] * ENTRIES).ravel()


class _Fates(NamedTuple):
    """What becomes of each cohort of a state within a cell. `time` and the `flows` are (node, cohort)."""

    staying: Array
    time: Array
    flows: ByState


def _mean_place(leaving: Array) -> Array:
    """How far through a step people leave on average, at a constant rate that adds up to `leaving`."""
    small = leaving < 0.05
    safe = jnp.where(small, 1.0, leaving)
    return jnp.where(small, 1 / 2 - leaving / 12 + leaving**3 / 720, 1 / safe - jnp.exp(-safe) / (1 - jnp.exp(-safe)))


def _fates(
    exits: Exits, kept: Flags | Array | None, cell: tuple[Array, Array], begins: Floats, entered: Array, steps: Floats
) -> _Fates:
    """For cohorts that `entered` at these times, from the shares `begins` of the cell on. `kept` is by target."""
    start, length = cell
    halves = np.interp(np.arange(2 * len(steps) - 1) / 2, np.arange(len(steps)), steps)
    edges = begins + np.outer(halves, 1 - begins)
    targets = {target for hazard in exits.hazards for target in hazard.targets}
    totals = exits.rates_over(targets, start + begins * length, (edges[1:] - begins) * length, entered)
    rates = {}
    for target, total in totals.items():
        by_half = jnp.maximum(jnp.diff(jnp.minimum(total, CERTAIN), axis=0, prepend=0.0), 0.0)
        by_half = jnp.stack(tilted(by_half[::2], by_half[1::2]), axis=1).reshape(by_half.shape)
        rates[target] = by_half if kept is None else jnp.where(kept[target], by_half, 0.0)
    widths = np.diff(edges, axis=0)
    leaving = sum(rates.values(), jnp.zeros(widths.shape))
    so_far = jnp.cumsum(leaving, axis=0) - leaving
    there = jnp.exp(-so_far) * exprel(-leaving)
    later = (edges[:-1] + widths * _mean_place(leaving) - NODES[0]) / (NODES[1] - NODES[0])

    def at_nodes(rate: Numbers) -> Array:
        return jnp.stack([(there * rate * share).sum(axis=0) for share in (1 - later, later)])

    flows = {target: at_nodes(rate) for target, rate in rates.items()}
    return _Fates(jnp.exp(-so_far[-1] - leaving[-1]), at_nodes(widths * length), flows)


class Crossing(NamedTuple):
    """Who is present after a cell and, by node, the time in each state and the flow along each (from, to) move."""

    present: ByState
    time: ByState
    flows: dict[tuple[int, int], Array]


class Cell:
    """One cell, from `start` and of this `length`, for the states that `entered` has: their cohorts' times of entry.

    The cell's own cohorts take the places from `first_cohort` on. `kept` (from, to) switches off all other moves.
    """

    def __init__(
        self,
        layout: Layout,
        theta: Theta,
        covariates: Numbers,
        start: Array,
        length: Array,
        entered: Mapping[int, Numbers],
        first_cohort: Array,
        kept: Flags | Array | None = None,
    ) -> None:
        self.layout, self._first_cohort, self.node_times = layout, first_cohort, start + NODES * length
        self._old: dict[int, _Fates] = {}
        self._new: dict[int, _Fates] = {}
        for state, times in entered.items():
            exits = Exits(layout, state, theta, covariates, uncut=True)
            own = exits, None if kept is None else kept[state], (start, length)
            self._old[state] = _fates(*own, np.zeros(1), jnp.asarray(times), _ONE_STEP)
            if state in layout.clocked or any(target == state for _, target in layout.moves):
                steps = _GRADED if exits.hazards else _ONE_STEP
                self._new[state] = _fates(*own, ENTRIES, start + ENTRIES * length, steps)

    def _arrivals(self, direct: ByState) -> ByState:
        """All who enter each state at each node, from those who do so by their first move in the cell."""
        moves = [(source, target) for source, target in self.layout.moves if source in direct and target in direct]
        onward = {(source, target): self._new[source].flows[target][:, 1:] for source, target in moves}
        if on_cycles(self.layout.n_states, moves).any():
            matrix = jnp.block([[onward.get((s, t), jnp.zeros((2, 2))) for s in direct] for t in direct])
            solved = jnp.linalg.inv(jnp.eye(len(matrix)) - matrix) @ jnp.concatenate(list(direct.values()))
            return dict(zip(direct, solved.reshape(-1, 2), strict=True))
        arrivals = dict(direct)
        for state in in_order_of_flow(self.layout.n_states, moves):
            for source, target in (move for move in moves if move[0] == state):
                arrivals[target] += (onward[source, target] * arrivals[source]).sum(axis=1)
        return arrivals

    def cross(self, present: ByState, joining: ByState | None = None, arising: ByState | None = None) -> Crossing:
        """Follow the cohorts that are `present`, for as long as they keep to those states.

        Others may enter them from elsewhere: `joining` at the start of the cell, or `arising` at its nodes.
        """
        joining = {state: (joining or {}).get(state, jnp.zeros(())) for state in present}
        present = {s: each if s in self._new else each + joining[s] for s, each in present.items()}
        time = {state: self._old[state].time @ each for state, each in present.items()}
        flows = {(s, t): flow @ each for s, each in present.items() for t, flow in self._old[s].flows.items()}
        direct = {state: (arising or {}).get(state, jnp.zeros(2)) for state in present if state in self._new}
        for (source, target), flow in flows.items():
            if target in direct:
                direct[target] += flow + (
                    self._new[source].flows[target][:, 0] * joining[source] if source in direct else 0
                )

        left = {state: each * self._old[state].staying for state, each in present.items()}
        for state, arrivals in self._arrivals(direct).items():
            new, fates = jnp.append(joining[state], arrivals), self._new[state]
            time[state] += (fates.time * new).sum(axis=1)
            for target, flow in fates.flows.items():
                flows[state, target] += (flow * new).sum(axis=1)
            if state in self.layout.clocked:
                left[state] = lax.dynamic_update_slice(left[state], new * fates.staying, (self._first_cohort,))
            else:
                left[state] += (new * fates.staying).sum()
        return Crossing(left, time, flows)

    def cross_dated(self, of: Crossing, dated: ByState, joining: ByState | None = None) -> Crossing:
        """Follow the chances times the time of onset, which is when people last came to `dated`'s states from others.

        `of` is the crossing of the chances themselves.
        """
        onsets = {state: jnp.zeros(2) for state in dated}
        for (source, target), flow in of.flows.items():
            if target in dated and source not in dated:
                onsets[target] += flow * self.node_times
        return self.cross(dated, joining, onsets)


class Cells(NamedTuple):
    """Consecutive cells with the edges `times`, whose cohorts take the places from `first_cohort` on."""

    layout: Layout
    theta: Theta
    covariates: Numbers
    times: Array
    entered: Mapping[int, Numbers]
    kept: Flags | Array | None = None
    first_cohort: Array | int = 0

    @classmethod
    def of(
        cls,
        layout: Layout,
        states: Sequence[int],
        theta: Theta,
        covariates: Numbers,
        times: Array,
        kept: Flags | None = None,
    ) -> "Cells":
        """For people who are in none of these states before the first time."""
        return cls(layout, theta, covariates, times, dict.fromkeys(states, entry_times(times)), kept)

    @property
    def indices(self) -> Array:
        return jnp.arange(len(self.times) - 1)

    def nobody(self, states: Collection[int] | None = None) -> ByState:
        states = self.entered if states is None else states
        return {s: jnp.zeros(len(self.entered[s]) if s in self.layout.clocked else 1) for s in states}

    def at(self, index: Array) -> Cell:
        start, end, first = self.times[index], self.times[index + 1], self.first_cohort + len(ENTRIES) * index
        return Cell(self.layout, self.theta, self.covariates, start, end - start, self.entered, first, self.kept)

    def follow(self, present: ByState, joining: Array) -> tuple[ByState, Occupancy]:
        """Who is present in the end, and an `Occupancy` by (cell, state). `joining` (state) start the first cell."""
        states = range(self.layout.n_states)

        def advance(now: ByState, index: Array) -> tuple[ByState, Occupancy]:
            now, time, flows = self.at(index).cross(now, dict(enumerate(joining * (index == 0))))
            entries = {s: sum((flow for (_, to), flow in flows.items() if to == s), jnp.zeros(2)) for s in states}
            totals = (jnp.stack([own[s].sum() if s in own else 0.0 for s in states]) for own in (now, time, entries))
            return now, Occupancy(*totals)

        return lax.scan(jax.checkpoint(advance, prevent_cse=False), present, self.indices)

    def prospects(self, ends: Collection[int]) -> tuple[ByState, ByState]:
        """The chance of reaching one of the `ends` by the last time, and the time of that times the chance.

        The first result is (cell, those two, cohort), as each cell begins. The second is (cell, those two, entry), for
        those who enter at its `ENTRIES`. It goes backwards, by the transpose of each cell's crossing.
        """

        def retreat(later: ByState, index: Array) -> tuple[ByState, tuple[ByState, ByState]]:
            cell = self.at(index)

            def crossing(present: ByState, entering: ByState) -> tuple[ByState, Array]:
                joining, arising = ({s: each[part] for s, each in entering.items()} for part in (0, slice(1, None)))
                after, _, flows = cell.cross(present, joining, arising)
                return after, sum((flow for (_, to), flow in flows.items() if to in ends), jnp.zeros(2))

            pull_back = jax.vjp(crossing, self.nobody(), {state: jnp.zeros(len(ENTRIES)) for state in self.entered})[1]
            now, entering = jax.vmap(pull_back)((later, jnp.stack([jnp.ones(2), cell.node_times])))
            return now, (now, entering)

        last = {state: jnp.zeros((2, len(each))) for state, each in self.nobody().items()}
        return lax.scan(jax.checkpoint(retreat, prevent_cse=False), last, self.indices, reverse=True)[1]

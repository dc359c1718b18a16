"""The forward equations of a cohort under screening, in a Markov model. Arrays only.

Each cell is crossed in two halves, so that the state probabilities are known at three points, and events can be
integrated by Simpson's rule.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Numbers
from msmcanprog.dynamics.rates import Sparse
from msmcanprog.dynamics.step import Step, dense
from msmcanprog.simulation.exact.equations import (
    EVENTS,
    Course,
    Profiles,
    ScreeningPlan,
    Structure,
    Timeline,
    at_first,
    event_of,
)
from msmcanprog.simulation.scenario.economics import VALUES


class CellRates(NamedTuple):
    """What happens in each half of each cell, with no screening."""

    moves: Array
    """(half, cell, from, to, profile): the transition probabilities."""
    flows: dict[str, Array]
    """(half, cell, from, profile): the integrated rates of each kind of event."""
    costs: Array | None
    """Like a flow, with each event weighted by its cost."""


class Vectors(NamedTuple):
    """What the equations carry through time. Each is (state, profile)."""

    chances: Array
    """The state probabilities."""
    elapsed: Array
    """Those times the time since onset."""
    attended: Array
    """Their part that came to the last screen, while its interval lasts."""
    unscreened: Array
    """Their part that has never come."""


class Solution(NamedTuple):
    """The vectors at four points of every cell, so each is (cell, state, profile)."""

    before_screen: Vectors
    after_screen: Vectors
    middle: Vectors
    end: Vectors

    @property
    def across_cell(self) -> list[Vectors]:
        """At the three points of Simpson's rule."""
        return [self.after_screen, self.middle, self.end]


def cell_rates(structure: Structure, theta: Array, profiles: Profiles, timeline: Timeline) -> CellRates:
    layout, alive = structure.layout, structure.alive
    size = (2, len(timeline.start), profiles.columns.shape[1])
    starts = jnp.stack(timeline.points[:2])
    start, length = (jnp.broadcast_to(times[..., None], size).ravel() for times in (starts, timeline.length / 2))
    covariates = jnp.tile(profiles.columns, 2 * len(timeline.start))
    never_entered = {state: False for state in range(layout.n_states) if state not in alive}
    step = Step(layout, list(theta), covariates, start, length, arrives=never_entered)
    moves = dense(step.chances(), alive, start).reshape(len(alive), len(alive), *size)

    def flow(rates: Sparse) -> Array:
        """The total of these rates out of each state."""
        leaving = [[rate for (source, _), rate in rates.items() if source == state] for state in alive]
        return jnp.stack([sum(each, jnp.zeros_like(start)).reshape(size) for each in leaving], axis=2)

    rates, costs = step.rates, None
    flows = {
        name: flow(
            {pair: rate for pair, rate in rates.items() if pair[0] in alive and event_of(structure, *pair) == name}
        )
        for name in EVENTS
    }
    if structure.late:
        flows["late"] = flow({pair: rate for pair, rate in rates.items() if pair in structure.late.by_symptoms})
    if profiles.prices is not None:
        of_move = profiles.prices.of_move[VALUES.index("costs")]
        costs = flow({pair: rate * of_move[pair] for pair, rate in rates.items()})
    return CellRates(jnp.transpose(moves, (2, 3, 0, 1, 4)), flows, costs)


def _onward(vector: Array, matrix: Numbers) -> Array:
    """(..., state, profile) times (from, to, profile)."""
    return reduce(jnp.add, (vector[..., i, None, :] * matrix[..., i, :, :] for i in range(matrix.shape[-3])))


def _back(matrix: Numbers, vector: Array) -> Array:
    return _onward(vector, jnp.swapaxes(matrix, -2, -3))


def simpson_weights(rates: Array) -> list[Array]:
    """The weights of a cell's three points, in the integral of a rate times a smooth function.

    The rate enters through its integrals over the halves, which are exact even where it is infinite or jumps.
    """
    whole, tilt = rates[0] + rates[1], rates[1] - rates[0]
    return [whole / 6 - tilt / 3, whole * (4 / 6), whole / 6 + tilt / 3]


def prospects(structure: Structure, cells: CellRates, timeline: Timeline) -> Array:
    """(2, cell, state, profile), if never screened: the chance of symptoms, and the wait for them times that chance."""
    undiagnosed = jnp.array(structure.undiagnosed)[:, None]

    def retreat(later: Array, cell: tuple[Numbers, ...]) -> tuple[Array, Array]:
        first_half, second_half, at_start, at_middle, at_end, length = cell
        chance, wait = later[0] + at_end, later[1]
        chance, wait = _back(second_half, jnp.stack([chance, wait + length / 2 * chance])) * undiagnosed
        chance = chance + at_middle
        chance, wait = _back(first_half, jnp.stack([chance, wait + length / 2 * chance])) * undiagnosed
        now = jnp.stack([chance + at_start, wait])
        return now, now

    inputs = *cells.moves, *simpson_weights(cells.flows["clinical"]), timeline.length
    _, both = lax.scan(retreat, jnp.zeros((2, *cells.moves.shape[3:])), inputs, reverse=True)
    return jnp.swapaxes(both, 0, 1)


def solve(
    structure: Structure, cells: CellRates, timeline: Timeline, initial: Array, found: Array, plan: ScreeningPlan
) -> Solution:
    """Follow the people who are willing to attend through every cell, under one strategy."""
    undiagnosed, preclinical = (jnp.array(mask)[:, None] for mask in (structure.undiagnosed, structure.preclinical))
    # Where the model gives the detected no state of their own, they are followed no further.
    alive = structure.alive
    arrivals = jnp.array(structure.layout.detection.matrix[np.ix_(alive, alive)] > np.eye(len(alive)))

    def advance(vectors: Array, cell: tuple[Numbers, ...]) -> tuple[Array, Array]:
        first_half, second_half, length, is_entry, uptake, in_interval, found = cell
        before = jnp.where(is_entry, vectors * undiagnosed, vectors)
        chances, elapsed, attended, unscreened = before
        undetected = 1 - uptake * found
        after = Vectors(
            chances * undetected + _onward(chances * uptake * found, arrivals[..., None]),
            elapsed * undetected,
            jnp.where(uptake > 0, chances * uptake * (1 - found) * undiagnosed, attended) * in_interval,
            unscreened * (1 - uptake),
        )
        # The time since onset is the integral, over earlier moments, of having been preclinical then and since. So
        # those who are preclinical at the cell's start and at its middle are carried along with the vectors.
        *at_middle, ill_from_start = _onward(jnp.stack([*after, after.chances * preclinical]), first_half)
        middle = Vectors(*at_middle)
        ill_middle = middle.chances * preclinical
        *at_end, ill_all_along, ill_from_middle = _onward(jnp.stack([*middle, ill_from_start, ill_middle]), second_half)
        end = Vectors(*at_end)
        ill_end = end.chances * preclinical
        curvature = ill_all_along - 2 * ill_from_middle + ill_end
        gained_by_middle = length / 4 * (ill_from_start + ill_middle) - length / 24 * curvature
        gained_by_end = length / 6 * (ill_all_along + 4 * ill_from_middle + ill_end)
        middle = middle._replace(elapsed=(middle.elapsed + gained_by_middle) * preclinical)
        end = end._replace(elapsed=(end.elapsed + gained_by_end) * preclinical)
        return jnp.stack(end), jnp.stack([before, *map(jnp.stack, (after, middle, end))])

    is_entry = jnp.arange(len(timeline.start)) == timeline.entry_cell
    inputs = *cells.moves, timeline.length, is_entry, plan.uptake, plan.in_interval, found
    by_cell = lax.scan(advance, initial, inputs)[1]
    return Solution(*(Vectors(*jnp.unstack(point, axis=1)) for point in jnp.unstack(by_cell, axis=1)))


def courses(structure: Structure, theta: Array, profiles: Profiles, timeline: Timeline, found: Array) -> Course:
    """The course under each strategy, along a first axis. `found` is the chance that a screen finds a cancer."""
    cells, (chances, elapsed) = (
        cell_rates(structure, theta, profiles, timeline),
        at_first(structure, theta, profiles, timeline),
    )
    initial = jnp.stack(Vectors(chances, elapsed, attended=0 * chances, unscreened=chances))
    symptoms, wait = prospects(structure, cells, timeline)
    rates = cells.flows if cells.costs is None else cells.flows | {"costs": cells.costs}
    weights = {name: jnp.stack(simpson_weights(each)) for name, each in rates.items()}
    weights["years"] = jnp.outer(jnp.array([1, 4, 1]) / 6, jnp.asarray(timeline.length))[..., None, None]

    def one_strategy(own_found: Array, plan: ScreeningPlan) -> Course:
        solution = solve(structure, cells, timeline, initial, own_found, plan)
        before, across = solution.before_screen, Vectors(*map(jnp.stack, zip(*solution.across_cell, strict=True)))
        flows = {name: each * across.chances for name, each in weights.items()}
        flows |= {"sojourns": weights["clinical"] * across.elapsed, "interval": weights["clinical"] * across.attended}
        ahead = before.chances * symptoms, before.chances * wait, before.elapsed * symptoms
        return Course(
            jnp.stack(timeline.points), flows, before.chances, before.unscreened, *ahead, solution.end.chances[-1]
        )

    return jax.vmap(one_strategy)(found, timeline.plan)

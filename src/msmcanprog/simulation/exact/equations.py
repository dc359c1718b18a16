"""The forward equations of a cohort under screening. Arrays only.

Time is cut into cells, with screens at their starts. Each cell is crossed in two halves, so that the state
probabilities are known at three points, and events can be integrated by Simpson's rule.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Floats, Integers, Numbers
from msmcanprog.dynamics.rates import Sparse, starting_chances
from msmcanprog.dynamics.steady_state import SteadyState, time_since_onset
from msmcanprog.dynamics.step import Step, dense
from msmcanprog.model.layout import Layout
from msmcanprog.simulation.scenario.economics import VALUES, Prices


class Structure(NamedTuple):
    """What the compiled code depends on. A change in anything else needs no new compiling."""

    layout: Layout
    alive: tuple[int, ...]
    """The states that are tracked. The three masks below, and every axis of states, are over these."""
    undiagnosed: tuple[bool, ...]
    preclinical: tuple[bool, ...]
    clinical: tuple[bool, ...]
    cancer_deaths: frozenset[int]
    positive_codes: frozenset[int]
    n_ages: int
    n_follow_ups: int
    tests: tuple[str, ...]
    stages: tuple[str, ...]
    """The names of the preclinical states, if there are several."""
    steady_state: SteadyState | None
    per_year: float


class Profiles(NamedTuple):
    """Covariate profiles: each distinct row of a table of people, with every node of the distributions."""

    columns: Floats
    """(column, profile)"""
    row_weights: Numbers
    node_weights: Numbers
    prices: Prices | None


class ScreeningPlan(NamedTuple):
    """Who is invited when, and what their tests find. Before these axes comes the strategy, with no screening first."""

    uptake: Numbers
    """(cell, profile): it is 0 where there is no invitation."""
    in_interval: Numbers
    """(cell, profile): 1 where symptoms in those who came to the last screen count as an interval cancer."""
    willing: Numbers
    """(profile): the share who ever attend."""
    biopsy_uptake: Numbers
    """(profile)"""
    stated_positive: Numbers
    """(state, profile): the chance of a positive screen, or NaN where the model's misclassification decides it."""
    confirmed: Numbers
    """(state, profile): the chance that a biopsy finds the cancer."""
    counts: Numbers
    """(screen or biopsy, quantity, profile): what each adds to the biopsies, to each named test, and to `VALUES`."""


class Timeline(NamedTuple):
    """The cells for one age at entry. Unless noted, each array has one entry for each cell."""

    start: Numbers
    length: Numbers
    entry_cell: Integers
    """A scalar. The cells before it lead up to entry."""
    age_group: Integers
    follow_up_group: Integers
    reading_columns: Numbers
    """(column, cell, profile): the covariates of the misclassification."""
    plan: ScreeningPlan

    @property
    def points(self) -> list[Numbers]:
        """The times of each cell's start, middle and end."""
        return [self.start + part * self.length for part in (0, 0.5, 1)]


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

    def kind(source: int, target: int) -> str | None:
        """The flow that a move counts in, if any."""
        if target not in alive:
            return "cancer_deaths" if target in structure.cancer_deaths else "other_deaths"
        i, j = alive.index(source), alive.index(target)
        if structure.undiagnosed[i] and structure.clinical[j]:
            return "clinical"
        return "onsets" if structure.preclinical[j] and not structure.preclinical[i] else None

    def flow(rates: Sparse) -> Array:
        """The total of these rates out of each state."""
        leaving = [[rate for (source, _), rate in rates.items() if source == state] for state in alive]
        return jnp.stack([sum(each, jnp.zeros_like(start)).reshape(size) for each in leaving], axis=2)

    rates, costs = step.rates, None
    flows = {
        name: flow({pair: rate for pair, rate in rates.items() if pair[0] in alive and kind(*pair) == name})
        for name in ("onsets", "clinical", "cancer_deaths", "other_deaths")
    }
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


def chance_positive(structure: Structure, theta: Array, timeline: Timeline) -> Array:
    """(strategy, cell, state, profile): the chance of a positive screen."""
    ones, by_state = jnp.ones(timeline.reading_columns.shape[1:]), []
    for state in structure.alive:
        chances = structure.layout.misclassification.chances(state, list(theta), timeline.reading_columns)
        by_state.append(ones * sum(chance for code, chance in chances.items() if code in structure.positive_codes))
    stated = timeline.plan.stated_positive[:, None]
    return jnp.where(jnp.isnan(stated), jnp.stack(by_state, axis=1), stated)


def initial_vectors(structure: Structure, theta: Array, profiles: Profiles, timeline: Timeline) -> Array:
    """(field of `Vectors`, state, profile), at the start of the first cell."""
    layout, columns, ones = structure.layout, jnp.asarray(profiles.columns), jnp.ones(profiles.columns.shape[1])
    starting, since = starting_chances(layout.start, list(theta), columns), {}
    if structure.steady_state is not None:
        since = time_since_onset(layout, structure.steady_state, list(theta), columns, timeline.start[0] * ones)
    chances = jnp.stack([starting.get(state, 0.0) * ones for state in structure.alive])
    elapsed = chances * jnp.stack([since.get(state, 0 * ones) for state in structure.alive])
    return jnp.stack(Vectors(chances, elapsed, attended=0 * chances, unscreened=chances))


def solve(
    structure: Structure, cells: CellRates, timeline: Timeline, initial: Array, positive: Array, plan: ScreeningPlan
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
    found = positive * plan.biopsy_uptake * plan.confirmed * preclinical
    inputs = *cells.moves, timeline.length, is_entry, plan.uptake, plan.in_interval, found
    by_cell = lax.scan(advance, initial, inputs)[1]
    return Solution(*(Vectors(*jnp.unstack(point, axis=1)) for point in jnp.unstack(by_cell, axis=1)))

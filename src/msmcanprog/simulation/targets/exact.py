"""The features of an unscreened cohort, from the forward equations. Arrays only.

Arrays end in (profile, cell). Before that may come the `point` (the start, middle and end of a cell) or the `half`
of a cell. States and edges are stacked, not looped over, which keeps the compiled code small.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import chebpts1, chebvander

from msmcanprog.base.arrays import Floats
from msmcanprog.dynamics.progressive import AT_POINTS, solve_in_turn
from msmcanprog.dynamics.rates import baseline_increments, branch_rates, on_shared_times, starting_chances
from msmcanprog.dynamics.steady_state import SteadyState, time_since_onset
from msmcanprog.dynamics.step import Step, Stopwatch, dense
from msmcanprog.model.layout import Hazard, Layout
from msmcanprog.model.lesions import LesionHazard
from msmcanprog.simulation.targets.from_onset import Sojourns, prospects
from msmcanprog.simulation.targets.ratios import Features

_INTERPOLATED = 36
"""How many ages the curves of lesions are computed at."""
_SIMPSON = np.array([1, 4, 1])[:, None, None] / 6

_fixed_increments = jax.jit(
    baseline_increments, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0}
)


class Plan(NamedTuple):
    """What the compiled code depends on."""

    layout: Layout
    features: Features
    alive: tuple[int, ...]
    """With each state after those that lead to it, unless there are cycles."""
    cyclic: bool
    preclinical: tuple[int, ...]
    """Empty if no sojourn time is wanted."""
    clinical: tuple[int, ...]
    lesion_hazard: int | None
    """None if nothing is wanted of lesions."""
    steady_state: SteadyState | None
    from_onset: Sojourns | None
    """None if no sojourn time is wanted from onset."""

    @property
    def places(self) -> list[tuple[int, bool]]:
        """The unknowns, as (state, whether it is timed).

        First comes each state's chance. Then comes that chance times the time since onset, which obeys a linear
        equation too.
        """
        return [(state, False) for state in self.alive] + [(state, True) for state in self.preclinical]

    def feeds(self) -> Floats:
        """(from place, to place, edge): 1 where the one feeds the other. The last edge is the passing of time."""
        edges = self.features.edges
        feeds = np.zeros((len(self.places), len(self.places), len(edges) + 1))
        for i, (source, timed) in enumerate(self.places):
            for j, (target, also_timed) in enumerate(self.places):
                feeds[i, j, :-1] = [(source, target) == edge and timed == also_timed for edge in edges]
                feeds[i, j, -1] = source == target and also_timed and not timed
        return feeds


def _points(edges: Floats) -> Floats:
    """(point, cell): the times at which each cell starts, is half over, and ends."""
    return edges[:-1] + np.outer([0, 0.5, 1], np.diff(edges))


def _with_cycles(plan: Plan, theta: Sequence[Array], columns: Floats, edges: Floats, first: Array) -> Array:
    """(place, point, profile, cell), by the general step over each half of each cell."""
    layout, size = plan.layout, (2, columns.shape[1], len(edges) - 1)
    start, length = (jnp.broadcast_to(each, size).ravel() for each in (_points(edges)[:2, None], np.diff(edges) / 2))
    covariates = jnp.tile(jnp.repeat(columns, size[2], axis=1), 2)
    never_entered = {state: False for state in range(layout.n_states) if state not in plan.alive}
    chances = Step(layout, theta, covariates, start, length, arrives=never_entered).chances(Stopwatch(plan.preclinical))
    places = [state + layout.n_states * timed for state, timed in plan.places]
    moves = dense(chances, places, start).reshape(len(places), len(places), *size)

    def advance(now: Array, cell: Array) -> tuple[Array, Array]:
        middle = (now[:, None] * cell[:, :, 0]).sum(axis=0)
        end = (middle[:, None] * cell[:, :, 1]).sum(axis=0)
        return end, jnp.stack([now, middle, end], axis=1)

    return jnp.moveaxis(lax.scan(advance, first, jnp.moveaxis(moves, -1, 0))[1], 0, -1)


def _interpolation(hazard: Hazard, edges: Floats) -> tuple[Array, Floats]:
    """A few ages, and the map from those to `_points`. Lesion curves are costly, but smooth in the root of age."""
    nodes, span = chebpts1(_INTERPOLATED), edges[-1] - hazard.origin
    places = 2 * np.sqrt((_points(edges) - hazard.origin) / span) - 1
    matrix = chebvander(places, _INTERPOLATED - 1) @ np.linalg.inv(chebvander(nodes, _INTERPOLATED - 1))
    return jnp.asarray(span * ((nodes + 1) / 2) ** 2), np.moveaxis(matrix, -1, 0)


def _by_half(hazard: Hazard, theta: Sequence[Array], columns: Floats, edges: Floats) -> list[Array]:
    """The integrated rate to each of the hazard's targets, as (half, profile, cell)."""
    times, covariates = np.append(_points(edges)[:-1].T, edges[-1]), jnp.asarray(columns)
    if isinstance(hazard.family, LesionHazard):
        ages, matrix = _interpolation(hazard, edges)
        totals = on_shared_times(hazard.family.cumulative, hazard, theta, covariates, ages)
        found = jnp.swapaxes(jnp.tensordot(totals, np.diff(matrix, axis=1), 1), 0, 1)
    elif hazard.family_parameters:
        found = jnp.moveaxis(baseline_increments(hazard, theta, covariates, times).reshape(-1, len(edges) - 1, 2), 2, 0)
    else:
        with jax.ensure_compile_time_eval():
            fixed = np.asarray(_fixed_increments(hazard, (), columns, times))
        found = jnp.asarray(np.moveaxis(fixed.reshape(-1, len(edges) - 1, 2), 2, 0))
    size = 2, columns.shape[1], len(edges) - 1
    return [jnp.broadcast_to(rate, size) for rate in branch_rates(hazard, theta, covariates[..., None], found)]


def _burden(plan: Plan, hazard: Hazard, theta: Sequence[Array], columns: Floats, edges: Floats) -> Array:
    """What `LesionHazard.burden` gives, as (quantity, point, profile, cell)."""
    family, counts = hazard.family, range(1, plan.features.counts + 1)
    assert isinstance(family, LesionHazard)
    ages, matrix = _interpolation(hazard, edges)
    found = on_shared_times(lambda t, p: family.burden(t, p, counts), hazard, theta, jnp.asarray(columns), ages)
    return jnp.einsum("paq,atc->qtpc", found, matrix)


def _flows(by_half: Array, there: Array) -> Array:
    """(edge, profile, cell), from each edge's rates and the chances of its source, with Simpson's weights."""
    return (jnp.einsum("qh,ehpc->eqpc", AT_POINTS, by_half) * there).sum(axis=1)


def of_lesions(plan: Plan, theta: Sequence[Array], columns: Floats, edges: Floats, there: Array) -> Array:
    """The features of lesions, from the (point, profile, cell) chance of being in the state where they grow."""
    assert plan.lesion_hazard is not None
    hazard, weighted = plan.layout.hazards[plan.lesion_hazard], (_SIMPSON * there)[None]
    burden = np.diff(edges) * (_burden(plan, hazard, theta, columns, edges) * weighted).sum(axis=1)
    onsets = _flows(jnp.stack(_by_half(hazard, theta, columns, edges)), weighted).sum(axis=0, keepdims=True)
    return jnp.concatenate([burden[:-1], onsets, burden[-1:]])


def at_first(plan: Plan, theta: Sequence[Array], columns: Floats, edges: Floats) -> Array:
    """(place, profile): the unknowns at the first edge."""
    start = starting_chances(plan.layout.start, theta, jnp.asarray(columns))
    ones, since = jnp.ones(columns.shape[1]), {}
    if plan.steady_state is not None and plan.preclinical:
        since = time_since_onset(plan.layout, plan.steady_state, theta, jnp.asarray(columns), edges[0] * ones)
    return jnp.stack([start.get(i, 0.0) * (since.get(i, 0 * ones) if timed else ones) for i, timed in plan.places])


def cell_features(plan: Plan, theta: Array, columns: Floats, edges: Floats) -> Array:
    """(feature, profile, cell): the features, per person who is there at the first edge."""
    layout, pairs, places = plan.layout, plan.features.edges, plan.places
    values, length = jnp.unstack(theta), np.diff(edges)
    by_hazard = [_by_half(hazard, values, columns, edges) for hazard in layout.hazards]
    branches = jnp.stack([rate for own in by_hazard for rate in own])
    routes = [(hazard.sources, target) for hazard in layout.hazards for target in hazard.targets]
    joins = [[i in sources and j == target for sources, target in routes] for i, j in pairs]  # (edge, branch)
    rates = jnp.tensordot(np.array(joins, float), branches, 1)

    leaving = np.array([[state == i for i, _ in pairs] for state, _ in places], float)
    first = at_first(plan, values, columns, edges)
    if plan.cyclic:
        found = _SIMPSON * _with_cycles(plan, values, columns, edges, first)
    else:
        with_time = jnp.concatenate([rates, np.broadcast_to(length / 2, (1, *rates.shape[1:]))])
        found = _SIMPSON * solve_in_turn(plan.feeds(), with_time, jnp.tensordot(leaving @ joins, branches, 1), first)

    def at(wanted: list[tuple[int, bool]]) -> Array:
        return jnp.tensordot(np.array([[each == place for place in places] for each in wanted], float), found, 1)

    times = length * at([(state, False) for state in range(layout.n_states)]).sum(axis=1)
    f = plan.features
    rest = jnp.zeros((len(f) - f.sojourns, *times.shape[1:]))  # The features of sojourns and of lesions.
    if plan.preclinical:
        diagnoses = np.array([j in plan.clinical for _, j in pairs], float)
        timed_moves = _flows(rates, at([(i, True) for i, _ in pairs]))
        rest = rest.at[f.ENDED_SOJOURNS].set(jnp.tensordot(diagnoses, timed_moves, 1))
    moves = _flows(rates, at([(i, False) for i, _ in pairs]))
    if plan.from_onset is not None:
        states = plan.from_onset.with_cancer
        is_onset = np.array([[j == k and i not in states for i, j in pairs] for k in states], float)
        ahead = prospects(layout, plan.from_onset, values, columns, edges) * jnp.tensordot(is_onset, moves, 1)
        rest = rest.at[f.ONSETS_AHEAD : f.SOJOURNS_AHEAD + 1].set(ahead.sum(axis=1))
    if plan.lesion_hazard is not None:
        there = at([(layout.hazards[plan.lesion_hazard].sources[0], False)])[0] / _SIMPSON
        rest = jnp.concatenate([rest[: f.lesions - f.sojourns], of_lesions(plan, values, columns, edges, there)])
    return jnp.concatenate([times, moves, rest])

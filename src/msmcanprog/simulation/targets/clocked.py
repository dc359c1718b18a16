"""The features of an unscreened cohort, in a model with state clocks. Arrays only."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Floats
from msmcanprog.dynamics.renewal import ByState, Cells
from msmcanprog.dynamics.stay import Exits
from msmcanprog.simulation.targets.exact import Plan, at_first, of_lesions
from msmcanprog.simulation.targets.from_onset import beyond


def _from_onset(plan: Plan, theta: Sequence[Array], columns: Array, edges: Floats, flows: Array) -> Array:
    """(quantity, cell): the onsets that would give symptoms were nobody to die first, and their sojourns."""
    assert plan.from_onset is not None
    states, times = plan.from_onset.with_cancer, beyond(plan.layout, plan.from_onset, edges)
    kept = np.outer(
        np.ones(plan.layout.n_states, bool), ~np.isin(np.arange(plan.layout.n_states), plan.from_onset.dead)
    )
    cells = Cells.of(plan.layout, states, theta, columns, jnp.asarray(times), kept)
    ahead, totals = cells.prospects(plan.from_onset.clinical)[1], jnp.zeros((2, len(edges) - 1))
    ages = jnp.asarray(cells.entered[states[0]]).reshape(len(times) - 1, -1)[: len(edges) - 1, 1:]
    for index, (source, target) in enumerate(plan.features.edges):
        if target in states and source not in states:
            chance, age = jnp.moveaxis(ahead[target][: len(edges) - 1, :, 1:], 1, 0)
            totals += (jnp.stack([chance, age - ages * chance]) * flows[:, index]).sum(axis=-1)
    return totals


def _one_profile(
    plan: Plan, theta: Sequence[Array], edges: Floats, columns: Array, first: Array
) -> tuple[Array, Array]:
    """(feature, cell) but for those of lesions, and (state, cell) chances at each cell's end."""
    layout, pairs, states = plan.layout, plan.features.edges, range(plan.layout.n_states)
    cells = Cells.of(layout, plan.alive, theta, columns, jnp.asarray(edges))
    given = dict(zip(plan.places, first, strict=True))
    chances = {state: given[state, False] for state in plan.alive}
    initial = chances, {state: chances[state] * edges[0] - given[state, True] for state in plan.preclinical}

    def advance(now: tuple[ByState, ByState], index: Array) -> tuple[tuple[ByState, ByState], tuple[Array, ...]]:
        cell, joining = cells.at(index), jax.tree.map(lambda each: each * (index == 0), initial)
        crossed = cell.cross(now[0], joining[0])
        dated = cell.cross_dated(crossed, now[1], joining[1])
        ended = [
            crossed.flows[move] * cell.node_times - flow
            for move, flow in dated.flows.items()
            if move[1] in plan.clinical
        ]
        time, left = (
            jnp.stack([own[s].sum() if s in own else 0.0 for s in states]) for own in (crossed.time, crossed.present)
        )
        flows = jnp.stack([crossed.flows[pair] for pair in pairs])
        return (crossed.present, dated.present), (time, flows, sum(ended, jnp.zeros(2)).sum(), left)

    nobody = cells.nobody(), cells.nobody(plan.preclinical)
    time, flows, ended, left = lax.scan(jax.checkpoint(advance, prevent_cse=False), nobody, cells.indices)[1]
    ahead = _from_onset(plan, theta, columns, edges, flows) if plan.from_onset else jnp.zeros((2, len(ended)))
    return jnp.concatenate([time.T, flows.sum(axis=-1).T, ended[None], ahead]), left.T


def clocked_features(plan: Plan, theta: Array, columns: Floats, edges: Floats) -> Array:
    """What `cell_features` gives for a Markov model."""
    layout, values, covariates = plan.layout, jnp.unstack(theta), jnp.asarray(columns)
    first = at_first(plan, values, columns, edges)
    features, left = jax.vmap(partial(_one_profile, plan, values, edges), in_axes=-1, out_axes=1)(covariates, first)
    if plan.lesion_hazard is None:
        return jnp.pad(features, ((0, len(plan.features) - len(features)), (0, 0), (0, 0)))
    # Everyone begins in the state where lesions grow, and nobody returns to it.
    source = layout.hazards[plan.lesion_hazard].sources[0]
    at_start = jnp.pad(left[source, :, :-1], ((0, 0), (1, 0)), constant_values=1)
    exits = Exits(layout, source, values, covariates[..., None])
    midway = at_start * jnp.exp(-exits.over(edges[:-1], np.diff(edges) / 2, edges[:1]))
    return jnp.concatenate(
        [features, of_lesions(plan, values, columns, edges, jnp.stack([at_start, midway, left[source]]))]
    )

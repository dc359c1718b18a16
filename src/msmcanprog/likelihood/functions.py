"""The likelihood and the transition probabilities as whole JAX functions."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from msmcanprog.dynamics.rates import integrated_rates
from msmcanprog.dynamics.sparse import exponential, product
from msmcanprog.likelihood.forward import Slots, slot_logliks
from msmcanprog.likelihood.packing import cut_times
from msmcanprog.model.layout import Layout


@partial(jax.jit, static_argnums=(0, 1, 2))
def person_logliks(layout: Layout, rule: str, n_people: int, theta: Array, slots: Slots, person: Array) -> Array:
    # Recomputing a chunk for its gradient keeps the memory of a large trial to that of one chunk.
    @jax.checkpoint
    def one_chunk(chunk: Slots) -> Array:
        return slot_logliks(layout, rule, list(theta), chunk)

    return jax.ops.segment_sum(lax.map(one_chunk, slots).ravel(), person.ravel(), n_people + 1)[:n_people]


@partial(jax.jit, static_argnums=(0, 1))
def transition_matrix(layout: Layout, steps: int, theta: Array, covariates: Array, start: Array, end: Array) -> Array:
    """(from, to): the chance of being in each state at `end`, given the state at `start`."""
    times = jnp.linspace(start, end, 2 if layout.stepwise else steps + 1)
    if cuts := cut_times(layout, (end - start) / steps):
        # Not `clip`, whose derivative is halved where a cut falls on an end.
        inside = [jnp.where(cut <= start, start, jnp.where(cut >= end, end, cut)) for cut in cuts]
        times = jnp.concatenate([times[:1], jnp.sort(jnp.append(times[1:-1], jnp.stack(inside))), times[-1:]])
    generators = integrated_rates(layout, "accurate", list(theta), covariates[:, None], times[:-1], jnp.diff(times))
    sparse = reduce(product, [exponential(layout.n_states, rates, rates) for rates in generators])
    size = layout.n_states
    rows, columns = zip(*sparse, strict=True)
    dense = jnp.zeros((len(times) - 1, size, size)).at[:, rows, columns].set(jnp.stack(list(sparse.values()), 1))
    matrix, _ = lax.scan(lambda so_far, step: (so_far @ step, None), jnp.eye(size), dense)
    return jnp.where(end >= start, matrix, jnp.nan)

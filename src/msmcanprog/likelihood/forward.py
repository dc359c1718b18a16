"""The forward pass over one chunk of people.

A history is a run of slots. Each slot is one step in time, followed by an observation that may be empty.
Histories lie end to end in the lanes of a chunk, so that short ones are not padded to the longest.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from msmcanprog.dynamics.rates import Sparse, accumulate, integrated_rates, rates_at, shares, starting_chances
from msmcanprog.dynamics.sparse import exponential, product
from msmcanprog.likelihood.chain import log_products
from msmcanprog.model.layout import Layout


class Slots(NamedTuple):
    """Arrays whose last two axes are (position, lane)."""

    start: Any
    length: Any
    event_time: Any
    """Where the hazard of an exactly timed event is taken."""
    covariates: Any
    """(column, position, lane)"""
    allowed: Any
    """(state, position, lane): the states that agree with the observation, if it was read correctly."""
    reading: Any
    """The code that was read, or -1 where misclassification does not apply."""
    unseen: Any
    """(state, position, lane): whether each of the layout's `entered_unseen` states can be entered in this step."""
    event: Any
    """Whether the observation is the moment of entering an exact state."""
    detects: Any
    first: Any
    """Whether a history begins here."""
    counted: Any
    """False where the slot is conditioned on: it updates the state probabilities, and adds nothing."""


def slot_logliks(layout: Layout, rule: str, theta: Sequence[Array], chunk: Slots) -> Array:
    """(position, lane): the log probability of each slot, given the earlier ones of the same person."""
    shape = chunk.start.shape
    slots = Slots(*(array.reshape(*array.shape[:-2], chunk.start.size) for array in chunk))
    moves = _observe(layout, theta, slots, _step(layout, rule, theta, slots))
    if layout.start is not None:
        initial = starting_chances(layout.start, theta, slots.covariates)
        moves = {
            (source, target): entry * jnp.where(slots.first, initial.get(source, 0.0), 1.0)
            for (source, target), entry in moves.items()
        }
    # Nothing follows a final state, so only the total that enters it matters, and it need not be tracked.
    tracked: Sparse = {}
    for (source, target), entry in moves.items():
        if source not in layout.final:
            accumulate(tracked, (source, source if target in layout.final else target), entry.reshape(shape))
    return log_products(tracked, chunk.first, chunk.counted)


def _step(layout: Layout, rule: str, theta: Sequence[Array], slots: Slots) -> Sparse:
    factors = []
    for rates in integrated_rates(layout, rule, theta, slots.covariates, slots.start, slots.length):
        flows = {pair: rate for pair, rate in rates.items() if pair[1] not in layout.exact}
        for pair, rate in rates.items():
            if pair[1] in layout.entered_unseen:
                flows[pair] = jnp.where(slots.unseen[layout.entered_unseen.index(pair[1])], rate, 0.0)
        factors.append(exponential(layout.n_states, rates, flows))
    return reduce(product, factors)


def _observe(layout: Layout, theta: Sequence[Array], slots: Slots, step: Sparse) -> Sparse:
    """Follow each step by its exact event, its reading and its detection."""
    if layout.exact:
        rates = rates_at(layout, theta, slots.covariates, slots.event_time)
        jumps = {pair: jnp.where(slots.event, rate, 0.0) for pair, rate in rates.items() if pair[1] in layout.exact}
        jumped = product(step, jumps)
        step = {pair: jnp.where(slots.event, 0.0, chance) for pair, chance in step.items()}
        for pair, density in jumped.items():
            accumulate(step, pair, density)

    emissions = [_emission(layout, theta, slots, state) for state in range(layout.n_states)]
    detected = dict(layout.detected)
    moves: Sparse = {}
    for (source, target), chance in step.items():
        seen = chance * emissions[target]
        if target in detected:
            accumulate(moves, (source, detected[target]), jnp.where(slots.detects, seen, 0.0))
            seen = jnp.where(slots.detects, 0.0, seen)
        accumulate(moves, (source, target), seen)
    return moves


def _emission(layout: Layout, theta: Sequence[Array], slots: Slots, state: int) -> Array:
    """The chance of each slot's observation for someone truly in `state`."""
    allowed = slots.allowed[state].astype(float)
    errors = [misreading for misreading in layout.misreadings if state in misreading.states]
    if not errors:
        return allowed
    correct, *wrong = shares([error.predictor(theta, slots.covariates) for error in errors])
    chance = allowed * correct
    for error, share in zip(errors, wrong, strict=True):
        chance = jnp.where(slots.reading == error.code, share, chance)
    return jnp.where(slots.reading < 0, allowed, chance)

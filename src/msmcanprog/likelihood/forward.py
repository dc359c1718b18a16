"""The forward pass over one chunk of people.

A history is a run of slots. Each slot is one step in time, followed by an observation that may be empty.

A chunk is a rectangle of slots. Its columns are called lanes: the forward pass goes down all of them at once, one
position at a time. Histories lie end to end in a lane, so that short ones are not padded to the longest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags, Numbers
from msmcanprog.dynamics.onset import chances_by_onset
from msmcanprog.dynamics.rates import Sparse, accumulate, rates_at, starting_chances
from msmcanprog.dynamics.sparse import product
from msmcanprog.dynamics.step import Step
from msmcanprog.likelihood.chain import log_products
from msmcanprog.model.layout import Layout
from msmcanprog.model.observations import Readings, row_likelihoods
from msmcanprog.model.predictor import Theta


class Slots(NamedTuple):
    """What happens in each slot, as arrays whose last two axes are (position, lane).

    `packing` builds them in NumPy, and compiled code sees them as JAX's.
    """

    start: Numbers
    length: Numbers
    event_time: Numbers
    """Where the hazard of an exactly timed event is taken."""
    covariates: Numbers
    """(column, position, lane)"""
    possible: Flags | Array
    """(state, position, lane): what the row says for certain, as a censored code or a known state does."""
    readings: tuple[Readings, ...]
    """One for each of the layout's `observations`."""
    unseen: Flags | Array
    """(state, position, lane): whether each of the layout's `entered_unseen` states can be entered in this step."""
    event: Flags | Array
    """Whether the observation is the moment of entering an exact state."""
    detects: Flags | Array
    """Whether it is a positive screen."""
    first: Flags | Array
    """Whether a history begins here."""
    counted: Flags | Array
    """False where the slot is conditioned on: it updates the state probabilities, and adds nothing."""
    begins_in: NDArray[np.int8] | Array
    """Where a history was cut from a longer one, the state in which it begins. Otherwise it is -1."""


def arrivals(layout: Layout, slots: Slots) -> dict[int, bool | Array]:
    """Whether people can arrive in each exact state. Every entry has a row of its own, so as a rule they cannot."""
    return dict.fromkeys(layout.exact, False) | dict(zip(layout.entered_unseen, slots.unseen, strict=True))


@dataclass(frozen=True)
class Chain:
    """The likelihood of a Markov model. Each slot is a step or, with `nodes`, a piece of the integral over onset."""

    layout: Layout
    rule: str
    nodes: int | None = None
    plain: bool = False

    @property
    def parameters(self) -> set[int]:
        return self.layout.parameters

    def chances(self, theta: Theta, slots: Slots) -> Sparse:
        """The chance of crossing each slot from one state to another."""
        layout, arrives = self.layout, arrivals(self.layout, slots)
        across = layout, theta, slots.covariates, jnp.asarray(slots.start), jnp.asarray(slots.length)
        if self.nodes or not layout.hazards:
            return chances_by_onset(*across, arrives, self.nodes or 1, self.plain)
        return Step(*across, rule=self.rule, arrives=arrives).chances()

    def moves(self, theta: Theta, slots: Slots, shape: tuple[int, ...]) -> tuple[Sparse, Numbers | float]:
        """What `observed` gives for the slots of a chunk of this (position, lane) shape, in one row."""
        return observed(self.layout, theta, slots, self.chances(theta, slots))

    def __call__(self, theta: Theta, chunk: Slots) -> Array:
        """By slot: its log probability, given the earlier ones of the same history."""
        slots = jax.tree.map(lambda array: array.reshape(*array.shape[:-2], chunk.start.size), chunk)
        moves, log_scale = self.moves(theta, slots, chunk.start.shape)
        return _along_lanes(self.layout, theta, slots, moves, chunk).ravel() + log_scale


def first_chances(layout: Layout, theta: Theta, slots: Slots) -> list[Array]:
    """By state: its chance as a history begins. Without `[entry]` each has 1, and the first row picks among them."""
    states = range(layout.n_states)
    initial = starting_chances(layout.start, theta, slots.covariates) if layout.start else dict.fromkeys(states, 1.0)
    return [jnp.where(slots.begins_in < 0, initial.get(state, 0.0), slots.begins_in == state) for state in states]


def _along_lanes(layout: Layout, theta: Theta, slots: Slots, moves: Sparse, chunk: Slots) -> Array:
    """(position, lane): multiply the slots' matrices along each history. `slots` are those of `chunk`, in one row."""
    shape = chunk.start.shape
    weights = [jnp.where(slots.first, each, 1.0) for each in first_chances(layout, theta, slots)]
    moves = {(source, target): entry * weights[source] for (source, target), entry in moves.items()}
    # Nothing follows a final state, so only the total that enters it matters, and it need not be tracked.
    tracked: Sparse = {}
    for (source, target), entry in moves.items():
        if source not in layout.final:
            accumulate(tracked, (source, source if target in layout.final else target), entry.reshape(shape))
    return log_products(tracked, chunk.first, chunk.counted)


def observed(layout: Layout, theta: Theta, slots: Slots, step: Sparse) -> tuple[Sparse, Numbers | float]:
    """Follow each step by its exact event, its reading and its detection. Also give the log of a factor left out."""
    if layout.exact or layout.timed:
        rates = rates_at(layout, theta, slots.covariates, slots.event_time)
        for pair in layout.separated:
            accumulate(rates, pair, jnp.ones_like(slots.start))
        timed = {pair: rate for pair, rate in rates.items() if pair[1] in layout.events_from(pair[0])}
        jumps = {pair: jnp.where(slots.event, rate, 0.0) for pair, rate in timed.items()}
        jumped = product(step, jumps)
        step = {pair: jnp.where(slots.event, 0.0, chance) for pair, chance in step.items()}
        for pair, density in jumped.items():
            accumulate(step, pair, density)

    likelihoods, scale = row_likelihoods(layout.observations, slots.readings, slots.possible, theta, slots.covariates)
    moves: Sparse = {}
    for (source, target), chance in step.items():
        seen = chance * likelihoods[target]
        if (detected := layout.detection.leads_to[target]) != target:
            accumulate(moves, (source, detected), jnp.where(slots.detects, seen, 0.0))
            seen = jnp.where(slots.detects, 0.0, seen)
        accumulate(moves, (source, target), seen)
    return moves, jnp.where(slots.counted, scale, 0.0) if layout.markers else scale

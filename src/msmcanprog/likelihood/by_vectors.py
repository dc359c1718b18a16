"""The forward pass of a Markov model with many states, without working out any matrix of transition probabilities.

A history needs only its own state probabilities carried across each step. Applying the exponential's series to that
vector costs one pass over the transitions for each term, where the matrix costs the cube of the number of states. The
generator is first shifted until no entry is negative (uniformization). So no term cancels another, and neither a tiny
chance nor a defective generator loses any accuracy.
"""

from dataclasses import dataclass
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from msmcanprog.base.arrays import Floats
from msmcanprog.base.graph import components, reachability
from msmcanprog.dynamics.rates import Sparse
from msmcanprog.dynamics.step import Step
from msmcanprog.likelihood.forward import Chain, Slots, arrivals, first_chances, observed
from msmcanprog.model.layout import Layout
from msmcanprog.model.predictor import Theta

_MOST_OUTFLOW = 4.0
"""The integrated rate of leaving a state, up to which the series is good to about 1e-11."""
_TERMS = 20
"""It takes so many for that, and one more for each move that someone may need to make in a step."""
_MANY_STATES = 5

Bands = dict[int, Array]
"""A sparse matrix by its diagonals: for each target less its source, (source, ...) entries."""


def hidden_group_size(layout: Layout) -> int:
    """The most states among which people can move unrecorded."""
    return max(map(len, components(reachability(layout.n_states, layout.hidden_moves))))


def suits(layout: Layout) -> bool:
    """With fewer states, or where nobody can move twice, the matrix is as quick."""
    sources, targets = ({move[end] for move in layout.hidden_moves} for end in (0, 1))
    return bool(sources & targets) and hidden_group_size(layout) >= _MANY_STATES


def longest_step(lengths: Floats) -> float:
    """Where hazards are constant, the few long gaps are cut into such steps, so that the series still holds in them."""
    return max(2 * float(lengths.mean()), float(lengths.max()) / 64) or 1.0


def _banded(matrix: Sparse, size: int, like: Array) -> Bands:
    offsets = sorted({target - source for source, target in matrix})
    zero = jnp.zeros_like(like)
    return {by: jnp.stack([matrix.get((state, state + by), zero) + zero for state in range(size)]) for by in offsets}


def _times(chances: Array, bands: Bands) -> Array:
    """(state, lane) chances, times each lane's matrix."""
    moved = (lax.pad(chances * entries, 0.0, [(by, -by, 0), (0, 0, 0)]) for by, entries in bands.items())
    return reduce(jnp.add, moved)


def _times_exponential(chances: Array, bands: Bands, terms: int) -> Array:
    """By Horner's rule, from the last term of the series to the first."""

    def add_term(tail: Array, share: Array) -> tuple[Array, None]:
        return chances + _times(tail * share, bands), None

    return lax.scan(add_term, chances, 1 / jnp.arange(terms, 0, -1.0))[0]


@dataclass(frozen=True)
class ByVectors(Chain):
    """It gives what `Chain` does, but NaN in any step whose rates are too fast for its series."""

    @property
    def for_any_rates(self) -> Chain:
        return Chain(self.layout, self.rule)

    def _shifted(self, theta: Theta, slots: Slots) -> tuple[list[Bands], Array]:
        """Each generator of a step with its largest outflow added to the diagonal, and the total of those shifts."""
        layout, size, like = self.layout, self.layout.n_states, jnp.asarray(slots.start)
        step = Step(
            layout,
            theta,
            slots.covariates,
            like,
            jnp.asarray(slots.length),
            rule=self.rule,
            arrives=arrivals(layout, slots),
        )
        shifted, total = [], jnp.zeros_like(like)
        for generator in step.generators():
            bands = _banded(generator, size, like)
            shift = lax.stop_gradient(-bands[0].min(axis=0))
            shifted.append(bands | {0: bands[0] + shift})
            total += jnp.where(shift <= _MOST_OUTFLOW, shift, jnp.nan)
        return shifted, total

    def __call__(self, theta: Theta, chunk: Slots) -> Array:
        layout, size, shape = self.layout, self.layout.n_states, chunk.start.shape
        slots = jax.tree.map(lambda array: array.reshape(*array.shape[:-2], chunk.start.size), chunk)
        generators, shift = self._shifted(theta, slots)
        staying = {(state, state): jnp.exp(-shift) for state in range(size)}
        at_rows, log_scale = observed(layout, theta, slots, staying)
        starting = first_chances(layout, theta, slots)
        initial = jnp.stack([starting[state] * jnp.ones_like(shift) for state in range(size)])
        terms = _TERMS + hidden_group_size(layout)

        # Computing a position again for its gradient keeps the terms of its series in the processor's cache.
        @partial(jax.checkpoint, prevent_cse=False)
        def advance(before: Array, inputs: tuple[list[Bands], Bands, Array, Array]) -> tuple[Array, Array]:
            parts, at_row, at_start, begins = inputs
            chances = jnp.where(begins, at_start, before)
            for bands in parts:
                chances = _times_exponential(chances, bands, terms)
            after = _times(chances, at_row)
            total = after.sum(axis=0)
            return after / jnp.where(total > 0, total, 1.0), total

        by_position = jax.tree.map(
            lambda array: array.reshape(size, *shape).swapaxes(0, 1),
            (generators, _banded(at_rows, size, shift), initial),
        )
        totals = lax.scan(advance, jnp.zeros((size, shape[1])), (*by_position, chunk.first))[1].ravel()
        # A step that is conditioned on adds nothing, but must still show if its rates were too fast.
        return jnp.log(jnp.where(slots.counted, totals, 1.0)) + log_scale + 0 * shift

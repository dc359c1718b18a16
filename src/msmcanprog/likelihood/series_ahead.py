"""A series of marker values in the short way with a hidden clock, which counts a whole stay with its onset.

Given the age at onset, the likelihood of all a person's values is known at once too. Its logarithm is a parabola in
that age, so the nodes can go just where the values allow the onset to have been, however sharp the marker is.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msmcanprog.likelihood.forward import Slots
from msmcanprog.likelihood.series import Residuals, Sums, growth_of, person_sd_of
from msmcanprog.model.layout import Layout
from msmcanprog.model.predictor import Theta


class Parabola(NamedTuple):
    """By slot: `height + rise * x - bend * x**2`, for an onset at a share `x` of the way through the piece."""

    height: Array
    rise: Array
    bend: Array

    @classmethod
    def through(cls, first: Array, middle: Array, last: Array) -> "Parabola":
        bend = 2 * (2 * middle - first - last)
        return cls(first, last - first + bend, bend)

    def __call__(self, x: Array) -> Array:
        return self.height + x * (self.rise - x * self.bend)

    @property
    def peak(self) -> Array:
        """Where it is highest within the piece."""
        return jnp.clip(lax.stop_gradient(self.rise / jnp.maximum(2 * self.bend, 1e-12)), 0, 1)

    def window(self, depth: float) -> tuple[Array, Array]:
        """Where the part of the piece begins in which it is within `depth` of its highest, and how long that is."""
        peak, bend = self.peak, jnp.maximum(lax.stop_gradient(self.bend), 1e-12)
        slope = jnp.abs(lax.stop_gradient(self.rise) - 2 * bend * peak)
        reach = 2 * depth / (slope + jnp.sqrt(slope**2 + 4 * bend * depth))
        first = jnp.maximum(peak - reach, 0)
        return first, jnp.minimum(peak + reach, 1) - first


class SeriesAhead(NamedTuple):
    """The log likelihoods of each history's values, by slot, less a `scale` that keeps them from underflowing."""

    onset: dict[int, Parabola]
    """By state: for someone who enters it in this slot. It is 0 once there are no more values."""
    no_onset: Array
    """On the last slot with a value: for someone who is still in the first state then."""
    scale: Array


def first_state(layout: Layout) -> int | None:
    """The one state that comes before all others in which any series is measured, if the model is so simple."""
    series = [marker for marker in layout.markers if marker.is_series]
    shapes = {tuple(level and (level.before,) for level in marker.levels) for marker in series}
    firsts = [state for state, level in enumerate(series[0].levels) if level and level.before is None]
    return firsts[0] if len(shapes) == len(firsts) == 1 and firsts[0] not in layout.cohort_states else None


def _accumulated(join: Callable[[Array, Array], Array], values: Array, fresh: Array, reverse: bool) -> Array:
    """(position, ..., lane): running totals along the lanes, which begin again wherever `fresh` is set."""

    def advance(so_far: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        so_far = jnp.where(inputs[1], inputs[0], join(so_far, inputs[0]))
        return so_far, so_far

    return lax.scan(advance, values[0], (values, fresh), reverse=reverse)[1]


def series_ahead(layout: Layout, theta: Theta, slots: Slots, shape: tuple[int, ...]) -> SeriesAhead:
    """`slots` are those of a chunk of this (position, lane) shape, in one row."""
    before, first = first_state(layout), jnp.asarray(slots.first).reshape(shape)
    assert before is not None
    last, states = jnp.roll(first, -1, axis=0), sorted({s for m in layout.markers for s in m.cohort_states})

    def running(arrays: list[Array], reverse: bool, join: Callable[[Array, Array], Array] = jnp.add) -> list[Array]:
        stacked = jnp.stack([each.reshape(shape) for each in arrays], axis=1)
        return [
            each.ravel()
            for each in jnp.unstack(_accumulated(join, stacked, last if reverse else first, reverse), axis=1)
        ]

    never, has_value = jnp.zeros(()), jnp.zeros((), bool)
    at_points = {state: jnp.zeros(()) for state in states}
    entered = slots.start + jnp.array([0, 0.5, 1])[:, None] * slots.length
    for marker, values in zip(layout.markers, slots.readings[1:], strict=False):
        if not marker.is_series:
            continue
        rows_in = partial(Residuals.of, marker, values=values, theta=theta, covariates=slots.covariates)
        own, person_sd = rows_in(before, stayed=0.0).sums, person_sd_of(marker, theta)
        so_far = Sums(*running(list(own), reverse=False))
        earlier = jax.tree.map(lambda each: jnp.where(slots.first, 0.0, jnp.roll(each, shape[1])), so_far)
        never, has_value = never + so_far.log_likelihood(person_sd), has_value | ~jnp.isnan(values)
        for state in states:
            # The sums are for an onset at time 0, and are then shifted to each point.
            later = Sums(*running(list(rows_in(state, stayed=slots.start + slots.length).sums), reverse=True))
            whole = earlier.plus(later.shifted(growth_of(marker, state, theta) * entered))
            at_points[state] += whole.log_likelihood(person_sd)

    (to_come,) = running([has_value.astype(float)], reverse=True)
    is_last = has_value & (to_come == 1)
    onset = {state: Parabola.through(*each) for state, each in at_points.items()}
    heights = [jnp.where(to_come > 0, each(each.peak), -jnp.inf) for each in onset.values()]
    highest = lax.stop_gradient(reduce(jnp.maximum, heights, jnp.where(is_last, never, -jnp.inf)))
    (scale,) = running(running([highest], False, jnp.maximum), True, jnp.maximum)
    scale = jnp.where(to_come > 0, scale, 0.0)
    lowered = {state: each._replace(height=each.height - scale) for state, each in onset.items()}
    lowered = jax.tree.map(lambda each: jnp.where(to_come > 0, each, 0.0), lowered)
    return SeriesAhead(lowered, jnp.where(is_last, never - scale, 0.0), jnp.where(is_last, scale, 0.0))

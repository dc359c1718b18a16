"""Transition rates, at a time or integrated over a step, for many steps at once.

`theta` holds one entry per parameter: a scalar, or one value per step so that its gradient comes apart
by person. `covariates` is (column, step).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from msmcanprog.base.arrays import Numbers
from msmcanprog.model.hazards import HazardFamily
from msmcanprog.model.layout import Hazard, InitialStates, Layout
from msmcanprog.model.predictor import Theta, shares

Sparse = dict[tuple[int, int], Array]
"""One small matrix per step, as its non-zero entries: (from, to) to an array over steps."""


def accumulate(matrix: Sparse, key: tuple[int, int], value: Array) -> None:
    """Add to one entry of a sparse matrix."""
    matrix[key] = matrix[key] + value if key in matrix else value


def starting_chances(start: InitialStates | None, theta: Theta, covariates: Numbers) -> dict[int, float | Numbers]:
    """By state: the chance of being in it at the entry time. Without `[entry]`, lives begin in the first state."""
    if start is None:
        return {0: 1.0}
    chances = start.probabilities or shares([odds(theta, covariates) for odds in start.odds])
    return dict(zip(start.states, chances, strict=True))


def each_step(
    method: Callable[..., Array], hazard: Hazard, theta: Theta, covariates: Numbers, *times: Numbers
) -> Array:
    """Apply a method of the hazard's family, which is written for one time and scalar parameters, to every step.

    The arguments are broadcast against each other, and what depends only on the smaller ones is computed once.
    """
    values = dict(zip(hazard.family.parameters, (theta[i] for i in hazard.family_parameters), strict=True))
    if hazard.slope:
        values["slope"] = hazard.slope(theta, covariates)
    if hazard.group_column is not None:
        values["group"] = covariates[hazard.group_column]
    if hazard.family.scales_itself:
        values["log_ratio"] = hazard.predictor(theta, covariates)
    arguments = jax.tree.map(jnp.asarray, (*times, values))
    shape = jnp.broadcast_shapes(*(each.shape for each in jax.tree.leaves(arguments)))
    long_axes = [axis for axis in range(1, len(shape) + 1) if shape[-axis] != 1]
    for axis in long_axes:
        method = jax.vmap(method, in_axes=jax.tree.map(partial(_mapped_axis, axis), arguments))
    found = method(*jax.tree.map(jnp.squeeze, arguments))
    return found.reshape((*shape, *found.shape[len(long_axes) :]))


def _mapped_axis(from_end: int, array: Array) -> int | None:
    return 0 if array.ndim >= from_end and array.shape[-from_end] != 1 else None


def on_clock(hazard: Hazard, covariates: Numbers, time: Numbers, entered: Numbers | None = None) -> Numbers:
    """The time since the hazard's origin. For a hidden clock, `entered` says when the state is taken to have begun."""
    if not hazard.state_clock:
        return time - hazard.origin
    if hazard.entry_column is not None:
        entered = covariates[hazard.entry_column]
    assert entered is not None, "The forward equations cannot follow a hidden clock."
    # Before someone has entered the state, its hazards act on nobody, and need only be finite.
    return jnp.where(time >= entered, time - entered, 0.0)


def baseline_at(
    hazard: Hazard, theta: Theta, covariates: Numbers, time: Numbers, entered: Numbers | None = None
) -> Array:
    """By step: the baseline hazard at its time."""
    t = on_clock(hazard, covariates, time, entered)
    at = partial(each_step, hazard.family.hazard, hazard, theta, covariates)
    if hazard.state_clock and len(hazard.family.cuts()):
        # An event on a break belongs to the piece that ends there, however the subtraction has rounded.
        t = t * (1 - 1e-9)
    if not hazard.family.starts_at_origin:
        return at(t)
    idle = t <= 0 if hazard.state_clock else t < 0
    return jnp.where(idle, 0.0, at(jnp.where(idle, 1.0, t)))


def baseline_integral(hazard: Hazard, theta: Theta, covariates: Numbers, start: Numbers, length: Numbers) -> Array:
    """By step: the baseline hazard integrated over it. A step is short, and has no cut inside it."""
    return each_step(hazard.family.integral, hazard, theta, covariates, on_clock(hazard, covariates, start), length)


def on_shared_times(
    method: Callable[..., Array], hazard: Hazard, theta: Theta, covariates: Numbers, *times: Numbers
) -> Array:
    """(profile, time, ...): a method of the hazard's family at the same times for each column of `covariates`.

    If the baseline is the same for all those profiles, the result has only one.
    """
    differs = (
        hazard.group_column is not None or hazard.slope or (hazard.family.scales_itself and hazard.predictor.columns)
    )
    profiles = covariates.shape[1] if differs else 1
    columns = jnp.repeat(covariates[:, :profiles], len(times[0]), axis=1)
    found = each_step(method, hazard, theta, columns, *(jnp.tile(each, profiles) for each in times))
    return found.reshape(profiles, len(times[0]), *found.shape[1:])


def baseline_increments(hazard: Hazard, theta: Theta, covariates: Numbers, times: Numbers) -> Array:
    """(profile, step): the baseline hazard integrated from each of these shared times to the next."""
    family, t = hazard.family, times - hazard.origin
    if type(family).cumulative is HazardFamily.cumulative:
        return on_shared_times(family.integral, hazard, theta, covariates, t[:-1], t[1:] - t[:-1])
    totals = on_shared_times(partial(family._from_origin, family.cumulative), hazard, theta, covariates, t)
    return jnp.maximum(jnp.diff(totals), 0.0)


def total_rate(hazard: Hazard, theta: Theta, covariates: Numbers, baseline: Array) -> Array:
    """The baseline scaled by the covariates."""
    total = baseline if hazard.family.scales_itself else jnp.exp(hazard.predictor(theta, covariates)) * baseline
    return total * jnp.exp(hazard.ratio(theta, covariates)) if hazard.ratio else total


def branch_rates(hazard: Hazard, theta: Theta, covariates: Numbers, baseline: Array) -> list[Array]:
    """The `total_rate`, divided among the targets."""
    total = total_rate(hazard, theta, covariates, baseline)
    rates = [total]
    if hazard.shares:
        rates = [total * share for share in shares([odds(theta, covariates) for odds in hazard.shares])]
    if hazard.cure is None:
        return rates
    uncured, cured = shares([hazard.cure(theta, covariates)])
    first, *others = (rate for rate, curable in zip(rates, hazard.curable, strict=True) if curable)
    left = [rate * uncured if curable else rate for rate, curable in zip(rates, hazard.curable, strict=True)]
    return [*left, sum(others, first) * cured]


def _by_pair(layout: Layout, theta: Theta, covariates: Numbers, baselines: list[Array]) -> Sparse:
    """The rate between each pair of states, from one baseline for each of the layout's hazards."""
    rates: Sparse = {}
    for hazard, baseline in zip(layout.hazards, baselines, strict=True):
        branches = branch_rates(hazard, theta, covariates, baseline)
        for source in hazard.sources:
            for target, rate in zip(hazard.targets, branches, strict=True):
                accumulate(rates, (source, target), rate)
    return rates


def rates_at(
    layout: Layout, theta: Theta, covariates: Numbers, time: Numbers, entered: Numbers | None = None
) -> Sparse:
    """The rate between each pair of states, at each step's time."""
    baselines = [baseline_at(hazard, theta, covariates, time, entered) for hazard in layout.hazards]
    return _by_pair(layout, theta, covariates, baselines)


def tilted(first: Array, second: Array) -> tuple[Array, Array]:
    """A rate's integrals over the halves of a step, with their difference exaggerated by a third.

    That cancels the leading error of holding the rate constant in each half, which makes the step fourth order.
    """
    tilt = (second - first) / 6
    # The limits keep rates positive.
    tilt = jnp.where(tilt > first, first, jnp.where(tilt < -second, -second, tilt))
    return first - tilt, second + tilt


def integrated_rates(
    layout: Layout, rule: str, theta: Theta, covariates: Numbers, start: Numbers, length: Numbers
) -> list[Sparse]:
    """The generators whose exponentials, multiplied in order, carry a person through each step.

    The rule "left" holds each rate at its value at the start of the step. The rule "accurate" integrates it.
    """
    by_pair = partial(_by_pair, layout, theta, covariates)
    if rule == "left":
        # A step of no length must not turn an infinite hazard at the origin into NaN.
        frozen = [baseline_at(h, theta, covariates, jnp.where(length > 0, start, h.origin + 1)) for h in layout.hazards]
        return [by_pair([rate * length for rate in frozen])]
    if layout.stepwise:
        return [by_pair([baseline_integral(hazard, theta, covariates, start, length) for hazard in layout.hazards])]

    half = length / 2
    firsts, seconds = [], []
    for hazard in layout.hazards:
        first = second = baseline_integral(hazard, theta, covariates, start, half)
        if not hazard.family.stepwise:
            second = baseline_integral(hazard, theta, covariates, start + half, half)
            first, second = tilted(first, second)
        firsts.append(first)
        seconds.append(second)
    return [by_pair(firsts), by_pair(seconds)]

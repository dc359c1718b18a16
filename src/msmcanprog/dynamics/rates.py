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
    """Apply a method of the hazard's family, which is written for one time and scalar parameters, to every step."""
    values = dict(zip(hazard.family.parameters, (theta[i] for i in hazard.family_parameters), strict=True))
    if hazard.group_column is not None:
        values["group"] = jnp.broadcast_to(covariates[hazard.group_column], times[0].shape)
    if hazard.family.scales_itself:
        log_ratio = hazard.predictor(theta, covariates)
        values["log_ratio"] = jnp.broadcast_to(log_ratio, times[0].shape) if jnp.ndim(log_ratio) else log_ratio
    axes = {name: 0 if jnp.ndim(value) else None for name, value in values.items()}
    return jax.vmap(method, in_axes=(*[0] * len(times), axes))(*times, values)


def baseline_at(hazard: Hazard, theta: Theta, covariates: Numbers, time: Numbers) -> Array:
    """By step: the baseline hazard at its time."""
    t = time - hazard.origin
    at = partial(each_step, hazard.family.hazard, hazard, theta, covariates)
    return jnp.where(t < 0, 0.0, at(jnp.where(t < 0, 1.0, t))) if hazard.family.starts_at_origin else at(t)


def baseline_integral(hazard: Hazard, theta: Theta, covariates: Numbers, start: Numbers, length: Numbers) -> Array:
    """By step: the baseline hazard integrated over it."""
    return each_step(hazard.family.integral, hazard, theta, covariates, start - hazard.origin, length)


def on_shared_times(
    method: Callable[..., Array], hazard: Hazard, theta: Theta, covariates: Numbers, *times: Numbers
) -> Array:
    """(profile, time, ...): a method of the hazard's family at the same times for each column of `covariates`.

    If the baseline is the same for all those profiles, the result has only one.
    """
    differs = hazard.group_column is not None or (hazard.family.scales_itself and hazard.predictor.columns)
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


def branch_rates(hazard: Hazard, theta: Theta, covariates: Numbers, baseline: Array) -> list[Array]:
    """The baseline scaled by the covariates, and divided among the targets."""
    total = baseline if hazard.family.scales_itself else jnp.exp(hazard.predictor(theta, covariates)) * baseline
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


def rates_at(layout: Layout, theta: Theta, covariates: Numbers, time: Numbers) -> Sparse:
    """The rate between each pair of states, at each step's time."""
    baselines = [baseline_at(hazard, theta, covariates, time) for hazard in layout.hazards]
    return _by_pair(layout, theta, covariates, baselines)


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
            # Exaggerating the difference between the halves by a third cancels the leading error of
            # holding rates constant, which makes the step fourth order. The limits keep rates positive.
            tilt = (second - first) / 6
            tilt = jnp.where(tilt > first, first, jnp.where(tilt < -second, -second, tilt))
            first, second = first - tilt, second + tilt
        firsts.append(first)
        seconds.append(second)
    return [by_pair(firsts), by_pair(seconds)]

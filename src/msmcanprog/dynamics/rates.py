"""Transition rates, at a time or integrated over a step, for many steps at once.

`theta` holds one entry per parameter: a scalar, or one value per step so that its gradient comes apart
by person. `covariates` is (column, step).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from msmcanprog.model.hazards import HazardFamily
from msmcanprog.model.layout import Hazard, Layout, Start
from msmcanprog.model.predictor import shares

Sparse = dict[tuple[int, int], Array]
"""One small matrix per step, as its non-zero entries: (from, to) to an array over steps."""


def accumulate(matrix: Sparse, key: tuple[int, int], value: Array) -> None:
    matrix[key] = matrix[key] + value if key in matrix else value


def starting_chances(start: Start | None, theta: Sequence[Array], covariates: Array) -> dict[int, Any]:
    """By state. Without an entry, lives begin in the first state."""
    if start is None:
        return {0: 1.0}
    chances = start.probabilities or shares([odds(theta, covariates) for odds in start.odds])
    return dict(zip(start.states, chances, strict=True))


def each_step(
    method: Callable[..., Array], hazard: Hazard, theta: Sequence[Array], covariates: Array, *times: Array
) -> Array:
    """Families are written for scalars."""
    values = dict(zip(hazard.family.parameters, (theta[i] for i in hazard.family_parameters), strict=True))
    if hazard.group_column is not None:
        values["group"] = jnp.broadcast_to(covariates[hazard.group_column], times[0].shape)
    if hazard.family.scales_itself:
        log_ratio = hazard.predictor(theta, covariates)
        values["log_ratio"] = jnp.broadcast_to(log_ratio, times[0].shape) if jnp.ndim(log_ratio) else log_ratio
    axes: dict[str, Any] = {name: 0 if jnp.ndim(value) else None for name, value in values.items()}
    return jax.vmap(method, in_axes=(*[0] * len(times), axes))(*times, values)


def baseline_at(hazard: Hazard, theta: Sequence[Array], covariates: Array, time: Array) -> Array:
    t = time - hazard.origin
    if not hazard.family.starts_at_origin:
        return each_step(hazard.family.hazard, hazard, theta, covariates, t)
    return jnp.where(t < 0, 0.0, each_step(hazard.family.hazard, hazard, theta, covariates, jnp.where(t < 0, 1.0, t)))


def baseline_integral(hazard: Hazard, theta: Sequence[Array], covariates: Array, start: Array, length: Array) -> Array:
    return each_step(hazard.family.integral, hazard, theta, covariates, start - hazard.origin, length)


def on_shared_times(
    method: Callable[..., Array], hazard: Hazard, theta: Sequence[Array], covariates: Array, *times: Array
) -> Array:
    """(profile, time, ...). There is one profile unless the baseline differs between them."""
    differs = hazard.group_column is not None or (hazard.family.scales_itself and hazard.predictor.columns)
    profiles = covariates.shape[1] if differs else 1
    columns = jnp.repeat(covariates[:, :profiles], len(times[0]), axis=1)
    found = each_step(method, hazard, theta, columns, *(jnp.tile(each, profiles) for each in times))
    return found.reshape(profiles, len(times[0]), *found.shape[1:])


def baseline_increments(hazard: Hazard, theta: Sequence[Array], covariates: Array, times: Any) -> Array:
    """(profile, step), between shared times."""
    family, t = hazard.family, times - hazard.origin
    if type(family).cumulative is HazardFamily.cumulative:
        return on_shared_times(family.integral, hazard, theta, covariates, t[:-1], t[1:] - t[:-1])
    totals = on_shared_times(partial(family._from_origin, family.cumulative), hazard, theta, covariates, t)
    return jnp.maximum(jnp.diff(totals), 0.0)


def branch_rates(hazard: Hazard, theta: Sequence[Array], covariates: Array, baseline: Array) -> list[Array]:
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


def _spread(layout: Layout, theta: Sequence[Array], covariates: Array, baselines: list[Array]) -> Sparse:
    """Hand each hazard to every pair of states that it joins."""
    rates: Sparse = {}
    for hazard, baseline in zip(layout.hazards, baselines, strict=True):
        branches = branch_rates(hazard, theta, covariates, baseline)
        for source in hazard.sources:
            for target, rate in zip(hazard.targets, branches, strict=True):
                accumulate(rates, (source, target), rate)
    return rates


def rates_at(layout: Layout, theta: Sequence[Array], covariates: Array, time: Array) -> Sparse:
    return _spread(
        layout, theta, covariates, [baseline_at(hazard, theta, covariates, time) for hazard in layout.hazards]
    )


def integrated_rates(
    layout: Layout, rule: str, theta: Sequence[Array], covariates: Array, start: Array, length: Array
) -> list[Sparse]:
    """The generators whose exponentials, multiplied in order, carry a person through each step."""
    if rule == "left":
        # A step of no length must not turn an infinite hazard at the origin into NaN.
        frozen = [baseline_at(h, theta, covariates, jnp.where(length > 0, start, h.origin + 1)) for h in layout.hazards]
        return [_spread(layout, theta, covariates, [rate * length for rate in frozen])]

    def integral(hazard: Hazard, since: Array, span: Array) -> Array:
        return baseline_integral(hazard, theta, covariates, since, span)

    if layout.stepwise:
        return [_spread(layout, theta, covariates, [integral(h, start, length) for h in layout.hazards])]

    half = length / 2
    firsts, seconds = [], []
    for hazard in layout.hazards:
        first = second = integral(hazard, start, half)
        if not hazard.family.stepwise:
            second = integral(hazard, start + half, half)
            # Exaggerating the difference between the halves by a third cancels the leading error of
            # holding rates constant, which makes the step fourth order. The limits keep rates positive.
            tilt = (second - first) / 6
            tilt = jnp.where(tilt > first, first, jnp.where(tilt < -second, -second, tilt))
            first, second = first - tilt, second + tilt
        firsts.append(first)
        seconds.append(second)
    return [_spread(layout, theta, covariates, firsts), _spread(layout, theta, covariates, seconds)]

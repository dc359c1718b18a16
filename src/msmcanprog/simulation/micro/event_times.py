"""Event times from baseline hazards, by inverting their cumulative hazards."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from msmcanprog.base.arrays import Floats, in_numpy
from msmcanprog.base.errors import InputError
from msmcanprog.dynamics.rates import baseline_integral
from msmcanprog.model.accelerated import Accelerated
from msmcanprog.model.hazards import HazardFamily
from msmcanprog.model.layout import Hazard
from msmcanprog.simulation.scenario.invitations import Times

_CELLS = 2**16
"""In the table of a cumulative hazard whose family has no inverse of its own."""

Inverse = Callable[[Times, Floats, Floats | None], Floats]
"""From a time, an amount of baseline hazard and each person's group or slope, to the time when it is used up."""
_increments = jax.jit(baseline_integral, static_argnums=0)


def inverse_of(name: str, hazard: Hazard, theta: Floats, earliest: float, latest: float) -> Inverse:
    """The inverse of a cumulative hazard between `earliest` and `latest`. A later time may come back as infinite.

    For an accelerated family, it takes and gives times since the origin, at a speed of 1.
    """
    family, hazard = hazard.family, replace(hazard, state_clock=False)
    values = {key: float(theta[i]) for key, i in zip(family.parameters, hazard.family_parameters, strict=True)}
    if hazard.slope:
        origin = hazard.origin
        return lambda time, amount, slope: origin + family.inverse(time - origin, amount, {"slope": slope})  # type: ignore[dict-item]
    if type(family).inverse is not HazardFamily.inverse:
        if not hazard.origin or isinstance(family, Accelerated):
            return lambda time, amount, group: family.inverse(time, amount, values)
        return lambda time, amount, group: hazard.origin + family.inverse(time - hazard.origin, amount, values)

    # Linear interpolation is exact for a stepwise hazard, and otherwise good to about a billionth of the span.
    times = [np.linspace(earliest, latest, 2 if family.stepwise else _CELLS), hazard.origin + np.array(family.cuts())]
    if family.starts_at_origin:
        # Such a hazard can be infinite at its origin, so the cells there are much shorter.
        times.append(hazard.origin + np.append(0, np.geomspace(1e-12, 1e-2, _CELLS // 8)) * (latest - earliest))
    grid = np.unique(np.clip(np.concatenate(times), earliest, latest))
    tables = []
    for group in range(len(getattr(family, "groups", [0]))):
        covariates = np.full((1 + (hazard.group_column or 0), 1), float(group))
        increments = in_numpy(_increments, hazard, theta, covariates, grid[:-1], np.diff(grid))
        if not (np.isfinite(increments).all() and increments.min() >= -1e-12 * increments.max()):
            raise InputError(
                f"The hazard of '{name}' is negative or overflows before {latest:g}. Check its parameters."
            )
        tables.append(np.append(0.0, np.cumsum(np.maximum(increments, 0))))

    def from_table(table: Floats, time: Times, amount: Floats) -> Floats:
        return np.interp(np.interp(time, grid, table) + amount, table, grid, right=np.inf)

    def inverse(time: Times, amount: Floats, group: Floats | None) -> Floats:
        if len(tables) == 1:
            return from_table(tables[0], time, amount)
        result, times = np.empty_like(amount), np.broadcast_to(time, amount.shape)
        for index, table in enumerate(tables):
            members = np.flatnonzero(group == index)
            result[members] = from_table(table, times[members], amount[members])
        return result

    return inverse

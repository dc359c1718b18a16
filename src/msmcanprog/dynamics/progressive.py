"""The fast way through time, for models without cycles.

Each state in turn is then a scalar equation that the earlier ones feed. An exponential integrator solves it for any
rate, with no matrix exponential. That matters where a sampler asks for a cohort's course tens of thousands of times.
Results are at each cell's three `point`s: its start, middle and end.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Floats

AT_POINTS = np.array([[3.0, -1], [1, 1], [-1, 3]])
"""(point, half): turns a straight rate's integrals over a cell's halves into its values times the cell's length."""


def _phis(z: Array) -> tuple[Array, Array, Array, Array]:
    """exp(-z), and the integrals of exp(-z (1 - s)) times 1, s and s^2 / 2 over s from 0 to 1."""
    small = z < 0.05
    near, far = jnp.where(small, z, 0.0), jnp.where(small, 1.0, z)
    third = 1 / 6 - near * (1 / 24 - near * (1 / 120 - near * (1 / 720 - near * (1 / 5040))))
    second = 1 / 2 - near * third
    decay, inverse = jnp.exp(-z), 1 / far
    first = jnp.where(small, 1 - near * second, (1 - decay) * inverse)
    second = jnp.where(small, second, (1 - first) * inverse)
    return decay, first, second, jnp.where(small, third, (1 / 2 - second) * inverse)


def _solve(outflow: Array, first: Array, inflow: Array) -> Array:
    """(point, profile, cell): one equation's solution, from its outflow in each half and its inflow at each point.

    Within a cell the inflow is taken as a parabola, with this `start`, `slope` and `bend`, which `_phis` integrate.
    """
    (early, late), (start, middle, end) = jnp.unstack(outflow), jnp.unstack(inflow)
    # The outflow's change within the cell is taken out as a factor. Where that is huge, nobody is left anyway.
    tilt = jnp.exp(jnp.clip((late - early) / 2, -1, 1))
    slope, bend = 4 * middle / tilt - 3 * start - end, 4 * (start + end) - 8 * middle / tilt
    decay, phi1, phi2, phi3 = _phis(early + late)
    half_decay, half1, half2, half3 = _phis((early + late) / 2)
    fed = phi1 * start + phi2 * slope + phi3 * bend
    _, by_cell = lax.scan(lambda now, cell: (cell[0] * now + cell[1], now), first, (decay.T, fed.T))
    before = by_cell.T
    midway = tilt * (half_decay * before + half1 * start / 2 + half2 * slope / 4 + half3 * bend / 8)
    return jnp.stack([before, midway, decay * before + fed])


def solve_in_turn(feeds: Floats, rates: Array, outflows: Array, first: Array) -> Array:
    """(equation, point, profile, cell), for equations that are each fed only by earlier ones.

    `feeds` (from, to, edge) says along which edges they feed each other. `rates` (edge, half, profile, cell) and
    `outflows` (equation, half, profile, cell) are integrated over each half. `first` is (equation, profile).
    """
    most = max(1, int(feeds.sum(axis=(0, 2)).max()))
    sources, incoming = np.zeros((len(feeds), most), int), np.zeros((len(feeds), most, feeds.shape[2]))
    for place in range(len(feeds)):
        for rank, (source, edge) in enumerate(np.argwhere(feeds[:, place])):
            sources[place, rank], incoming[place, rank, edge] = source, 1

    def one_equation(known: Array, own: tuple[Array, ...]) -> tuple[Array, None]:
        place, feeding, fed_at, outflow, start = own
        inflow = sum(fed_at[rank] * known[feeding[rank]] for rank in range(most))
        return known.at[place].set(_solve(outflow, start, jnp.asarray(inflow))), None

    fed_at = jnp.tensordot(np.einsum("pre,qh->prqeh", incoming, AT_POINTS), rates, 2)
    inputs = jnp.arange(len(feeds)), jnp.asarray(sources), fed_at, outflows, first
    return lax.scan(one_equation, jnp.zeros((len(feeds), 3, *rates.shape[2:])), inputs)[0]

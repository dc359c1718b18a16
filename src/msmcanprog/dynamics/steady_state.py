"""The onset of a cancer that someone already has when the model begins.

The model gives it none, and taking the beginning as the onset would cut its sojourn in half. So cancers are taken to
have been arising and progressing for ever, at the rates that hold at the beginning: a steady state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Numbers, in_numpy, positions
from msmcanprog.dynamics.rates import rates_at
from msmcanprog.model.layout import Layout
from msmcanprog.model.model import Model
from msmcanprog.model.predictor import Theta
from msmcanprog.model.roles import Roles

# A trickle of onsets into every state gives each a mean, even where the model has no onsets at that time.
_TRICKLE = 1e-30


class SteadyState(NamedTuple):
    states: tuple[int, ...]
    """The preclinical states that can lead to symptoms."""
    cancer_free: tuple[int, ...]
    dead: tuple[int, ...]


def prevalent_states(model: Model, roles: Roles) -> list[str]:
    """The states in which people begin with a cancer that can give symptoms."""
    space = model.space
    return space.named(space.starting & roles.preclinical & (space.reachable @ roles.clinical))


def steady_state(model: Model, roles: Roles, beginning: float) -> SteadyState | None:
    """The states that the steady state involves.

    It is None if nobody begins with a cancer, or if its hazards say nothing of the time before the `beginning`.
    """
    space = model.space
    progressive = roles.preclinical & (space.reachable @ roles.clinical)
    for move in model.spec.transitions.values():
        of_cancer = space.mask(move.sources) @ progressive and space.mask(move.targets) @ ~roles.dead
        if of_cancer and (move.semi_markov or (move.hazard.starts_at_origin and move.origin >= beginning)):
            return None
    if not prevalent_states(model, roles):
        return None
    return SteadyState(positions(progressive), positions(space.starting & ~roles.preclinical), positions(roles.dead))


def time_since_onset(
    layout: Layout, steady: SteadyState, theta: Theta, covariates: Numbers, time: Array
) -> dict[int, Array]:
    """By state: the mean time since onset, for each column of covariates and its time.

    Deaths are left out, because they thin all states alike.
    """
    rates, zero = rates_at(layout, theta, covariates, time, entered=time), jnp.zeros_like(time)

    def total(sources: Sequence[int], targets: Sequence[int]) -> Array:
        return sum((rates.get((source, target), zero) for source in sources for target in targets), zero)

    living = [state for state in range(layout.n_states) if state not in steady.dead]
    net_outflow = [[total([i], living) if i == j else -total([i], [j]) for i in steady.states] for j in steady.states]
    balance = jnp.moveaxis(jnp.array(net_outflow), -1, 0)
    onsets = jnp.stack([total(steady.cancer_free, [state]) for state in steady.states], axis=-1)
    # A Weibull onset can be infinite at its origin, where only the proportions between the states matter.
    present = jnp.linalg.solve(balance, jnp.minimum(onsets, 1 / _TRICKLE)[..., None] + _TRICKLE)
    means = (jnp.linalg.solve(balance, present) / present)[..., 0]
    return dict(zip(steady.states, means.T, strict=True))


_compiled = jax.jit(time_since_onset, static_argnums=(0, 1))


def means_of_people(
    layout: Layout, steady: SteadyState, state: int, theta: Floats, covariates: Floats, time: Floats
) -> Floats:
    """`time_since_onset` for one state, from NumPy arrays and as one."""
    count = len(time)
    # Repeating people up to one of a few sizes lets compiled code be reused.
    repeated = np.arange(max(4096, 4 ** int(np.ceil(np.log2(count) / 2)))) % count
    return in_numpy(_compiled, layout, steady, theta, covariates[:, repeated], time[repeated])[state][:count]

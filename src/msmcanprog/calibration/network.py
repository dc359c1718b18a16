"""A small neural network from parameters to targets, whose outputs keep their ranges and their sums."""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array, lax

from msmcanprog.base.arrays import Flags, Floats, Numbers
from msmcanprog.base.parallel import stop_if_abandoned

ACTIVATIONS = {"tanh": jnp.tanh, "silu": jax.nn.silu, "sigmoid": jax.nn.sigmoid}
_BATCH = 128
_STEPS_AT_ONCE = 500

Weights = list[tuple[Numbers, Numbers]]
"""A matrix and a bias for each hidden layer, then for the output layer, and last for a linear path around them all."""
_Training = tuple[Weights, optax.OptState]


class Architecture(NamedTuple):
    """The hidden layers: how many, how wide, and which of the `ACTIVATIONS` they use."""

    layers: int
    nodes: int
    activation: str


class Scaling(NamedTuple):
    """The fixed steps before and after the network. Arrays are by target, unless noted.

    The network gives the log of a positive output, and the log odds of a share. A share is then its odds over the sum
    of its group's odds and its `rest`.
    """

    centre: Floats
    """By parameter. With `spread`, it standardises the inputs."""
    spread: Floats
    shift: Floats
    """With `scale`, it undoes the standardising of the outputs."""
    scale: Floats
    positive: Flags
    groups: Floats
    """(target, target): 1 where both are shares of one whole."""
    rest: Floats
    """0 for shares that add up to 1 within their group, and otherwise 1."""
    se: Floats
    unit: Floats
    """One standard error at the target, on the scale of the loss."""


def scaling_for(keys: pd.DataFrame, inputs: Floats, outputs: Floats, value: Floats, se: Floats) -> Scaling:
    """Keep to what the runs all obey: staying above 0, staying below 1, or adding up to 1 with rows of their kind."""
    positive = (outputs.min(axis=0) >= 0) & (outputs.max(axis=0) > 0)
    share = positive & (outputs <= 1).all(axis=0) & (value + 3 * se < 2)
    groups, rest = np.diag(share.astype(float)), np.ones(len(value))
    for alike in (keys.drop(columns="group"), keys.drop(columns=["age_from", "age_to"])):
        for rows in alike.astype(str).fillna("").groupby(list(alike)).indices.values():
            ungrouped = len(rows) > 1 and share[rows].all() and rest[rows].all()
            if ungrouped and np.allclose(outputs[:, rows].sum(axis=1), 1, atol=1e-6):
                groups[np.ix_(rows, rows)], rest[rows] = 1.0, 0.0
    floor = se / 100
    complement = np.where(share & (rest > 0), np.maximum(1 - outputs, floor), 1)
    links = np.where(positive, np.log(np.maximum(outputs, floor) / complement), outputs)
    unit = 1 / np.hypot(value / se, 2)
    return Scaling(inputs.mean(0), inputs.std(0), links.mean(0), links.std(0) + 1e-12, positive, groups, rest, se, unit)


def emulate(architecture: Architecture, weights: Weights, scaling: Scaling, inputs: Numbers) -> Array:
    """(..., target) outputs, from (..., parameter) inputs on the priors' working scale."""
    *hidden, (output_matrix, output_bias), (linear_matrix, _) = weights
    layer = (inputs - scaling.centre) / scaling.spread
    linear = layer @ linear_matrix
    for matrix, bias in hidden:
        layer = ACTIVATIONS[architecture.activation](layer @ matrix + bias)
    links = scaling.shift + scaling.scale * (linear + layer @ output_matrix + output_bias)
    odds = jnp.exp(jnp.where(scaling.positive, links, 0.0))
    return jnp.where(scaling.positive, odds / (scaling.rest + odds @ scaling.groups), links)


@partial(jax.jit, static_argnums=0)
def loss(architecture: Architecture, weights: Weights, scaling: Scaling, inputs: Array, outputs: Array) -> Array:
    """Errors are in standard errors near the target, and in ratios far from it. Large ones count linearly."""
    emulated = emulate(architecture, weights, scaling, inputs)
    errors = jnp.arcsinh(emulated / (2 * scaling.se)) - jnp.arcsinh(outputs / (2 * scaling.se))
    return jnp.mean(jnp.sqrt(1 + (errors / scaling.unit) ** 2) - 1)


def untrained(architecture: Architecture, inputs: int, outputs: int, random: np.random.Generator) -> Weights:
    """Random hidden layers, and zeros after them. The linear path leaves those only the curvature to learn."""
    sizes = [inputs, *[architecture.nodes] * architecture.layers]
    hidden = [(random.standard_normal((a, b)) / np.sqrt(a), np.zeros(b)) for a, b in pairwise(sizes)]
    return [*hidden, *((np.zeros((size, outputs)), np.zeros(outputs)) for size in (architecture.nodes, inputs))]


@partial(jax.jit, static_argnums=0)
def _steps(
    architecture: Architecture, state: _Training, scaling: Scaling, data: tuple[Array, Array], rows: Array, rates: Array
) -> _Training:
    """A step of Adam for each learning rate, on the (step, batch) `rows` of the data."""

    def step(state: _Training, batch: tuple[Array, Array]) -> tuple[_Training, None]:
        (weights, moments), (chosen, rate) = state, batch
        gradient = jax.grad(loss, argnums=1)(architecture, weights, scaling, *(each[chosen] for each in data))
        updates, moments = optax.scale_by_adam().update(gradient, moments)
        return (jax.tree.map(lambda weight, update: weight - rate * update, weights, updates), moments), None

    return lax.scan(step, state, (rows, rates))[0]


def trained(
    architecture: Architecture,
    weights: Weights,
    scaling: Scaling,
    data: tuple[Floats, Floats],
    steps: int,
    rate: float,
    random: np.random.Generator,
) -> Weights:
    """Train on inputs and outputs by Adam, with a learning rate that rises briefly and then falls to nothing."""
    rounds = math.ceil(steps / _STEPS_AT_ONCE)
    elapsed = np.linspace(0, 1, rounds * _STEPS_AT_ONCE).reshape(rounds, -1)
    with jax.enable_x64(True):
        moments, on_device = optax.scale_by_adam().init(weights), jax.device_put(data)
        for rates in rate * np.minimum(elapsed * 20, 1) * np.cos(np.pi / 2 * elapsed) ** 2:
            rows = random.integers(len(data[0]), size=(_STEPS_AT_ONCE, _BATCH))
            weights, moments = _steps(architecture, (weights, moments), scaling, on_device, rows, rates)
            # JAX would otherwise queue all the rounds at once, and Ctrl-C could not stop them.
            jax.block_until_ready(weights)
            stop_if_abandoned()
        return jax.device_get(weights)

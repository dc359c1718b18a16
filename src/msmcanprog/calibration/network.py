"""A small neural network from parameters to targets, whose outputs keep their ranges and their sums."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array, lax

from msmcanprog.base.arrays import Floats
from msmcanprog.base.parallel import stop_if_abandoned

ACTIVATIONS = {"tanh": jnp.tanh, "silu": jax.nn.silu, "sigmoid": jax.nn.sigmoid}
_BATCH = 128
_STEPS_AT_ONCE = 500

Weights = list[tuple[Any, Any]]


class Shape(NamedTuple):
    layers: int
    nodes: int
    activation: str


class Heads(NamedTuple):
    """By target, unless noted. A share is its odds over the sum of its group's, which has 1 added if it is alone."""

    centre: Any
    spread: Any
    """Those two standardise the inputs, by parameter."""
    shift: Any
    scale: Any
    positive: Any
    groups: Any
    """(target, target)"""
    rest: Any
    se: Any
    unit: Any
    """One standard error at the target, on the scale of the loss."""


def heads_for(keys: pd.DataFrame, inputs: Floats, outputs: Floats, value: Floats, se: Floats) -> Heads:
    """What the runs all obey: staying above 0, staying below 1, or adding up to 1 with other rows of their kind."""
    positive = (outputs >= 0).all(axis=0) & outputs.any(axis=0)
    share = positive & (outputs <= 1).all(axis=0) & (value + 3 * se < 2)
    groups, rest = np.diag(share * 1.0), np.ones(len(value))
    for alike in (keys.drop(columns="group"), keys.drop(columns=["age_from", "age_to"])):
        for rows in alike.astype(str).fillna("").groupby(list(alike)).indices.values():
            if (
                len(rows) > 1
                and (rest[rows] * share[rows]).all()
                and np.allclose(outputs[:, rows].sum(axis=1), 1, atol=1e-6)
            ):
                groups[np.ix_(rows, rows)], rest[rows] = 1.0, 0.0
    floored = np.maximum(outputs, se / 100)
    links = np.where(positive, np.log(floored / np.where(share * rest, np.maximum(1 - outputs, se / 100), 1)), outputs)
    unit = 1 / np.hypot(value / se, 2)
    return Heads(inputs.mean(0), inputs.std(0), links.mean(0), links.std(0) + 1e-12, positive, groups, rest, se, unit)


def emulate(shape: Shape, weights: Weights, heads: Heads, inputs: Array) -> Array:
    layer = (inputs - heads.centre) / heads.spread
    direct = layer @ weights[-1][0]
    for matrix, bias in weights[:-2]:
        layer = ACTIVATIONS[shape.activation](layer @ matrix + bias)
    links = heads.shift + heads.scale * (direct + layer @ weights[-2][0] + weights[-2][1])
    odds = jnp.exp(jnp.where(heads.positive, links, 0.0))
    return jnp.where(heads.positive, odds / (heads.rest + odds @ heads.groups), links)


def _loss(shape: Shape, weights: Weights, heads: Heads, inputs: Array, outputs: Array) -> Array:
    """In standard errors near the target, and in ratios far from it. Large errors count linearly."""
    ours, theirs = (jnp.arcsinh(each / (2 * heads.se)) for each in (emulate(shape, weights, heads, inputs), outputs))
    return jnp.mean(jnp.sqrt(1 + ((ours - theirs) / heads.unit) ** 2) - 1)


loss = jax.jit(_loss, static_argnums=0)


def untrained(shape: Shape, inputs: int, outputs: int, random: np.random.Generator) -> Weights:
    """The last entry is a straight line from inputs to outputs, which leaves the rest only the bends to learn."""
    sizes = [inputs, *[shape.nodes] * shape.layers]
    hidden = [(random.standard_normal((a, b)) / np.sqrt(a), np.zeros(b)) for a, b in pairwise(sizes)]
    return [*hidden, *((np.zeros((size, outputs)), np.zeros(outputs)) for size in (shape.nodes, inputs))]


@partial(jax.jit, static_argnums=0)
def _steps(shape: Shape, state: Any, heads: Heads, data: tuple[Array, Array], rows: Array, rates: Array) -> Any:
    def step(state: Any, own: tuple[Array, Array]) -> tuple[Any, None]:
        gradient = jax.grad(_loss, 1)(shape, state[0], heads, data[0][own[0]], data[1][own[0]])
        updates, moments = optax.scale_by_adam().update(gradient, state[1])
        return (jax.tree.map(lambda weight, update: weight - own[1] * update, state[0], updates), moments), None

    return lax.scan(step, state, (rows, rates))[0]


def trained(
    shape: Shape,
    weights: Weights,
    heads: Heads,
    data: tuple[Floats, Floats],
    steps: int,
    rate: float,
    random: np.random.Generator,
) -> Weights:
    """By Adam, with a learning rate that rises briefly and then falls to nothing."""
    rounds = -(-steps // _STEPS_AT_ONCE)
    share = np.linspace(0, 1, rounds * _STEPS_AT_ONCE).reshape(rounds, -1)
    with jax.enable_x64(True):
        state, held = (weights, optax.scale_by_adam().init(weights)), jax.device_put(data)
        for rates in rate * np.minimum(share * 20, 1) * np.cos(np.pi / 2 * share) ** 2:
            state = _steps(
                shape, state, heads, held, random.integers(len(data[0]), size=(_STEPS_AT_ONCE, _BATCH)), rates
            )
            # JAX would otherwise queue all the rounds at once, and Ctrl-C could not stop them.
            jax.block_until_ready(state)
            stop_if_abandoned()
        return jax.device_get(state[0])

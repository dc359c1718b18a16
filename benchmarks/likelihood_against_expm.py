"""Value and gradient of the whole likelihood, against `jax.scipy.linalg.expm` mapped over the same steps.

The `left` rule is used so that each step is exactly one exponential on both sides. The baseline does the
exponentials alone, with no forward pass.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import SYNTHETIC, median_seconds

import msmcanprog as mcp

jax.config.update("jax_enable_x64", True)


def yearly_steps(visits):
    since = visits.groupby("id")["age"].shift(fill_value=40.0)
    steps = [
        (t, min(1.0, end - t)) for start, end in zip(since, visits["age"], strict=True) for t in np.arange(start, end)
    ]
    return np.array(steps)


def mapped_expm(values, steps):
    def one_step(step):
        age, length = step
        onset = jnp.exp(values["onset.intercept"] + values["onset.slope"] * age)
        death = jnp.exp(values["mortality.intercept"] + values["mortality.slope"] * age)
        rates = jnp.zeros((4, 4)).at[0, 1].set(onset).at[1, 2].set(jnp.exp(values["symptoms.intercept"]))
        rates = rates.at[:2, 3].set(death)
        return jnp.log(jax.scipy.linalg.expm((rates - jnp.diag(rates.sum(axis=1))) * length)[0, 1])

    return jax.vmap(one_step)(steps).sum()


model, visits = mcp.Model.from_file(SYNTHETIC / "trial_four.toml"), pd.read_csv(SYNTHETIC / "trial_four.csv")
values, steps = dict(model.parameters), yearly_steps(visits)
batches = np.array_split(steps[: len(steps) // 1000 * 1000], len(steps) // 1000)

ours = jax.jit(jax.value_and_grad(mcp.log_likelihood(model, visits, rule="left", step=1)))
baseline = jax.jit(jax.value_and_grad(mapped_expm))
jax.block_until_ready([ours(values), baseline(values, batches[0])])

our_seconds = median_seconds(lambda: jax.block_until_ready(ours(values)), repeats=15)
their_seconds = median_seconds(lambda: [jax.block_until_ready(baseline(values, b)) for b in batches], repeats=3)
print(f"{len(steps):,} steps")
print(f"msmcanprog   {our_seconds:7.3f} s  {our_seconds / len(steps) * 1e9:7.0f} ns per step")
print(f"mapped expm  {their_seconds:7.3f} s  {their_seconds / len(steps) * 1e9:7.0f} ns per step")
print(f"ratio        {their_seconds / our_seconds:7.0f}")

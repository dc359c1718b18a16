"""NUTS on a narrow ridge that runs into hard bounds, against quadrature."""

import numpy as np
import pytest
from jax.tree_util import Partial

import msmcanprog as mcp
from msmcanprog.base.executor import Executor
from msmcanprog.bayes.nuts import Posterior, Sampling
from msmcanprog.bayes.reparameterize import refine

# The peak lies outside a's range, and b's upper bound cuts across the ridge.
PRIORS = mcp.Priors({"a": {"uniform": [0, 3]}, "b": {"uniform": [-2, 0.8]}})
CORRELATION = 0.9


def loglik(values):
    a, b = values[..., 0] + 0.3, values[..., 1]
    return -(a**2 - 2 * CORRELATION * a * b + b**2) / (2 * (1 - CORRELATION**2))


def features(values):
    a, b = values[..., 0], values[..., 1]
    return np.stack([a, b, a**2, b**2, a * b, a < 0.06, b > 0.73], axis=-1)


@pytest.mark.parametrize("refined", [False, True])
def test_nuts_gives_a_truncated_correlated_normal(refined):
    from numpyro.diagnostics import effective_sample_size

    middles = (np.arange(1000) + 0.5) / 1000
    grid = np.stack(np.meshgrid(3 * middles, 2.8 * middles - 2), axis=-1).reshape(-1, 2)
    expected = np.average(features(grid), axis=0, weights=np.exp(loglik(grid)))

    posterior, quiet = Posterior(PRIORS, Partial(loglik)), Executor(progress=False)
    transport, fits_well = posterior.mode(None, 0, quiet.report).transport, False
    if refined:
        transport, fits_well = refine(transport, loglik, 0)
    draws, assessment = posterior.sample(transport, Sampling(5000, 4, 300, 0), quiet, fits_well)

    assert assessment.diagnostics["divergences"] == 0
    assert ((draws >= [0, -2]) & (draws <= [3, 0.8])).all()
    found = features(draws)
    effective = effective_sample_size(found)
    assert effective.min() > 4000
    errors = found.std(axis=(0, 1)) / np.sqrt(effective)
    np.testing.assert_array_less(np.abs(found.mean(axis=(0, 1)) - expected), 4 * errors)

"""Constraints on probabilities that have rivals."""

import jax
import numpy as np
import pytest
from helpers import visits
from hypothesis import given, strategies as st
from scipy.special import softmax

import msmcanprog as mcp
from msmcanprog.model.design import Design

READINGS = mcp.Model(
    columns={"weight": "n"},
    states={"a": 1, "b": 2, "c": 3},
    transitions={"ab": {"from": "a", "to": "b"}, "bc": {"from": "b", "to": "c"}},
    misclassification={
        "a_as_b": {"true": "a", "observed": "b"},
        "b_as_a": {"true": "b", "observed": "a"},
        "b_as_c": {"true": "b", "observed": "c"},
    },
    observation={"censored": {11: ["a"], 22: ["b"]}},
    parameters={"ab.rate": 0.1, "bc.rate": 0.1},
)
RATES = ["ab.rate", "bc.rate"]
FIXED = READINGS.updated(
    parameters={"b_as_a.probability": 0.1, "b_as_c.probability": 0.1},
    constraints={"fixed": [*RATES, "b_as_a.probability"]},
)
EQUAL = READINGS.updated(constraints={"fixed": RATES, "equal": [["a_as_b.probability", "b_as_a.probability"]]})
# People in a known state are read again a moment later.
COUNTS = {(11, 1): 90, (11, 2): 10, (22, 1): 10, (22, 2): 40, (22, 3): 50}
TABLE = visits(*([(0, true, n), (1e-7, read, n)] for (true, read), n in COUNTS.items()), columns=("age", "state", "n"))


def readings(fit):
    return mcp.predict(fit).readings(0).set_index(["state", "code"])


def test_a_fixed_probability_stays_put():
    fit = mcp.fit(FIXED, TABLE)
    found = readings(fit).loc["b"]
    np.testing.assert_allclose(found["estimate"], [0.1, 0.4, 0.5], atol=1e-5)
    np.testing.assert_allclose(found["se"], [0, *[0.9 * np.sqrt(4 / 9 * 5 / 9 / 90)] * 2], atol=1e-5)
    assert fit.n_parameters == 2


def test_equal_probabilities_are_pooled(tmp_path):
    mcp.fit(EQUAL, TABLE).save(tmp_path / "fit.json")
    found = readings(tmp_path / "fit.json").loc[[("a", "2"), ("b", "1")]]
    np.testing.assert_allclose(found["estimate"], 0.1, atol=1e-5)
    np.testing.assert_allclose(found["se"], np.sqrt(0.1 * 0.9 / 200), rtol=1e-3)
    draws = mcp.bootstrap(tmp_path / "fit.json", TABLE, replicates=5).draws
    of_b = softmax([np.zeros(5), draws["b_as_a.intercept"], draws["b_as_c.intercept"]], axis=0)[1]
    np.testing.assert_allclose(of_b, 1 / (1 + np.exp(-draws["a_as_b.intercept"])))


@pytest.mark.slow
def test_the_public_likelihood_and_the_exact_hessian_keep_to_it(x64, monkeypatch):
    monkeypatch.setattr("msmcanprog.fitting.objective._CLEARLY_CURVED", np.inf)
    table = TABLE.assign(n=TABLE["n"].replace({10: 35}))
    fit, function = mcp.fit(FIXED, table), mcp.log_likelihood(FIXED, table)
    names = list(function.names)
    at = np.array([fit.parameters[name] for name in names])
    hessian = jax.hessian(lambda values: function(dict(zip(names, values, strict=True))))(at)
    np.testing.assert_allclose(fit.covariance.loc[names, names], np.linalg.inv(-hessian), atol=1e-6)


@given(st.lists(st.floats(-3, 0), min_size=4, max_size=4))
def test_they_hold_at_any_free_values_even_across_logits(values):
    model = READINGS.updated(
        misclassification={"a_as_c": {"true": "a", "observed": "c"}},
        constraints={
            "equal": [["a_as_b.probability", "b_as_a.probability"], ["b_as_c.probability", "a_as_c.probability"]]
        },
    )
    design = Design(model, {})
    theta = dict(zip(design.names, design.constrained(np.zeros(6)).theta(np.array(values)), strict=True))
    of_a, of_b = (
        softmax([0, *(theta[f"{s}_as_{t}.intercept"] for t in others)]) for s, others in (("a", "bc"), ("b", "ac"))
    )
    np.testing.assert_allclose(of_a, of_b)


def test_values_that_break_it_are_refused_or_carry_a_caveat():
    with pytest.raises(mcp.InputError, match="constrained to be equal"):
        EQUAL.updated(parameters={"a_as_b.probability": 0.1, "b_as_a.probability": 0.2, "b_as_c.probability": 0.1})
    with pytest.warns(mcp.FitWarning, match="constrained to be equal, but"):
        mcp.predict(EQUAL.updated(parameters={f"{name}.intercept": -1 for name in ("a_as_b", "b_as_a", "b_as_c")}))
    with pytest.raises(mcp.InputError, match="is no probability"):
        READINGS.updated(constraints={"equal": [["b_as_a.probability", "a_as_b.intercept"]]})

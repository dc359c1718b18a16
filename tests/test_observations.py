"""A new kind of observation is one class, which fitting, hidden states, checks and simulation all use."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import loglik, trial, visits
from hypothesis import given, strategies as st
from scipy import linalg, special, stats

import msmcanprog as mcp
from msmcanprog.diagnostics.resimulate import Resimulator
from msmcanprog.model.observations import Marker, Misclassification, Misreading, marker_family
from msmcanprog.model.people import design_without_visits
from msmcanprog.model.predictor import Predictor
from msmcanprog.panel.panel import load_panel
from msmcanprog.prediction.filtering import ForwardFilter


class Bell(Marker):
    name = "bell"
    parameters = positive = ("sd",)

    def log_density(self, values, p):
        return -(((values - p["intercept"]) / p["sd"]) ** 2) / 2 - jnp.log(p["sd"] * np.sqrt(2 * np.pi))

    def quantile(self, shares, p):
        return p["intercept"] + p["sd"] * special.ndtri(shares)

    def start(self, values):
        return {"intercept": values.mean(), "sd": values.std()}


MARKER = {"level.well.intercept": 1.0, "level.well.sd": 0.5, "level.ill.intercept": 2.5, "level.ill.sd": 1.0}
MODEL = mcp.Model(
    states={"well": 1, "ill": 2},
    transitions={"onset": {"from": "well", "to": "ill"}},
    misclassification={"missed": {"true": "ill", "observed": "well"}},
    markers={"level": {"family": "bell", "states": ["well", "ill"]}},
    entry={"state": "well", "at": 0},
    parameters={"onset.rate": 0.2, "missed.probability": 0.4, **MARKER},
)
TWO_ROWS = visits([(1, 1, 2.2), (3, 1, np.nan)], columns=("age", "state", "level"))


def joint_chances():
    """Of the true states at the two rows, together with what was recorded."""
    first, second = (linalg.expm(np.array([[-0.2, 0.2], [0, 0]]) * time) for time in (1, 2))
    read_well = np.array([1, 0.4])
    return (first[0] * read_well * stats.norm.pdf(2.2, [1, 2.5], [0.5, 1]))[:, None] * second * read_well


def test_the_likelihood_and_the_hidden_states_match_enumeration():
    joint = joint_chances()
    assert loglik(MODEL, TWO_ROWS) == pytest.approx(np.log(joint.sum()))
    smoothed = mcp.hidden_states(MODEL, TWO_ROWS).smoothed
    np.testing.assert_allclose(smoothed, [joint.sum(axis=1), joint.sum(axis=0)] / joint.sum())


def test_a_simulated_trial_records_the_marker_and_a_fit_recovers_it(tmp_path):
    marked = {key.replace("well", "healthy").replace("ill", "preclinical"): value for key, value in MARKER.items()}
    four = trial("trial_four", 0)[0]
    four = four.updated(markers={"level": {"family": "bell", "states": ["healthy", "preclinical"]}}, parameters=marked)
    design = {"cohort": {"size": 4000, "age": [55, 65]}, "strategies": {"screen": {"rounds": 4, "every": 2}}}
    table = mcp.trial(four, design | {"trial": {"duration": 10}}, seed=1)
    assert (table["level"].notna() == table["state"].isin([1, 2])).all()

    fit = mcp.fit(four.updated(parameters=None), table)
    found = fit.summary().set_index("parameter")
    assert fit.status == "converged"
    assert (np.abs(found["estimate"] - pd.Series(dict(four.parameters))) < 3.5 * found["se"]).all()
    fit.save(tmp_path / "fit.json")
    assert loglik(tmp_path / "fit.json", table) == pytest.approx(fit.loglik, abs=0.05)

    again = Resimulator(ForwardFilter(load_panel(four, table)), seed=0).visits(0)
    ours, theirs = (each.groupby(each["state"].astype(int))["level"].agg(["mean", "sem"]) for each in (again, table))
    assert (np.abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["sem"], theirs["sem"]))[[1, 2]].all()


def test_an_unknown_family_and_a_value_that_is_no_number_are_named():
    with pytest.raises(mcp.InputError, match=r"markers\.level\.family: unknown family 'bel'"):
        MODEL.updated(markers={"level": {"family": "bel"}})
    with pytest.raises(mcp.InputError, match="'level' is a marker"):
        MODEL.updated(misclassification={"missed": {"covariates": "level"}})
    with pytest.raises(mcp.InputError, match="'level' is 'high'"):
        loglik(MODEL, TWO_ROWS.assign(level=["high", "2"]))


def test_a_family_that_is_not_whole_is_refused_and_leaves_no_trace():
    with pytest.raises(TypeError, match="`name` of its own"):
        type("Wider", (Bell,), {})
    with pytest.raises(TypeError, match="`quantile`"):
        type("Half", (Marker,), {"name": "half", "log_density": Bell.log_density})
    assert marker_family("bell") is Bell
    with pytest.raises(mcp.InputError, match="unknown family 'half'"):
        marker_family("half")


def test_a_marker_cannot_share_the_names_of_other_parameters():
    with pytest.raises(mcp.InputError, match=r"markers\.onset: other parameters begin"):
        MODEL.updated(markers={"onset": {"family": "bell", "states": "ill"}})


def test_the_phases_of_a_state_have_its_marker_and_a_model_without_markers_has_no_such_key():
    model = mcp.preset("lead_time")
    assert "markers" not in model.to_dict()
    marked = model.updated(markers={"level": {"family": "bell", "states": "screen_detected"}})
    (marker,) = design_without_visits(marked, pd.DataFrame(), (), all_levels=False).layout.markers
    measured = [state for state, predictor in zip(marked.states, marker.predictors, strict=True) if predictor]
    assert measured == ["screen_detected", "screen_detected as clinical"]


@given(st.floats(-30, 30), st.floats(-30, 30))
def test_drawn_codes_follow_their_likelihood_in_numpy_and_in_jax(first, second):
    family = Misclassification((0, 1, 2), (Misreading((1,), 0, Predictor(0)), Misreading((1,), 2, Predictor(1))))
    theta, none, readings = [first, second], np.zeros((0, 1)), np.array([0, 1, 2, -1])
    expected = np.append(special.softmax([first, 0, second]), 1)
    np.testing.assert_allclose(np.exp(family.log_likelihood(1, readings, theta, none)), expected)
    with jax.enable_x64(True):
        np.testing.assert_allclose(np.exp(family.log_likelihood(1, readings, list(jnp.array(theta)), none)), expected)
    drawn = family.draw(1, (np.arange(1000) + 0.5) / 1000, theta, none)
    np.testing.assert_allclose(np.bincount(drawn, minlength=3) / 1000, expected[:3], atol=0.0011)

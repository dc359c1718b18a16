"""Each family of markers against SciPy, and a user's own in fitting, hidden states, checks and simulation."""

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
from msmcanprog.model.observations import Misclassification, Misreading
from msmcanprog.model.people import design_without_visits
from msmcanprog.model.predictor import Predictor
from msmcanprog.panel.panel import load_panel
from msmcanprog.prediction.filtering import ForwardFilter


@mcp.register_marker
class Bell(mcp.MarkerFamily):
    name = "bell"
    parameters = positive = ("sd",)

    def log_density(self, values, p):
        return -(((values - p["location"]) / p["sd"]) ** 2) / 2 - jnp.log(p["sd"] * np.sqrt(2 * np.pi))

    def quantile(self, shares, p):
        return p["location"] + p["sd"] * special.ndtri(shares)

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


@pytest.mark.slow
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


FAMILIES = {
    "normal": ({}, {"sd": 0.7}, lambda at: stats.norm(at, 0.7)),
    "lognormal": ({}, {"sd": 0.7}, lambda at: stats.lognorm(0.7, scale=np.exp(at))),
    "student_t": ({}, {"scale": 0.7, "df": 3.0}, lambda at: stats.t(3, at, 0.7)),
    "gamma": ({}, {"shape": 2.5}, lambda at: stats.gamma(2.5, scale=np.exp(at) / 2.5)),
    "poisson": ({}, {}, lambda at: stats.poisson(np.exp(at))),
    "negative_binomial": ({}, {"size": 2.0}, lambda at: stats.nbinom(2, 2 / (2 + np.exp(at)))),
    "binomial": ({"trials": 6}, {}, lambda at: stats.binom(6, special.expit(at))),
}


def with_family(name, keys, own):
    marker = {"family": name, "states": ["well", "ill"], "covariates": "x", "by_state": ["intercept"], **keys}
    values = {"well.intercept": 0.2, "ill.intercept": 1.8, "x": 0.3, **own}
    return mcp.Model(
        **MODEL.to_dict() | {"markers": {"level": marker}, "parameters": {"onset.rate": 0.2, "missed.probability": 0.4}}
    ).updated(parameters={"level": values})


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_with_its_detection_limits_against_scipy(name):
    keys, own, distribution = FAMILIES[name]
    cells = ["2", "<2", "<= 2", ">3", "≥3", ""]
    table = pd.DataFrame({"id": range(6), "age": 2, "state": 1, "x": 0.5, "level": cells})
    d = distribution(np.array([0.2, 1.8]) + 0.15)
    step = hasattr(d, "pmf")
    chances = [d.pmf(2) if step else d.pdf(2), d.cdf(2 - step), d.cdf(2), d.sf(3), d.sf(3 - step), np.ones(2)]
    expected = np.log(np.array(chances) @ [np.exp(-0.4), -0.4 * np.expm1(-0.4)])
    function, model = mcp.log_likelihood(with_family(name, keys, own), table), with_family(name, keys, own)
    with jax.enable_x64(True):
        np.testing.assert_allclose(function.per_person(), expected, atol=1e-7)
        for term, slope in jax.grad(function)({f"level.{term}": value for term, value in own.items()}).items():
            ahead, behind = (function({term: model.parameters[term] + shift}) for shift in (1e-5, -1e-5))
            assert float(slope) == pytest.approx(float(ahead - behind) / 2e-5, abs=1e-6)


def unseen_states(name, size):
    """The true model, one with no values, and visits in which only the marker shows who is ill."""
    truth = with_family(name, *(FAMILIES | CATEGORIES)[name][:2]).updated(
        states={"dead": 3},
        transitions={"death": {"from": ["well", "ill"], "to": "dead"}},
        observation={"exact": ["dead"], "censored": {9: ["well", "ill"]}},
        population={"x": {"normal": [0, 1]}},
        parameters={"death.rate": 0.05},
    )
    table = mcp.trial(truth, {"cohort": {"size": size, "age": 0, "horizon": 8}, "strategies": {"all": {"every": 1}}})
    return truth, truth.updated(misclassification=None, parameters=None), table.replace({"state": {1: 9, 2: 9}})


CATEGORIES = {"categorical": ({"categories": ["none", "weak", "strong"]}, {"category[strong]": -0.5}, None)}


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("poisson", "categorical") else pytest.param(name, marks=pytest.mark.slow)
        for name in FAMILIES | CATEGORIES
    ],
)
def test_each_family_is_recovered_where_only_the_marker_shows_the_state(name):
    truth, model, table = unseen_states(name, 1200)
    fit = mcp.fit(model, table)
    found = fit.summary().set_index("parameter")
    assert fit.status == "converged"
    assert (np.abs(found["estimate"] - pd.Series(dict(truth.parameters))[found.index]) < 3.5 * found["se"]).all()
    residuals = mcp.marker_residuals(fit, table)["residual"]
    assert stats.kstest(residuals, "norm").pvalue > 0.01


@pytest.mark.parametrize("unit", [-1000.0, 1e-3])
def test_the_unit_and_the_direction_of_a_marker_do_not_matter(unit):
    _, model, table = unseen_states("normal", 300)
    usual, other = (mcp.fit(model, table.assign(level=table["level"] * each)) for each in (1, unit))
    assert other.parameters["onset.intercept"] == pytest.approx(usual.parameters["onset.intercept"], abs=1e-3)
    assert other.parameters["level.ill.intercept"] == pytest.approx(
        unit * usual.parameters["level.ill.intercept"], 1e-3
    )


def test_several_markers_on_a_row_multiply_and_one_far_out_does_not_underflow():
    count = {"family": "poisson", "states": ["well", "ill"]}
    model = MODEL.updated(markers={"cells": count}, parameters={"cells": {"well.intercept": 0, "ill.intercept": 1}})
    table = pd.DataFrame({"id": 1, "age": [1], "state": None, "level": 60.0, "cells": 2})
    logs = np.log([np.exp(-0.2), -np.expm1(-0.2)]) + stats.norm.logpdf(60, [1, 2.5], [0.5, 1])
    assert loglik(model, table) == pytest.approx(special.logsumexp(logs + stats.poisson.logpmf(2, np.exp([0, 1]))))


def test_an_effect_can_differ_by_state():
    model = with_family("poisson", {}, {}).updated(
        markers={"level": {"by_state": ["intercept", "x"]}},
        parameters={"level": {"x": None, "well.x": 0.1, "ill.x": -1}},
    )
    table = pd.DataFrame({"id": [1], "age": 1, "state": 2, "x": 2.0, "level": 3})
    assert loglik(model, table) == pytest.approx(np.log(-np.expm1(-0.2) * 0.6 * stats.poisson.pmf(3, np.exp(-0.2))))
    ratios = mcp.predict(model).ratios().set_index("name")["estimate"]
    assert ratios.to_dict() == pytest.approx({"level.well": np.exp(0.1), "level.ill": np.exp(-1)})


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [
        ("normal", "high", "must be a number, or a limit"),
        ("lognormal", "0", "outside the range.*<0.1"),
        ("gamma", "-1", "outside the range"),
        ("poisson", "1.5", "whole number"),
        ("poisson", "<0", "outside the range"),
        ("binomial", "7", "from 0 to 6"),
        ("categorical", "faint", "one of none, weak"),
    ],
)
def test_a_value_outside_the_range_names_its_row(name, cell, message):
    table = pd.DataFrame({"id": 1, "age": [1, 2], "state": 1, "x": 0, "level": ["", cell]}, [10, 11])
    with pytest.raises(mcp.InputError, match=f"row 11.*'level' is '{cell}'.*{message}"):
        loglik(with_family(name, *(FAMILIES | CATEGORIES)[name][:2]), table)


def test_so_does_a_value_in_a_state_where_it_is_not_measured():
    table = visits([(60, 99, 1.2), (62, 3, 9.0)], columns=("age", "state", "psa"))
    with pytest.raises(mcp.InputError, match=r"row 1.*'psa' has a value, but is not measured in clinical"):
        loglik(mcp.preset("psa"), table)


def test_mistakes_in_the_model_are_named():
    with pytest.raises(mcp.InputError, match=r"markers\.level: unknown family 'bel'"):
        MODEL.updated(markers={"level": {"family": "bel"}})
    with pytest.raises(mcp.InputError, match="'level' is a marker"):
        MODEL.updated(misclassification={"missed": {"covariates": "level"}})
    with pytest.raises(mcp.InputError, match="by_state: unknown parameter 'mean'"):
        loglik(MODEL.updated(markers={"level": {"by_state": ["mean"]}}, parameters=None), TWO_ROWS)
    with pytest.raises(mcp.InputError, match="'bell' takes no limits"):
        loglik(MODEL, TWO_ROWS.assign(level=["<1", "2"]))
    with pytest.raises(mcp.InputError, match="must define `quantile`"):
        mcp.register_marker(type("Half", (mcp.MarkerFamily,), {"name": "half", "log_density": Bell.log_density}))


def test_a_family_of_ones_own_has_the_residuals_of_its_built_in_twin():
    ours, twin = (
        mcp.marker_residuals(each, TWO_ROWS) for each in (MODEL, MODEL.updated(markers={"level": {"family": "normal"}}))
    )
    expected = stats.norm.ppf(stats.norm.cdf(2.2, [1, 2.5], [0.5, 1]) @ [np.exp(-0.2), -np.expm1(-0.2)])
    assert [ours["residual"].item(), twin["residual"].item()] == pytest.approx([expected] * 2, abs=1e-6)


def test_a_marker_cannot_share_the_names_of_other_parameters():
    with pytest.raises(mcp.InputError, match=r"markers\.onset: other parameters begin"):
        MODEL.updated(markers={"onset": {"family": "bell", "states": "ill"}})


def test_the_phases_of_a_state_have_its_marker_and_a_model_without_markers_has_no_such_key():
    model = mcp.preset("lead_time")
    assert "markers" not in model.to_dict()
    marked = model.updated(markers={"level": {"family": "bell", "states": "screen_detected"}})
    (marker,) = design_without_visits(marked, pd.DataFrame(), (), all_levels=False).layout.markers
    measured = [marked.states[state] for state in marker.states]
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

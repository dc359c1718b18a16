"""The reference fits, through the command with default settings and no starting values."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import run_json

import msmcanprog as mcp

CONSTANT = ["cav", "cav_misclassified", "psor", "cnbss2", "fev"]


def expected_for(reference, name):
    return json.loads((reference / f"{name}.expected.json").read_text())


@pytest.mark.parametrize(
    "name",
    [*CONSTANT, pytest.param("aneur", marks=pytest.mark.slow), "trial_four", "trial_six", "trial_sojourn", "trial_psa"],
)
def test_fit(reference, tmp_path, name):
    model = tmp_path / "model.toml"
    model.write_text((reference / f"{name}.toml").read_text().partition("[parameters]")[0])
    ours = run_json("fit", model, reference / f"{name.removesuffix('_misclassified')}.csv")
    expected = expected_for(reference, name)
    assert ours["status"] == "converged"
    assert ours["loglik"] == pytest.approx(expected["loglik"], abs=0.001 if name in CONSTANT else 0.05)
    assert ours["parameters"].keys() == expected["parameters"].keys()
    for parameter, value in expected["parameters"].items():
        assert ours["parameters"][parameter]["estimate"] == pytest.approx(value["estimate"], abs=0.05 * value["se"])
        assert ours["parameters"][parameter]["se"] == pytest.approx(value["se"], rel=0.02)
    if name == "psor":
        assert ours["n_subjects"] == 305 - 34
        assert "34 subjects" in ours["warnings"][0]


@pytest.mark.parametrize("name", ["trial_four", "trial_six"])
@pytest.mark.parametrize(
    ("options", "key", "tolerance"),
    [
        ([], "loglik_at_file_values", 0.01),
        pytest.param(["--step", 0.05], "loglik_at_file_values", 0.01, marks=pytest.mark.slow),
        (["--rule", "left", "--step", 1], "loglik_at_file_values_left_step_1", 0.001),
    ],
)
def test_loglik(reference, name, options, key, tolerance):
    ours = run_json("loglik", reference / f"{name}.toml", reference / f"{name}.csv", *options)
    assert ours["loglik"] == pytest.approx(expected_for(reference, name)[key], abs=tolerance)


def test_exact_outcomes_with_state_clocks(reference):
    ours = run_json("simulate", reference / "trial_sojourn.toml", reference / "screening.toml", "--exact")["strategies"]
    for strategy, outcomes in expected_for(reference, "sojourn_screening")["strategies"].items():
        for name, expected in outcomes.items():
            assert ours[strategy][name]["estimate"] == pytest.approx(expected["estimate"], abs=4 * expected["se"])


def test_strategies_that_read_a_marker(reference):
    ours = run_json("simulate", reference / "trial_psa.toml", reference / "psa_screening.toml")["strategies"]
    for strategy, outcomes in expected_for(reference, "psa_screening")["strategies"].items():
        for name, expected in outcomes.items():
            error = np.hypot(expected["se"], ours[strategy][name]["se"])
            assert ours[strategy][name]["estimate"] == pytest.approx(expected["estimate"], abs=4 * error)


@pytest.mark.parametrize("exact", [["dead"], []])
@pytest.mark.slow
def test_only_some_deaths_timed(reference, exact):
    model, table = mcp.Model.from_file(reference / "cav.toml"), pd.read_csv(reference / "cav.csv")
    table["timed"] = (table["state"] == 4) & (table["PTNUM"] % 2 == 0)
    fit = mcp.fit(model.updated(columns={"timed": "timed"}, observation={"exact": exact}), table)
    assert -2 * fit.loglik == pytest.approx(3992.27099, abs=1e-4)


@pytest.mark.slow
def test_raw_age_on_every_transition_equals_the_standardised_fit(reference):
    model, table = mcp.Model.from_file(reference / "cav.toml"), pd.read_csv(reference / "cav.csv")
    model = model.updated(transitions={name: {"covariates": "age"} for name in model.to_dict()["transitions"]})
    with pytest.warns(mcp.DataWarning, match="'age' rises with 'years'"):
        raw, standardised = mcp.fit(model, table), mcp.fit(model, table.assign(age=(table["age"] - 50) / 10))
    assert raw.status == "converged"
    assert raw.loglik > expected_for(reference, "cav")["loglik"]
    assert raw.loglik == pytest.approx(standardised.loglik, abs=1e-6)
    np.testing.assert_allclose(raw.summary()["se"][1::2] * 10, standardised.summary()["se"][1::2], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::msmcanprog.FitWarning")
@pytest.mark.slow
def test_every_optimiser_keeps_the_same_standard_errors_beside_a_boundary(reference):
    table = pd.read_csv(reference / "cav.csv")
    table = table[table["PTNUM"].isin(table["PTNUM"].unique()[::8])]
    fits = [mcp.fit(reference / "cav_misclassified.toml", table, optimizer=o) for o in ("newton", "optax", "jaxopt")]
    assert fits[0].status == "boundary"
    for fit in fits[1:]:
        np.testing.assert_allclose(fit.summary()["se"], fits[0].summary()["se"], rtol=0.05)


def test_ten_year_predictions_match_msm(reference, tmp_path):
    mcp.fit(reference / "cav.toml", reference / "cav.csv").save(tmp_path / "fit.json")
    ours = run_json("predict", tmp_path / "fit.json", "--start", "well", "--from", 0, "--to", 10)
    for key, expected in expected_for(reference, "cav")["from_well_over_10_years"].items():
        assert {state: each["estimate"] for state, each in ours[key].items()} == pytest.approx(expected, abs=1e-4)
        assert all(each["lower"] < each["estimate"] < each["upper"] for each in ours[key].values())


def test_the_profile_of_the_progression_rate_is_the_published_one(reference):
    fit = mcp.fit(reference / "cnbss2.toml", reference / "cnbss2.csv")
    rate, sojourn = (mcp.profile(fit, reference / "cnbss2.csv", what) for what in ("symptoms.rate", "sojourn_time"))
    assert (rate.lower, rate.upper) == pytest.approx((0.10, 0.47), abs=0.01)
    assert (sojourn.lower, sojourn.upper) == pytest.approx((1 / rate.upper, 1 / rate.lower), rel=1e-3)
    assert mcp.profile(fit, reference / "cnbss2.csv", "missed.probability").lower == 0


def test_fully_observed_transitions_give_events_over_exposure(reference):
    table = pd.read_csv(reference / "bos.csv")
    later = table.groupby("ptnum").shift(-1).dropna()
    gaps = table.loc[later.index].assign(to=later["state"].astype(int), length=later["time"] - table["time"])
    moves = gaps[gaps["state"] != gaps["to"]].groupby(["state", "to"]).size()
    model = mcp.Model(
        columns={"subject": "ptnum", "time": "time"},
        states={f"s{code}": code for code in range(1, 6)},
        transitions={f"s{a}_{b}": {"from": f"s{a}", "to": f"s{b}"} for a, b in moves.index},
        observation={"exact": [f"s{code}" for code in range(1, 6)]},
    )
    summary, exposure = mcp.fit(model, table).summary(), gaps.groupby("state")["length"].sum()
    np.testing.assert_allclose(np.exp(summary["estimate"]), moves / exposure, rtol=1e-4)
    np.testing.assert_allclose(summary["se"], moves**-0.5, rtol=1e-4)

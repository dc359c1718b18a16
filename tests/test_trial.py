import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from cases import CYCLE
from helpers import ILLNESS, SYNTHETIC, run, run_json, trial
from scipy import stats

import msmcanprog as mcp
from msmcanprog.fitting.schemes import first_scheme, likelihood_of
from msmcanprog.panel.panel import load_panel
from msmcanprog.simulation.trials.significance import log_rank

SIX, FOUR = trial("trial_six", 0)[0], trial("trial_four", 0)[0]
DESIGN = {
    "cohort": {"size": 20_000, "age": [50, 70]},
    "strategies": {"control": {}, "screen": {"rounds": 3, "every": 2, "uptake": 0.8}},
    "trial": {"recruitment": 4, "duration": 15, "loss_rate": 0.02, "contamination": {"control": {"screen": 0.1}}},
}
FALSE_POSITIVES = {
    "misclassification": {"alarm": {"true": "healthy", "observed": "preclinical"}},
    "parameters": {"alarm.probability": 0.05},
}
PANEL = {
    "cohort": {"size": 20_000, "age": 0},
    "strategies": {"visits": {"every": 1.5, "uptake": 0.7}},
    "trial": {"duration": 6, "loss_rate": 0.05},
}


@pytest.mark.parametrize(
    ("model", "design"),
    [
        (SIX, DESIGN),
        (FOUR, DESIGN),
        (FOUR.updated(observation={"exact": ["dead"]}), DESIGN),
        (FOUR.updated(**FALSE_POSITIVES), DESIGN),
        (ILLNESS, PANEL),
        (CYCLE.updated(population={"x": {"normal": [0, 1]}}), PANEL),
    ],
    ids=[
        "six states",
        "four states",
        "untimed diagnoses",
        "false positives",
        "plain panel",
        "hidden panel with cycles",
    ],
)
def test_the_true_values_have_a_mean_score_of_zero(model, design):
    """That holds only if the visits follow the very likelihood that `fit` maximises."""
    panel = load_panel(model, mcp.trial(model, design, seed=1))
    scores = likelihood_of(panel, first_scheme(panel, "accurate", None)).scores(np.array(panel.design.ordered()))[1]
    mean = scores.mean(axis=0)
    statistic = len(scores) * mean @ np.linalg.solve(np.cov(scores.T), mean)
    assert stats.chi2.sf(statistic, len(mean)) > 1e-3


@pytest.mark.parametrize("keys", [{"uptake_by_age": [[50, 0.4]]}, {"uptake_by_year": [[2020, 0.4]]}], ids=str)
def test_an_untimed_diagnosis_is_seen_only_by_those_who_attend_however_uptake_is_written(keys):
    model, cohort = FOUR.updated(observation={"exact": ["dead"]}), {"size": 2000, "age": [50, 70], "year": 2025}
    visits = [
        mcp.trial(model, {"cohort": cohort, "strategies": {"screen": {"rounds": 6, "every": 3, **uptake}}})
        for uptake in (keys, {"uptake": 0.4})
    ]
    pd.testing.assert_frame_equal(*visits)


def test_arms_contamination_recruitment_and_loss():
    design = DESIGN | {"trial": DESIGN["trial"] | {"arms": {"control": 0.75, "screen": 0.25}}}
    people = (
        mcp.trial(SIX, design)
        .groupby("id")
        .agg(arm=("arm", "first"), first=("state", "first"), last=("state", "last"), years=("age", np.ptp))
    )
    assert (people["arm"] == "screen").mean() == pytest.approx(0.25, abs=0.012)
    screened_at_entry = (people["first"] != 99).groupby(people["arm"], observed=True).mean()
    assert screened_at_entry.to_dict() == pytest.approx({"control": 0.08, "screen": 0.8}, rel=0.1)
    ends = people.assign(cause=np.where(people["last"].isin([4, 5]), None, "left"))
    staying = mcp.outcomes.survival(ends, end="years", cause="cause", of="left", times=[10, 13])
    assert (abs(staying["estimate"] - np.exp([-0.2, -0.26]) * [1, 0.5]) < 4 * staying["se"]).all()
    assert people["years"].max() < 15


def test_a_trial_needs_a_code_for_the_unscreened():
    with pytest.raises(mcp.InputError, match=r"observation\.censored"):
        mcp.trial(SIX.updated(observation={"censored": None}), DESIGN)


def test_visits_that_cannot_be_fitted_fairly_say_so():
    with pytest.warns(mcp.FitWarning, match="would be biased"):
        mcp.trial(SIX.updated(**FALSE_POSITIVES), DESIGN)


def test_log_rank_matches_scipy():
    random = np.random.default_rng(0)
    time, event, treated = random.integers(1, 30, 300).astype(float), random.random(300) < 0.6, random.random(300) < 0.4
    samples = [stats.CensoredData.right_censored(time[arm], ~event[arm]) for arm in (treated, ~treated)]
    assert log_rank(time, event, treated) == pytest.approx(stats.logrank(*samples).statistic)


def test_power_is_alpha_under_the_null_and_schoenfelds_otherwise():
    strategies = {"control": {}, "sham": {"every": 5, "sensitivity": 0}, "screen": {"every": 3}}
    design = {"cohort": {"size": 4000, "age": 60}, "strategies": strategies, "trial": {"duration": 15}}
    power = mcp.trial_power(SIX, design, replicates=200, alpha=0.1).set_index("arm")
    assert power["lower"]["sham"] < 0.1 < power["upper"]["sham"]
    screen = power.loc["screen"]
    shift = -np.log(screen["rate_ratio"]) * np.sqrt((screen["deaths"] + screen["control_deaths"]) / 4)
    assert screen["power"] == pytest.approx(stats.norm.cdf(shift - 1.645), abs=0.08)


def test_the_command_writes_visits_that_fit_reads(tmp_path):
    model, design = SYNTHETIC / "trial_six.toml", SYNTHETIC / "trial_design.toml"
    report = run_json("trial", model, design, "--out", tmp_path, "--replicates", 3)
    assert report["n_subjects"] == 10_000
    assert 0 <= report["power"]["screen"]["estimate"] <= 1
    assert run_json("check", model, tmp_path / "visits.csv")["problems"] == []
    assert run("trial", model, design).exit_code == 2


def test_the_synthetic_data_are_what_their_script_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["generate.py", str(tmp_path)])
    runpy.run_path(str(SYNTHETIC / "generate.py"))
    for name in ("trial_four.csv", "trial_six.csv", "trial_lead_time.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(SYNTHETIC / name), atol=2e-4)

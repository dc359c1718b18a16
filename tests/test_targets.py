"""The model's value for each target: against the reference, closed forms, and each method against the other."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC, run_json
from scipy.linalg import expm

import msmcanprog as mcp
from msmcanprog.simulation.targets.table import read_targets

COLUMNS = ["outcome", "age_from", "age_to", "group"]
CHAIN = mcp.Model(
    states={"healthy": 1, "preclinical": 2, "clinical": 3, "other_death": 4, "cancer_death": 5},
    transitions={
        "onset": {"from": "healthy", "to": "preclinical"},
        "symptoms": {"from": "preclinical", "to": "clinical"},
        "cancer": {"from": "clinical", "to": "cancer_death"},
        "other": {"from": ["healthy", "preclinical", "clinical"], "to": "other_death"},
    },
    parameters={"onset.rate": 0.05, "symptoms.rate": 0.3, "cancer.rate": 0.2, "other.rate": 0.15},
)


def agree(exact, simulated):
    assert (abs(exact["estimate"] - simulated["estimate"]) <= 4 * simulated["se"] + 1e-3 * exact["estimate"]).all()


@pytest.mark.parametrize("options", [[], ["--size", "300000"]])
def test_reference_targets(reference, options):
    rows = run_json("outcomes", reference / "lesions.toml", reference / "lesions_targets.csv", *options)["targets"]
    ours, truth = pd.DataFrame(rows), pd.read_csv(reference / "lesions_true_outcomes.csv")
    allowed = 4 * np.hypot(ours["se"].fillna(0), truth["se"]) + 0.005 * truth["value"]
    assert len(ours) == 23
    assert (abs(ours["estimate"] - truth["value"]) < allowed).all()


def test_sojourn_and_dwell_times_are_the_papers(reference):
    found = mcp.target_outcomes(reference / "lesions.toml", pd.DataFrame({"outcome": ["sojourn_time", "dwell_time"]}))
    assert found["estimate"].tolist() == pytest.approx([4.06, 32.1], rel=0.003)


def test_every_outcome_matches_its_closed_form():
    rates = np.zeros((5, 5))
    rates[0, 1], rates[1, 2], rates[2, 4], rates[:3, 3] = 0.05, 0.3, 0.2, 0.15
    rates -= np.diag(rates.sum(axis=1))
    at5, at10, ever = (expm(rates * age)[0] for age in (5, 10, 120))
    years, left = ((later - at5)[:3] @ np.linalg.inv(rates[:3, :3]) for later in (at10, ever))
    expected = {
        ("prevalence", 5, 5, "preclinical+clinical"): at5[1:3].sum() / at5[:3].sum(),
        ("preclinical_prevalence", 5, 10, ""): years[1] / years[:2].sum(),
        ("incidence", 5, 10, ""): 1e5 * 0.3 * years[1] / years.sum(),
        ("cumulative_incidence", 5, 10, ""): 0.3 * years[1] / at5[:2].sum(),
        ("mortality", 5, 10, "cancer_death"): 1e5 * 0.2 * years[2] / years.sum(),
        ("cumulative_mortality", 5, 10, "other_death"): (at10 - at5)[3] / at5[:3].sum(),
        ("age_at_death", 5, 10, "cancer_death"): (at10 - at5)[4] / ever[4],
        ("life_expectancy", 5, None, ""): left.sum() / at5[:3].sum(),
        ("sojourn_time", None, None, ""): 1 / 0.45,
    }
    targets = pd.DataFrame(list(expected), columns=COLUMNS)
    exact = mcp.target_outcomes(CHAIN, targets)
    np.testing.assert_allclose(exact["estimate"], list(expected.values()), rtol=1e-3)
    agree(exact, mcp.target_outcomes(CHAIN, targets, size=100_000))


def test_a_cycle_split_by_a_covariate_has_the_closed_form_and_its_gradient(x64):
    model = mcp.Model(
        states={"well": 1, "ill": 2},
        transitions={"onset": {"from": "well", "to": "ill", "covariates": "x"}, "cure": {"from": "ill", "to": "well"}},
        population={"x": {"bernoulli": 0.25}},
        parameters={"onset.rate": 0.1, "onset.x": np.log(3), "cure.rate": 0.2},
    )
    targets = pd.DataFrame({"outcome": "prevalence", "age_from": 4, "age_to": 4, "group": "ill", "x": [1, None]})

    def ill(onset, cure=0.2):
        return onset / (onset + cure) * -np.expm1(-4 * (onset + cure))

    function = mcp.target_function(model, targets)
    value, slope = jax.jit(lambda at: jax.jvp(lambda x: function({"onset.x": x}), [at], [1.0]))(np.log(3))
    np.testing.assert_allclose(value, [ill(0.3), 0.25 * ill(0.3) + 0.75 * ill(0.1)], rtol=1e-4)
    assert slope[0] == pytest.approx((ill(0.3 * np.exp(1e-5)) - ill(0.3)) / 1e-5, rel=1e-3)


def test_a_strategys_targets_are_its_outcomes_by_age():
    scenario = {"cohort": {"age": 50, "size": 20_000}, "strategies": {"twice": {"ages": [55, 65]}}}
    model, rows = SYNTHETIC / "trial_six.toml", [("overdiagnosis", 60, 70, ""), ("screen_detected", None, None, "")]
    found = mcp.target_outcomes(
        model, pd.DataFrame(rows, columns=COLUMNS).assign(strategy="twice"), scenario, size=20_000
    )
    result = mcp.simulate(model, scenario | {"outputs": {"age_groups": [60, 70]}})
    by_age, overall = (table.set_index("outcome")["estimate"] for table in (result.by_age(), result.summary()))
    assert found["estimate"].tolist() == pytest.approx([by_age["overdiagnosis"], overall["screen_detected"]])


def test_errors_come_from_intervals_or_counts():
    rows = [
        {"outcome": "prevalence", "value": 0.2, "lower": 0.1, "upper": 0.296},
        {"outcome": "prevalence", "count": 2000, "total": 10_000},
        {"outcome": "incidence", "count": 400, "total": 200_000},
    ]
    np.testing.assert_allclose(read_targets(pd.DataFrame(rows)).observed(), [[0.2, 0.2, 200], [0.05, 0.004, 10]], 1e-3)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("incidense,50,60,", "unknown outcome 'incidense'.*'incidence'"),
        ("incidence,60,50,", "Swap"),
        ("incidence,50,50,", "range of ages"),
        ("prevalence,50,60,ill", "must name a state"),
        ("lesion_count,50,60,2", "needs a model with a 'lesions' hazard"),
        ("incidence,fifty,60,", "not a finite number"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    (tmp_path / "t.csv").write_text(f"outcome,age_from,age_to,group\nincidence,40,50,\n{row}\n")
    with pytest.raises(mcp.InputError, match=f"t.csv, row 3: .*{message}"):
        mcp.target_outcomes(CHAIN, tmp_path / "t.csv")


def test_a_trials_horizon_does_not_cut_lives_short_or_stretch_its_own_rows():
    targets, scenario = pd.DataFrame({"outcome": ["life_expectancy"]}), {"cohort": {"age": 2, "horizon": 5}}
    found = [mcp.target_outcomes(CHAIN, targets, each, size=2000)["estimate"][0] for each in (None, scenario)]
    assert found[0] == found[1]
    beyond = pd.DataFrame([("onsets", 2, 9, "")], columns=COLUMNS).assign(strategy="none")
    with pytest.raises(mcp.InputError, match="from 2 to 5 only"):
        mcp.target_outcomes(CHAIN, beyond, scenario, size=2000)


def test_counts_take_the_unit_of_their_outcome():
    rows = pd.DataFrame(
        {"outcome": ["screen_detected", "overdiagnosis"], "strategy": "s", "count": 35, "total": 10_000}
    )
    np.testing.assert_allclose(read_targets(rows).observed()[0], [3.5, 0.0035])
    with pytest.raises(mcp.InputError, match="this is a mean"):
        read_targets(rows.assign(outcome="lead_time")).observed()


@pytest.mark.parametrize("population", [{}, {"sex": {"categories": {"f": 0.5, "m": 0.5}}}])
def test_rows_may_be_split_by_a_factor(population):
    changes = {"transitions": {"other": {"covariates": "sex"}}, "parameters": {"other.sex[T.m]": np.log(2)}}
    model = CHAIN.updated(**changes, population=population)
    targets = pd.DataFrame([("mortality", 0, 5, "other_death")] * 2, columns=COLUMNS).assign(sex=["f", "m"])
    found = mcp.target_outcomes(model, targets, size=20_000)
    np.testing.assert_allclose(found["estimate"], [15_000, 30_000], rtol=0.04)
    with pytest.warns(mcp.FitWarning, match="same as an earlier row.*sex"):
        mcp.target_outcomes(CHAIN, targets, size=100)


def test_a_column_of_ages_is_never_ignored():
    table = pd.DataFrame({"outcome": ["incidence"], "Age From": 50, "Age To": 60})
    assert read_targets(table).labels == ["incidence 50-60"]
    with pytest.raises(mcp.InputError, match="'end_age' would be ignored"):
        read_targets(table.rename(columns={"Age To": "end_age"}))

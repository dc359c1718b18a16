"""Uncertainty analysis, against toys with known answers."""

import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC, assert_is_a_whole_result, run_json, survival_model, survival_table
from hypothesis import given, strategies as st
from scipy import stats

import msmcanprog as mcp
from msmcanprog import uncertainty as ua

NORMALS = {"a": {"normal": [1, 0.3]}, "b": {"normal": [2, 0.4]}}
LIFE = {"cohort": {"age": 0, "horizon": 300, "size": 4000}}


def toy(values, size, seed):
    """The mean of people with a variance of 25, around a + b."""
    return values["a"] + values["b"] + 5 * np.random.default_rng(seed).standard_normal(size).mean()


def life_expectancy(result):
    return result.summary().set_index("outcome").loc["life_expectancy"]


def test_the_variance_split_and_the_interval_match_the_closed_form():
    row = ua.propagate(toy, ua.Inputs(NORMALS, correlations={("a", "b"): 0.5}), draws=4000, size=100).summary().iloc[0]
    sd = np.sqrt(0.09 + 0.16 + 0.12)
    assert row[["parameter_se", "monte_carlo_se"]].tolist() == pytest.approx([sd, 0.5], rel=0.05)
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx([3, 3 - 1.96 * sd, 3 + 1.96 * sd], abs=0.08)


def test_the_plan_reaches_its_precision():
    plan = ua.plan(toy, NORMALS, size=400, draws=600, precision=0.05).iloc[0]
    assert plan[["person_variance", "parameter_variance"]].tolist() == pytest.approx([25, 0.25], rel=0.2)
    assert np.sqrt((25 / plan["size"] + 0.25) / plan["draws"]) == pytest.approx(0.05, rel=0.1)
    assert not ua.plan(toy, NORMALS, size=400, precision=1e-6, seconds=0.001)["feasible"][0]


@given(st.integers(2, 60), st.integers(0, 99))
def test_a_latin_hypercube_has_one_draw_in_each_stratum(draws, seed):
    sample = ua.Inputs({"u": {"uniform": [0, 1]}, "g": {"gamma": [2, 3]}}).sample(draws, seed)
    for shares in (sample["u"], stats.gamma.cdf(sample["g"], 2, scale=3)):
        assert sorted((shares * draws).astype(int)) == list(range(draws))


def test_sources_mix_and_keep_their_marginals_and_correlations():
    stated = {
        "ratio": {"estimate": 1.69, "lower": 1.03, "upper": 2.81},
        "guess": {"triangular": [1, 2, 6]},
        "range": {"trapezoidal": [0, 1, 3, 7]},
    }
    replicates = pd.DataFrame({"x": [1.0, 2, 3], "y": [10.0, 20, 30]})
    sample = ua.Inputs(stated, replicates, correlations=[("ratio", "guess", 0.6)]).sample(6000)
    shares = [0.025, 0.5, 0.975]
    np.testing.assert_allclose(sample["ratio"].quantile(shares), [1.03, 1.69, 2.81], rtol=0.02)
    np.testing.assert_allclose(sample["guess"].quantile(shares), stats.triang.ppf(shares, 0.2, 1, 5), rtol=0.02)
    np.testing.assert_allclose(sample["range"].quantile(shares), stats.trapezoid.ppf(shares, 1 / 7, 3 / 7, 0, 7), 0.01)
    assert sample.corr("spearman")["ratio"]["guess"] == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=0.03)
    assert (sample["y"] == 10 * sample["x"]).all()
    assert sample["x"].value_counts().tolist() == [2000] * 3


def test_impossible_correlations_are_named():
    stated = {name: {"normal": [0, 1]} for name in "abcd"}
    with pytest.raises(mcp.InputError, match="among a, b, c are not positive definite"):
        ua.Inputs(stated, correlations={("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9})


def test_failed_draws_are_counted_and_named(tmp_path):
    def fragile(values):
        if values["u"] > 0.9:
            raise ZeroDivisionError("too far")
        return values["u"]

    with pytest.warns(mcp.FitWarning, match=r"10 draws of 100 failed.*u = 0\.9.*ZeroDivisionError: too far"):
        result = ua.propagate(fragile, {"u": {"uniform": [0, 1]}}, draws=100)
    assert result.failed == result.outputs["value"].isna().sum() == 10
    assert_is_a_whole_result(result, tmp_path)


def test_an_analysis_keeps_the_warning_of_a_lopsided_interval():
    with pytest.warns(mcp.DataWarning, match="lopsided") as caught:
        result = ua.propagate(lambda values: values["r"], {"r": {"estimate": 2, "lower": 1.9, "upper": 4}}, draws=10)
    assert result.warnings == tuple(str(each.message) for each in caught)


def test_recalibration_keeps_the_known_total_in_every_draw():
    def model(values):
        return {"total": values["base"] * (1 + values["ratio"]), "exposed": values["base"] * values["ratio"]}

    keep = ua.matching(lambda values: model(values)["total"], 6.0, {"base": 1.0})
    result = ua.propagate(model, {"ratio": {"lognormal": [0.5, 0.3]}}, draws=20, recalibrate=keep)
    ratio = result.inputs["ratio"]
    np.testing.assert_allclose(result.outputs, np.column_stack([6 + 0 * ratio, 6 * ratio / (1 + ratio)]), rtol=1e-5)


def test_the_tornado_and_the_indices_match_closed_forms():
    def function(values):
        return values["a"] * values["b"]

    table = ua.tornado(function, NORMALS)
    assert table["input"].tolist() == ["a", "b"]
    np.testing.assert_allclose(table["swing"], np.array([2 * 0.3, 0.4]) * 2 * 1.96, rtol=1e-4)
    first, joint = np.array([0.36, 0.16]), 0.0144
    indices = ua.sobol(function, NORMALS)
    np.testing.assert_allclose(indices[["first_order", "total"]].T * 0.5344, [first, first + joint], atol=0.006)
    shares = ua.propagate(function, NORMALS, draws=2000).importance()["share"]
    np.testing.assert_allclose(shares, first / 0.5344, atol=0.04)
    assert len(mcp.plots.tornado(table).patches) == len(mcp.plots.importance(indices).patches) == 4


def test_sobol_refuses_a_failed_run_without_warning_that_the_others_are_used():
    def function(values):
        return np.nan if values["a"] > 1.4 else values["a"]

    # A FitWarning would be raised in place of the error, as in all these tests.
    with pytest.raises(mcp.InputError, match="Sobol's indices need every run") as raised:
        ua.sobol(function, NORMALS, draws=16)
    assert "not finite" in str(raised.value)
    assert "rest on the others" not in str(raised.value)


def test_a_killed_run_resumes_with_the_same_result(tmp_path):
    calls = []

    def function(values):
        calls.append(values)
        if len(calls) == 900:
            raise KeyboardInterrupt
        return values["a"] ** 2

    with pytest.raises(KeyboardInterrupt):
        ua.propagate(function, NORMALS, checkpoint=tmp_path / "kept", workers=1)
    resumed = ua.propagate(function, NORMALS, checkpoint=tmp_path / "kept")
    assert len(calls) < 1050
    np.testing.assert_allclose(resumed.outputs["value"], resumed.inputs["a"] ** 2)
    with pytest.raises(mcp.InputError, match="other inputs"):
        ua.propagate(function, NORMALS, checkpoint=tmp_path / "kept", seed=1)


def test_a_fits_covariance_goes_through_the_exact_outcomes():
    fit = mcp.fit(survival_model(), survival_table(np.full(100, 10.0), np.ones(100)))
    result = mcp.simulate(fit, LIFE, draws=1000)
    assert result.exact
    found = life_expectancy(result)[["estimate", "lower", "upper", "monte_carlo_se"]].tolist()
    assert found == pytest.approx([10, 10 * np.exp(-0.196), 10 * np.exp(0.196), 0], rel=0.005)


def test_draws_are_simulated_where_they_must_be_whatever_the_workers():
    values = {"parameters": {"death.rate": 0.1, "death.abs(x)": 0}, "population": {"x": {"normal": [0, 1]}}}
    model = survival_model(covariates="abs(x)").updated(**values)
    scenario = LIFE | {"uncertainty": {"parameters": {"death.rate": {"lognormal": [np.log(0.1), 0.1]}}, "size": 100}}
    result = mcp.simulate(model, scenario, draws=200)
    row = life_expectancy(result)
    assert not result.exact
    assert row["parameter_se"] == pytest.approx(1, rel=0.25)
    assert row["monte_carlo_se"] == pytest.approx(10 / np.sqrt(4000), rel=0.15)
    plan = result.plan("none", "life_expectancy", precision=0.1).iloc[0]
    assert plan[["person_variance", "draws"]].tolist() == pytest.approx([100, 200], rel=0.5)
    assert result.sobol("none", "life_expectancy", draws=64)["total"][0] == pytest.approx(1, abs=0.15)
    assert mcp.simulate(model, scenario, draws=200, workers=1).to_dict() == result.to_dict()


def test_a_model_is_recalibrated_in_each_draw():
    model = mcp.Model(
        states={"alive": 1, "cancer_death": 2, "other_death": 3},
        transitions={
            "cancer": {"from": "alive", "to": "cancer_death"},
            "other": {"from": "alive", "to": "other_death"},
        },
        parameters={"cancer.rate": 0.02, "other.rate": 0.05},
    )
    known = pd.DataFrame({"outcome": ["mortality"], "age_from": 0, "age_to": 10, "value": 10_000, "se": 10})
    given = {"parameters": {"cancer.rate": {"uniform": [0.01, 0.11]}}}
    given["recalibrate"] = {"targets": known, "parameters": ["other.rate"]}
    with pytest.warns(mcp.FitWarning, match="2 draws of 20 failed.*could not meet the targets"):
        result = mcp.simulate(model, LIFE | {"uncertainty": given}, draws=20)
    assert life_expectancy(result)[["lower", "upper"]].tolist() == pytest.approx([10, 10], rel=1e-3)
    assert result.to_dict()["draws"]["failed"] == 2


def test_the_command_gives_intervals_for_outcomes_and_differences(tmp_path):
    stated = '\n[uncertainty.parameters]\n"symptoms.intercept" = { normal = [-3.2, 0.2] }\n'
    (tmp_path / "s.toml").write_text((SYNTHETIC / "screening.toml").read_text() + stated)
    content = run_json("simulate", SYNTHETIC / "trial_six.toml", tmp_path / "s.toml", "--draws", 200, "--out", tmp_path)
    model = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")
    ends = [
        mcp.simulate(model.updated(parameters={"symptoms.intercept": at}), SYNTHETIC / "screening.toml", exact=True)
        for at in (-3.2 + 0.392, -3.2 - 0.392)
    ]
    found = content["strategies"]["once_at_60"]["overdiagnosis"]
    expected = [end.to_dict()["strategies"]["once_at_60"]["overdiagnosis"]["estimate"] for end in ends]
    assert [found["lower"], found["upper"]] == pytest.approx(expected, rel=0.03)
    gaps = [end.differences().set_index(["strategy", "baseline", "outcome"])["estimate"] for end in ends]
    key, table = (
        ("every_2_years", "once_at_60", "overdiagnosed"),
        pd.read_csv(tmp_path / "differences.csv", index_col=[0, 1, 2]),
    )
    assert table.sort_index().loc[key][["lower", "upper"]].tolist() == pytest.approx(
        [gap[key] for gap in gaps], rel=0.03
    )
    assert content["frontier"]["strategies"][0]["chance"] == 1
    assert "Latin hypercube" in (tmp_path / "report.html").read_text()


def test_a_checkpoint_notices_that_the_function_has_changed(tmp_path):
    def run(slope):
        return ua.propagate(lambda v: np.exp(slope * v["z"]), {"z": {"normal": [0, 1]}}, checkpoint=tmp_path / "kept")

    run(1.0)
    with pytest.raises(mcp.InputError, match="other inputs"):
        run(0.1)


def test_draws_with_no_value_are_counted_even_if_the_centre_has_none():
    with pytest.warns(mcp.FitWarning, match="70 draws of 100 failed"):
        ua.propagate(lambda v: v["u"] if v["u"] > 0.7 else np.nan, {"u": {"uniform": [0, 1]}}, draws=100)


def test_a_tornado_stays_within_a_tables_draws():
    a = np.random.default_rng(0).lognormal(size=2000)
    table = ua.tornado(lambda v: v["b"], pd.DataFrame({"a": a, "b": 1 / a})).set_index("input")
    ends = np.quantile(1 / a, [0.025, 0.975], method="median_unbiased")
    np.testing.assert_allclose(table.loc["a", ["at_high", "at_low"]].tolist(), ends)


def test_a_recalibration_that_misses_says_so():
    with pytest.warns(mcp.FitWarning, match="misses a target by 400 standard errors"):
        assert ua.matching(lambda v: [v["x"]] * 2, [100, 900], {"x": 1}, se=1)({})["x"] == pytest.approx(500)


def test_outcomes_named_by_age_bands_are_saved_as_text(tmp_path):
    bands = pd.interval_range(50, 60, freq=5)
    analysis = ua.propagate(lambda values: pd.Series(values["a"], bands), {"a": {"normal": [0, 1]}}, draws=10)
    assert_is_a_whole_result(analysis, tmp_path)
    assert [row["outcome"] for row in analysis.to_dict()["summary"]] == ["(50, 55]", "(55, 60]"]

"""Predictions against closed forms, an ODE solver and numerical integrals."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import CYCLE, INDOLENT
from helpers import ILLNESS, assert_is_a_whole_result, run, run_json, survival_model, survival_table
from hypothesis import given, settings, strategies as st
from oracle import Oracle
from scipy import integrate

import msmcanprog as mcp


def estimate(table):
    return table["estimate"].to_numpy()


@settings(max_examples=10)
@given(st.floats(0.01, 50), st.floats(0.002, 5))
def test_constant_rates_give_the_closed_forms(onset, death):
    found = mcp.predict(ILLNESS.updated(parameters={"onset.rate": onset, "death.rate": death}))
    begin, total = {"start": "well", "since": 3}, onset + death
    assert estimate(found.life_expectancy(**begin)) == pytest.approx(1 / death)
    assert estimate(found.first_passage("ill", **begin)) == pytest.approx(onset / total)
    assert estimate(found.first_passage("ill", 5, **begin)) == pytest.approx(onset / total * -np.expm1(-2 * total))
    assert estimate(found.passage_time("ill", **begin)) == pytest.approx(1 / total)
    assert estimate(found.length_of_stay("ill", since=0)) == pytest.approx(1 / death)
    assert estimate(found.time_in_state(np.inf, **begin)) == pytest.approx([1 / total, 1 / death - 1 / total])
    assert estimate(found.entries(np.inf, **begin)) == pytest.approx([0, onset / total, 1])
    assert estimate(found.prevalence(3.1, among=["well", "ill"], **begin))[0] == pytest.approx(np.exp(-0.1 * onset))


def test_every_hazard_family_matches_an_ode_solver():
    oracle, row, found = Oracle(CYCLE), {"x": 0.7, "age": 1.0}, mcp.predict(CYCLE, {"x": 0.7})

    def slope(time, state):
        rates = oracle.generator(time, row)
        return np.concatenate([state[:4] @ rates, state[:4], state[:4] @ (rates - np.diag(np.diag(rates)))])

    start = np.append(oracle.start(row), np.zeros(8))
    solved = integrate.solve_ivp(slope, (1, 9), start, t_eval=[3, 9], rtol=1e-10, atol=1e-12).y.T.reshape(2, 3, 4)
    for index, method in enumerate((found.probabilities, found.time_in_state, found.entries)):
        np.testing.assert_allclose(estimate(method([3, 9], since=1)), solved[:, index].ravel(), atol=5e-6)
    assert estimate(found.hazards(3))[0] == pytest.approx(oracle.generator(3, row)[0, 1])
    readings = found.readings(1).query("state == 'mild'")
    assert estimate(readings) == pytest.approx([oracle.emission("mild", row | {"state": c}, False) for c in (1, 2, 3)])


def test_screening_quantities_match_numerical_integrals():
    found, oracle, row = mcp.predict(INDOLENT, {"x": 0.5}), Oracle(INDOLENT), {"x": 0.5}

    def alive(since, until):
        return np.exp(-np.exp(-10) * (np.exp(0.09 * until) - np.exp(0.09 * since)) / 0.09)

    def moment(power, density, since):
        return integrate.quad(lambda t: t**power * density(t), since, since + 100)[0]

    def symptoms(wait):
        return 0.3 * np.exp(-0.3 * wait) * alive(70, 70 + wait)

    def onset(age):
        return np.exp(-7 + 0.05 * age - np.exp(-7) * (np.exp(0.05 * age) - np.exp(2)) / 0.05) * alive(40, age)

    assert estimate(found.sojourn_time([50, 70])) == pytest.approx(1 / 0.3)
    in_life = moment(1, symptoms, 0) / moment(0, symptoms, 0)
    assert estimate(found.sojourn_time(70, deaths=True)) == pytest.approx(in_life, rel=1e-5)
    assert estimate(found.onset_age()) == pytest.approx(moment(1, onset, 40) / moment(0, onset, 40), rel=1e-5)
    progressive, indolent = oracle.probabilities(40, 70, row)[0, 1:3]
    share = 1 - progressive * moment(0, symptoms, 0) / (progressive + indolent)
    assert estimate(found.overdiagnosis(70)) == pytest.approx(share, rel=1e-5)
    assert estimate(found.sensitivity(60)) == pytest.approx(0.75)
    with pytest.raises(mcp.InputError, match="does not follow people in clinical"):
        found.life_expectancy()


def test_a_life_that_may_never_end_has_no_finite_expectancy():
    model = survival_model(hazard="gompertz").updated(parameters={"death": {"rate": 0.1, "slope": -0.1}})
    assert estimate(mcp.predict(model).life_expectancy(since=0)) == np.inf
    assert estimate(mcp.predict(model).first_passage("dead", since=0)) == pytest.approx(1 - np.exp(-1))


class TestFromAFit:
    """Two groups with exponential times, so that each rate has a log-scale error of one over root events."""

    @pytest.fixture(scope="class")
    @classmethod
    def table(cls):
        arm = np.repeat(["a", "b"], [100, 400])
        return survival_table(np.random.default_rng(0).exponential(np.where(arm == "a", 2, 5)), True, arm=arm)

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls, table):
        return mcp.fit(survival_model(covariates="arm"), table)

    def test_the_delta_method_gives_the_known_errors(self, fit, table):
        means = table.groupby("arm")["age"].mean().to_numpy() * 2
        found = mcp.predict(fit, {"arm": ["a", "b"]})
        life = found.life_expectancy(since=0)
        np.testing.assert_allclose(life[["estimate", "se"]].T, [means, means / [10, 20]], rtol=1e-4)
        np.testing.assert_allclose(life["upper"], means * np.exp(1.959964 / np.array([10, 20])), rtol=1e-4)
        ratio, contrast = found.ratios().iloc[0], found.hazard_ratios({"arm": "a"}, 1).iloc[1]
        derived = found.derive(lambda p: {"ratio": jnp.exp(p["death.arm[T.b]"])}, bounds=(0, np.inf)).iloc[0]
        assert (ratio["term"], derived["quantity"]) == ("arm[T.b]", "ratio")
        for row in (ratio, contrast, derived):
            assert row["estimate"] == pytest.approx(means[0] / means[1], rel=1e-4)
            assert np.log(row["upper"] / row["estimate"]) == pytest.approx(1.959964 * np.hypot(0.1, 0.05), rel=1e-4)

    def test_draws_agree_with_the_delta_method(self, fit):
        delta, drawn = (mcp.predict(fit, {"arm": "a"}, draws=n).probabilities(2, since=0) for n in (None, 1000))
        np.testing.assert_allclose(
            drawn[["estimate", "lower", "upper"]], delta[["estimate", "lower", "upper"]], atol=0.012
        )

    def test_a_row_predicts_the_same_alone_in_a_batch_and_reloaded(self, fit, tmp_path):
        fit.save(tmp_path / "fit.json")
        people = pd.DataFrame({"arm": ["b", "a", "b"], "name": list("xyz")}, index=[7, 8, 9])
        batch = mcp.predict(fit, people).life_expectancy(since=1).set_index("row")
        alone = mcp.predict(tmp_path / "fit.json", {"arm": "b"}).life_expectancy(since=1).set_index("row")
        np.testing.assert_allclose(batch.loc[[9]], alone, rtol=1e-9)
        average = mcp.predict(fit, people, average=True).life_expectancy(since=1)
        for source in (fit, fit.model):
            assert mcp.predict(source).summary()["estimate"].tolist() == list(fit.parameters.values())
            assert_is_a_whole_result(mcp.predict(source), tmp_path)
        assert estimate(average) == pytest.approx(batch["estimate"].mean())
        assert average["se"][0] == pytest.approx(np.hypot(2 * batch["se"][7], batch["se"][8]) / 3, rel=1e-4)

    @pytest.mark.parametrize(
        ("covariates", "message"),
        [({"arm": "c"}, "Choose from: a, b"), ({"am": "a"}, "Did you mean 'arm'"), ({}, "Give a value for")],
    )
    def test_unknown_covariates_and_levels_list_the_valid_ones(self, fit, covariates, message):
        with pytest.raises(mcp.InputError, match=message):
            mcp.predict(fit, covariates).hazards(1)

    def test_the_command(self, fit, tmp_path):
        fit.save(tmp_path / "fit.json")
        fit.model.save(tmp_path / "model.json")
        options = "--start", "alive", "--from", 0, "--to", 2, "--set", "arm=a"
        fitted, plain = (run_json("predict", tmp_path / name, *options) for name in ("fit.json", "model.json"))
        alive = np.exp(-2 * np.exp(fit.parameters["death.intercept"]))
        assert plain["probabilities"]["alive"] == {"estimate": pytest.approx(alive), "se": 0}
        assert fitted["probabilities"]["alive"]["lower"] < alive
        assert "before the start" in run("predict", tmp_path / "fit.json", *options, "--to", -1).stderr

    def test_only_what_the_data_determine_gets_an_interval(self, table):
        table = table.assign(x=(table["arm"] == "b") * 1.0, y=(table["arm"] == "b") * 1.0)
        with pytest.warns(mcp.FitWarning):
            found = mcp.predict(mcp.fit(survival_model(covariates="x + y"), table), {"x": [1, 1], "y": [1, 0]})
        assert found.hazards(1)["se"].isna().tolist() == [False, True]


def test_readings_have_every_code():
    model = mcp.Model(
        states={"well": 1, "ill": 2},
        transitions={"onset": {"from": "well", "to": "ill"}},
        misclassification={"alarm": {"true": "well", "observed": "ill"}, "missed": {"true": "ill", "observed": "well"}},
        parameters={"onset.rate": 0.2, "alarm.probability": 0.1, "missed.probability": 0.2},
    )
    np.testing.assert_allclose(mcp.predict(model).readings(0)["estimate"], [0.9, 0.1, 0.2, 0.8])


def test_a_formula_in_which_nobody_would_age_is_refused():
    model = survival_model(covariates="age").updated(parameters={"death": {"intercept": -9.1718, "age": 0.0792}})
    for use in (
        lambda: mcp.predict(model, {"age": 60}).life_expectancy(since=60),
        lambda: mcp.transition_probabilities(model, {"age": 60}),
        lambda: mcp.personal_risk(model, survival_table([70], False, 60), 20, of="dead"),
    ):
        with pytest.raises(mcp.InputError, match=r"nobody would age.*gompertz"):
            use()

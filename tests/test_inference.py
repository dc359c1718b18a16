"""Profiles, the bootstrap, comparisons, influence and the posterior, on exponential times with closed forms."""

import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_is_a_whole_result, survival_model, survival_table
from scipy import optimize, stats

import msmcanprog as mcp

RANDOM = np.random.default_rng(3)
X = np.repeat([0.0, 1.0], 30)
TIMES = RANDOM.exponential(np.where(X, 1, 3))
TABLE = survival_table(TIMES, True, x=X, clinic=np.arange(60) // 2)


@pytest.fixture(scope="module")
def fit():
    return mcp.fit(survival_model(covariates="x"), TABLE)


def deviance(rate, events, exposure):
    return 2 * (events * np.log(events / exposure / rate) - events + rate * exposure)


def test_profiles_of_a_parameter_and_of_a_function(fit):
    for what, group in (("death.rate", 0), (lambda p: jnp.exp(p["death.intercept"] + p["death.x"]), 1)):
        found, exposure = mcp.profile(fit, TABLE, what, level=0.9), TIMES[group == X].sum()
        assert found.estimate == pytest.approx(30 / exposure, rel=1e-4)
        assert found.lower < found.estimate < found.upper
        assert deviance(np.array([found.lower, found.upper]), 30, exposure) == pytest.approx(2.7055, abs=3e-3)
        np.testing.assert_allclose(found.curve["deviance"], deviance(found.curve["value"], 30, exposure), atol=1e-3)


def test_a_profile_finds_the_one_end_of_a_boundary(tmp_path):
    table = survival_table(TIMES, X == 0, x=X)
    with pytest.warns(mcp.FitWarning, match="boundary"):
        fit = mcp.fit(survival_model(covariates="x"), table)
    found = mcp.profile(fit, table, "death.x")
    ratio = optimize.brentq(lambda r: 60 * np.log1p(r * TIMES[30:].sum() / TIMES[:30].sum()) - 3.8415, 0, 9)
    assert (found.lower, found.upper) == (-np.inf, pytest.approx(np.log(ratio), abs=2e-3))
    assert "boundary" in found.warnings[0]
    assert_is_a_whole_result(found, tmp_path)
    bounded = mcp.profile(fit, table, lambda p: 1 / (1 + jnp.exp(p["death.x"])))
    assert (bounded.lower, bounded.upper) == pytest.approx((1 / (1 + ratio), 1), abs=1e-3)
    with pytest.warns(mcp.FitWarning, match="boundary"):
        dead = mcp.predict(fit, {"x": 1}).probabilities(1, since=0).iloc[1]
    # With no events, Jeffreys' prior gives a gamma distribution of shape a half.
    assert dead["upper"] == pytest.approx(-np.expm1(-stats.gamma.ppf(0.975, 0.5) / TIMES[30:].sum()), rel=0.3)


def test_a_profile_and_a_test_of_fit_keep_the_warnings_that_they_issue(fit, monkeypatch):
    monkeypatch.setattr("msmcanprog.diagnostics.goodness._SimulatedStudy.__call__", lambda _, number: number or np.nan)
    fit = replace(fit, warnings=("Take care.",))
    robust = replace(mcp.fit(fit.model, TABLE, robust=True), warnings=fit.warnings)
    for run, caveat in (
        (lambda: mcp.profile(robust, TABLE, "death.x"), "ignores the fit's robust"),
        (lambda: mcp.goodness_of_fit(fit, TABLE, replicates=3), "1 replicate of 3 could not be fitted"),
    ):
        with pytest.warns(mcp.FitWarning, match=caveat) as caught:
            found = run()
        assert found.warnings == (*fit.model.caveats, *(str(each.message) for each in caught))
        assert "Take care." in found.warnings[0]
    with pytest.raises(mcp.InputError, match="No simulated study could be fitted"):
        mcp.goodness_of_fit(fit, TABLE, replicates=1)


def test_other_visits_are_refused(fit):
    with pytest.raises(mcp.InputError, match="not the visits of the fit"):
        mcp.profile(fit, TABLE.assign(age=TABLE["age"] * 2), "death.x")
    with pytest.raises(mcp.InputError, match="A covariate may have been changed"):
        mcp.bootstrap(fit, TABLE.assign(x=TABLE["x"] * 2))
    with pytest.raises(mcp.InputError, match="different visits"):
        mcp.compare({"all": fit, "some": mcp.fit(fit.model, TABLE[TABLE["id"] > 0])})


def test_the_bootstrap_matches_resampling_by_hand_and_counts_clusters_once(fit, tmp_path):
    by_hand = np.log(RANDOM.choice(TIMES[:30], (4000, 30)).mean(axis=1)).std()
    found = mcp.bootstrap(fit, TABLE, replicates=200)
    assert found.summary()["se"][0] == pytest.approx(by_hand, rel=0.15)
    twins = pd.concat([TABLE, TABLE.assign(id=TABLE["id"] + 60)]).assign(clinic=lambda rows: rows["id"] % 60)
    paired = mcp.bootstrap(mcp.fit(fit.model, twins), twins, replicates=200, cluster="clinic")
    assert paired.summary()["se"][0] == pytest.approx(by_hand, rel=0.15)

    found.save(tmp_path / "fit.json")
    hazard = mcp.predict(tmp_path / "fit.json", {"x": 0}).hazards(1)
    assert hazard["upper"][0] == pytest.approx(np.exp(found.summary()["upper"][0]), rel=1e-3)


def test_a_first_release_bootstrap_keeps_its_quantiles_until_it_is_resampled(fit, tmp_path):
    found, path = mcp.bootstrap(fit, TABLE, replicates=50), tmp_path / "fit.json"
    ends = np.quantile(found.draws, [0.025, 0.975], axis=0, method="median_unbiased").T
    np.testing.assert_allclose(found.summary()[["lower", "upper"]], ends)
    content = found.to_dict()
    del content["covariance"]["quantile_rule"]
    path.write_text(json.dumps(content, sort_keys=True))
    mcp.Fit.load(path).save(path)
    as_released = np.quantile(found.draws, [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(mcp.Fit.load(path).summary()[["lower", "upper"]], as_released)
    np.testing.assert_allclose(mcp.bootstrap(path, TABLE, replicates=50).summary()[["lower", "upper"]], ends)


def test_likelihood_ratio_and_criteria(fit):
    null = mcp.fit(fit.model.updated(parameters={"death.x": 0}, constraints={"fixed": ["death.x"]}), TABLE)
    statistic = sum(deviance(60 / TIMES.sum(), 30, half.sum()) for half in np.split(TIMES, 2))
    test = mcp.likelihood_ratio_test(null, fit).iloc[0]
    assert test.tolist() == pytest.approx([statistic, 1, stats.chi2.sf(statistic, 1)], rel=1e-5)
    table = mcp.compare({"null": null, "x": fit})
    assert table.loc[0, ["delta_aic", "delta_bic"]].tolist() == pytest.approx([statistic - 2, statistic - np.log(60)])
    with pytest.raises(mcp.InputError, match="Swap them"):
        mcp.likelihood_ratio_test(fit, null)


def test_influence_foretells_a_fit_without_the_person(fit):
    worst = mcp.influence(fit, TABLE).iloc[0]
    without = mcp.fit(fit.model, TABLE[TABLE["id"] != int(worst["subject"])])
    moved = (without.summary()["estimate"] - fit.summary()["estimate"]) / fit.summary()["se"]
    np.testing.assert_allclose(worst[["death.intercept", "death.x"]].astype(float), moved, rtol=0.15, atol=1e-3)


@pytest.mark.slow
def test_the_posterior_is_the_conjugate_one_and_serves_as_a_fit(fit, tmp_path):
    model = fit.model.updated(parameters={"death.x": 0}, constraints={"fixed": ["death.x"]})
    found = mcp.fit_bayes(model, TABLE, {"death.rate": {"gamma": [20, 0.025]}}, chains=2, warmup=100, draws=1000)
    truth, row = stats.gamma(80, scale=1 / (40 + TIMES.sum())), found.summary().iloc[0]
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx(
        [truth.mean(), *truth.interval(0.95)], rel=0.03
    )
    assert found.to_arviz().posterior["death.rate"].shape == (2, 1000)
    found.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(mcp.Fit.load(tmp_path / "fit.json").summary(), found.summary())
    life = mcp.predict(tmp_path / "fit.json", {"x": 0}).life_expectancy(since=0)
    assert life["estimate"][0] == pytest.approx((40 + TIMES.sum()) / 79, rel=0.02)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"death.rat": {"gamma": [1, 1]}}, "Did you mean 'death.rate'"),
        ({"death.rate": {"normal": [0, 1]}}, "impossible values"),
        ({"death": {"rate": {"gamma": [1, 1]}, "intercept": {"normal": [0, 1]}}}, "one parameter"),
        ({"death.x": {"uniform": [1, 0]}}, "death.x: uniform: .* runs backwards"),
        ({"death.x": 3}, "give a distribution"),
    ],
)
def test_bad_priors(fit, priors, message):
    with pytest.raises(mcp.InputError, match=message):
        mcp.fit_bayes(fit.model, TABLE, priors)

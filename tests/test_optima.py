"""Second optima and profiles, on the real CNBSS-2 counts with an indolent share and on a small synthetic mixture."""

import numpy as np
import pytest
from helpers import run_json, survival_model, survival_table
from scipy import optimize

import msmcanprog as mcp

pytestmark = pytest.mark.filterwarnings("ignore::msmcanprog.FitWarning")
ONE_SCREEN = {"cohort": {"age": 55}, "strategies": {"none": {}, "once": {"ages": [55]}}}


@pytest.fixture(scope="module")
def counts(reference):
    return reference / "cnbss2.csv"


@pytest.fixture(scope="module")
def model(cases):
    return mcp.Model.from_file(cases / "indolent_cnbss2" / "model.toml")


@pytest.fixture(scope="module")
def with_deaths(cases, counts):
    return mcp.fit(cases / "indolent_cnbss2" / "with_deaths.toml", counts)


def held(model, **values):
    return model.updated(parameters=values, constraints={"fixed": list(values)})


@pytest.mark.slow
def test_a_profile_passes_to_the_better_optimum(model, counts):
    fit = mcp.fit(model, counts)
    found = mcp.profile(fit, counts, "symptoms.rate")
    assert (found.lower, found.upper) == pytest.approx((0.096, 0.70), abs=0.005)
    at_the_end = mcp.fit(held(model, **{"symptoms.rate": found.upper}), counts)
    assert 2 * (fit.loglik - at_the_end.loglik) == pytest.approx(3.841, abs=0.01)


def test_a_fit_finds_the_better_optimum_and_reports_its_rival(model, counts):
    fit = mcp.fit(held(model, **{"symptoms.rate": 0.5}), counts)
    assert fit.loglik == pytest.approx(-2543.798, abs=1e-3)
    assert 1 / (1 + np.exp(-fit.parameters["onset.indolent.intercept"])) == pytest.approx(0.48, abs=0.005)
    assert any("more than one optimum" in each and "worse by 0.913" in each for each in fit.warnings)
    shares = 1 / (1 + np.exp(-fit.draws["onset.indolent.intercept"]))
    assert (shares < 0.1).mean() > 0.05 and (shares > 0.4).mean() > 0.2


def test_overdiagnosis_is_as_uncertain_as_the_likelihood_says(with_deaths, tmp_path):
    with_deaths.save(tmp_path / "fit.json")
    (tmp_path / "once.toml").write_text("[cohort]\nage = 55\n[strategies]\nonce = { ages = [55] }\n")
    simulated = run_json("simulate", tmp_path / "fit.json", tmp_path / "once.toml", "--draws", 400)
    predicted = mcp.predict(tmp_path / "fit.json").overdiagnosis(55)
    assert simulated["intervals"] == predicted.attrs["intervals"] == "likelihood"
    for ours in (predicted.iloc[0], simulated["strategies"]["once"]["overdiagnosis"]):
        assert ours["lower"] == pytest.approx(0.0098, rel=0.2)  # That is where the profile ends.
        assert 0.75 < ours["upper"] < 0.95


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"at": 55}, {"scenario": ONE_SCREEN}], ids=["predicted", "of a strategy"])
def test_the_profile_of_overdiagnosis(with_deaths, counts, options):
    found = mcp.profile(with_deaths, counts, "overdiagnosis", **options)
    assert (found.lower, found.upper) == pytest.approx((0.01, 0.90), abs=0.005)


@pytest.mark.slow
def test_a_region_in_two_pieces(model, counts):
    model = model.updated(entry={"at": 40})
    fit = mcp.fit(model, counts)
    found = mcp.profile(fit, counts, "sensitivity", level=0.955)
    assert len(found.pieces) == 2
    assert "2 pieces" in found.warnings[-1]
    (_, first), (second, _) = found.pieces
    deviances = [
        2 * (fit.loglik - mcp.fit(held(model, **{"missed.probability": 1 - value}), counts, intervals="normal").loglik)
        for value in (first, (first + second) / 2, second)
    ]
    assert deviances[::2] == pytest.approx([4.019, 4.019], abs=0.01)
    assert deviances[1] > 4.03


def test_both_ends_lie_at_the_critical_deviance_with_onsets_from_another_age(model, counts):
    model = model.updated(entry={"at": 20})
    fit = mcp.fit(model, counts)
    found = mcp.profile(fit, counts, "symptoms.rate")
    for end in (found.lower, found.upper):
        there = mcp.fit(held(model, **{"symptoms.rate": end}), counts, intervals="normal")
        assert 2 * (fit.loglik - there.loglik) == pytest.approx(3.841, abs=0.01)


@pytest.mark.parametrize(
    ("what", "options", "message"),
    [
        ("life_years_gained", {}, "needs its scenario"),
        ("life_year_gained", {"scenario": ONE_SCREEN}, "has no outcome"),
        ("overdiagnosis", {"scenario": ONE_SCREEN, "strategy": "twice"}, "Unknown strategy"),
        ("overdiagnosis", {"scenario": ONE_SCREEN, "at": 55}, "takes no 'at'"),
        ("overdiagnosis", {"state": "indolent"}, "chooses among sensitivities"),
        ("sensitivity", {"state": "healthy"}, "No sensitivity in the state"),
    ],
)
def test_what_cannot_be_profiled(with_deaths, counts, what, options, message):
    with pytest.raises(mcp.InputError, match=message):
        mcp.profile(with_deaths, counts, what, **options)


class TestOneRate:
    TIMES = np.linspace(1, 5, 12)
    TABLE = survival_table(TIMES, True)

    def test_a_function_that_jumps_has_no_end_to_give(self):
        fit = mcp.fit(survival_model(), self.TABLE)
        jump = fit.parameters["death.intercept"] + 0.2
        with pytest.raises(mcp.InputError, match="could not be located"):
            mcp.profile(fit, self.TABLE, lambda p: p["death.intercept"] + (p["death.intercept"] > jump))

    def test_a_walk_that_runs_out_of_steps_is_an_error(self, monkeypatch):
        monkeypatch.setattr("msmcanprog.diagnostics.profiler._MOST_STEPS", 1)
        with pytest.raises(mcp.InputError, match="still rising"):
            mcp.profile(mcp.fit(survival_model(), self.TABLE), self.TABLE, "death.rate")

    def test_a_function_that_folds_over_ends_at_its_fold(self):
        fit = mcp.fit(survival_model(), self.TABLE)
        fold = fit.parameters["death.intercept"] + 0.1
        found = mcp.profile(fit, self.TABLE, lambda p: (p["death.intercept"] - fold) ** 2)
        lowest = optimize.brentq(lambda shift: 24 * (np.expm1(shift) - shift) - 3.8415, -3, 0)
        assert (found.lower, found.upper) == pytest.approx((0, (lowest - 0.1) ** 2), abs=3e-3)

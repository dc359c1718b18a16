"""Measures on tables of event times, against hand calculations, SciPy, and the paper's equation 2."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, stats

import msmcanprog as mcp
from msmcanprog import outcomes
from msmcanprog.outcomes.intervals import proportion, rate

PEOPLE = pd.DataFrame(
    {
        "onset": [52, 58, np.nan, 45, 80],
        "diagnosis": [56, 66, np.inf, 61, 85],
        "death": [70, 64, 55, 61, 75],
        "stage": ["I", "II", None, "II", "I"],
        "seen": [53, 57, 56, 59, 61],
    }
)
EPISODES = pd.DataFrame({"id": list("aab"), "start": [1, 6, np.nan], "end": [3, 12, np.nan], "death": [9, 9, 5]})


def only(table):
    assert len(table) == 1
    return table.iloc[0]


@given(st.integers(1, 500), st.floats(0, 1))
def test_wilson_interval_matches_scipy(total, share):
    cases = round(total * share)
    expected = stats.binomtest(cases, total).proportion_ci(method="wilsoncc")
    assert proportion(cases, total)[2:] == pytest.approx(tuple(expected))


@given(st.integers(0, 500))
def test_poisson_bounds_each_leave_their_tail(events):
    _, _, lower, upper = rate(events, 1.0)
    assert stats.poisson.cdf(events, upper) == pytest.approx(0.025)
    assert stats.poisson.sf(events - 1, lower) == pytest.approx(0.025 if events else 1)


@pytest.mark.parametrize(
    ("options", "cases", "at_risk"),
    [
        ({}, 4 + 2 + 10, 45),
        ({"method": "repeated"}, 4 + 3 + 11, 4 * 11 + 5),
        ({"method": "cross_sectional", "at": "seen"}, 2, 3),
        ({"ages": 55}, 2, 4),
        ({"entry": "seen"}, 3 + 2 + 1, 7 + 3 + 1),
    ],
)
def test_prevalence_by_hand(options, cases, at_risk):
    arguments = {"start": "onset", "end": "diagnosis", "censor": "death", "ages": [50, 60]} | options
    result = only(outcomes.prevalence(PEOPLE, **arguments))
    assert result[["cases", "at_risk", "estimate"]].tolist() == [cases, at_risk, cases / at_risk]


@pytest.mark.parametrize("method", ["longitudinal", "cross_sectional", "repeated"])
def test_prevalence_and_its_error_match_the_papers_equation_2(method):
    random, results = np.random.default_rng(1), []
    for seed in range(150):
        onset = np.where(random.random(2000) < 0.5, 60 * random.weibull(4, 2000), np.inf)
        table = pd.DataFrame({"onset": onset, "death": random.uniform(30, 100, 2000)})
        results.append(
            only(outcomes.prevalence(table, start="onset", censor="death", ages=[50, 60], method=method, seed=seed))
        )
    results = pd.DataFrame(results)
    cases = integrate.quad(lambda age: (100 - age) * stats.weibull_min.cdf(age, 4, scale=60) / 2, 50, 60)[0]
    assert results["estimate"].mean() == pytest.approx(cases / 450, abs=4 * results["estimate"].sem())
    assert results["se"].mean() == pytest.approx(results["estimate"].std(), rel=0.2)


def test_incidence_by_hand():
    result = only(outcomes.incidence(PEOPLE, event="diagnosis", censor="death", ages=[55, 65], per=1))
    assert result[["events", "years"]].tolist() == [2, 35]
    assert result["se"] == pytest.approx(np.sqrt(2) / 35)
    windowed = only(outcomes.incidence(PEOPLE, event="diagnosis", censor="death", ages=[55, 65], window=("seen", 61)))
    assert windowed[["events", "years", "estimate"]].tolist() == pytest.approx([2, 12, 200_000 / 12])


def test_recurrent_conditions_count_each_person_once():
    common = {"censor": "death", "person": "id", "ages": [0, 10]}
    assert only(outcomes.prevalence(EPISODES, start="start", end="end", **common))["estimate"] == 5 / 14
    assert only(outcomes.incidence(EPISODES, event="start", per=1, **common))["estimate"] == 2 / 14
    assert only(outcomes.risk(EPISODES, event="start", **common))["estimate"] == 1 / 2


def test_risk_stage_and_durations_by_hand():
    assert only(outcomes.risk(PEOPLE, event="diagnosis", censor="death"))["estimate"] == 2 / 5
    assert only(outcomes.risk(PEOPLE, event="onset", censor="death", ages=[53, 60]))["estimate"] == 1 / 3
    stages = outcomes.stage_distribution(PEOPLE, stage="stage", diagnosis="diagnosis", censor="death")
    assert stages[["stage", "estimate"]].to_numpy().tolist() == [["I", 0.5], ["II", 0.5]]
    times = {"onset": "onset", "diagnosis": "diagnosis", "censor": "death"}
    assert only(outcomes.sojourn_time(PEOPLE, **times))[["estimate", "se"]].tolist() == [10, 6]
    assert only(outcomes.sojourn_time(PEOPLE, **times, at=58))["estimate"] == 16
    dwell = outcomes.dwell_time(PEOPLE, start="onset", end="diagnosis", censor="death", among="onset")
    assert only(dwell)["estimate"] == pytest.approx((4 + 8 + 16) / 3)


def test_multiplicity_by_hand():
    lesions = pd.DataFrame({"id": list("aaab"), "start": [1, 2, 4, 0], "end": [5, 8, 20, 3], "death": [9, 9, 9, 9]})
    common = {"person": "id", "start": "start", "end": "end", "censor": "death"}
    assert outcomes.multiplicity(lesions, ages=[0, 10], **common)["estimate"].tolist() == [5 / 11, 5 / 11, 1 / 11]
    assert outcomes.multiplicity(lesions, ages=2.5, most=2, **common)["estimate"].tolist() == [0.5, 0.5]
    seen = lesions.assign(seen=[4.5, 4.5, 4.5, 5])
    shares = outcomes.multiplicity(seen, ages=[0, 10], method="cross_sectional", at="seen", **common)
    assert shares["estimate"].tolist() == [0, 0, 1]


def competing(random, size):
    times = random.exponential([5, 10, 20], (size, 3))
    return pd.DataFrame({"end": times.min(axis=1), "cause": np.array(["cancer", "other", None])[times.argmin(axis=1)]})


def test_survival_matches_scipys_kaplan_meier():
    table = competing(np.random.default_rng(2), 300).round(1)
    ours = outcomes.survival(table, end="end", cause="cause", of="cancer", times=[1, 4, 8])
    curve = stats.ecdf(stats.CensoredData.right_censored(table["end"], table["cause"] != "cancer")).sf
    np.testing.assert_allclose(ours["estimate"], curve.evaluate([1, 4, 8]))
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        interval = curve.confidence_interval(method="log-log")
    np.testing.assert_allclose(ours["lower"], interval.low.evaluate([1, 4, 8]))


def test_cumulative_incidence_with_delayed_entry_is_unbiased_and_its_error_right():
    random, results = np.random.default_rng(3), []
    for _ in range(200):
        table = competing(random, 600).assign(entry=np.maximum(random.uniform(-2, 3, 600), 0))
        table = table.query("entry < end").eval("end = end + 60\nentry = entry + 60").assign(diagnosis=60)
        options = {"end": "end", "cause": "cause", "of": "cancer", "start": "diagnosis", "entry": "entry", "times": 5}
        results.append(only(outcomes.cumulative_incidence(table, **options)))
    results = pd.DataFrame(results)
    assert results["estimate"].mean() == pytest.approx(2 / 3 * (1 - np.exp(-1.5)), abs=4 * results["estimate"].sem())
    assert results["se"].mean() == pytest.approx(results["estimate"].std(), rel=0.15)


def test_zero_means_censored_unless_told_otherwise():
    table, options = (
        pd.DataFrame({"t": range(1, 6), "c": [0, 1, 0, 2, 1]}),
        {"end": "t", "cause": "c", "of": 1, "times": 5},
    )
    assert only(outcomes.cumulative_incidence(table, **options))["estimate"] == pytest.approx(0.625)
    assert only(outcomes.cumulative_incidence(table, **options, censored=[]))["estimate"] == pytest.approx(0.4)


@pytest.mark.parametrize("options", [{"ages": 60}, {"window": 50}, {"window": ("seen", None)}, {"per": -1}])
def test_senseless_options(options):
    with pytest.raises(mcp.InputError):
        outcomes.incidence(PEOPLE, **{"event": "onset", "censor": "death", "ages": [50, 60]} | options)


def test_a_curve_is_unknown_past_the_last_follow_up():
    table = pd.DataFrame({"end": [1, 2], "cause": ["cancer", None]})
    curve = outcomes.survival(table, end="end", cause="cause", of="cancer", times=[2, 3])
    np.testing.assert_array_equal(curve["estimate"], [0.5, np.nan])
    with pytest.warns(mcp.DataWarning, match="Nobody's 'cause' is cancr"):
        outcomes.survival(table, end="end", cause="cause", of="cancr")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"death": [9, 9, np.nan]}, {}, "row 2: 'death' is missing"),
        ({"death": [9, 8, 5]}, {}, "row 1: 'death' differs"),
        ({"end": [7, 12, np.nan]}, {}, "row 1: this episode begins before"),
        ({"end": [0, 12, np.nan]}, {}, "row 0: 'end' comes before 'start'"),
        ({"start": [1, "soon", None]}, {}, "row 1: 'start' is not a number"),
        ({}, {"censor": "deth"}, "Did you mean 'death'"),
        ({}, {"ages": [5, 1]}, "increasing"),
        ({}, {"method": "point"}, "Unknown method"),
    ],
)
def test_bad_tables_name_the_row(change, options, message):
    arguments = {"start": "start", "end": "end", "censor": "death", "person": "id", "ages": [0, 10]} | options
    with pytest.raises(mcp.InputError, match=message):
        outcomes.prevalence(EPISODES.assign(**change), **arguments)

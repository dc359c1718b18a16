"""The search for the best strategy, against closed forms, enumeration and `simulate`."""

import json
import os
import tomllib
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC, assert_is_a_whole_result, run
from hypothesis import given, strategies as st
from scipy.optimize import minimize_scalar

import msmcanprog as mcp
from msmcanprog.searching.choosing import best_rows
from msmcanprog.searching.conclusions import conclusions
from msmcanprog.searching.question import Question
from msmcanprog.searching.settings import typical_rows
from msmcanprog.searching.wording import describe

ONSET, SYMPTOMS, DEATH = 0.02, 0.2, 0.15
LESIONS = tomllib.loads((SYNTHETIC / "lesions_screening.toml").read_text())


def toy(per_year=1, hazard_ratio=0.5):
    """All are healthy at 50, every rate is constant, and the test never errs."""
    rates = {"onset": ONSET, "symptoms": SYMPTOMS, "death_after_symptoms": 0.1, "mortality": DEATH}
    return mcp.preset("lead_time").updated(
        columns={"unit": "years" if per_year == 1 else "months"},
        transitions={name: {"hazard": "exponential", "origin": None} for name in rates},
        misclassification=None,
        entry={"at": 50 * per_year},
        parameters={f"{name}.rate": rate / per_year for name, rate in rates.items()}
        | {"screen_detected.hazard_ratio": hazard_ratio},
    )


def found_by_one_screen(age, symptoms=SYMPTOMS):
    wait = age - 50
    return 1000 * ONSET / (symptoms - ONSET) * (np.exp(-(ONSET + DEATH) * wait) - np.exp(-(symptoms + DEATH) * wait))


def scenario(per_year=1, strategies=None, **search):
    keys = {"maximize": "screen_detected", "ages": [51 * per_year, 60 * per_year]} | search
    return {"cohort": {"age": 50 * per_year}, "search": keys} | ({"strategies": strategies} if strategies else {})


def best(result, outcome, strategy="best", column="estimate"):
    return result.summary().set_index(["strategy", "outcome"])[column][strategy, outcome]


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 2))
def test_the_choice_for_each_group_is_that_of_enumeration(seed, n_groups, n_limits):
    random = np.random.default_rng(seed)
    benefit, excess = random.normal(size=(6, n_groups)), random.normal(0.3, 1, (6, n_groups, n_limits))
    groups = np.arange(n_groups)
    fitting = [rows for rows in product(range(6), repeat=n_groups) if (excess[rows, groups].sum(axis=0) <= 0).all()]
    rows = best_rows(benefit, excess, np.zeros_like(benefit))
    if not fitting:
        assert rows is None
    else:
        assert tuple(rows) in fitting
        assert benefit[rows, groups].sum() == pytest.approx(max(benefit[each, groups].sum() for each in fitting))


def test_the_solver_prints_nothing_on_standard_output(capfd):
    # A choice that misses its limit by a hair makes the solver repair it, and say so.
    random = np.random.default_rng(44)
    screens = np.sort(random.uniform(0, 1, (8, 4)), axis=0)
    screens[0] = 0
    benefit, excess = screens**0.7 * random.uniform(0.9, 1, (8, 4)), (screens - 0.4)[..., None]
    spare = excess[best_rows(benefit, excess, screens), range(4)].sum()
    assert best_rows(benefit, excess - spare / 4 + 10 ** random.uniform(-10, -6), screens) is not None
    os.write(1, b"still open")
    assert capfd.readouterr().out == "still open"


def test_a_schedule_in_words_has_its_calendar():
    today = {"start": 52, "stop": 58, "every": 3, "years": [2024, 2028], "catch_up": 1}
    question = Question(toy(), scenario(strategies={"today": today}) | {"cohort": {"age": 50, "year": 2020}})
    words = "every 3 years from 52 to 58, only in the years 2024 to 2028, with a catch-up for those past the first age"
    assert describe(question, question.own_candidates()["today"]) == words


def test_the_regular_schedules_are_all_there_once():
    regular = Question(toy(), scenario(intervals=[2, 4])).schedules.regular()
    every_way = product(range(51, 61), range(51, 61), (2, 3, 4))
    expected = {tuple(range(start, stop + 1, every)) for start, stop, every in every_way if start <= stop}
    assert sorted(each.ages for each in regular) == sorted(expected)


def test_typical_draws_keep_the_mean_of_what_two_inputs_leave_open():
    intercept, offset = np.random.default_rng(0).normal(size=(2, 400))
    table = pd.DataFrame({"intercept": intercept, "slope": -intercept / 60 + offset / 6000, "fixed": 1.0})
    rows = typical_rows(table, 16)
    assert len(set(rows)) == 16
    # Sixteen at random would miss by a quarter.
    assert abs(offset[rows].mean() - offset.mean()) < 0.05
    assert offset[rows].std() == pytest.approx(1, abs=0.25)


def test_candidates_are_attended_as_current_practice_is():
    strategies = {"ideal": {"ages": [55]}, "today": {"ages": [55], "uptake": {"beta": [6, 4]}, "never_attend": 0.1}}
    assert Question(toy(), scenario(strategies=strategies)).offers == [{}]
    question = Question(toy(), scenario(strategies=strategies, current="today"))
    assert question.offers == [{"uptake": 0.6, "never_attend": 0.1}]
    assert question.own["today"]["uptake"] == 0.6
    assert list(question.own_candidates()) == ["none", "today"]
    offers = Question(mcp.preset("lesions"), LESIONS | {"search": scenario()["search"]}).offers
    stool = {"test": "stool"}
    assert offers == [{"test": "colonoscopy"}, stool | {"after_clear_confirmation": 10}, stool]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"maximize": "life_year_gained"}, "search.maximize: unknown outcome .* Did you mean 'life_years_gained'"),
        ({"maximize": "net_benefit"}, "search.maximize: .*price_per_qaly"),
        ({"maximize": "number_needed_to_screen"}, "less of 'number_needed_to_screen' is better"),
        ({"at_most": {"overdiagnosis": 10}}, "is a share.*limit 'overdiagnosed'"),
        ({"at_most": {"extra_costs": 10}}, r"search.at_most.extra_costs: .*\[economics\]"),
        ({"ages": [30, 45]}, "search.ages: no whole year"),
        ({"ages": [50, 120]}, "search.ages: 120 is not before cohort.horizon"),
        ({"groups": {"prs": [0]}}, "no distribution for 'prs', named in search.groups"),
        ({"tests": ["stool"]}, "search.tests: unknown test 'stool'"),
        ({"marker": "psa"}, "search.marker: the model has no marker 'psa'"),
        ({"thresholds": [3, 4]}, "search.thresholds: they are for a 'marker'"),
        ({"current": "today"}, "search.current: unknown strategy 'today'"),
        ({"strategies": {"best": {"ages": [55]}}}, "strategies.best: the search gives that name"),
        ({"at_mos": {}}, "Did you mean 'at_most'"),
    ],
)
def test_a_bad_search_is_named(keys, message):
    with pytest.raises(mcp.InputError, match=message):
        mcp.search(toy(), scenario(**keys))


def test_the_best_age_for_one_screen_is_that_of_calculus(tmp_path):
    result = mcp.search(toy(), scenario(intervals=[30, 30]))
    peak = 50 + np.log((SYMPTOMS + DEATH) / (ONSET + DEATH)) / (SYMPTOMS - ONSET)
    ages = result.schedules().set_index("strategy")["ages"]
    assert ages["best"] == pytest.approx([peak], abs=0.05)
    assert ages["simple"] == [54]
    assert best(result, "screen_detected") == pytest.approx(found_by_one_screen(peak), rel=1e-4)
    assert_is_a_whole_result(result, tmp_path)
    with pytest.raises(mcp.InputError, match="needs draws"):
        result.value_of_information()


def test_screening_that_changes_no_death_is_not_chosen():
    result = mcp.search(toy(hazard_ratio=1), scenario(maximize="life_years_gained", at_most={"screens": 3000}))
    assert set(result.schedules()["schedule"]) == {"no screening"}
    assert not result.warnings


def test_a_limit_that_only_not_screening_meets_is_named():
    with pytest.warns(mcp.FitWarning, match=r"screens nobody, because .* meets at_most.overdiagnosis = 0.001\."):
        mcp.search(toy(), scenario(at_most={"screens": 3000, "overdiagnosis": 0.001}))


@pytest.mark.slow
def test_limits_that_nothing_meets_are_named():
    most = mcp.simulate(toy(), scenario(strategies={"all": {"start": 51, "stop": 60, "every": 1}}), exact=True)
    most = most.summary().set_index("outcome")["estimate"]["screen_detected"]
    with pytest.raises(mcp.InputError, match=rf"at_least.screen_detected: .* meets 500\. The nearest is {most:.2f}"):
        mcp.search(toy(), scenario(at_least={"screen_detected": 500}, at_most={"screens": 9000}))
    limits = {"at_least": {"screen_detected": 40}, "at_most": {"screens": 300, "biopsies": 900}}
    with pytest.raises(mcp.InputError, match=r"meets 40 together with at_most.screens = 300\."):
        mcp.search(toy(), scenario(**limits))


@pytest.mark.slow
def test_the_answer_is_the_same_in_months():
    limits = {"maximize": "life_years_gained", "at_most": {"screens": 1500}}
    years, months = (mcp.search(toy(k), scenario(k, **limits)) for k in (1, 12))
    assert best(months, "life_years_gained") == pytest.approx(best(years, "life_years_gained"), rel=1e-3)
    simple = [each.schedules().set_index("strategy")["ages"]["simple"] for each in (years, months)]
    assert simple[1] == [12 * age for age in simple[0]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the table has no column")
def test_with_draws_the_mean_is_maximised_and_information_has_its_closed_form():
    rates = np.repeat([0.03, 1.5], 20)
    today = {"today": {"ages": [60]}}
    keys = scenario(intervals=[30, 30], strategies=today)
    result = mcp.search(toy(), keys, draws=pd.DataFrame({"symptoms.rate": rates}))

    def peak(of):
        return minimize_scalar(lambda age: -np.mean(found_by_one_screen(age, of)), bounds=(51, 60))

    (age,) = result.schedules()["ages"][0]
    assert age == pytest.approx(peak(rates).x, abs=0.15)
    assert abs(age - peak(np.exp(np.log(rates).mean())).x) > 1
    gain = result.gains().set_index(["strategy", "baseline", "outcome"]).loc["best", "today", "screen_detected"]
    gains = found_by_one_screen(age, rates) - found_by_one_screen(60, rates)
    assert [gain["lower"], gain["estimate"], gain["upper"]] == pytest.approx(
        [min(gains), np.mean(gains), max(gains)], 1e-3
    )
    knowing = -np.mean([peak(rate).fun for rate in rates]) + peak(rates).fun
    assert 0.9 * knowing < result.value_of_information()["value"][0] < 1.01 * knowing


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the table has")
def test_a_rival_that_is_better_only_at_the_central_values_does_not_win():
    rates = np.repeat([0.03, 1.5], 10)
    keys = scenario(intervals=[30, 30], strategies={"today": {"ages": [54]}}, free_ages=False)
    result = mcp.search(toy(), keys, draws=pd.DataFrame({"symptoms.rate": rates}))
    age = max(range(51, 61), key=lambda age: found_by_one_screen(age, rates).mean())
    assert found_by_one_screen(54, 0.212) > found_by_one_screen(age, 0.212)
    assert list(result.schedules()["ages"]) == [[age], [age]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the table has", "ignore:There are too few draws")
def test_a_number_needed_to_screen_is_limited_though_some_draws_avert_no_death():
    draws = pd.DataFrame({"screen_detected.hazard_ratio": [0.3, 0.5, 0.7, 1.1]})
    keys = scenario(maximize="life_years_gained", at_most={"number_needed_to_screen": 200}, free_ages=False)
    result = mcp.search(toy(), keys, draws=draws)
    (limit,) = result.limits().itertuples()
    means = [best(result, name, column="mean") for name in ("screened", "cancer_deaths_averted")]
    assert limit.met
    assert limit.mean == pytest.approx(means[0] / means[1])
    assert limit.chance < 1
    assert any(f"in {limit.chance:.0%} of the draws" in each for each in conclusions(result._checked))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msmcanprog.FitWarning")
def test_information_by_simulation_has_rivals_to_choose_from():
    rates = np.repeat([0.03, 0.6], 10)
    # A programme that is phased in needs simulation, even if it has long been complete.
    keys = scenario(intervals=[30, 30], strategies={"today": {"ages": [51], "phase_in": [[1990, 1.0]]}}, size=64_000)
    keys |= {"cohort": {"age": 50, "year": 2020, "size": 20_000}, "uncertainty": {"size": 20_000}}
    result = mcp.search(toy(), keys, draws=pd.DataFrame({"symptoms.rate": rates}))
    found = found_by_one_screen(np.arange(51, 61)[:, None], rates)
    knowing = found.max(axis=0).mean() - found.mean(axis=1).max()
    assert not result.simulation.exact
    assert result.value_of_information()["value"][0] == pytest.approx(knowing, rel=0.4)
    assert "Monte Carlo standard error" in next(conclusions(result._checked))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msmcanprog.FitWarning")
def test_a_limit_on_overdiagnosis_is_never_worse_than_the_grid():
    model = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")
    spaced = [(start, stop, every) for start, stop, every in product(range(60, 69), range(60, 69), range(1, 9))]
    grid = {tuple(range(start, stop + 1, every)) for start, stop, every in spaced if start <= stop}
    strategies = {str(ages): {"ages": ages} for ages in grid}
    table = mcp.simulate(model, {"cohort": {"age": 50}, "strategies": strategies}, exact=True).summary()
    table = table.pivot(index="strategy", columns="outcome", values="estimate")
    for limits in ({"overdiagnosed": 9}, {"overdiagnosis": 0.1, "screens": 2700}):
        result = mcp.search(model, scenario(maximize="life_years_gained", ages=[60, 68], at_most=limits))
        most = table["life_years_gained"][(table[list(limits)] <= pd.Series(limits)).all(axis=1)].max()
        assert most < table["life_years_gained"].max()
        assert best(result, "life_years_gained", "simple") == pytest.approx(most, rel=1e-5)
        assert best(result, "life_years_gained") >= most * (1 - 1e-6)
        assert all(best(result, name) <= bound for name, bound in limits.items())
    # A share is maximised by another method than a total.
    result = mcp.search(model, scenario(maximize="episode_sensitivity", ages=[60, 68], free_ages=False))
    assert best(result, "episode_sensitivity") == pytest.approx(table["episode_sensitivity"].max(), rel=1e-5)


@pytest.mark.slow
def test_the_reference_search_and_its_scenario(reference, tmp_path):
    model = reference / "trial_six.toml"
    found = json.loads(run("search", model, reference / "search.toml", "--json", "--out", tmp_path).stdout)
    gained = found["best"]["life_years_gained"]["estimate"]
    assert 454 <= gained < 456.5
    assert found["best"]["screens"]["estimate"] <= 5000
    assert found["simple"]["life_years_gained"]["estimate"] == pytest.approx(434.83, abs=0.01)
    again = json.loads(run("simulate", model, tmp_path / "best.toml", "--json").stdout)["strategies"]["best"]
    for name in ("life_years_gained", "screens", "overdiagnosed"):
        assert abs(again[name]["estimate"] - found["best"][name]["estimate"]) < 4 * again[name]["se"]
    groups = pd.DataFrame(found["by_group"]).query("strategy == 'best' and outcome == 'life_years_gained'")
    assert groups["share"] @ groups["estimate"] == pytest.approx(gained, rel=1e-4)
    curve = pd.DataFrame(found["curves"]).query("against == 'screens' and strategy == ''")
    assert np.interp(5000, curve["amount"], curve["benefit"]) == pytest.approx(gained, rel=1e-3)
    assert "Who is screened when" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msmcanprog.FitWarning")
def test_a_search_by_simulation_is_checked_on_fresh_people(tmp_path):
    people = pd.DataFrame({"region": ["=north", "south", "south"]})
    own = {name: LESIONS["strategies"][name] for name in ("colonoscopy_10", "stool_5")}
    given = LESIONS | {"cohort": {"size": 20_000, "age": 40, "covariates": people}, "strategies": own}
    keys = {"maximize": "life_years_gained", "at_most": {"tests": {"colonoscopy": 2900}}, "size": 5000}
    keys |= {"ages": [50, 70], "intervals": [5, 10], "groups": {"region": ["=north", "south"]}}
    result = mcp.search(mcp.preset("lesions"), given | {"search": keys}, seed=3)
    assert best(result, "tests.colonoscopy") <= 2900
    for name in own:
        assert best(result, "tests.colonoscopy", name) <= 2900
        assert best(result, "life_years_gained") >= best(result, "life_years_gained", name)
    groups = result.by_group().query("strategy == 'best' and outcome == 'life_years_gained'")
    assert groups["share"] @ groups["estimate"] == pytest.approx(best(result, "life_years_gained"))
    on_its_own_people = result.curves().query("strategy == 'best'")["benefit"].iloc[0]
    assert on_its_own_people != pytest.approx(best(result, "life_years_gained"), rel=1e-4)
    result.save_scenario(tmp_path / "best.toml")
    again = mcp.simulate(mcp.preset("lesions"), tmp_path / "best.toml", seed=3, workers=1)
    pd.testing.assert_frame_equal(again.summary(), result.summary())

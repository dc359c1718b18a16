"""Hidden states against enumeration, and checks of fit against data that do and do not fit."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES, INDOLENT, SIX, WITH_X
from helpers import ILLNESS, assert_is_a_whole_result, survival_model, survival_table, trial, visits
from oracle import Oracle

import msmcanprog as mcp
from msmcanprog.base.randomness import person_keys
from msmcanprog.diagnostics.resimulate import Resimulator
from msmcanprog.panel.panel import load_panel
from msmcanprog.prediction.filtering import ForwardFilter
from msmcanprog.simulation.micro.cohort import lives_of
from msmcanprog.simulation.micro.lives import People
from msmcanprog.simulation.scenario.study import Study


def marginals(paths, row, size):
    chances = np.bincount([path[row] for path in paths], list(paths.values()), size)
    return chances / chances.sum()


@pytest.mark.parametrize("case", CASES)
def test_states_and_paths_equal_enumeration(case):
    model, table = CASES[case]
    table = table[table["id"].isin(table["id"].unique()[:: 1 + len(table) // 40])]
    shuffled = table.sample(frac=1, random_state=0)
    ours, oracle, size = mcp.hidden_states(model, shuffled), Oracle(model), len(model.states)
    assert ours.path.index.equals(shuffled.index)
    for _, own in table.groupby("id"):
        rows = own.to_dict("records")
        paths = oracle.paths(rows)
        assert ours.path[own.index].cat.codes.tolist() == list(max(paths, key=paths.get))
        for row, label in enumerate(own.index):
            np.testing.assert_allclose(ours.smoothed.loc[label], marginals(paths, row, size), atol=2e-5)
            past = marginals(oracle.paths(rows[: row + 1]), row, size)
            np.testing.assert_allclose(ours.filtered.loc[label], past, atol=2e-5)


def test_risk_takes_each_row_with_its_own_covariates_and_no_later_row():
    table = visits([(55, 2, 0), (57, 1, 2), (60, 1, -2)], [(np.nan, 1, 0), (62, 1, 1)], columns=WITH_X)
    with pytest.warns(mcp.DataWarning, match="dropped 1 row"):
        risk = mcp.personal_risk(INDOLENT, table, 10)
    oracle, rows = Oracle(INDOLENT), table.to_dict("records")
    for index, history in ((0, rows[:1]), (1, rows[:2]), (2, rows[:3]), (4, rows[4:])):
        now, last = marginals(oracle.paths(history), -1, 5), history[-1]
        assert risk[index] == pytest.approx(
            now @ oracle.probabilities(last["age"], last["age"] + 10, last)[:, 3], rel=1e-5
        )
    assert np.isnan(risk[3])


def test_a_forecast_uses_covariates_that_hindsight_makes_needless(tmp_path):
    model = ILLNESS.updated(
        transitions={"decline": {"from": "ill", "to": "dead", "covariates": "x"}},
        observation={"censored": {9: ["well", "ill"]}},
        parameters={"decline": {"rate": 0.3, "x": 1}},
    )
    others = [(0, 2, 0), (1, 3, 0)]
    table = visits(
        [(0, 1, 2), (3, 9, 2), (4, 1, 2)], others, [(0, 1, np.nan), (3, 9, np.nan), (4, 1, np.nan)], columns=WITH_X
    )
    with pytest.warns(mcp.DataWarning, match="1 subject .3. lack a covariate"):
        found = mcp.hidden_states(model, table)
    expected = marginals(Oracle(model).paths(table[:2].to_dict("records")), 1, 3)
    np.testing.assert_allclose(found.filtered.loc[1], expected, atol=1e-6)
    assert found.filtered.loc[6].isna().all()
    assert found.smoothed.loc[6, "well"] == 1
    assert any("lack a covariate" in message for message in found.warnings)
    assert found.summary()[["expected_rows", "rows_on_path"]].sum().tolist() == pytest.approx([len(table)] * 2)
    assert_is_a_whole_result(found, tmp_path)


def test_expected_deaths_are_the_rate_times_the_exposure():
    random = np.random.default_rng(1)
    entry = random.uniform(0, 3, 300)
    end, died = entry + random.exponential(4, 300), random.random(300) < 0.8
    model, table = survival_model().updated(parameters={"death.rate": 0.2}), survival_table(end, died, entry)
    counts = mcp.observed_expected(model, table, by="age", ages=[0, 2, 5, np.inf])
    edges = [0, 2, 5, 1e9]
    exposure = np.diff([(np.clip(edge, entry, end) - entry).sum() for edge in edges])
    np.testing.assert_allclose(counts["expected"], 0.2 * exposure)
    np.testing.assert_allclose(counts["observed"], np.histogram(end[died], edges)[0])

    curve = mcp.incidence_curves(model, table, since=1).query("outcome == 'survival'")
    np.testing.assert_allclose(curve["fitted"], np.exp(-0.2 * (curve["time"] - 1)))
    people = pd.DataFrame({"entry": entry, "end": end, "died": died})[end > 1].assign(start=1.0)
    theirs = mcp.outcomes.survival(
        people, end="end", cause="died", of=True, start="start", entry="entry", times=curve["time"][:-1] - 1
    )
    np.testing.assert_allclose(curve[["observed", "se"]][:-1], theirs[["estimate", "se"]], atol=1e-9)


@pytest.mark.slow
def test_counts_of_a_simulated_trial_scatter_as_their_variance_says():
    model, table = trial("trial_six", 5000)
    counts = mcp.observed_expected(model, table).query("expected > 5")
    assert 0.6 < np.mean(counts["z"] ** 2) < 1.4
    totals = mcp.observed_expected(model, table, by="round").groupby("outcome")["observed"].sum()
    assert totals["screen_detected"] == table.query("state == 2")["id"].nunique()
    assert totals.filter(like="cancers").sum() == table.query("state == 3")["id"].nunique()


@pytest.mark.slow
def test_a_study_simulated_again_is_like_the_real_one():
    _, table = trial("trial_six", 3000)
    simulator = Resimulator(ForwardFilter(load_panel(SIX, table), cells=24), seed=0)
    again = simulator.visits(0)
    again["state"] = again["state"].astype(int)
    ours, theirs = (each.groupby("state")["id"].nunique() for each in (again, table))
    assert (np.abs(ours - theirs) < 4 * np.sqrt(2 * theirs)).all()
    assert (again["state"] == 1).sum() == pytest.approx((table["state"] == 1).sum(), rel=0.04)
    assert np.abs(mcp.observed_expected(SIX, again, by="round").query("expected > 5")["z"]).max() < 3.5


def test_a_study_simulated_again_follows_covariates_that_change():
    model = survival_model(covariates="exposed").updated(parameters={"death.rate": 0.05, "death.exposed": np.log(8)})
    table = visits(*[[(0, 1, 0), (2, 1, 1), (3, 1, 0), (5, 1, 0)]] * 4000, columns=("age", "state", "exposed"))
    again = Resimulator(ForwardFilter(load_panel(model, table)), seed=0).visits(0)
    deaths = again.loc[again["state"] == "2", "age"]
    expected = 4000 * -np.diff(np.exp(-np.cumsum([0, 0.1, 0.4, 0.1])))
    assert (np.abs(np.histogram(deaths, [0, 2, 3, 5])[0] - expected) < 4 * np.sqrt(expected)).all()


def test_lives_taken_up_in_old_age_have_the_lesions_of_people_without_cancer():
    model = mcp.preset("lesions").updated(parameters={"onset.first_scale": 30, "onset.conversion_scale": 40})
    lives = lives_of(Study(model, {"cohort": {"age": 0}}))
    people = People(person_keys((1,), 0, 20_000), np.zeros((0, 20_000)))
    (stay,) = lives.place(people, np.zeros(20_000, int), np.full(20_000, 60.0))
    onsets = next(due for hazard, due in stay.due.items() if hazard not in lives.inverses)
    hazard = mcp.predict(model).hazards(np.arange(60.25, 70, 0.5)).query("transition == 'onset'")["estimate"]
    assert onsets.min() > 60
    assert np.mean(onsets < 70) == pytest.approx(-np.expm1(-hazard.sum() / 2), abs=0.015)


def test_the_test_of_fit_rejects_only_the_wrong_hazard(tmp_path):
    random = np.random.default_rng(2)
    times, ends = 5 * random.weibull(1.6, 400), random.uniform(2, 12, 400)
    table = survival_table(np.minimum(times, ends), times < ends)
    wrong, right = (
        mcp.goodness_of_fit(mcp.fit(survival_model(hazard=hazard), table), table, replicates=19)
        for hazard in ("exponential", "weibull")
    )
    assert wrong.p_value == 1 / 20
    assert right.p_value > 0.1
    assert_is_a_whole_result(right, tmp_path)

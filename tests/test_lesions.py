"""Lesions, named tests, surveillance, costs and the frontier."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC, run, run_json
from hypothesis import given, strategies as st

import msmcanprog as mcp
from msmcanprog.simulation.frontier import frontier_status, frontier_table

LESIONS = mcp.preset("lesions")
HARMLESS = LESIONS.updated(parameters={"onset": {"conversion_scale": 1e5, "first_scale": 50, "extra_rate": 0.15}})
SIX = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")


def outcomes(model, scenario, **options):
    return mcp.simulate(model, scenario, **options).summary().set_index(["strategy", "outcome"]).sort_index()


def test_reference_strategies(reference, tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text((reference / "lesions_screening.toml").read_text().replace("1_000_000", "200_000"))
    ours = run_json("simulate", reference / "lesions.toml", scenario)["strategies"]
    for strategy, own in json.loads((reference / "lesions_screening.expected.json").read_text())["strategies"].items():
        pairs = [(ours[strategy][name], own[name]) for name in own.keys() - {"tests"}]
        for found, expected in pairs + [(ours[strategy]["tests"][k], v) for k, v in own.get("tests", {}).items()]:
            allowed = 4 * np.hypot(found["se"], expected["se"]) + 0.005 * abs(expected["estimate"])
            assert found["estimate"] == pytest.approx(expected["estimate"], abs=allowed)


def test_the_first_conversion_starts_the_cancer():
    lives = mcp.life_histories(LESIONS, {"cohort": {"size": 3000, "age": 0}})
    first = lives.lesions.groupby("id")["conversion"].min()
    people = lives.people.set_index("id").dropna(subset="onset")
    assert len(people) > 200
    np.testing.assert_allclose(people["onset"], first[people.index])
    spared = lives.people.set_index("id").drop(people.index)
    assert not (first.reindex(spared.index) < spared["end"]).any()


@pytest.mark.parametrize(("clear_tests", "stop"), [(1, None), (2, 85)])
def test_surveillance_follows_the_rules_person_by_person(clear_tests, stop):
    plan = {"test": "scope", "years_after_removing": {1: 4, 3: 2}, "clear_tests": clear_tests, "stop": stop}
    scenario = {
        "cohort": {"size": 1500, "age": 40},
        "tests": {"scope": {"sensitivity": {"lesion": 1, "cancer": 1}}},
        "surveillance": plan,
        "strategies": {"none": {}, "s": {"test": "scope", "start": 50, "stop": 75, "every": 10}},
    }
    lives, counts = mcp.life_histories(HARMLESS, scenario, "none"), np.zeros(3)
    onsets = lives.lesions.groupby("id")["onset"].apply(np.array)
    for person, end in lives.people[["id", "end"]].itertuples(index=False):
        age, before, watch, clear, own = 50, -1, 0, 0, onsets.get(person, np.zeros(0))
        while age < end and age <= ((stop or 75) if watch else 75):
            removed = np.sum((before < own) & (own <= age))
            counts += [not watch, bool(watch), removed]
            clear = 0 if removed else clear + 1
            watch = 2 if removed >= 3 else 4 if removed else watch if clear < clear_tests else 0
            before, age = age, age + (watch or 10)
    found = outcomes(HARMLESS, scenario)["estimate"]["s"]
    np.testing.assert_allclose(found[["screens", "surveillance_tests", "lesions_removed"]], counts / 1.5)


@pytest.mark.parametrize("examines", ["all", "flagged"])
def test_confirmation_matches_its_closed_form(examines):
    stool = {"sensitivity": {"lesion": 0.3, "cancer": 1}, "specificity": 0.9, "confirm_with": "scope"}
    scenario = {
        "cohort": {"size": 20_000, "age": 60},
        "tests": {"scope": {"sensitivity": {"lesion": 0.8, "cancer": 1}}, "stool": stool},
        "strategies": {"none": {}, "s": {"test": "stool", "ages": [60]}},
    }
    stool["confirm_examines"] = examines
    lesions = mcp.life_histories(HARMLESS, scenario, "none").lesions
    n = lesions[lesions["onset"] < 60].groupby("id").size().to_numpy()
    mistaken, flagged = 0.1 * (20_000 - len(n)), 1 - 0.7**n
    expected = {
        "false_positives": mistaken,
        "tests.scope": mistaken + flagged.sum(),
        "lesions_removed": 0.8 * n @ (flagged if examines == "all" else np.full(len(n), 0.3)),
    }
    found = outcomes(HARMLESS, scenario).loc["s"]
    for name, count in expected.items():
        assert found["estimate"][name] == pytest.approx(count / 20, abs=4 * found["se"][name])


def test_removal_prevents_cancers_and_shifts_stages_in_tables_and_histories_alike():
    scenario = {
        "cohort": {"size": 20_000, "age": 40},
        "tests": {"scope": {"sensitivity": {"lesion": 0.75, "cancer": 0.99}}},
        "strategies": {"none": {}, "s": {"test": "scope", "start": 50, "stop": 70, "every": 10}},
    }
    found, lives = outcomes(LESIONS, scenario)["estimate"], mcp.life_histories(LESIONS, scenario, "s")
    assert found["s", "cancers_prevented"] > 50
    assert found["s", "stage_share.stage1"] > found["none", "stage_share.stage1"]
    assert lives.lesions["removal"].count() / 20 == pytest.approx(found["s", "lesions_removed"])
    assert (lives.people["end"] - 40).mean() == pytest.approx(found["s", "life_expectancy"])
    assert found["s", "life_years_gained"] / 1000 == pytest.approx(
        found["s", "life_expectancy"] - found["none", "life_expectancy"]
    )


@pytest.mark.slow
def test_named_tests_and_prices_agree_between_simulation_and_the_forward_equations():
    scenario = {
        "cohort": {"size": 150_000, "age": 50},
        "tests": {
            "psa": {"sensitivity": 0.8, "specificity": 0.9, "confirm_with": "biopsy", "cost": 20},
            "biopsy": {"sensitivity": 0.9, "cost": 500, "disutility": 0.01},
        },
        "economics": {
            "discount": 0.03,
            "discount_costs": 0.05,
            "symptom_cost": 300,
            "entry_costs": {"screen_detected": 9000, "clinical": 15_000, "cancer_death": 4000},
            "yearly_costs": {"clinical": 700},
            "utilities": {"clinical": 0.7, "screen_detected": 0.9},
        },
        "strategies": {"none": {}, "psa": {"test": "psa", "start": 55, "stop": 70, "every": 5, "biopsy_uptake": 0.8}},
    }
    simulated, exact = outcomes(SIX, scenario), outcomes(SIX, scenario, exact=True)
    assert {"qalys_gained", "extra_costs", "tests.biopsy"} <= set(exact.loc["psa"].index)
    assert exact.index.equals(simulated.index)
    miss = (exact["estimate"] - simulated["estimate"]).abs() - 4 * simulated["se"] - 1e-3 * exact["estimate"].abs()
    assert not (miss > 1e-9).any(), miss[miss > 1e-9]


def test_discounted_values_match_their_closed_form():
    model = mcp.Model(
        states={"alive": 1, "dead": 2},
        transitions={"death": {"from": "alive", "to": "dead"}},
        parameters={"death.rate": 0.2},
    )
    economics = {
        "discount": 0.04,
        "utilities": {"alive": 0.8},
        "yearly_costs": {"alive": 3},
        "entry_costs": {"dead": 7},
    }
    found = outcomes(model, {"cohort": {"size": 50_000, "age": 10}, "economics": economics}).loc["none"]
    years = 1000 / (0.2 + np.log(1.04))
    for name, expected in {"qalys": 0.8 * years, "costs": (3 + 7 * 0.2) * years}.items():
        assert found["estimate"][name] == pytest.approx(expected, abs=4 * found["se"][name])


@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), min_size=1, max_size=7))
def test_the_frontier_is_what_no_strategy_or_mix_of_two_beats(points):
    def status(c, e):
        if any(a <= c and b >= e and (a, b) != (c, e) for a, b in points):
            return "dominated"
        pairs = combinations(sorted(points), 2)
        return (
            "extended"
            if any(a < c < x and (y - b) * (c - a) > (e - b) * (x - a) for (a, b), (x, y) in pairs)
            else "frontier"
        )

    assert frontier_status(*np.array(points, float).T) == [status(*point) for point in points]


def test_ratios_skip_dominated_strategies():
    table = frontier_table(list("abcd"), np.array([0.0, 10, 12, 30]), np.array([0.0, 1, 4, 5]))
    np.testing.assert_allclose(table["ratio"], [np.nan, np.nan, 3, 18])


@pytest.mark.slow
def test_the_command_saves_and_reports_the_frontier(tmp_path):
    (tmp_path / "model.toml").write_text(run("preset", "lesions").stdout)
    (tmp_path / "s.toml").write_text((SYNTHETIC / "lesions_screening.toml").read_text().replace("300_000", "4000"))
    content = run_json("simulate", tmp_path / "model.toml", tmp_path / "s.toml", "--out", tmp_path / "out")
    assert content["strategies"]["stool_1"]["tests"]["colonoscopy"]["estimate"] > 0
    assert len(pd.read_csv(tmp_path / "out" / "frontier.csv")) == 11
    assert "The efficiency frontier" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strategies": {"s": {"test": "scoop", "ages": [60]}}}, "unknown test 'scoop'.*scope"),
        ({"tests": {"scope": {"sensitivity": {"stage9": 0.5, "cancer": 1}}}}, "stage9"),
        ({"tests": {"scope": {"sensitivity": {"lesion": 1, "stage1": 0.5}}}}, "stage2"),
        ({"tests": {"scope": {"sensitivity": 1, "confirm_with": "scope"}}}, "itself needs confirming"),
        ({"economics": {"utilities": {"diagnosed": 0.5}}}, "diagnosed1"),
    ],
)
def test_a_bad_scenario_is_named(change, message):
    scenario = {"cohort": {"size": 10, "age": 40}, "tests": {"scope": {"sensitivity": {"lesion": 1, "cancer": 1}}}}
    with pytest.raises(mcp.InputError, match=message):
        mcp.simulate(LESIONS, scenario | change)


def test_the_same_schedule_gives_the_same_surveillance_however_it_is_written():
    timings = {"ages": {"ages": [50, 60]}, "rounds": {"start": 50, "every": 10, "rounds": 2}}
    timings |= {"often": {"start": 50, "every": 5, "stop": 70, "surveillance": False}}
    timings |= {"waits": timings["often"] | {"after_clear_confirmation": 30}}
    scenario = {
        "cohort": {"size": 500, "age": 40},
        "tests": {"scope": {"sensitivity": {"lesion": 1, "cancer": 1}}},
        "surveillance": {"test": "scope", "years_after_removing": {1: 4}},
        "strategies": {name: {"test": "scope", **own} for name, own in timings.items()},
    }
    found = outcomes(HARMLESS, scenario)["estimate"]
    assert found["ages", "surveillance_tests"] == found["rounds", "surveillance_tests"] > 0
    assert found["waits", "screens"] == found["often", "screens"]

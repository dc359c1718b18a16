"""Targets among the screened, by round, and of the arms of a trial. All data are synthetic."""

import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC
from scipy.integrate import quad
from scipy.linalg import expm

import msmcanprog as mcp

ONSET, SYMPTOMS, OTHER, OF_CLINICAL, OF_DETECTED, SENSITIVITY = 0.02, 0.25, 0.03, 0.15, 0.04, 0.8
STATES = ["healthy", "preclinical", "clinical", "detected", "cancer_death", "other_death"]
HEALTHY, PRECLINICAL, CLINICAL, DETECTED, CANCER_DEATH, OTHER_DEATH = range(6)


def constant_rates(per_year=1, unit="years"):
    moves = {
        "onset": ("healthy", "preclinical", ONSET),
        "symptoms": ("preclinical", "clinical", SYMPTOMS),
        "of_clinical": ("clinical", "cancer_death", OF_CLINICAL),
        "of_detected": ("detected", "cancer_death", OF_DETECTED),
        "other": (STATES[:4], "other_death", OTHER),
    }
    return mcp.Model(
        columns={"unit": unit},
        states={name: code for code, name in enumerate(STATES, 1)},
        transitions={name: {"from": source, "to": target} for name, (source, target, _) in moves.items()},
        observation={"detected": {"preclinical": "detected"}},
        entry={"state": "healthy", "at": 40 * per_year},
        parameters={f"{name}.rate": rate / per_year for name, (*_, rate) in moves.items()},
    )


MODEL = constant_rates()
SCREENING = {"every": 2, "rounds": 3, "sensitivity": SENSITIVITY, "uptake": 0.7}
SCENARIO = {"cohort": {"age": 50, "horizon": 80}, "strategies": {"screen": SCREENING, "control": {}}}


class ByMatrices:
    """The same cohort by matrix exponentials. A seventh state counts the diagnoses by symptoms."""

    def __init__(self, screens=(0, 2, 4), entry=50):
        rates = np.zeros((7, 7))
        rates[[0, 1, 2, 3], [1, 2, 4, 4]] = ONSET, SYMPTOMS, OF_CLINICAL, OF_DETECTED
        rates[:4, OTHER_DEATH] = OTHER
        self.rates, self.screens = rates - np.diag(rates.sum(axis=1)), screens
        self.rates[PRECLINICAL, 6] = SYMPTOMS
        self.start = expm(self.rates * (entry - 40))[0] * (np.arange(7) < 2)
        self.start /= self.start.sum()

    def at(self, time):
        """Just before any screen at that time."""
        chances, now = self.start, 0
        for screen in (each for each in self.screens if each < time):
            chances, now = chances @ expm(self.rates * (screen - now)), screen
            chances[[PRECLINICAL, DETECTED]] += np.array([-1, 1]) * chances[PRECLINICAL] * 0.7 * SENSITIVITY
        return chances @ expm(self.rates * (time - now))

    def diagnosed(self, time):
        return self.at(time)[6] + sum(self.at(s)[PRECLINICAL] * 0.7 * SENSITIVITY for s in self.screens if s < time)

    def years(self, states, since, until):
        return quad(lambda time: self.at(time)[:states].sum(), since, until, points=self.screens)[0]

    def rate_of_detection(self, *times):
        chances = sum(map(self.at, times))
        return 1000 * SENSITIVITY * chances[PRECLINICAL] / chances[:2].sum()


def rows_and_their_values():
    arm, control = ByMatrices(), ByMatrices(())
    by_time, cancer = {"follow_up_from": 1, "follow_up_to": 10}, {"group": "cancer_death"}
    by_age, new = {"age_from": 51, "age_to": 60}, arm.diagnosed(10) - arm.diagnosed(1)
    died = arm.at(10) - arm.at(1)
    pairs = [
        ({"outcome": "screen_detected", "round": "1"}, arm.rate_of_detection(0)),
        ({"outcome": "screen_detected", "round": "2"}, arm.rate_of_detection(2)),
        ({"outcome": "screen_detected", "round": "2+"}, arm.rate_of_detection(2, 4)),
        ({"outcome": "screen_detected", "among": "screened", **by_age}, arm.rate_of_detection(2, 4)),
        ({"outcome": "screen_detected", "round": "3", "among": "cohort"}, 700 * SENSITIVITY * arm.at(4)[PRECLINICAL]),
        ({"outcome": "cumulative_incidence", "follow_up_to": 10}, arm.diagnosed(10)),
        ({"outcome": "cumulative_incidence", "follow_up_to": 10, "group": "clinical"}, arm.at(10)[6]),
        ({"outcome": "cumulative_incidence", "follow_up_to": 10, "strategy": "control"}, control.diagnosed(10)),
        ({"outcome": "excess_cancers", "follow_up_to": 10}, 1000 * (arm.diagnosed(10) - control.diagnosed(10))),
        ({"outcome": "age_at_death", **by_age}, died[4:6].sum() / arm.at(30)[4:6].sum()),
    ]
    after_negative = arm.at(2)[:2] * [1, 1 - SENSITIVITY] @ expm(arm.rates * 2)[:2, 6]
    pairs += [({"outcome": "interval_cancers", "round": "2"}, 1000 * after_negative / arm.at(2)[:2].sum())]
    for period in (by_time, by_age):
        pairs += [
            ({"outcome": "incidence", **period}, 1e5 * new / arm.years(4, 1, 10)),
            ({"outcome": "incidence", "among": "undiagnosed", **period}, 1e5 * new / arm.years(2, 1, 10)),
            ({"outcome": "cumulative_incidence", **period}, new / arm.at(1)[:2].sum()),
            ({"outcome": "mortality", **cancer, **period}, 1e5 * died[CANCER_DEATH] / arm.years(4, 1, 10)),
            ({"outcome": "mortality", "group": "other_death", **period}, 1e5 * OTHER),
            ({"outcome": "cumulative_mortality", **period}, died[4:6].sum() / arm.at(1)[:4].sum()),
        ]
    return pd.DataFrame([{"strategy": "screen"} | row for row, _ in pairs]), np.array([value for _, value in pairs])


def assert_within_noise(simulated, expected):
    assert (simulated["se"] < 0.2 * np.abs(expected)).all()
    np.testing.assert_array_less(np.abs(simulated["estimate"] - expected), 4 * simulated["se"])


def test_simulated_targets_agree_with_matrix_exponentials():
    targets, expected = rows_and_their_values()
    assert_within_noise(mcp.target_outcomes(MODEL, targets, SCENARIO, size=200_000), expected)


@pytest.mark.slow
def test_exact_targets_agree_with_matrix_exponentials():
    targets, expected = rows_and_their_values()
    np.testing.assert_allclose(mcp.target_outcomes(MODEL, targets, SCENARIO)["estimate"], expected, rtol=1e-4)


@pytest.mark.slow
def test_another_unit_of_time_gives_the_same_targets():
    targets, expected = rows_and_their_values()
    targets[["age_from", "age_to", "follow_up_from", "follow_up_to"]] *= 12
    strategies = {"screen": SCREENING | {"every": 24}, "control": {}}
    scenario = {"cohort": {"age": 600, "horizon": 960}, "strategies": strategies}
    assert_within_noise(mcp.target_outcomes(constant_rates(12, "months"), targets, scenario, size=200_000), expected)


def test_an_age_at_entry_picks_a_part_of_the_cohort():
    targets = pd.DataFrame({"outcome": "screen_detected", "round": 1, "age_at_entry": ["40-44", "45-49"]})
    scenario = SCENARIO | {"cohort": {"age": [40, 60], "horizon": 80}}
    found = mcp.target_outcomes(MODEL, targets.assign(strategy="screen"), scenario, size=100_000)
    means = [quad(lambda age: ByMatrices(entry=age).rate_of_detection(0), low, low + 5)[0] / 5 for low in (40, 45)]
    assert_within_noise(found, np.array(means))
    assert found["entry_age_to"].tolist() == [45, 50]


def test_the_rounds_of_risk_groups_add_up_to_the_whole():
    groups = [{"when": {"risk": 1}, "every": 1, "rounds": 5}, {"when": {"risk": 2}, "ages": [55, 58]}]
    scenario = SCENARIO | {"strategies": {"screen": SCREENING | {"groups": groups}}}
    scenario["population"] = {"risk": {"categories": {0: 0.4, 1: 0.3, 2: 0.3}}}
    targets = pd.DataFrame({"outcome": "screens", "strategy": "screen", "round": ["1", "2-3", "4", "5+", "", "6"]})
    *parts, whole, beyond = mcp.target_outcomes(MODEL, targets, scenario, size=20_000)["estimate"]
    assert (sum(parts), beyond) == (pytest.approx(whole), 0)
    assert 150 < parts[2] < 0.3 * 700


def test_screening_that_finds_nothing_leaves_no_excess():
    scenario = SCENARIO | {"strategies": {"screen": SCREENING | {"sensitivity": 0}}}
    targets = pd.DataFrame({"outcome": ["excess_cancers"], "strategy": "screen", "follow_up": 5})
    assert mcp.target_outcomes(MODEL, targets, scenario, size=5000)["estimate"][0] == 0


def test_the_excess_is_that_of_a_simulation():
    scenario = SCENARIO | {"cohort": {"age": [50, 60], "size": 20_000}, "outputs": {"follow_up": [3, 15]}}
    with pytest.warns(mcp.FitWarning, match="still being followed"):
        table = mcp.simulate(MODEL, scenario).excess_incidence().query("strategy == 'screen'")
    found = mcp.target_outcomes(MODEL, table[["outcome", "strategy", "follow_up"]], scenario, size=20_000)
    np.testing.assert_allclose(found["estimate"], table["estimate"])


@pytest.mark.slow
@pytest.mark.parametrize("symptoms", [{}, {"hazard": "weibull", "clock": "state"}])
def test_both_engines_agree_on_a_trial_with_staggered_entry(symptoms):
    shape = {"symptoms.shape": 1.4} if symptoms else {}
    model = MODEL.updated(transitions={"symptoms": symptoms}, parameters=shape)
    strategies = {"screen": {"ages": [54, 57, 60], "sensitivity": 0.8, "uptake": 0.8, "never_attend": 0.3}}
    scenario = {"cohort": {"age": [50, 56], "horizon": 72}, "strategies": strategies}
    outcomes = ["incidence", "cumulative_incidence", "mortality", "cumulative_mortality", "excess_share"]
    rows = [{"outcome": name, "follow_up_from": since, "follow_up_to": 15} for name in outcomes for since in (0, 3)]
    rows += [{"outcome": "life_years_gained", "follow_up_to": 15}]
    rows += [{"outcome": name, "round": 2, "follow_up_to": 15} for name in ("screen_detected", "overdiagnosis")]
    targets = pd.DataFrame(rows).assign(strategy="screen")
    exact = mcp.target_outcomes(model, targets, scenario)["estimate"]
    simulated = mcp.target_outcomes(model, targets, scenario, size=500_000)
    np.testing.assert_array_less(np.abs(simulated["estimate"] - exact), 4 * simulated["se"])


@pytest.mark.slow
def test_with_lesions_an_arm_without_screening_is_the_birth_cohort():
    outcomes, ages = ["incidence", "cumulative_incidence", "mortality", "cumulative_mortality"], (60, 80)
    targets = pd.DataFrame({"outcome": outcomes, "age_from": ages[0], "age_to": ages[1]})
    scenario = tomllib.loads((SYNTHETIC / "lesions_screening.toml").read_text())
    scenario["strategies"] = {"none": {}, "late": {"ages": [85], "test": next(iter(scenario["tests"]))}}
    model = mcp.preset("lesions")
    born = mcp.target_outcomes(model, targets, size=30_000)
    none, late = (
        mcp.target_outcomes(model, targets.assign(strategy=name), scenario, size=30_000)
        for name in scenario["strategies"]
    )
    np.testing.assert_array_less(np.abs(none["estimate"] - born["estimate"]), 4 * np.hypot(none["se"], born["se"]))
    np.testing.assert_allclose(late["estimate"], none["estimate"])


@pytest.mark.slow
def test_an_arms_targets_have_gradients(x64):
    targets = pd.DataFrame({"outcome": ["cumulative_incidence", "mortality", "excess_cancers"], "follow_up": 10})
    values = mcp.target_function(MODEL, targets.assign(strategy="screen"), SCENARIO)
    at, step = np.log(SYMPTOMS), 1e-5
    slopes = jax.jacrev(lambda intercept: values({"symptoms.intercept": intercept}))(at)
    above, below = (values({"symptoms.intercept": at + side * step}) for side in (1, -1))
    np.testing.assert_allclose(slopes, (above - below) / (2 * step), rtol=1e-5)


FOUND = pd.DataFrame(
    {"age_from": [50, 55, 60, 65], "count": [671, 1069, 1370, 1746], "total": [46655, 44483, 40650, 36674]}
).assign(outcome="screen_detected", strategy="once", age_to=lambda table: table["age_from"] + 5)
ONCE = {"cohort": {"age": [50, 70]}, "strategies": {"once": {"rounds": 1}}}


@pytest.mark.slow
def test_cancers_found_by_age_are_among_those_screened_at_that_age():
    priors = {"onset.intercept": {"normal": [-7, 3]}, "onset.slope": {"normal": [0.05, 0.1]}}
    with pytest.warns(mcp.FitWarning, match="'total' is taken as the screens done"):
        fit = mcp.calibrate(SYNTHETIC / "trial_four.toml", FOUND, priors, scenario=ONCE, method="mode", progress=False)
    values = fit.model.parameters
    assert np.exp(values["onset.intercept"] + 60 * values["onset.slope"]) == pytest.approx(0.010, abs=0.0004)
    assert len(fit.warnings) == 1


def test_the_table_can_say_whom_a_count_is_among():
    model = SYNTHETIC / "trial_four.toml"
    screened, cohort = (
        mcp.target_outcomes(model, FOUND.assign(among=among), ONCE, size=200_000) for among in ("screened", "cohort")
    )
    np.testing.assert_allclose(screened["estimate"], 4 * cohort["estimate"], rtol=0.02)
    np.testing.assert_allclose(screened["estimate"], screened["target"], rtol=0.12)
    rates = screened[["outcome", "strategy", "age_from", "age_to"]].assign(value=20.0)
    with pytest.warns(mcp.FitWarning, match="among the whole cohort"):
        mcp.target_outcomes(model, rates, ONCE, size=100)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"outcome": "incidence", "round": 1}, "belongs to no one round"),
        ({"outcome": "screen_detected", "round": "last"}, "'round' must be a number"),
        ({"outcome": "screen_detected", "round": 1, "strategy": "control"}, "screens nobody"),
        ({"outcome": "interval_cancers", "round": 1, "strategy": "long"}, "reaches into the next round"),
        ({"outcome": "interval_cancers", "among": "screened", "age_to": 60}, "counted when they are diagnosed"),
        ({"outcome": "mortality", "among": "screened"}, "cannot be had among the screened"),
        ({"outcome": "mortality", "among": "everyone"}, "'among' cannot be"),
        ({"outcome": "mortality", "group": "clinical"}, "one of .*cancer_death"),
        ({"outcome": "incidence", "group": "preclinical"}, "how the cancer was found"),
        ({"outcome": "incidence", "follow_up": 25}, "for 20 only"),
        ({"outcome": "incidence", "follow_up": 0}, "end after that"),
        ({"outcome": "incidence", "follow_up": 5, "age_from": 50}, "not both.*age_at_entry"),
        ({"outcome": "incidence", "follow_up": 5, "strategy": ""}, "for a row with a 'strategy'"),
        ({"outcome": "incidence", "age_at_entry": "60-64"}, "enters at 50 to 60"),
        ({"outcome": "cumulative_incidence", "age_from": 55, "age_to": 70}, "share no start"),
    ],
)
def test_a_row_that_cannot_be_had_is_named(row, message):
    strategies = SCENARIO["strategies"] | {"long": SCREENING | {"interval_window": 3}}
    scenario = {"cohort": {"age": [50, 60], "horizon": 80}, "strategies": strategies}
    with pytest.raises(mcp.InputError, match=f"row 0: .*{message}"):
        mcp.target_outcomes(MODEL, pd.DataFrame([{"strategy": "screen"} | row]), scenario, size=100)

"""What models with state clocks predict, of cohorts and of each person, against adaptive quadrature."""

from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_is_a_whole_result, visits
from scipy import optimize, special
from sojourn_oracle import HISTORIES, POSITIVE, Screening, Wait, quad, table_of

import msmcanprog as mcp

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore:In this model the screen-detected")]
TRUTHS = [Screening(Wait("weibull", 0.5, 3.0), indolent=0.2), Screening(Wait("weibull", 3.0, 5.0), indolent=0.2)]
MARKOV = Screening(Wait("weibull", 1.0, 4.0), indolent=0.2)


def symptoms_in_life(truth, since_onset, within=200.0, power=0):
    """The chance of symptoms within a time for a cancer that is so old, times the chance of that age."""

    def integrand(wait):
        return truth.sojourn.density(since_onset + wait) * np.exp(-truth.mortality * wait) * wait**power

    return (1 - truth.indolent) * quad(integrand, 0, within, [1, 10])


def as_markov(truth):
    changes = {"hazard": "exponential", "clock": None}
    return truth.model().updated(transitions={"symptoms": changes}, parameters={"symptoms.shape": None})


@pytest.mark.parametrize("truth", TRUTHS, ids=["falling", "rising"])
class TestACohort:
    unseen = ((65, 99, 0.5),)

    def predictions(self, truth):
        return mcp.predict(truth.model(), {"prs": 0.5})

    def test_the_sojourn_time_is_the_mean_of_the_distribution(self, truth):
        mean = truth.sojourn.scale * special.gamma(1 + 1 / truth.sojourn.shape)
        np.testing.assert_allclose(self.predictions(truth).sojourn_time([50, 70])["estimate"], mean, rtol=5e-4)

    def test_probabilities(self, truth):
        found = self.predictions(truth).probabilities(65).set_index("state")["estimate"]
        alive = np.exp(-truth.mortality * 25)
        preclinical = truth.over_onset(self.unseen, 65, lambda onset: truth.sojourn.survival(65 - onset))
        assert found["preclinical"] == pytest.approx(alive * (1 - truth.indolent) * preclinical, rel=5e-4)
        assert found["healthy"] == pytest.approx(alive * truth.healthy(65, 0.5), rel=1e-5)
        assert found.sum() == pytest.approx(1, abs=1e-9)
        matrix = mcp.transition_probabilities(truth.model(), {"prs": 0.5})({}, 40, 65)
        np.testing.assert_allclose(matrix[0], found[list(truth.model().states)], atol=3e-5)

    def test_overdiagnosis_allows_for_the_time_already_spent(self, truth):
        found = truth.over_onset(self.unseen, 65, lambda onset: truth.silent(65 - onset))
        surfacing = truth.over_onset(self.unseen, 65, lambda onset: symptoms_in_life(truth, 65 - onset))
        ours = self.predictions(truth).overdiagnosis(65)["estimate"].item()
        assert ours == pytest.approx(1 - surfacing / found, rel=5e-4)

    def test_hazards_are_by_the_time_in_the_state(self, truth):
        rows = self.predictions(truth).hazards([2.0]).set_index("transition")
        assert rows.loc["symptoms", "estimate"] == pytest.approx(truth.sojourn.density(2) / truth.sojourn.survival(2))
        assert rows.loc["symptoms", "clock"] == "state"
        assert (rows.loc["onset", "clock"] != "state").all()


@pytest.mark.parametrize(
    ("truth", "model"),
    [*((each, each.model()) for each in TRUTHS), (MARKOV, as_markov(MARKOV))],
    ids=["falling", "rising", "markov"],
)
class TestEachPerson:
    table = table_of(HISTORIES)

    def test_filtered_and_smoothed_states(self, truth, model):
        states, rows = mcp.hidden_states(model, self.table), HISTORIES[0]

        def chance_healthy_at_61(known, end):
            later = truth.over_onset(known, end, lambda onset: truth.silent(end - onset), since=61)
            every = truth.over_onset(known, end, lambda onset: truth.silent(end - onset))
            return (truth.healthy(end, 0) + later) / (truth.healthy(end, 0) + every)

        assert states.filtered["healthy"][2] == pytest.approx(chance_healthy_at_61(rows[:3], 61), abs=2e-5)
        assert states.smoothed["healthy"][2] == pytest.approx(chance_healthy_at_61(rows, 72.5), abs=2e-5)

    def test_risk(self, truth, model):
        rows = HISTORIES[0][:3]
        there = truth.over_onset(rows, 61, lambda onset: symptoms_in_life(truth, 61 - onset, 5))
        later = truth.over_onset(
            rows, 66, lambda at: np.exp(-truth.mortality * (at - 61)) * symptoms_in_life(truth, 0, 66 - at), since=61
        )
        every = truth.healthy(61, 0) + truth.over_onset(rows, 61, lambda onset: truth.silent(61 - onset))
        assert mcp.personal_risk(model, self.table, 5)[2] == pytest.approx((there + later) / every, rel=1e-3)

    def test_overdiagnosis_and_lead_time(self, truth, model):
        ours = mcp.personal_overdiagnosis(model, self.table).set_index("subject")
        assert list(ours.index) == ["5", "6", "7"]
        for subject, row in ours.iterrows():
            rows = HISTORIES[int(subject) - 1]
            age = next(age for age, code, _ in rows if code == POSITIVE)
            found = truth.over_onset(rows, age, lambda onset, age=age: truth.silent(age - onset))
            surfacing, wait = (
                truth.over_onset(rows, age, lambda at, age=age, k=k: symptoms_in_life(truth, age - at, 400, k))
                for k in (0, 1)
            )
            assert row["overdiagnosis"] == pytest.approx(1 - surfacing / found, rel=1e-3)
            assert row["lead_time"] == pytest.approx(wait / surfacing, rel=2e-3)

    def test_the_age_at_onset(self, truth, model, tmp_path):
        ours, rows = mcp.onset_ages(model, self.table, ages=[59, 63.5]), HISTORIES[5]

        def by(age, power=0):
            return truth.over_onset(rows, age, lambda onset: truth.silent(65 - onset) * onset**power)

        np.testing.assert_allclose(ours.cumulative.loc["6"], [by(59) / by(65), by(63.5) / by(65)], atol=2e-4)
        person = ours.people.set_index("subject").loc["6"]
        assert (person["chance"], person["mean"]) == pytest.approx((1, by(65, 1) / by(65)), abs=2e-3)
        for name, share in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
            expected = optimize.brentq(lambda age, share=share: by(age) / by(65) - share, 40.1, 65, xtol=1e-3)
            assert person[name] == pytest.approx(expected, abs=0.1)
        assert_is_a_whole_result(ours, tmp_path)


@pytest.mark.parametrize("wait", [Wait("weibull", 3.0, 2.5), Wait("phases", 3, 2.2)])
def test_the_likeliest_path_is_the_best_of_all_paths(wait):
    truth = replace(Screening(wait, missed=0.6), onset={"rate": 2e-3, "shape": 2.2, "prs": 0.4})
    ages = [50, 51, 52, 53, 54]
    histories = [[*((age, 1, 0.0) for age in ages), (end, 3, 0.0)] for end in (54.1, 54.8, 55.9, 57)]
    paths = mcp.hidden_states(truth.model(), table_of(histories)).path.to_numpy().reshape(4, -1)
    for rows, path in zip(histories, paths, strict=True):
        end = rows[-1][0]
        spans = zip([40, *ages], [*ages, end], strict=True)
        chances = [
            truth.over_onset(rows, b, lambda onset, end=end: wait.density(end - onset), since=a) for a, b in spans
        ]
        assert list(path[:-1]) == ["healthy"] * np.argmax(chances) + ["preclinical"] * (5 - np.argmax(chances))
    assert len({tuple(path) for path in paths}) > 2


@pytest.mark.parametrize("wait", [Wait("weibull", 4.0, 1.5), Wait("weibull", 1.2, 0.3), Wait("lognormal", 0.3, 2.0)])
def test_a_short_or_regular_sojourn_is_filtered_as_accurately(wait):
    truth, rows = Screening(wait), [(65, 1, 0.0), (78, 99, 0.0)]
    table = table_of([rows])
    for end, found in zip((65, 78), mcp.hidden_states(truth.model(), table).filtered["preclinical"], strict=True):
        there = truth.over_onset(rows, end, lambda onset, end=end: truth.silent(end - onset))
        assert found == pytest.approx(there / (there + truth.healthy(end, 0)), rel=1e-3)


def test_an_onset_that_can_recur_has_no_one_age():
    model = as_markov(MARKOV).updated(
        transitions={"regression": {"from": "preclinical", "to": "healthy"}}, parameters={"regression.rate": 0.1}
    )
    with pytest.raises(mcp.InputError, match="no one onset"):
        mcp.onset_ages(model, table_of(HISTORIES))


def test_risk_after_a_diagnosis_runs_from_its_date():
    truth = TRUTHS[0]
    risks = mcp.personal_risk(
        truth.model(),
        visits([(60, 1, 0), (62, 3, 0), (66, 3, 0)], columns=("age", "state", "prs")),
        5,
        of="cancer_death",
    )
    for row, since in ((1, 0), (2, 4)):
        dying = quad(
            lambda t, since=since: truth.after_symptoms.density(since + t) * np.exp(-truth.mortality * t), 0, 5
        )
        assert risks[row] == pytest.approx(dying / truth.after_symptoms.survival(since), rel=1e-3)


SCENARIO = {
    "cohort": {"size": 400_000, "age": 50, "horizon": 100},
    "strategies": {"none": {}, "often": {"start": 52, "stop": 70, "every": 3, "uptake": 0.8}},
}


def two_clocked_stages():
    return (
        TRUTHS[1]
        .model()
        .updated(
            states={"late": 2},
            transitions={
                "growth": {"from": "preclinical", "to": "late", "hazard": "gamma", "clock": "state"},
                "late_symptoms": {"from": "late", "to": "clinical", "phases": 3},
                "mortality": {"from": ["healthy", "preclinical", "indolent", "late", "screen_detected", "clinical"]},
            },
            observation={"detected": {"late": "screen_detected"}},
            parameters={"growth": {"rate": 0.4, "shape": 0.7}, "late_symptoms.rate": 0.6},
        )
    )


@pytest.mark.filterwarnings("ignore:.*still being followed")
@pytest.mark.parametrize(
    "model",
    [
        TRUTHS[0].model(),
        pytest.param(Screening(Wait("lognormal", 1.5, 4.0), benefit=0.6).model(), marks=pytest.mark.slow),
        pytest.param(two_clocked_stages(), marks=pytest.mark.slow),
    ],
    ids=["weibull", "lead time", "stages"],
)
@pytest.mark.slow
def test_exact_outcomes_agree_with_simulated_lives(model):
    exact, simulated = (mcp.simulate(model, SCENARIO, exact=each, seed=3).summary() for each in (True, False))
    both = simulated.merge(exact, on=["strategy", "outcome"], validate="1:1").query("se_x > 0")
    assert len(both) > 30
    errors = (both["estimate_x"] - both["estimate_y"]) / both["se_x"]
    assert errors.abs().max() < 4, both[errors.abs() > 4]


@pytest.mark.slow
def test_useless_screening_saves_nobody():
    outcomes = mcp.exact_outcomes(Screening(Wait("weibull", 1.8, 5.0), benefit=1.0).model(), SCENARIO)
    assert abs(float(outcomes()["often"]["life_years_gained"])) < 0.05


@pytest.mark.slow
def test_exact_outcomes_have_a_gradient():
    outcomes = mcp.exact_outcomes(Screening(Wait("weibull", 1.8, 5.0)).model(), SCENARIO)

    def lead_time(shape):
        return outcomes({"symptoms.shape": shape})["often"]["lead_time"]

    difference = float(lead_time(1.8001) - lead_time(1.7999)) / 2e-4
    assert float(jax.grad(lead_time)(1.8)) == pytest.approx(difference, rel=1e-4)


def test_exact_targets_agree_with_simulated_lives():
    outcomes = ["incidence", "preclinical_prevalence", "sojourn_time", "mortality", "cumulative_incidence"]
    targets = pd.DataFrame(product(outcomes, [50], [70], [""]), columns=["outcome", "age_from", "age_to", "group"])
    targets.loc[len(targets)] = "sojourn_time", 50, 70, "from_onset"
    exact = mcp.target_outcomes(TRUTHS[1].model(), targets)["estimate"]
    simulated = mcp.target_outcomes(TRUTHS[1].model(), targets[:-1], size=400_000)
    assert (abs(exact[:-1] - simulated["estimate"]) < 4 * simulated["se"]).all()
    assert exact.iloc[-1] == pytest.approx(5 * special.gamma(1 + 1 / 3), rel=1e-3)

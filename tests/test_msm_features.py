"""What msm can state beside markers: timed rows, first rows in doubt, rows of one time, discounting, and slopes."""

import numpy as np
import pandas as pd
import pytest
from helpers import ILLNESS, loglik, survival_model, visits
from hypothesis import given, settings, strategies as st
from scipy import integrate, linalg

import msmcanprog as mcp

RATES = np.array([[-0.3, 0.2, 0.1], [0, -0.1, 0.1], [0, 0, 0]])
TIMED = ILLNESS.updated(columns={"timed": "timed"})
SOME_TIMED = visits(
    [(0, 1, 1), (2, 2, 1), (5, 3, 0)], [(0, 1, 0), (1, 2, None), (4, 3, 1)], columns=("age", "state", "timed")
)


def chance(time, source, target):
    return linalg.expm(RATES * time)[source, target]


class TestTimedRows:
    @pytest.mark.parametrize("exact", [["dead"], []])
    def test_beside_others_that_are_not(self, exact):
        expected = chance(2, 0, 0) * 0.2 * chance(3, 1, 2) * chance(1, 0, 1) * chance(3, 1, 1) * 0.1
        assert loglik(TIMED.updated(observation={"exact": exact}), SOME_TIMED) == pytest.approx(np.log(expected))

    def test_start_a_hidden_clock(self):
        late = {"from": "ill", "to": "dead", "hazard": "weibull", "clock": "state"}
        model = TIMED.updated(transitions={"late": late}, parameters={"late": {"rate": 0.05, "shape": 2}})
        expected = np.exp(-0.6) * 0.2 * -np.expm1(-0.3 - 0.05 * 9)
        assert loglik(model, SOME_TIMED.head(3)) == pytest.approx(np.log(expected), abs=1e-4)

    def test_give_hidden_states_but_no_expected_counts(self):
        assert mcp.hidden_states(TIMED, SOME_TIMED).path.tolist() == ["well", "ill", "dead"] * 2
        with pytest.raises(mcp.InputError, match=r"columns.timed"):
            mcp.observed_expected(TIMED, SOME_TIMED)

    def test_are_written_by_a_trial(self):
        table = mcp.trial(TIMED, {"cohort": {"size": 50, "age": 0, "horizon": 9}, "strategies": {"all": {"every": 2}}})
        assert loglik(TIMED, table) == pytest.approx(loglik(ILLNESS, table))
        pd.testing.assert_frame_equal(*(mcp.observed_expected(each, table) for each in (TIMED, ILLNESS)), rtol=1e-4)

    def test_may_share_their_day(self):
        table = visits([(0, 1, 0), (2, 3, 1), (2, 2, 1)], columns=("age", "state", "timed"))
        with pytest.warns(mcp.DataWarning, match="one order"):
            found = loglik(TIMED.updated(observation={"exact": []}), table)
        assert found == pytest.approx(np.log(chance(2, 0, 0) * 0.2 * 0.1))

    def test_cannot_enter_a_state_twice(self):
        with pytest.raises(mcp.InputError, match=r"row 2.*was there already"):
            loglik(TIMED, visits([(0, 1, 0), (2, 2, 1), (3, 2, 1)], columns=("age", "state", "timed")))


class TestFirstRows:
    def test_begin_in_the_first_phase_of_their_code(self):
        model = mcp.Model(
            states={"early": 1, "late": 1, "ill": 2, "dead": 3},
            transitions={
                "phase": {"from": "early", "to": "late"},
                "onset": {"from": "late", "to": "ill"},
                "die": {"from": "ill", "to": "dead"},
            },
            parameters={"phase.rate": 0.5, "onset.rate": 0.5, "die.rate": 0.2},
        )
        with pytest.warns(mcp.DataWarning, match="1 subject .1. to begin in the first"):
            assert loglik(model, visits([(0, 1), (2, 1)], [(0, 2), (1, 3)])) == pytest.approx(-2.014625, abs=1e-6)

    def test_with_a_censored_code_add_up_over_its_states(self):
        model, table = ILLNESS.updated(observation={"censored": {9: ["well", "ill"]}}), visits([(0, 9), (2, 2)])
        with pytest.warns(mcp.DataWarning, match="equal weight"):
            assert loglik(model, table) == pytest.approx(np.log(chance(2, 0, 1) + chance(2, 1, 1)))
        with pytest.warns(mcp.DataWarning, match="equal weight"):
            share = mcp.hidden_states(model, table).smoothed["ill"][0]
        assert share == pytest.approx(chance(2, 1, 1) / (chance(2, 0, 1) + chance(2, 1, 1)))

    def test_but_not_in_a_screening_model(self):
        with pytest.raises(mcp.InputError, match=r"Add an \[entry\]"):
            loglik(mcp.preset("prostate").updated(entry=None), visits([(50, 99), (60, 3)]))


class TestRowsOfOneTime:
    WARD = mcp.Model(
        states={"home": 1, "ward": 2},
        transitions={"admit": {"from": "home", "to": "ward"}, "leave": {"from": "ward", "to": "home"}},
        observation={"exact": ["home", "ward"]},
        parameters={"admit.rate": 0.2, "leave.rate": 0.3},
    )
    READ_TWICE = mcp.Model(
        states={"well": 1, "ill": 2},
        transitions={"onset": {"from": "well", "to": "ill"}},
        misclassification={"false": {"true": "well", "observed": "ill"}, "missed": {"true": "ill", "observed": "well"}},
        entry={"state": "well"},
        parameters={"onset.rate": 0.2, "false.probability": 0.1, "missed.probability": 0.2},
    )
    READINGS = visits([(0, 1), (2, 1), (2, 2), (5, 2)], [(0, 1), (3, 2), (3, 2), (4, 2)])

    @settings(max_examples=10)
    @given(st.permutations([(0, 1), (2, 2), (2, 1), (4, 1)]))
    def test_two_exact_moves_take_their_one_possible_order(self, rows):
        with pytest.warns(mcp.DataWarning, match="one order that is possible"):
            assert loglik(self.WARD, visits(rows)) == pytest.approx(-3.613411, abs=1e-6)

    def test_two_readings_both_count(self):
        with pytest.warns(mcp.DataWarning, match="as second readings"):
            assert -2 * loglik(self.READ_TWICE, self.READINGS) == pytest.approx(8.738908, abs=1e-6)
        stated = self.READ_TWICE.updated(observation={"double_reading": True})
        assert -2 * sum(loglik(stated, own) for _, own in self.READINGS.groupby("id")) == pytest.approx(
            8.738908, abs=1e-6
        )

    def test_a_mere_repeat_is_still_dropped_and_the_model_can_say_so(self):
        with pytest.warns(mcp.DataWarning, match="dropped 1 row.*double_reading"):
            loglik(self.READ_TWICE, self.READINGS.tail(4))
        with pytest.raises(mcp.InputError, match="conflicting states"), pytest.warns(mcp.DataWarning):
            loglik(self.READ_TWICE.updated(observation={"double_reading": False}), self.READINGS)


@pytest.mark.parametrize("until", [10, np.inf])
@pytest.mark.parametrize("clock", [{}, {"hazard": "weibull", "clock": "state"}])
def test_discounted_time_and_entries(until, clock):
    model = ILLNESS.updated(transitions={"death": clock}, parameters={"death.shape": 1} if clock else {})
    found, decay = mcp.predict(model), np.log(1.03)
    expected = [
        integrate.quad(lambda t, s=s: np.exp(-decay * t) * chance(t, 0, s), 0, min(until, 400))[0] for s in (0, 1)
    ]
    time = found.time_in_state(until, since=0, discount=0.03)["estimate"]
    assert time[:2].tolist() == pytest.approx(expected, rel=1e-3)
    assert found.entries(until, since=0, discount=0.03)["estimate"][1] == pytest.approx(0.2 * expected[0], rel=1e-3)


class TestSlopes:
    MODEL = survival_model(hazard="gompertz", covariates="x", slope_covariates="x")
    TRUTH = MODEL.updated(
        entry={"state": "alive"},
        population={"x": {"bernoulli": 0.5}},
        parameters={"death": {"intercept": -9, "slope": 0.08, "x": 2.0}, "death.slope.x": -0.03},
    )

    def test_are_recovered_and_equal_a_fit_to_each_group(self):
        table = mcp.trial(self.TRUTH, {"cohort": {"size": 4000, "age": 50, "horizon": 95}})
        fit = mcp.fit(self.MODEL, table)
        found = fit.summary().set_index("parameter")
        assert (np.abs(found["estimate"] - pd.Series(dict(self.TRUTH.parameters))) < 3 * found["se"]).all()
        apart = [mcp.fit(survival_model(hazard="gompertz"), own) for _, own in table.groupby("x")]
        assert fit.loglik == pytest.approx(sum(each.loglik for each in apart), abs=1e-4)
        ratios = mcp.predict(fit).ratios().set_index("name")["estimate"]
        assert ratios["death.slope"] == pytest.approx(np.exp(found["estimate"]["death.slope.x"]))

    def test_in_predictions_and_exact_outcomes(self):
        means = []
        for x in (0, 1):
            rate, slope = np.exp(-9 + 2 * x), 0.08 - 0.03 * x
            means.append(
                integrate.quad(lambda t, r=rate, s=slope: np.exp(-r / s * (np.exp(s * t) - np.exp(s * 50))), 50, 200)[0]
            )
        found = mcp.predict(self.TRUTH, {"x": [0, 1]}).life_expectancy(since=50)["estimate"]
        assert found.tolist() == pytest.approx(means, rel=1e-4)
        exact = (
            mcp.simulate(self.TRUTH, {"cohort": {"age": 50, "horizon": 170}}, exact=True).summary().set_index("outcome")
        )
        assert exact["estimate"]["life_expectancy"] == pytest.approx(np.mean(means), rel=1e-3)
        target = pd.DataFrame({"outcome": ["life_expectancy"], "age_from": 50, "x": 1})
        from_birth = self.TRUTH.updated(entry={"at": 0})
        assert mcp.target_outcomes(from_birth, target)["estimate"].item() == pytest.approx(means[1], rel=0.01)

    def test_need_a_hazard_with_a_slope(self):
        with pytest.raises(mcp.InputError, match="slope_covariates: this hazard has no slope"):
            survival_model(slope_covariates="x")

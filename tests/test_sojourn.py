"""Sojourn times and overdiagnosis where a cancer can regress, or is there before the model begins."""

import numpy as np
import pandas as pd
import pytest
from cases import INDOLENT
from helpers import trial

import msmcanprog as mcp

SYMPTOMS, MORTALITY = 0.2, 0.1
MODEL = mcp.Model(
    states={"healthy": 1, "preclinical": 2, "clinical": 3, "dead": 4},
    transitions={
        "onset": {"from": "healthy", "to": "preclinical"},
        "symptoms": {"from": "preclinical", "to": "clinical"},
        "mortality": {"from": ["healthy", "preclinical"], "to": "dead"},
    },
    entry={"state": "healthy", "at": 40},
    parameters={"onset.rate": 0.05, "symptoms.rate": SYMPTOMS, "mortality.rate": MORTALITY},
)
PREVALENT = MODEL.updated(entry={"state": None, "at": None, "probabilities": {"healthy": 0.7, "preclinical": 0.3}})
ONCE = {"cohort": {"size": 150_000, "age": 50, "horizon": 170}, "strategies": {"once": {"rounds": 1}}}


def outcomes(model, **options):
    return mcp.simulate(model, ONCE, **options).summary().set_index("outcome")


def agrees(row, expected):
    return abs(row["estimate"] - expected) < 4 * row["se"] + 1e-3 * expected


def test_a_later_cancer_does_not_vouch_for_one_that_regressed():
    model = MODEL.updated(
        transitions={"regress": {"from": "preclinical", "to": "healthy"}}, parameters={"regress.rate": 0.3}
    )
    found, leaving = outcomes(model), SYMPTOMS + MORTALITY + 0.3
    assert agrees(found.loc["overdiagnosis"], 1 - SYMPTOMS / leaving)
    assert agrees(found.loc["lead_time"], 1 / leaving)
    assert mcp.predict(model).overdiagnosis(50)["estimate"].item() == pytest.approx(1 - SYMPTOMS / leaving)
    people = mcp.life_histories(model, ONCE, "once").people.dropna(subset="detection")
    assert people["symptoms"].isna().mean() == pytest.approx(found["estimate"]["overdiagnosis"])


def test_a_stage_that_no_screen_finds_is_no_regression():
    model = MODEL.updated(
        states={"occult": 1},
        transitions={"symptoms": {"to": "occult"}, "surface": {"from": "occult", "to": "clinical"}},
        parameters={"surface.rate": 1},
    )
    expected = MORTALITY / (SYMPTOMS + MORTALITY)
    assert agrees(outcomes(model).loc["overdiagnosis"], expected)
    assert mcp.predict(model).overdiagnosis(50)["estimate"].item() == pytest.approx(expected)


@pytest.mark.parametrize("exact", [True, False])
def test_a_prevalent_cancer_has_its_whole_sojourn(exact):
    with pytest.warns(mcp.FitWarning, match="had always held"):
        found = outcomes(PREVALENT, exact=exact)
    assert agrees(found.loc["sojourn_time_at_screen"], 1 / SYMPTOMS + 1 / (SYMPTOMS + MORTALITY))


def test_with_stages_it_is_that_of_a_model_that_began_long_before():
    staged = MODEL.updated(
        states={"late": 2},
        transitions={
            "symptoms": {"to": "late"},
            "surface": {"from": "late", "to": "clinical"},
            "mortality": {"from": ["healthy", "preclinical", "late"]},
        },
        parameters={"onset.rate": 1e-5, "surface.rate": 0.5},
    )
    long_before = staged.updated(entry={"at": -20})
    shares = mcp.predict(long_before).prevalence(50).set_index("state")["estimate"].to_dict()
    at_entry = staged.updated(entry={"state": None, "at": 50, "probabilities": shares})
    targets = pd.DataFrame({"outcome": ["sojourn_time"], "age_from": 50, "age_to": 55})
    with pytest.warns(mcp.FitWarning, match="had always held"):
        found, target = outcomes(at_entry, exact=True), mcp.target_outcomes(at_entry, targets)
    expected = outcomes(long_before, exact=True)["estimate"]["sojourn_time_at_screen"]
    assert found["estimate"]["sojourn_time_at_screen"] == pytest.approx(expected, rel=2e-3)
    assert target["estimate"].item() == pytest.approx(1 / SYMPTOMS + 1 / 0.5, rel=2e-3)


def test_on_its_own_clock_it_is_left_out():
    model = PREVALENT.updated(
        transitions={"symptoms": {"hazard": "weibull", "clock": "state"}}, parameters={"symptoms.shape": 2}
    )
    with pytest.warns(mcp.FitWarning, match="sojourn times are left out"):
        assert "sojourn_time_at_screen" not in outcomes(model).index


class TestATargetChoosesItsMeaning:
    ROWS = pd.DataFrame(
        {"outcome": "sojourn_time", "group": "from_onset", "age_from": [50, 75, 60], "age_to": [50, 75, 70]}
    )

    @pytest.mark.parametrize(("model", "person"), [(trial("trial_six", 0)[0], {"prs": 0}), (INDOLENT, {"x": 0})])
    def test_from_onset_is_that_of_predict(self, model, person):
        model = model.updated(
            population={name: {"normal": None, "constant": 0} if name == "prs" else 0 for name in person}
        )
        exact, predicted = mcp.target_outcomes(model, self.ROWS), mcp.predict(model, person).sojourn_time([50, 75])
        np.testing.assert_allclose(exact["estimate"][:2], predicted["estimate"], rtol=1e-4)
        assert agrees(mcp.target_outcomes(model, self.ROWS[2:], size=300_000).iloc[0], exact["estimate"][2])

    def test_the_two_meanings_have_their_closed_forms(self):
        rows = pd.DataFrame({"outcome": "sojourn_time", "group": ["from_onset", "at_diagnosis", ""]})
        found = mcp.target_outcomes(MODEL, rows)["estimate"]
        np.testing.assert_allclose(found, [1 / SYMPTOMS, *[1 / (SYMPTOMS + MORTALITY)] * 2], rtol=1e-3)
        with pytest.raises(mcp.InputError, match="Did you mean 'from_onset'"):
            mcp.target_outcomes(MODEL, rows.assign(group="onset"))

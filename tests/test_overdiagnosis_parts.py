"""The indolent and the progressive part of overdiagnosis, against closed forms and between the engines."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import msmcanprog as mcp
from msmcanprog.model.roles import roles_of

pytestmark = pytest.mark.filterwarnings("ignore:The model does not say what follows screen detection")

PARTS = ["overdiagnosis_indolent", "overdiagnosis_progressive"]
ONCE = {"cohort": {"size": 100_000, "age": 50, "horizon": 250}, "strategies": {"once": {"ages": [60]}}}


def model(onset=0.02, share=0.3, symptoms=0.25, death=0.08, clock=None, **transitions):
    """The state named 'indolent' is the one that progresses, since a name must not decide."""
    return mcp.Model(
        states={"healthy": 1, "indolent": 2, "quiet": 2, "clinical": 3, "dead": 4},
        transitions={
            "onset": {"from": "healthy", "to": ["indolent", "quiet"]},
            "symptoms": {"from": "indolent", "to": "clinical", **(clock or {})},
            "death": {"from": ["healthy", "indolent", "quiet", "clinical"], "to": "dead"},
            **transitions,
        },
        roles={"preclinical": ["indolent", "quiet"]},
        parameters={"onset.rate": onset, "onset.quiet.probability": share, "symptoms.rate": symptoms}
        | {"death.rate": death}
        | {f"{name}.rate": 0.1 for name in transitions}
        | ({"symptoms.shape": 1.0} if clock else {}),
    )


def closed_form(onset=0.02, share=0.3, symptoms=0.25, death=0.08):
    """The parts for a perfect screen, ten years after everyone was healthy."""
    quiet = share * -np.expm1(-10 * onset)
    growing = (1 - share) * onset * (np.exp(-10 * onset) - np.exp(-10 * symptoms)) / (symptoms - onset)
    return np.array([quiet, growing * death / (death + symptoms)]) / (quiet + growing)


def outcomes(*arguments, **options):
    return mcp.simulate(*arguments, **options).summary().set_index("outcome")


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(0.005, 0.05), st.floats(0.01, 0.9), st.floats(0.1, 0.3))
def test_exact_parts_equal_the_closed_form(onset, share, symptoms):
    found = outcomes(model(onset, share, symptoms), ONCE, exact=True)["estimate"]
    np.testing.assert_allclose(found[PARTS], closed_form(onset, share, symptoms), atol=2e-5)
    assert found[PARTS].sum() == pytest.approx(found["overdiagnosis"], abs=1e-12)


@pytest.mark.slow
def test_a_state_clock_with_a_constant_hazard_gives_the_same():
    found = outcomes(model(clock={"hazard": "weibull", "clock": "state"}), ONCE, exact=True)["estimate"]
    np.testing.assert_allclose(found[PARTS], closed_form(), atol=2e-4)


def test_simulated_parts_equal_the_closed_form_and_add_up_by_age():
    found = outcomes(model(), ONCE).loc[PARTS]
    assert (abs(found["estimate"] - closed_form()) < 4 * found["se"]).all()
    scenario = ONCE | {"strategies": {"often": {"start": 55, "stop": 75, "every": 5}}}
    by_age = mcp.simulate(model(), scenario).by_age().pivot(index="age_from", columns="outcome", values="estimate")
    by_age = by_age.dropna(subset="overdiagnosis")
    assert len(by_age) >= 3
    np.testing.assert_allclose(by_age[PARTS].sum(axis=1), by_age["overdiagnosis"])


def test_a_cancer_that_can_only_regress_is_indolent_and_one_that_can_wake_is_not():
    regressing = model(regression={"from": "quiet", "to": "healthy"})
    assert regressing.space.named(roles_of(regressing.space).indolent) == ["quiet"]
    found = outcomes(regressing, ONCE)["estimate"]
    assert found[PARTS].sum() == pytest.approx(found["overdiagnosis"])
    assert found[PARTS].min() > 0.1
    found = outcomes(model(waking={"from": "quiet", "to": "indolent"}), ONCE)["estimate"]
    assert found[PARTS].tolist() == [0, found["overdiagnosis"]]


@pytest.mark.slow
def test_the_parts_have_intervals_from_draws():
    uncertain = {"parameters": {"onset.quiet.probability": {"uniform": [0.2, 0.4]}}}
    result = mcp.simulate(model(), ONCE | {"uncertainty": uncertain}, draws=200)
    found = result.summary().set_index("outcome").loc[PARTS]
    ends = np.sort([closed_form(share=0.205), closed_form(share=0.395)], axis=0)
    np.testing.assert_allclose(found[["lower", "upper"]].T, ends, atol=2e-3)


@pytest.mark.slow
def test_the_parts_serve_as_targets():
    targets = pd.DataFrame({"outcome": PARTS, "strategy": "once"})
    with pytest.warns(mcp.FitWarning, match="no entry.at"):  # The closed form has everyone healthy at 50.
        found = mcp.target_outcomes(model(), targets, ONCE)
    np.testing.assert_allclose(found["estimate"], closed_form(), atol=2e-5)

import math

import pytest
from helpers import ILLNESS, SYNTHETIC, survival_model

import msmcanprog as mcp

SIX = mcp.preset("six_state")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": {}}, "unknown key 'transition'. Did you mean 'transitions'"),
        ({"transitions": {"onset": {"covariate": "x"}}}, "transitions.onset: .*Did you mean 'covariates'"),
        ({"transitions": {"onset": {"hazard": "gompetz"}}}, "Did you mean 'gompertz'"),
        (
            {"transitions": {"onset": {"to": "preclinicl"}}},
            "transitions.onset.to: .*Did you mean 'preclinical'",
        ),
        ({"transitions": {"onset": {"to": None}}}, "transitions.onset.to: this key is required"),
        ({"transitions": {"onset": {"to": "healthy"}}}, "must change the state"),
        ({"transitions": {"onset": {"origin": "forty"}}}, "transitions.onset.origin: .*'forty'"),
        ({"transitions": {"symptoms": {"hazard": "spline"}}}, "needs the key 'knots'"),
        ({"transitions": {"symptoms": {"hazard": "piecewise", "breaks": [5, 3]}}}, "increasing times"),
        ({"transitions": {"onset": {"hazard": "piecewise", "breaks": [50]}}}, "Remove 'origin'"),
        ({"transitions": {"a.b": {"from": "healthy", "to": "clinical"}}}, "hold a dot"),
        ({"misclassification": {"missed": {"observed": "screen_detected"}}}, "have one code"),
        ({"misclassification": {"missed": {"observed": "clinical"}}}, "only for another exact state"),
        ({"misclassification": {"late": {"true": "clinical", "observed": "cancer_death"}}}, "misread repeat"),
        ({"misclassification": {"twice": {"true": "preclinical", "observed": "healthy"}}}, "already reads"),
        ({"observation": {"censored": {"1.0": ["healthy"]}}}, "already in use"),
        ({"states": {"clinical": 2}}, "share a code"),
        ({"entry": {"state": None, "probabilities": {"healthy": 0.5}}}, "add up to 0.5"),
        ({"entry": {"given": ["healthy", "other_death"]}}, "nobody joins a study once in other_death"),
        ({"parameters": {"symptoms.slop": 1}}, "Did you mean 'symptoms.slope'"),
        ({"parameters": {"onset.shape": 0}}, "onset.shape: this must be above 0"),
        ({"parameters": {"onset.rate": -1}}, "onset.rate: this must be above 0"),
        ({"parameters": {"onset.shape": "2"}}, "finite number"),
        ({"parameters": {"onset": {"rate": 1, "intercept": 0}}}, "not both"),
        ({"parameters": {"missed.probability": 1}}, "less than 1"),
        ({"constraints": {"fixed": ["onset.shape"]}}, "has no value"),
        (
            {"constraints": {"equal": [["onset.shape", "symptoms.shape"]]}},
            "unknown parameter 'symptoms.shape'",
        ),
        ({"population": {"prs": {"norml": [0, 1]}}}, "Did you mean 'normal'"),
        ({"format_version": 99}, "newer than"),
    ],
)
def test_errors_name_the_key_and_the_mend(change, message):
    with pytest.raises(mcp.InputError, match=message):
        SIX.updated(**change)


@pytest.mark.parametrize(
    "formula",
    [
        "print(1)",
        "I(x.real)",
        "np.load('x')",
        "I([v for v in x])",
        "I(x[0])",
        "I(lambda: 1)",
        "I(9**9**9)",
        "y ~ x",
        "x^2",
        "0 + x",
        "x +* (",
    ],
)
def test_formulas_hold_arithmetic_only(formula):
    with pytest.raises(mcp.InputError, match=r"transitions\.death\.covariates"):
        survival_model(covariates=formula)


def test_probabilities_stand_for_multinomial_intercepts():
    model = mcp.Model(
        states={"a": 1, "b": 2, "c": 3, "d": 4},
        transitions={"go": {"from": "a", "to": ["b", "c", "d"]}},
        parameters={"go": {"rate": 2, "c.probability": 0.2, "d.probability": 0.3}},
    )
    expected = {"go.intercept": 2, "go.c.intercept": 0.2 / 0.5, "go.d.intercept": 0.3 / 0.5}
    assert {name: math.exp(value) for name, value in model.parameters.items()} == pytest.approx(expected)


def test_overlapping_equal_lists_merge_and_must_agree():
    chain = [["symptoms.slope", "mortality.slope"], ["death_after_symptoms.slope", "mortality.slope"]]
    model = SIX.updated(constraints={"equal": chain}, parameters={"symptoms.slope": 0.1})
    assert model.parameters["death_after_symptoms.slope"] == 0.1
    assert model.updated(parameters={"mortality.slope": 0.2}).parameters["symptoms.slope"] == 0.2
    with pytest.raises(mcp.InputError, match="constrained to be equal"):
        model.updated(parameters={"symptoms.slope": 0.1, "mortality.slope": 0.2})


def test_updating_leaves_the_original_alone():
    assert ILLNESS.updated(parameters={"onset.rate": 1}).parameters["onset.intercept"] == 0
    assert ILLNESS.parameters["onset.intercept"] == math.log(0.2)
    pieces = survival_model(hazard="piecewise", breaks=[1])
    assert pieces.updated(transitions={"death": {"breaks": [2, 3]}}).to_dict()["transitions"]["death"]["breaks"] == [
        2,
        3,
    ]


@pytest.mark.parametrize("name", ["four_state", "six_state", "indolent"])
def test_a_saved_model_reopens(tmp_path, name):
    mcp.preset(name).save(tmp_path / "model.json")
    assert mcp.Model.from_file(tmp_path / "model.json").to_dict() == mcp.preset(name).to_dict()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_model_files_saved_on_windows(tmp_path, encoding):
    text = "# Modèle\n" + (SYNTHETIC / "trial_six.toml").read_text()
    (tmp_path / "model.toml").write_text(text, encoding=encoding, newline="\r\n")
    expected = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")
    assert mcp.Model.from_file(tmp_path / "model.toml").to_dict() == expected.to_dict()


def test_file_errors_name_the_file(tmp_path):
    (tmp_path / "model.toml").write_text("[states]\nwell = \n")
    with pytest.raises(mcp.InputError, match=r"model\.toml: not valid TOML.*line 2"):
        mcp.Model.from_file(tmp_path / "model.toml")

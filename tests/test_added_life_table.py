"""A life table that is added to a finished fit, against a fit of the model that was written with it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import run, run_json, survival_table

import msmcanprog as mcp
from msmcanprog.fitting.uncertainty import Uncertainty

MORTALITY = 0.04
TABLE = pd.DataFrame({"age": range(120), "qx": -np.expm1(-MORTALITY)})
ILLNESS = mcp.Model(
    states={"healthy": 1, "clinical": 2},
    transitions={"onset": {"from": "healthy", "to": "clinical"}},
    observation={"exact": ["clinical"]},
)
VISITS = survival_table(50 + np.linspace(0.1, 10, 200), np.arange(200) % 2 == 0, start=50.0)
RATE = 100 / np.linspace(0.1, 10, 200).sum()


@pytest.fixture(scope="module")
def fit():
    return mcp.fit(ILLNESS, VISITS)


def with_model(fit, model):
    """A stand-in for a fit of another model, for what does not depend on the estimates."""
    size = len(model.parameters)
    return replace(fit, model=model, _uncertainty=Uncertainty.from_draws("bootstrap", np.eye(2, size)))


def ever_ill(fit):
    return mcp.predict(fit).first_passage("clinical", np.inf, start="healthy", since=50).iloc[0]


def test_deaths_compete_as_the_closed_form_says_and_the_fit_is_kept(fit):
    noted = replace(fit, warnings=("Something was dropped.",))
    added = noted.with_life_table(TABLE)
    pd.testing.assert_frame_equal(added.summary().iloc[:1], fit.summary())
    assert (added.loglik, added.aic, added.warnings) == (fit.loglik, fit.aic, noted.warnings)
    assert fit.model.states == ("healthy", "clinical")
    with pytest.warns(mcp.FitWarning, match="Something was dropped"):
        found = ever_ill(added)
    share = RATE / (RATE + MORTALITY)
    assert [found["estimate"], found["se"]] == pytest.approx([share, share * (1 - share) / 10], rel=1e-4)


def test_a_saved_fit_takes_one_from_the_command_line(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    pd.concat([TABLE.assign(sex="female"), TABLE.assign(sex="male", qx=0.5)]).to_csv(tmp_path / "life.csv", index=False)
    out = tmp_path / "new"
    files = tmp_path / "fit.json", tmp_path / "life.csv"
    run_json("add-life-table", *files, "--where", "sex=female", "--out", out, "--no-report")
    (tmp_path / "life.csv").unlink()
    assert ever_ill(out / "fit.json")["estimate"] == pytest.approx(RATE / (RATE + MORTALITY), rel=1e-4)
    again = run("add-life-table", out / "fit.json", files[1])
    assert (again.exit_code, "already has death from other causes" in again.stderr) == (2, True)


def test_a_model_in_months_gets_the_same_deaths(fit):
    model = fit.model.updated(columns={"unit": "months"}, parameters={"onset.rate": RATE / 12})
    in_months = replace(fit, model=model, _settings={"times": [600, 660, 720]}).with_life_table(TABLE)
    alive = mcp.predict(in_months).life_expectancy(start="healthy", since=600)["estimate"][0]
    assert alive == pytest.approx(12 / MORTALITY, rel=1e-3)


def test_draws_stay_with_their_parameters(fit):
    model = ILLNESS.updated(
        states={"preclinical": 3},
        transitions={"onset": {"to": "preclinical"}, "symptoms": {"from": "preclinical", "to": "clinical"}},
        misclassification={"missed": {"true": "preclinical", "observed": "healthy"}},
        parameters={"onset.rate": 0.01, "symptoms.rate": 0.16, "missed.probability": 0.2},
    )
    draws = np.random.default_rng(0).normal(size=(50, 3))
    drawn = replace(fit, model=model, _uncertainty=Uncertainty.from_draws("bootstrap", draws))
    added = drawn.with_life_table(TABLE)
    pd.testing.assert_frame_equal(added.draws.drop(columns="death.intercept"), drawn.draws)
    assert (added.draws["death.intercept"] == 0).all()
    pd.testing.assert_frame_equal(added.covariance.loc[drawn.draws.columns, drawn.draws.columns], drawn.covariance)


def test_cancer_deaths_stay_apart_and_useless_screening_saves_nobody(fit):
    model = mcp.Model(
        states={"healthy": 1, "preclinical": 2, "found": 2, "clinical": 3, "cancer_death": 4},
        transitions={
            "onset": {"from": "healthy", "to": "preclinical"},
            "symptoms": {"from": "preclinical", "to": "clinical"},
            "death": {"from": "clinical", "to": "cancer_death"},
        },
        observation={"detected": {"preclinical": "found"}},
        lead_time={"benefit": "none"},
        parameters={"onset.rate": 0.02, "symptoms.rate": 0.16, "death.rate": 0.1},
    )
    scenario = {"cohort": {"age": 50, "size": 20_000, "horizon": 240}, "strategies": {"once": {"ages": [60]}}}
    found = mcp.simulate(with_model(fit, model).with_life_table(TABLE), scenario).summary().set_index("outcome")
    reach = [rate / (rate + MORTALITY) for rate in (0.02, 0.16, 0.1)]
    expected = {"cancer_deaths": 1000 * np.prod(reach), "overdiagnosis": 1 - reach[1], "life_years_gained": 0}
    for name, value in expected.items():
        assert found["estimate"][name] == pytest.approx(value, abs=4 * found["se"][name] + 1e-9)


def test_life_years_come_with_a_warning_where_nobody_dies_of_the_cancer(fit):
    model = mcp.Model(
        states={"healthy": 1, "preclinical": 2, "found": 2, "clinical": 3},
        transitions={
            "onset": {"from": "healthy", "to": "preclinical"},
            "ill": {"from": "preclinical", "to": "clinical"},
        },
        observation={"detected": {"preclinical": "found"}},
        parameters={"onset.rate": 0.02, "ill.rate": 0.16},
    )
    with pytest.warns(mcp.FitWarning, match="screening saves none"):
        with_model(fit, model).with_life_table(TABLE)


def test_what_would_be_wrong_is_refused_by_name(fit):
    def ending_in(state):
        changes = {"states": {state: 3}, "transitions": {"exit": {"from": "healthy", "to": state}}}
        return with_model(fit, fit.model.updated(**changes, parameters={"exit.rate": 0.1}))

    on_study = replace(fit, model=fit.model.updated(columns={"time": "years"}), _settings={"times": [0, 2, 9]})
    refused = {
        "already has death from other causes, in Died": ending_in("Died"),
        "Nothing follows gone, so it may be a death": ending_in("gone"),
        "calibrated to targets": replace(fit, targets=pd.DataFrame()),
        "'years' runs from 0 to 9": on_study,
        "cannot be in years": replace(fit, _settings={"times": [1990, 1995, 2000]}),
    }
    for message, each in refused.items():
        with pytest.raises(mcp.InputError, match=message):
            each.with_life_table(TABLE)
    assert "gone" in ending_in("gone").with_life_table(TABLE, alive="gone").model.spec.transitions["death"].sources
    with pytest.raises(mcp.InputError, match="no key 'covariates'"):
        fit.with_life_table(TABLE, covariates="sex")
    added = fit.with_life_table(TABLE)
    for use in (lambda: mcp.bootstrap(added, VISITS), lambda: mcp.compare({"with": added, "without": fit})):
        with pytest.raises(mcp.InputError, match="added afterwards"):
            use()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msmcanprog.FitWarning", "ignore::msmcanprog.DataWarning")
def test_it_equals_a_fit_of_the_model_written_with_the_table(reference, cases):
    held = {"parameters": {"onset.indolent.probability": 0.1}, "constraints": {"fixed": ["onset.indolent.probability"]}}
    models = [mcp.Model.from_file(cases / "indolent_cnbss2" / name) for name in ("model.toml", "with_deaths.toml")]
    without, written = (mcp.fit(each.updated(**held), reference / "cnbss2.csv", intervals="normal") for each in models)
    added = without.with_life_table(reference / "ryser2022_life_table.csv")
    pd.testing.assert_frame_equal(added.summary(), written.summary(), atol=1e-3)
    ours, theirs = (mcp.predict(each).overdiagnosis([55, 70]) for each in (added, written))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-4)

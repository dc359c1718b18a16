"""Tables of targets with the margins, notes and wording of printed ones. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from test_targets_of_arms import MODEL, SCENARIO, ByMatrices
from test_uncertainty import life_expectancy

import msmcanprog as mcp
from msmcanprog.simulation.targets.likelihood import TargetLikelihood
from msmcanprog.simulation.targets.table import read_targets

TWO_CAUSES = mcp.Model(
    states={"alive": 1, "cancer_death": 2, "other_death": 3},
    transitions={"cancer": {"from": "alive", "to": "cancer_death"}, "other": {"from": "alive", "to": "other_death"}},
    parameters={"cancer.rate": 0.02, "other.rate": 0.05},
)


def read(covariates=None, per_year=1, **columns):
    return read_targets(pd.DataFrame(columns), covariates, per_year)


def test_a_recalibration_to_few_events_gives_their_pooled_rate():
    starts = np.arange(0, 30, 5)
    known = pd.DataFrame({"age_from": starts, "age_to": starts + 4, "count": [0, 1, 2, 3, 5, 7], "total": 30})
    given = {"parameters": {"cancer.rate": {"uniform": [0.01, 0.05]}}}
    given["recalibrate"] = {"targets": known.assign(outcome="mortality"), "parameters": ["other.rate"]}
    scenario = {"cohort": {"age": 0, "horizon": 120}, "strategies": {"none": {}}, "uncertainty": given}
    with pytest.warns(mcp.FitWarning, match="in completed years"):
        result = mcp.simulate(TWO_CAUSES, scenario, draws=20, exact=True)
    life = life_expectancy(result)[["lower", "upper"]]
    assert life.tolist() == pytest.approx([180 / 18] * 2, rel=1e-3)
    assert any("in completed years" in message for message in result.warnings)


def test_a_residual_stays_smooth_at_a_match():
    likelihood = TargetLikelihood(read(outcome=["prevalence"], count=250_000, total=10**6))
    misses = np.array([[-1e-9], [1e-10], [1e-8]])
    np.testing.assert_allclose(likelihood.residuals(0.25 + misses), misses / np.sqrt(0.25 * 0.75 / 1e6), rtol=1e-4)


def test_outcomes_may_be_in_any_letter_case():
    names = ["Incidence", "Screen-detected", "STAGE SHARE.Early"]
    assert read(outcome=names).rows["outcome"].tolist() == ["incidence", "screen_detected", "stage_share.Early"]
    assert read(per_year=None, outcome=[*names, "Total"]).labels == [*names, "Total"]


@pytest.mark.parametrize("heading", ["outcome", "age", "age_from"])
def test_a_row_of_totals_is_named_as_one(heading):
    with pytest.raises(mcp.InputError, match="row 1: this is a total of other rows"):
        read(**{"outcome": "incidence"} | {heading: ["incidence" if heading == "outcome" else "50", "Total"]})


@pytest.mark.parametrize("split", [{"age": ["50-54", "55-59", "All ages"]}, {"sex": ["male", "female", ""]}])
def test_a_margin_that_counts_events_twice_is_announced(split):
    def warnings(last):
        targets = read({"sex": []}, outcome="incidence", count=[3, 4, last], total=[1000, 1200, 2200], **split)
        return TargetLikelihood(targets).warnings

    assert "row 2: its 'count' and 'total' are the sums" in warnings(7)[0]
    assert not warnings(8)


@pytest.mark.parametrize(
    "note",
    [{"round": "prevalent"}, {"follow_up": "10 years"}, {"among": "men"}, {"likelihood": "high"}, {"age_at_entry": 55}],
)
def test_a_column_that_describes_the_source_is_still_a_note(note):
    plain = {"outcome": ["preclinical_prevalence"], "age_from": 50, "age_to": 70, "value": 0.01, "se": 0.001}
    noted = read(**plain, **note)
    pd.testing.assert_frame_equal(noted.rows, read(**plain).rows)
    assert len(noted.warnings) == 1 and "is taken as a note" in noted.warnings[0]


def test_a_covariate_named_among_keeps_its_levels():
    columns = {"strategy": "once", "age": "50-54", "count": 9, "total": 1000, "among": ["a", "b"]}
    targets = read({"among": []}, outcome="screen_detected", **columns)
    assert targets.keys["among"].tolist() == ["a", "b"]
    assert "among the whole cohort" in targets.warnings[0]


@pytest.mark.parametrize(
    ("doubtful", "mend", "message"),
    [
        ({"per_year": 12, "age": ["50-54"]}, {"age": ["50-54 years"]}, "which is not years"),
        ({"age_from": [0], "age_to": 74}, {"age_to": 75}, "end on reaching 74"),
        ({"value": [3], "unit": "per 1,000 years"}, {"unit": "per 100 000"}, "unit of this outcome is 'per 100,000"),
        ({"arm": ["invited"]}, {"strategy": "invited"}, "no row is screened"),
        ({"strategy": "a", "follow_up": [1, 2]}, {"follow_up_from": [0, 1]}, "runs from entry"),
        ({"strategy": "a", "follow_up_from": [0, 5], "follow_up_to": [4, 9]}, {"follow_up_to": [5, 10]}, "one short"),
    ],
)
def test_a_likely_misreading_is_announced_until_it_is_mended(doubtful, mend, message):
    assert message in read(outcome="incidence", **doubtful).warnings[0]
    assert not read(outcome="incidence", **doubtful | mend).warnings


def test_a_programmes_table_of_rounds_means_what_it_says():
    rows = {"outcome": ["screened", "screen_detected", "screen_detected"], "round": ["2", "Prevalent", "Incident"]}
    table, arm = pd.DataFrame(rows).assign(strategy="screen"), ByMatrices()
    found = mcp.target_outcomes(MODEL, table, SCENARIO, size=50_000)
    expected = [700 * arm.at(2)[:2].sum(), arm.rate_of_detection(0), arm.rate_of_detection(2, 4)]
    assert (np.abs(found["estimate"] - expected) < 4 * found["se"]).all()
    with pytest.raises(mcp.InputError, match="use 'screens'"):
        mcp.target_outcomes(MODEL, table.assign(round="2+"), SCENARIO, size=100)


def test_a_first_screen_that_can_find_nothing_is_announced():
    model = mcp.Model(
        states={"healthy": 1, "preclinical": 2, "clinical": 3},
        transitions={
            "onset": {"from": "healthy", "to": "preclinical"},
            "ill": {"from": "preclinical", "to": "clinical"},
        },
        parameters={"onset.rate": 0.01, "ill.rate": 0.3},
    )
    table = pd.DataFrame({"outcome": ["screen_detected"], "strategy": "screen", "round": 1})
    with pytest.warns(mcp.FitWarning, match="nobody has a cancer on joining"):
        assert mcp.target_outcomes(model, table, SCENARIO, size=2000)["estimate"][0] == 0

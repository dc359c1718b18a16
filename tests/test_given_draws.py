"""A table of someone else's posterior draws, in `predict` and `simulate`. The draws here are synthetic."""

import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import ILLNESS, ROOT, run, run_json
from hypothesis import given, settings, strategies as st

import msmcanprog as mcp

pytestmark = pytest.mark.filterwarnings("ignore:.*has only . draws", "ignore:.*what follows screen detection")

DRAWS = pd.DataFrame({"onset.rate": [0.3, 0.1, 0.2, 0.15], "death.rate": [0.05, 0.1, 0.02, 0.2]})
STILL_WELL = np.exp(-5 * DRAWS.sum(axis=1))
READ_THREE_WAYS = mcp.Model(
    states={"a": 1, "b": 2, "c": 3},
    transitions={"first": {"from": "a", "to": "b"}, "second": {"from": "b", "to": "c"}},
    misclassification={"low": {"true": "b", "observed": "a"}, "high": {"true": "b", "observed": "c"}},
    parameters={"first.rate": 0.1, "second.rate": 0.1, "low.probability": 0.1, "high.probability": 0.2},
    constraints={"equal": [["first.rate", "second.rate"]], "fixed": ["low.probability"]},
)


def values_at(draws, model=ILLNESS):
    """Each parameter at each draw, on the model's scales."""
    table = mcp.predict(model, draws=draws, by_draw=True).derive(lambda values: values)
    return table.pivot(index="draw", columns="quantity", values="estimate")


def assert_read_whole(draws):
    np.testing.assert_allclose(np.exp(values_at(draws)[["onset.intercept", "death.intercept"]]), DRAWS)


def lines_of(table):
    return table.to_csv(index=False).splitlines()


def test_predictions_are_the_closed_form_at_each_draw_and_their_mean():
    each = mcp.predict(ILLNESS, draws=DRAWS, by_draw=True).probabilities(5, since=0).query("state == 'well'")
    assert each["draw"].tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(each["estimate"], STILL_WELL, rtol=1e-6)
    with pytest.warns(mcp.FitWarning, match="only 4 draws"):
        found = mcp.predict(ILLNESS, draws=DRAWS)
    well = found.probabilities(5, since=0).iloc[0]
    expected = STILL_WELL.mean(), STILL_WELL.std(), STILL_WELL.min(), STILL_WELL.max()
    assert well[["estimate", "se", "lower", "upper"]].tolist() == pytest.approx(expected, rel=1e-6)
    assert found.summary().set_index("parameter")["estimate"].to_dict() == pytest.approx(DRAWS.mean().to_dict())
    assert found.to_dict()["draws"] == {"count": 4, "source": "the table"}


@settings(max_examples=10)
@given(st.lists(st.tuples(st.floats(0.01, 2), st.floats(0.01, 0.85)), min_size=2, max_size=6))
def test_constraints_hold_in_every_draw(rows):
    draws = pd.DataFrame(rows, columns=["second.rate", "high.probability"])
    values = np.exp(values_at(draws, READ_THREE_WAYS))
    np.testing.assert_allclose(values[["first.intercept", "second.intercept"]], draws[["second.rate"] * 2])
    odds = values[["low.intercept", "high.intercept"]].to_numpy()
    chances = odds / (1 + odds.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(chances, draws.assign(low=0.1)[["low", "high.probability"]])


def test_a_fixed_probability_holds_when_its_rival_comes_as_log_odds():
    values = np.exp(values_at(pd.DataFrame({"first.rate": [1, 2], "high.intercept": [-1, 2]}), READ_THREE_WAYS))
    np.testing.assert_allclose(values["low.intercept"] / (1 + values["low.intercept"] + values["high.intercept"]), 0.1)


class TestAsSamplersWriteThem:
    def test_cmdstan_with_two_chains_joined_and_a_warm_up(self, tmp_path):
        table = DRAWS.rename(columns=lambda name: name.replace(".", "_"))
        header, *rows = lines_of(pd.DataFrame({"lp__": -7.5, "divergent__": [0, 0, 1, 0]}).join(table))
        opening, adapted = ["# model = m", *["#   save_warmup = 1"] * 45, header, "-9,0,5,5"], "# Adaptation terminated"
        chains = [[*opening, adapted, "# 1, 1", *own, "# ", "#  Elapsed Time: 1"] for own in (rows[:2], rows[2:])]
        (path := tmp_path / "stan.csv").write_text("\n".join([*chains[0], *chains[1]]))
        with pytest.warns(mcp.FitWarning, match="warm-up, of 2 rows"), pytest.warns(match="1 draw diverged"):
            assert_read_whole(path)
        path.write_text(path.read_text().replace("0.1,0.1", "0.1,nan"))
        with pytest.raises(mcp.InputError, match=r"stan.csv, row 52: 'death_rate' is 'nan'"):
            values_at(path)

    def test_r_numpy_and_spreadsheets(self, tmp_path):
        path, numbered = tmp_path / "draws.txt", DRAWS.set_axis(list("1234"))
        writers = [
            lambda: numbered.assign(**{".chain": 1, ".iteration": range(4), ".draw": range(4)}).to_csv(path, quoting=2),
            lambda: numbered.to_csv(path, sep=" ", quoting=2, index_label=False),
            lambda: np.savetxt(path, DRAWS, delimiter=",", header=",".join(DRAWS)),
            lambda: path.write_text("# From a paper\n" + DRAWS.to_csv(sep=";", decimal=",", index=False)),
        ]
        for write in writers:
            write()
            assert_read_whole(path)

    def test_arviz(self):
        assert_read_whole(DRAWS.set_axis(pd.MultiIndex.from_product([[0, 1], [0, 1]], names=["chain", "draw"])))
        grouped = DRAWS.rename(columns=lambda name: str(("posterior", name)))
        assert_read_whole(grouped.assign(**{str(("prior", "onset.rate")): 9.0}))

    def test_one_parameter_on_two_scales_and_a_derived_quantity(self):
        with pytest.warns(mcp.FitWarning, match="1 column that the model has no parameter for.*mean_wait"):
            assert_read_whole(DRAWS.assign(**{"onset.intercept": np.log(DRAWS["onset.rate"]).round(5), "mean_wait": 3}))


def test_a_parameter_without_a_column_keeps_its_value_with_a_warning():
    with pytest.warns(mcp.FitWarning, match=r"no column for death.intercept"):
        values = values_at(DRAWS[["onset.rate"]])
    np.testing.assert_allclose(np.exp(values["death.intercept"]), 0.1)


def test_a_model_needs_no_values_of_its_own_even_for_covariates():
    model = ILLNESS.updated(parameters=None, transitions={"onset": {"covariates": "prs"}})
    draws = DRAWS.assign(**{"onset.prs": [0.1, 0.2, 0.3, 0.4]})
    found = mcp.predict(model, {"prs": 2}, draws=draws, by_draw=True).hazards(1).query("transition == 'onset'")
    np.testing.assert_allclose(found["estimate"], draws["onset.rate"] * np.exp(2 * draws["onset.prs"]))
    with pytest.raises(mcp.InputError, match=r"'onset.prss' is no parameter"):
        mcp.predict(model, {"prs": 2}, draws=draws.rename(columns={"onset.prs": "onset.prss"}))


@pytest.mark.parametrize(
    ("model", "columns", "message"),
    [
        (ILLNESS, {"onset.rate": [1, 2], "deth.rate": [1, 2]}, "'deth.rate' is no parameter.*mean 'death.rate'"),
        (ILLNESS, {**DRAWS, "onset.slope": 0.1}, "'onset.slope' is no parameter"),
        (ILLNESS, {"onset.rate": [1, 2], "mu": [1, 2]}, "'mu' is no parameter.*death.intercept has no column"),
        (ILLNESS, {"Parameter": ["a", "b"], "value": [1, 2]}, "no column is named as a parameter"),
        (ILLNESS, {**DRAWS, "onset_rate": 0.1}, "are both 'onset.rate'"),
        (ILLNESS, {**DRAWS, "onset.intercept": 0.0}, "row 0: 'onset.intercept' is '0.0', but another column"),
        (ILLNESS, {**DRAWS, ".log_weight": [0, 1, 2, 3]}, "weights the draws"),
        (ILLNESS, {"onset.rate": [1, -2]}, "row 1: 'onset.rate' is '-2', but it must be above 0"),
        (ILLNESS, {"onset.rate": [1, None]}, "row 1: 'onset.rate' is 'nan', not a number"),
        (ILLNESS, {"onset.rate": [1]}, "two or more rows"),
        (ILLNESS.updated(constraints={"fixed": ["death.rate"]}), DRAWS, "row 0: 'death.rate'.*fixes it at 0.1"),
        (READ_THREE_WAYS, {"first.rate": [1, 2], "second.rate": [1, 3]}, "row 1: .*constraints.equal"),
        (READ_THREE_WAYS, {"low.probability": [0.1, 0.2]}, "row 1: .*fixes it at 0.1"),
        (READ_THREE_WAYS, {"high.probability": [0.2, 15]}, "row 1: .*below 1"),
        (READ_THREE_WAYS, {"high.probability": [0.2, 0.95]}, "row 1: .*add up to less than 1"),
    ],
)
def test_bad_tables_are_refused_by_row_and_column(model, columns, message):
    with pytest.raises(mcp.InputError, match=message):
        mcp.predict(model, draws=pd.DataFrame(columns))


@pytest.mark.slow
def test_a_scenario_runs_each_row_once_in_order_beside_its_own_distributions():
    scenario = {"cohort": {"age": 0, "horizon": 400}, "strategies": {"none": {}}}
    scenario["uncertainty"] = {"parameters": {"onset.rate": {"uniform": [0.1, 0.2]}}}
    with pytest.warns(mcp.FitWarning, match=r"no column for onset.intercept"):
        result = mcp.simulate(ILLNESS, scenario, draws=DRAWS[["death.rate"]].clip(0.05))
    lives = 1 / DRAWS["death.rate"].clip(0.05)
    np.testing.assert_allclose(result.by_draw().query("outcome == 'life_expectancy'")["estimate"], lives, rtol=1e-3)
    summary = result.summary().set_index("outcome")
    assert summary["estimate"]["life_expectancy"] == pytest.approx(lives.mean(), rel=1e-3)


def test_the_predict_command_takes_a_file_and_names_it(tmp_path):
    ILLNESS.save(model := tmp_path / "model.json")
    DRAWS.to_csv(path := tmp_path / "draws.csv")
    command = "predict", model, "--start", "well", "--from", 0, "--to", 5, "--draws"
    content = run_json(*command, path)
    assert content["probabilities"]["well"]["estimate"] == pytest.approx(STILL_WELL.mean(), rel=1e-6)
    assert (content["intervals"], content["draws"]) == ("posterior", {"count": 4, "source": str(path)})
    refused = run(*command, "2.5")
    assert (refused.exit_code, "whole number or a file" in refused.stderr) == (2, True)


@pytest.mark.slow
def test_each_draw_of_ryser_et_al_gives_their_overdiagnosis(reference, tmp_path):
    files = [reference / f"ryser2022{ending}" for ending in (".toml", "_screening.toml", "_draws.csv")]
    content = run_json("simulate", *files[:2], "--draws", files[2], "--out", tmp_path)
    theirs = pd.read_csv(reference / "ryser2022_overdiagnosis.csv")
    ours = pd.read_csv(tmp_path / "by_draw.csv").pivot(index="draw", columns="outcome", values="estimate")
    np.testing.assert_allclose(ours[theirs.columns], theirs, rtol=0, atol=2e-4)
    for name, values in theirs.items():
        assert content["strategies"]["biennial"][name]["estimate"] == pytest.approx(values.mean(), abs=2e-4)
    assert content["draws"]["source"] == str(files[2])
    report = (tmp_path / "report.html").read_text()
    assert "The two parts of overdiagnosis" in report
    assert f"posterior draws in {files[2]}" in report


@pytest.mark.slow
def test_the_example_of_ryser_et_al_is_short_and_near_the_published_figure(capsys):
    path = ROOT / "examples" / "ryser2022.py"
    ours = runpy.run_path(str(path))["ours"]
    assert len(path.read_text().splitlines()) < 30
    # The life table differs from theirs, so the two agree only roughly.
    assert ours["overdiagnosis"] == pytest.approx(0.154, abs=0.01)
    assert "life table differs" in capsys.readouterr().out

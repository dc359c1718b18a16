"""Small models and tables that several test files use."""

import html
import json
from pathlib import Path

import numpy as np
import pandas as pd
from typer.testing import CliRunner

import msmcanprog as mcp
from msmcanprog.cli.main import app
from msmcanprog.fitting.loglik import loglik_at_values

ROOT = Path(__file__).parents[1]
SYNTHETIC = ROOT / "data_synthetic"


def visits(*histories, columns=("age", "state")):
    """One list of rows per person, who are numbered from 1."""
    rows = [(person, *row) for person, history in enumerate(histories, 1) for row in history]
    return pd.DataFrame(rows, columns=["id", *columns])


def loglik(model, table, step=None, rule="accurate"):
    return loglik_at_values(model, table, step, rule)["loglik"]


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def run_json(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def trial(name, people):
    table = pd.read_csv(SYNTHETIC / f"{name}.csv")
    return mcp.Model.from_file(SYNTHETIC / f"{name}.toml"), table[table["id"] <= people].copy()


def survival_model(**death):
    return mcp.Model(
        states={"alive": 1, "dead": 2},
        transitions={"death": {"from": "alive", "to": "dead", **death}},
        observation={"exact": ["dead"]},
    )


def survival_table(times, died, start=0.0, **covariates):
    people = pd.DataFrame({"id": np.arange(len(times)), **covariates})
    ends = people.assign(age=times, state=np.where(died, 2, 1))
    return pd.concat([people.assign(age=start, state=1), ends], ignore_index=True)


ILLNESS = mcp.Model(
    states={"well": 1, "ill": 2, "dead": 3},
    transitions={
        "onset": {"from": "well", "to": "ill"},
        "death": {"from": ["well", "ill"], "to": "dead"},
    },
    observation={"exact": ["dead"]},
    parameters={"onset.rate": 0.2, "death.rate": 0.1},
)


def assert_is_a_whole_result(result, folder):
    """What every result promises: a summary, plain data that it saves as it is, and warnings that are always shown."""
    assert len(result.summary())
    result.save(folder / "result.json")
    saved = json.loads((folder / "result.json").read_text())
    assert saved == result.to_dict()
    assert saved["format_version"] >= 1
    assert saved["warnings"] == list(result.warnings)
    assert "<table" in result._repr_html_()
    for message in result.warnings:
        assert message in repr(result)
        assert html.escape(message) in result._repr_html_()

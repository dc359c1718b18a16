"""One table defines every outcome: the code reads it, and the manual's table is made from it.

Run this file as a program to write the manual's table again.
"""

import re
import tomllib
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SYNTHETIC, survival_model, survival_table

import msmcanprog as mcp
from msmcanprog.base.intervals import POSITIVE, SHARE, UNBOUNDED, Z_95
from msmcanprog.outcomes.definitions import (
    PREDICTED,
    SIMULATED,
    TARGETS,
    UNDER_STRATEGY,
    Need,
    Simulated,
    Target,
    label_of,
    simulated_row,
)

PAGE = ROOT / "docs" / "outcomes.md"
BETWEEN_MARKS = re.compile(r"(?<=test_definitions\.py -->\n).*(?=<!-- The table ends here)", re.DOTALL)
PARTS = {"simulate": SIMULATED, "target": TARGETS, "arm": UNDER_STRATEGY, "predict": PREDICTED}
RANGES = {SHARE: "0 to 1", POSITIVE: "0 or more", UNBOUNDED: "Any"}


def cells_of(row, place):
    name, ages, group = row.name, "", ""
    if isinstance(row, Simulated):
        name += {"": "", "test": ".NAME", "stage": ".STATE"}[row.each]
        ages = {"age": "Whole life, or by age", "whole life": "Whole life", "follow-up": "By follow-up"}[row.by]
    elif isinstance(row, Target):
        ages, group = row.ages.replace("at an age", "at an age, or over a range").capitalize(), row.group
    mark = " †" if sum(row.name in part for part in PARTS.values()) > 1 else ""
    needs = ", ".join(f"`{need}`" for need in getattr(row, "needs", ()))
    return f"`{name}`{mark}", f"`{place}`", row.meaning, row.unit, RANGES[row.bounds], ages, needs, group


def page_with_the_table():
    heads = "Outcome", "Offered by", "Meaning", "Unit", "Range", "Ages", "Needs", "A target's `group`"
    rows = [heads, ["---"] * len(heads)]
    rows += [cells_of(row, place) for place, part in PARTS.items() for row in part.values()]
    table = "".join(f"| {' | '.join(cells)} |\n" for cells in rows)
    return BETWEEN_MARKS.sub(lambda _: f"\n{table}\n", PAGE.read_text(encoding="utf-8"))


def test_the_manual_has_the_table_as_it_is_defined():
    page = PAGE.read_text(encoding="utf-8")
    assert BETWEEN_MARKS.search(page)
    assert page == page_with_the_table(), "docs/outcomes.md is out of date. Run: python tests/test_definitions.py"
    for need in get_args(Need):
        assert f"`{need}`" in BETWEEN_MARKS.sub("", page)


def test_every_kind_of_prediction_has_a_row():
    assert {name for name in vars(mcp.Predictions) if not name.startswith("_")} == {*PREDICTED, "derive", "summary"}


def test_an_outcome_that_is_a_ratio_of_sums_takes_one_row(monkeypatch):
    row = Simulated("detection_rate", "Cancers found per screen.", "per 1,000", POSITIVE, "detected", "screens")
    monkeypatch.setitem(SIMULATED, row.name, row)
    model = SYNTHETIC / "trial_four.toml"
    scenario = {"cohort": {"size": 20_000, "age": 50}, "strategies": {"twice": {"ages": [60, 65]}}}
    for exact in (False, True):
        result = mcp.simulate(model, scenario, exact=exact)
        found = result.summary().set_index("outcome")["estimate"]
        assert found[row.name] == pytest.approx(1000 * found["screen_detected"] / found["screens"])
    by_age = result.by_age().set_index(["outcome", "age_from"])["estimate"]
    targets = pd.DataFrame({"outcome": row.name, "strategy": "twice", "age_from": [None, 65], "age_to": [None, 70]})
    as_targets = mcp.target_outcomes(model, targets, scenario)["estimate"]
    assert as_targets.tolist() == pytest.approx([found[row.name], by_age[row.name, 65]], rel=1e-4)
    assert label_of(row.name) == "Detection rate per 1,000"


def test_every_simulated_outcome_lies_in_its_range():
    scenario = tomllib.loads((SYNTHETIC / "lesions_screening.toml").read_text())
    scenario["cohort"]["size"] = 5000
    scenario["economics"]["price_per_qaly"] = 20
    confirmed = next(name for name, test in scenario["tests"].items() if "confirm_with" in test)
    scenario["strategies"]["unwatched"] = {"every": 5, "test": confirmed, "surveillance": False}
    result = mcp.simulate(mcp.preset("lesions").updated(roles={"late": ["stage3", "stage4"]}), scenario)
    table = pd.concat([result.summary(), result.by_age(), result.excess_incidence()]).dropna(subset="estimate")
    assert {simulated_row(outcome).name for outcome in table["outcome"]} == set(SIMULATED)
    low, high = np.transpose([simulated_row(outcome).bounds for outcome in table["outcome"]])
    outside = table[(table["estimate"] < low - 1e-9) | (table["estimate"] > high + 1e-9)]
    assert outside.empty, outside


def test_each_target_has_an_interval_within_its_own_range():
    fit = mcp.fit(survival_model(), survival_table([5.0, 10, 15, 20, 50], True))
    targets = pd.DataFrame({"outcome": ["cumulative_mortality", "mortality"], "age_from": 0, "age_to": 40})
    share, rate = mcp.target_outcomes(fit, targets).itertuples()
    assert 0 < share.lower < share.estimate < share.upper < 1 < share.estimate + Z_95 * share.se
    assert rate.upper == pytest.approx(rate.estimate * np.exp(Z_95 / np.sqrt(5)), rel=1e-3)


if __name__ == "__main__":
    PAGE.write_text(page_with_the_table(), encoding="utf-8")

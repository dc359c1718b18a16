"""How often do 95% intervals cover the overdiagnosis, sojourn time and sensitivity of biennial screening?

It simulates trials of `lead_time`, and of `indolent` with three true shares, and fits each with no starting values. The
default intervals are set beside the profile likelihood, and those that kept the normal approximation beside draws. All
data are synthetic. It takes about two hours, so each result is added to a file, from which a later run
goes on.
"""

import argparse
import json
import tomllib
import warnings
from itertools import product
from pathlib import Path

import pandas as pd

import msmcanprog as mcp

DATA = Path(__file__).parents[1] / "data_synthetic"
DESIGN = tomllib.loads((DATA / "trial_design.toml").read_text())
SCREENING = {"cohort": {"age": 50}, "strategies": {"biennial": {"start": 50, "stop": 70, "every": 2}}}
OUTCOMES = ["overdiagnosis", "sojourn_time", "test_sensitivity"]
TRIALS = {"default": 300, "draws": 300, "profile": 3}


def indolent(share):
    """About 570 of the 5,000 get a diagnosis. A probability cannot be given as 0, so a trillionth stands for it."""
    onset = {"intercept": -7.3, "slope": 0.04, "indolent.probability": max(share, 1e-12)}
    others = {"symptoms.rate": 0.25, "mortality": {"intercept": -10.4, "slope": 0.092}, "missed.probability": 0.2}
    return mcp.preset("indolent").updated(parameters={"onset": onset, **others}), 5000


SETTINGS = {
    "lead_time": (mcp.Model.from_file(DATA / "trial_lead_time.toml"), 10_000),
    "indolent_0": indolent(0.0),
    "indolent_5": indolent(0.05),
    "indolent_30": indolent(0.3),
}


def outcomes(source, **options):
    table = mcp.simulate(source, SCREENING, exact=True, progress=False, **options).summary()
    return table.set_index("outcome").loc[OUTCOMES]


def one_trial(setting, method, number):
    """The ends of each outcome's interval, which are missing if there is none."""
    truth, size = SETTINGS[setting]
    seed = 1000 * list(SETTINGS).index(setting) + number
    visits = mcp.trial(truth, DESIGN | {"cohort": DESIGN["cohort"] | {"size": size}}, seed=seed)
    kind = {"default": "auto", "draws": "draws", "profile": "normal"}[method]
    fit = mcp.fit(truth.updated(parameters=None), visits, intervals=kind, progress=False)
    found = {"status": fit.status, "drawn": fit.draws is not None, "warnings": fit.warnings}
    try:
        if method == "profile":
            ends = (mcp.profile(fit, visits, name, scenario=SCREENING, progress=False).summary() for name in OUTCOMES)
            table = pd.concat(ends).set_axis(OUTCOMES)
        else:
            table = outcomes(fit, draws=400, seed=seed)
    except mcp.InputError as error:
        return found | {"error": str(error)}
    return found | {f"{name}.{end}": table[end][name] for name in OUTCOMES for end in ("lower", "upper")}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
parser.add_argument("--methods", nargs="+", choices=TRIALS, default=list(TRIALS))
parser.add_argument("--trials", type=int, default=300, help="the most of any method")
parser.add_argument("--file", type=Path, default=Path("interval_coverage.jsonl"))
options = parser.parse_args()
# Each fit's warnings are kept in the file.
warnings.simplefilter("ignore", mcp.FitWarning)

options.file.touch()
for method in options.methods:
    earlier = list(map(json.loads, options.file.read_text().splitlines()))
    # A default fit that made draws need not make them again.
    done = {(row["setting"], row["trial"]) for row in earlier if row["method"] == method}
    done |= {(row["setting"], row["trial"]) for row in earlier if method == "draws" and row["drawn"]}
    for number, setting in product(range(min(TRIALS[method], options.trials)), options.settings):
        if (setting, number) not in done:
            row = {"setting": setting, "method": method, "trial": number} | one_trial(setting, method, number)
            with options.file.open("a") as file:
                print(json.dumps(row), file=file)

rows, lines = pd.read_json(options.file, lines=True), []
for setting, own in rows.groupby("setting", sort=False):
    profiled = own["trial"].isin(own.query("method == 'profile'").dropna(subset="overdiagnosis.lower")["trial"])
    for name, truth in outcomes(SETTINGS[setting][0])["estimate"].items():
        # A trial with no interval counts as not covered.
        covered = (own[f"{name}.lower"] <= truth) & (truth <= own[f"{name}.upper"])
        width = own[f"{name}.upper"] - own[f"{name}.lower"]
        line = {"setting": setting, "outcome": name, "truth": truth}
        line["default, %"] = 100 * covered[own["method"] == "default"].mean()
        line["always drawn, %"] = 100 * covered[own["drawn"]].mean()
        line["width"] = width[own["method"] == "default"].median()
        # The widths are compared in the same trials, since they vary much between trials.
        paired = width[profiled].groupby(own["method"]).median().drop("draws", errors="ignore")
        lines.append(line | paired.add_prefix("paired width, ").to_dict())
print(pd.DataFrame(lines).to_string(index=False, float_format="%.3g"))
counts = rows.assign(converged=rows["status"].isin(["converged", "boundary"])).groupby(["setting", "method"])
print(counts.agg(trials=("trial", "size"), converged=("converged", "sum"), drawn=("drawn", "sum")))

"""Simulate the six-state trial, fit it, and repeat: how often do the 95% intervals cover the truth?

It checks every parameter, and the overdiagnosis of biennial screening. Each fit starts afresh, with no starting
values. Pass a number to run fewer than 200 trials.
"""

import sys
from pathlib import Path

import pandas as pd

import msmcanprog as mcp

DATA = Path(__file__).parents[1] / "data_synthetic"
truth = mcp.Model.from_file(DATA / "trial_six.toml")
blank = truth.updated(parameters=None)


def overdiagnosis(source, **options):
    table = mcp.simulate(source, DATA / "screening.toml", exact=True, progress=False, **options).summary()
    return table[(table["strategy"] == "every_2_years") & (table["outcome"] == "overdiagnosis")]


true_overdiagnosis, fits = overdiagnosis(truth)["estimate"].item(), []
for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 200):
    fit = mcp.fit(blank, mcp.trial(truth, DATA / "trial_design.toml", seed=seed), progress=False)
    fits.append(fit.summary().assign(truth=lambda rows: rows["parameter"].map(dict(truth.parameters))))
    if fit.converged:
        fits.append(
            overdiagnosis(fit, draws=200, seed=seed).assign(parameter="overdiagnosis", truth=true_overdiagnosis)
        )
    print(f"trial {seed + 1}: {fit.status}", file=sys.stderr)

# A parameter with no interval counts as not covered.
rows = pd.concat(fits).assign(covered=lambda rows: rows["truth"].between(rows["lower"], rows["upper"]))
table = rows.groupby("parameter", sort=False).agg(
    trials=("truth", "size"),
    truth=("truth", "first"),
    mean=("estimate", "mean"),
    sd=("estimate", "std"),
    mean_se=("se", "mean"),
    coverage=("covered", "mean"),
)
print(table.to_string(float_format="%.4g"))

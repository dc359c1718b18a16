"""How often the intervals of a fit to printed counts hold the truth, in synthetic trials of simulated people."""

import runpy
import sys
import warnings
from pathlib import Path

import pandas as pd

import msmcanprog as mcp

SYNTHETIC = Path(__file__).parent.parent / "data_synthetic"
printed_counts = runpy.run_path(str(SYNTHETIC / "printed_counts.py"))["printed_counts"]
true_model = mcp.Model.from_file(SYNTHETIC / "trial_counts.toml")
model = mcp.Model(**true_model.to_dict() | {"parameters": {}})

warnings.simplefilter("ignore", mcp.FitWarning)
fits = [mcp.fit(model, printed_counts(seed), progress=False) for seed in range(int([*sys.argv, 300][1]))]
found = pd.concat([fit.summary() for fit in fits], ignore_index=True)
truth = found["parameter"].map(true_model.parameters)
found = found.assign(truth=truth, covers=(found["lower"] <= truth) & (truth <= found["upper"]))
print(found.groupby("parameter", sort=False).agg({"truth": "first", "estimate": "median", "covers": "mean"}))
print(pd.Series([fit.status for fit in fits]).value_counts().to_string())
rejected = sum(fit.diagnostics["deviance_p_value"] < 0.05 for fit in fits)
warned = sum(any("does not fit" in warning for warning in fit.warnings) for fit in fits)
print(
    f"Of {len(fits)} trials, the deviance rejects the true model at 5% in {rejected}; {warned} are warned of a misfit."
)

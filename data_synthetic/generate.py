"""Write the synthetic tables again. The trials take their true values from the model files beside them."""

import runpy
import sys
from pathlib import Path

import msmcanprog as mcp

HERE = Path(__file__).parent
SEEDS = {"trial_four": 4, "trial_six": 6, "trial_lead_time": 7, "trial_psa": 8}

folder = Path(sys.argv[1]) if len(sys.argv) > 1 else HERE
for name, seed in SEEDS.items():
    design = HERE / ("psa_design.toml" if name == "trial_psa" else "trial_design.toml")
    visits = mcp.trial(HERE / f"{name}.toml", design, seed=seed)
    visits.round({"age": 5, "prs": 4, "psa": 3}).to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
printed_counts = runpy.run_path(str(HERE / "printed_counts.py"))["printed_counts"]
printed_counts(seed=9).to_csv(folder / "trial_counts.csv", index=False, lineterminator="\n")
mcp.ttepe.generate(last_year=2015, seed=5).to_csv(folder / "diagnoses.csv", index=False, lineterminator="\n")

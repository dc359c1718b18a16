"""Write the synthetic tables again. The trials take their true values from the model files beside them."""

import sys
from pathlib import Path

import msmcanprog as mcp

HERE = Path(__file__).parent
SEEDS = {"trial_four": 4, "trial_six": 6, "trial_lead_time": 7}

folder = Path(sys.argv[1]) if len(sys.argv) > 1 else HERE
for name, seed in SEEDS.items():
    visits = mcp.trial(HERE / f"{name}.toml", HERE / "trial_design.toml", seed=seed)
    visits.round({"age": 5, "prs": 4}).to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
mcp.ttepe.generate(last_year=2015, seed=5).to_csv(folder / "diagnoses.csv", index=False, lineterminator="\n")

"""The README's picture: a model fitted to the synthetic trial, and overdiagnosis by age with its interval."""

from pathlib import Path

import matplotlib.pyplot as plt

import msmcanprog as mcp

DATA = Path(__file__).parents[1] / "data_synthetic"
fit = mcp.fit(DATA / "trial_lead_time.toml", DATA / "trial_lead_time.csv")
scenario = {
    "cohort": {"age": 50},
    "strategies": {f"every {years} years": {"start": 50, "stop": 78, "every": years} for years in (2, 5)},
    "outputs": {"age_groups": [50, 55, 60, 65, 70, 75, 80]},
}
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.4), width_ratios=[1.5, 1], layout="constrained")
mcp.plots.state_diagram(fit, ax=left)
mcp.plots.by_age(mcp.simulate(fit, scenario, draws=400), "overdiagnosis", ax=right)
figure.savefig("overview.png", dpi=90)

"""How much of the benefit of PSA screening is kept if men with low values are screened less often?

Both models are illustrative, and so are these results. The first takes some of the lead time for benefit, since its
cancer deaths run from detection. The preset does not.
"""

import warnings
from pathlib import Path

import pandas as pd

import msmcanprog as mcp

DATA = Path(__file__).parents[1] / "data_synthetic"
SHOWN = ["screens", "biopsies", "negative_biopsies", "screen_detected", "overdiagnosed", "life_years_gained"]
warnings.filterwarnings("ignore", ".*within the lead time")

for name, model in (("trial_psa.toml", DATA / "trial_psa.toml"), ("The preset psa", mcp.preset("psa"))):
    summary = mcp.simulate(model, DATA / "psa_screening.toml", seed=1).summary()
    table = summary.pivot(index="strategy", columns="outcome", values="estimate")[SHOWN].drop("none")
    shares = 100 * table / table.loc["every_2_years"]
    print(f"{name}: per 1,000 men, and then as a percentage of screening every 2 years")
    print(
        pd.concat([table, shares.drop("every_2_years").rename(index="{}, %".format)]).round(1).to_string(), end="\n\n"
    )

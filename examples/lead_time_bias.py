"""Does a fit find a benefit of screening only when there is one?

It simulates trials in which screening changes no death, and others in which it halves the hazard of cancer death from
the time that symptoms would have come. Each is fitted by `lead_time` and by `six_state`, which then estimate the life
years that biennial screening gains. All data are synthetic. Pass a number to run fewer than 100 trials of each kind.
"""

import sys
import warnings

import pandas as pd

import msmcanprog as mcp

NATURAL_HISTORY = {
    "onset": {"intercept": -9.2, "shape": 2.3},
    "symptoms": {"intercept": -2.0, "slope": 0.01},
    "mortality": {"intercept": -10.4, "slope": 0.092},
    "death_after_symptoms": {"intercept": -6.2, "slope": 0.05},
    "missed": {"intercept": 1.8, "age": -0.05},
}
TRIAL = {
    "cohort": {"size": 20_000, "age": [50, 70]},
    "strategies": {"control": {}, "screen": {"rounds": 4, "every": 3, "uptake": 0.85}},
    "trial": {"recruitment": 5, "duration": 15},
}
SCREENING = {"cohort": {"age": 50}, "strategies": {"biennial": {"start": 50, "stop": 70, "every": 2}}}

# Every result of six_state comes with this warning, which is the point of the study.
warnings.filterwarnings("ignore", ".*within the lead time")


def life_years_gained(source, **options):
    table = mcp.simulate(source, SCREENING, exact=True, progress=False, **options).summary()
    return table.set_index("outcome").loc["life_years_gained"]


trials = []
for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 100):
    for hazard_ratio in (1.0, 0.5):
        truth = mcp.preset("lead_time").updated(
            parameters=NATURAL_HISTORY | {"screen_detected.hazard_ratio": hazard_ratio}
        )
        true_gain = round(life_years_gained(truth)["estimate"], 6)
        visits = mcp.trial(truth, TRIAL, seed=seed if hazard_ratio == 1 else 1000 + seed)
        for name in ("lead_time", "six_state"):
            fit = mcp.fit(mcp.preset(name), visits, progress=False)
            found = {"hazard_ratio": hazard_ratio, "truth": true_gain, "model": name, "converged": fit.converged}
            if fit.converged:
                found |= life_years_gained(fit, draws=200, seed=seed)[["estimate", "se", "lower", "upper"]].to_dict()
            trials.append(found)
            print(f"trial {seed + 1}: {found}", file=sys.stderr)

# A trial with no interval counts as not covered.
rows = pd.DataFrame(trials).assign(
    covered=lambda rows: rows["truth"].between(rows["lower"], rows["upper"]),
    claims_benefit=lambda rows: rows["lower"] > 0,
)
table = rows.groupby(["hazard_ratio", "model"], sort=False).agg(
    trials=("truth", "size"),
    converged=("converged", "sum"),
    truth=("truth", "first"),
    mean=("estimate", "mean"),
    sd=("estimate", "std"),
    mean_se=("se", "mean"),
    covered=("covered", "sum"),
    claims_benefit=("claims_benefit", "sum"),
)
print("Life years gained per 1,000 by screening every 2 years from 50 to 70")
print(table.to_string(float_format="%.1f"))

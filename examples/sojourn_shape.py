"""What does it cost to fit a Weibull sojourn as exponential, and can a trial tell the two apart?

It simulates trials with a mean sojourn of four years, in Weibull distributions of several shapes. Each is fitted with
both distributions, which then estimate the outcomes of biennial screening. A shape of 1 is the exponential, so there
the test should seldom reject. All data are synthetic. Pass a number to run other than 25 trials of each shape.
"""

import math
import sys

import pandas as pd

import msmcanprog as mcp

SHAPES = (0.6, 1.0, 1.5, 3.0)
MEAN_SOJOURN, SENSITIVITY = 4.0, 0.8
EXPONENTIAL = mcp.preset("four_state").updated(misclassification={"missed": {"covariates": None}})
WEIBULL = EXPONENTIAL.updated(transitions={"symptoms": {"hazard": "weibull", "clock": "state"}})
# Onset is about as common as that of breast cancer: 3 per 1,000 a year at 60.
OTHER_VALUES = {
    "onset": {"intercept": -7.3, "slope": 0.025},
    "mortality": {"intercept": -10.4, "slope": 0.092},
    "missed.probability": 1 - SENSITIVITY,
}
TRIAL = {
    "cohort": {"size": 40_000, "age": [50, 70]},
    "strategies": {"control": {}, "screen": {"rounds": 4, "every": 2, "uptake": 0.85}},
    "trial": {"recruitment": 3, "duration": 13},
}
SCREENING = {"cohort": {"age": 50}, "strategies": {"biennial": {"start": 50, "stop": 70, "every": 2}}}


def outcomes(source):
    found = mcp.simulate(source, SCREENING, exact=True, progress=False).summary().set_index("outcome")["estimate"]
    return {
        "overdiagnosis, %": 100 * found["overdiagnosis"],
        "lead time": found["lead_time"],
        "mean sojourn": mcp.predict(source).sojourn_time(60)["estimate"].item(),
        "sensitivity": found["test_sensitivity"],
    }


estimates, tests = [], []
for index, shape in enumerate(SHAPES):
    rate = (math.gamma(1 + 1 / shape) / MEAN_SOJOURN) ** shape
    truth = WEIBULL.updated(parameters=OTHER_VALUES | {"symptoms": {"rate": rate, "shape": shape}})
    estimates.append({"shape": shape, "model": "truth", **outcomes(truth)})
    for number in range(int(sys.argv[1]) if len(sys.argv) > 1 else 25):
        visits = mcp.trial(truth, TRIAL, seed=1000 * index + number)
        fits = {"exponential": mcp.fit(EXPONENTIAL, visits, progress=False)}
        fits["Weibull"] = mcp.fit(WEIBULL, visits, progress=False)
        estimates += [{"shape": shape, "model": name, **outcomes(fit)} for name, fit in fits.items()]
        fitted = fits["Weibull"].summary().set_index("parameter").loc["symptoms.shape"]
        tests.append(
            {
                "shape": shape,
                "cancers": visits.loc[visits["state"].isin([2, 3]), "id"].nunique(),
                "converged": all(fit.converged for fit in fits.values()),
                "estimate": fitted["estimate"],
                "covered": fitted["lower"] < shape < fitted["upper"],
                "rejected": mcp.likelihood_ratio_test(*fits.values())["p_value"].item() < 0.05,
            }
        )
        print(f"shape {shape}, trial {number + 1}", file=sys.stderr)

print("Screening every 2 years from 50 to 70: the median and the standard deviation over trials")
by_model = pd.DataFrame(estimates).groupby(["shape", "model"], sort=False)
print(by_model.agg(["median", "std"]).to_string(float_format="%.2f", na_rep=""))
print("\nThe fitted shape, and the likelihood-ratio test of the exponential at 5%")
by_shape = pd.DataFrame(tests).groupby("shape")
table = by_shape.agg(
    trials=("cancers", "size"),
    cancers=("cancers", "mean"),
    converged=("converged", "sum"),
    median=("estimate", "median"),
    covered=("covered", "sum"),
    rejected=("rejected", "sum"),
)
print(table.to_string(float_format="%.2f"))

"""A prostate model calibrated to published summaries, then simulated as a one-off PSA screen.

The targets are Table A and the episode sensitivity of Pashayan and van den Hout (2025). These are not their
parameters, which are not public. The `prostate` preset holds the values that this prints.
"""

import pandas as pd

import msmcanprog as mcp

AGES = [50, 55, 60, 65, 70]
TABLE_A = {"sojourn_time_at_screen": [12.1, 13.2, 14.2, 15.3], "overdiagnosis": [0.092, 0.133, 0.171, 0.208]}
US_MEN_2017 = -10.234  # with the preset's slope, a Gompertz fit to the Social Security life table from 50 to 99

# The printed intervals are Monte Carlo error, far narrower than two models can agree. These are tolerances.
TOLERANCE = {"sojourn_time_at_screen": 0.3, "overdiagnosis": 0.007}
rows = [
    (outcome, age, age + 5, value, TOLERANCE[outcome])
    for outcome, values in TABLE_A.items()
    for age, value in zip(AGES, values, strict=False)
]
rows += [("episode_sensitivity", 50, 50.1, 0.5, 0.004), ("episode_sensitivity", 69, 69.1, 0.853, 0.004)]
targets = pd.DataFrame(rows, columns=["outcome", "age_from", "age_to", "value", "se"]).assign(strategy="once")

# The episode sensitivity includes biopsy uptake, so the model's misclassification stands for the whole episode.
scenario = {"cohort": {"age": [50, 70]}, "strategies": {"once": {"rounds": 1}}}


def in_the_models_terms(values):
    """Priors are easier to state at ages 50 and 70 than at age 0."""
    slope, trend = values["symptoms_slope"], (values["log_odds_missed_70"] - values["log_odds_missed_50"]) / 20
    return {
        "onset.shape": 1.0,  # left free it falls below 1, and onsets would get rarer with age
        "onset.rate": values["onsets_by_70"] / 30,
        "symptoms.intercept": values["log_symptoms_70"] - 70 * slope,
        "symptoms.slope": slope,
        "missed.intercept": values["log_odds_missed_50"] - 50 * trend,
        "missed.age": trend,
        "mortality.intercept": US_MEN_2017 + values["log_mortality_ratio"],
    }


priors = {
    "onsets_by_70": {"lognormal": [-1.9, 0.2]},  # the targets are all ratios, so this level is assumed
    "log_mortality_ratio": {"normal": [-0.15, 0.1]},  # British men in a trial outlive the US table
    "log_symptoms_70": {"normal": [-2.3, 1]},
    "symptoms_slope": {"normal": [0, 0.05]},
    "log_odds_missed_50": {"normal": [0, 1.5]},
    "log_odds_missed_70": {"normal": [0, 1.5]},
}
priors = mcp.Priors(priors, in_the_models_terms)
fit = mcp.calibrate(mcp.preset("prostate"), targets, priors, scenario=scenario, method="mode")
print({name: round(value, 5) for name, value in fit.model.parameters.items()})

simulated = mcp.target_outcomes(fit.model, targets, scenario, size=10_000_000)
table = targets.assign(exact=fit.targets["estimate"], simulated=simulated["estimate"], its_se=simulated["se"])
print(table.round(4).to_string(index=False))

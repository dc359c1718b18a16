"""An uncertainty analysis after Sharif et al. (2012): the prevalence of osteoarthritis over 20 years.

The hazard ratios are their Table 3. The population and its incidence are synthetic, so the levels are not theirs.
Their Table 4 disagrees with Table 3 about the reference category; its correlations are used as if it did not.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import msmcanprog as mcp
from msmcanprog import uncertainty as ua

SEXES, CLASSES, YEARS = ("male", "female"), ("under", "normal", "over", "obese"), np.arange(2001, 2022)
SHARES = np.array([[0.01, 0.42, 0.41, 0.16], [0.04, 0.54, 0.27, 0.15]])
INCIDENCE = np.array([0.0085, 0.0115])  # by sex, in 2001
TABLE_3 = {
    "male over": (1.07, 0.68, 1.74),
    "male obese": (1.69, 1.03, 2.81),
    "female under": (0.33, 0.02, 0.4),
    "female over": (1.76, 1.14, 2.62),
    "female obese": (2.03, 1.34, 2.96),
}
inputs = ua.Inputs(
    {name: dict(zip(("estimate", "lower", "upper"), row, strict=True)) for name, row in TABLE_3.items()},
    {"weight gain": {"triangular": [0.01, 0.025, 0.04]}},  # the yearly chance of moving up a class
    correlations={
        ("male over", "male obese"): 0.5405,
        ("female under", "female over"): 0.6234,
        ("female under", "female obese"): 0.6325,
        ("female over", "female obese"): 0.5812,
    },
)


def hazards(values):
    """By sex and class, at age 50."""
    return np.array([[values[sex] * values.get(f"{sex} {each}", 1.0) for each in CLASSES] for sex in SEXES])


def prevalence(values, size, seed):
    """Those who turn 80 are replaced by healthy people of 20."""
    random, found = np.random.default_rng(seed), {}
    for sex, shares, rates in zip(SEXES, SHARES, hazards(values), strict=True):
        age, weight = random.integers(20, 80, size), random.choice(4, size, p=shares)
        ill = random.random(size) < 0.07 * np.exp(0.05 * (age - 50))
        for year in YEARS:
            found[sex, year] = ill.mean()
            ill |= random.random(size) < -np.expm1(-rates[weight] * np.exp(0.04 * (age - 50)))
            weight = np.minimum(weight + (random.random(size) < values["weight gain"]), 3)
            age, ill = np.where(age < 79, age + 1, 20), ill & (age < 79)
    return found


# Whatever the hazard ratios, the baseline must give the known incidence.
baseline = ua.matching(lambda values: (hazards(values) * SHARES).sum(axis=1), INCIDENCE, dict.fromkeys(SEXES, 0.01))

pilot = ua.plan(prevalence, inputs, size=100_000, precision=0.0003, recalibrate=baseline).iloc[-1]
print(pilot.to_string())
# The pilot's size suits 2021. The early years have less uncertainty to find, so they need more people.
analysis = ua.propagate(prevalence, inputs, draws=pilot["draws"], size=4 * pilot["size"], recalibrate=baseline)
table = analysis.summary()
table[["sex", "year"]] = pd.DataFrame(table.pop("outcome").tolist())
print(table[table["year"] == 2021].round(4).to_string(index=False))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
mcp.plots.band(table, "year", "sex", ax=left).set(ylabel="Prevalence", xticks=YEARS[::5])
swings = ua.tornado(prevalence, inputs, size=400_000, recalibrate=baseline)
mcp.plots.tornado(swings, ("female", 2021), ax=right).set(xlabel="Prevalence among women in 2021")
figure.savefig("osteoarthritis.png", dpi=130)

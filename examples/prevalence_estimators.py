"""Section 2.1.4 of Pi, Goldhaber-Fiebert and Alarid-Escudero (2025): three estimators against equation 2.

Half of people get a lasting condition at a Weibull age, and death is uniform from 30 to 100.
Pass a number to run fewer than 1,000 cohorts of 100,000.
"""

import sys

import numpy as np
import pandas as pd
from scipy import integrate, stats

from msmcanprog import outcomes

SIZE = 100_000
ONSET = stats.weibull_min(4, scale=60)


def true_prevalence(low, high):
    cases = integrate.quad(lambda age: (100 - age) * ONSET.cdf(age) / 2, low, high)[0]
    return cases / integrate.quad(lambda age: 100 - age, low, high)[0]


random, results = np.random.default_rng(2025), []
for cohort in range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000):
    onset = np.where(random.random(SIZE) < 0.5, 60 * random.weibull(4, SIZE), np.inf)
    people = pd.DataFrame({"onset": onset, "death": random.uniform(30, 100, SIZE)})
    for method in ("cross_sectional", "longitudinal", "repeated"):
        for ages in ([30, 80], range(30, 81, 10)):
            found = outcomes.prevalence(people, start="onset", censor="death", ages=ages, method=method, seed=cohort)
            results.append(found.assign(method=method))

table = pd.concat(results).groupby(["age_from", "age_to", "method"])["estimate"].agg(["mean", "std"])
table["truth"] = [true_prevalence(low, high) for low, high, _ in table.index]
table["bias %"], table["sd %"] = 100 * (table["mean"] / table["truth"] - 1), 100 * table["std"] / table["truth"]
print(table[["truth", "bias %", "sd %"]].to_string(float_format="%.4f"))

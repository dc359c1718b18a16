"""Tables 1 to 4 of MacInnis's paper on TTEPE, from synthetic data, beside the printed values.

Pass a number to run fewer than 1,000 replicates.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from msmcanprog import FitWarning, ttepe

warnings.simplefilter("ignore", FitWarning)  # several of these fits are wrong on purpose
NAMES = ["prevalence.level", "prevalence.trend", "pressure.level", "pressure.trend"]
TRENDS = [0.1, 0.08, 0.06, 0.04, 0.02, 0.0]
# The fourth row's SE of the level is misprinted: it repeats that of the trend.
PRINTED_SE = [
    [1.0e-4, 0.0013, 0.0070, 0.00191],
    [1.1e-4, 0.0012, 0.0072, 0.00191],
    [1.2e-4, 0.0013, 0.0079, 0.00207],
    [np.nan, 0.0015, 0.0085, 0.00224],
    [1.6e-4, 0.0016, 0.0086, 0.00227],
    [1.8e-4, 0.0017, 0.0094, 0.00234],
]
PRINTED_LARGEST_BIAS = [5.5e-10, 2.8e-17, 1.1e-16, 5.6e-17, 5.6e-17, 2.2e-9]
TABLE_3 = {
    2: [0.002, -0.019, -0.0096, 0.036],
    3: [5.9e-12, 8.9e-11, -5.5e-10, -1.8e-10],
    4: [-4.4e-12, -6.6e-11, 4.8e-10, 1.64e-10],
    5: [1.5e-11, 2.2e-10, -1.85e-9, -7.18e-10],
}
TABLE_4 = {
    3: [-4.3e-4, 0.001, 0.0018, -0.002],
    4: [-3.8e-4, 6.1e-4, -0.004, -0.0016],
    5: [-3.3e-4, 3.5e-4, -0.0097, -0.0011],
}


def truth(trend):
    return np.array([0.01, trend, 0.25, 0.1 - trend])


def exact(trend, prevalence=0.01, pressure=0.25):
    return ttepe.generate(prevalence=(prevalence, trend), pressure=(pressure, 0.1 - trend), seed=None)


def bias(table, trend, age):
    return ttepe.fit(table, eligible_from=age, method="least_squares").summary()["estimate"].to_numpy() - truth(trend)


def show(title, rows):
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='%.3g')}")


show(
    "Table 1: the largest bias, without sampling",
    [
        {"prevalence trend": trend, "ours": np.abs(bias(exact(trend), trend, 3)).max(), "printed": printed}
        for trend, printed in zip(TRENDS, PRINTED_LARGEST_BIAS, strict=True)
    ],
)

replicates, random, rows = int(sys.argv[1]) if len(sys.argv) > 1 else 1000, np.random.default_rng(2020), []
for trend, printed in zip(TRENDS, PRINTED_SE, strict=True):
    table = exact(trend)
    counts = random.binomial(500_000, table["diagnoses"] / 500_000, (replicates, len(table)))
    columns = {"trend": trend, "parameter": NAMES, "printed SE": printed}
    for label, options in {
        "LS": {"method": "least_squares", "equal_variance": True},
        "sandwich": {"method": "least_squares"},
        "likelihood": {},
    }.items():
        fits = ttepe.fit_many(table, counts, eligible_from=3, **options)
        assert fits["converged"].all()
        estimate, se, lower, upper = (
            fits[key].to_numpy().reshape(-1, 4) for key in ("estimate", "se", "lower", "upper")
        )
        if label == "LS":
            columns |= {"LS bias": estimate.mean(axis=0) - truth(trend), "LS SE / printed": se.mean(axis=0) / printed}
        if label != "sandwich":
            columns |= {f"{label} SE": se.mean(axis=0), f"{label} SD": estimate.std(axis=0)}
        columns[f"{label} cover %"] = 100 * ((lower < truth(trend)) & (truth(trend) < upper)).mean(axis=0)
    rows.append(pd.DataFrame(columns))
show(
    f"Table 2: {replicates:,} binomial samples. LS is least squares; SD is the spread of the estimates", pd.concat(rows)
)

slow, fast = (exact(0.1, 0.005, pressure) for pressure in (1 / 6, 1 / 3))
for title, table, printed in [
    ("Table 3: bias by assumed eligible age. Only the signs of its first row can be checked", exact(0.1), TABLE_3),
    (
        "Table 4: the same, with two hidden subgroups",
        slow.assign(diagnoses=slow["diagnoses"] + fast["diagnoses"]),
        TABLE_4,
    ),
]:
    pairs = [
        (age, source, values)
        for age, own in printed.items()
        for source, values in (("ours", bias(table, 0.1, age)), ("printed", own))
    ]
    show(title, [{"age": age, "": source} | dict(zip(NAMES, values, strict=True)) for age, source, values in pairs])

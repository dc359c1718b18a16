"""Whether the test of a cluster trial holds its level, and whether `trial_size` gives the power that it promises.

All the trials are synthetic. In the first table screening finds cancers but changes no death, so a test at level 0.05
should reject in 5% of them. Pass a number to run fewer than 2,000 trials a row.
"""

import sys
from pathlib import Path

import pandas as pd
from scipy import stats

import msmcanprog as mcp

MODEL = mcp.Model.from_file(Path(__file__).parents[1] / "data_synthetic" / "trial_lead_time.toml")
USELESS = MODEL.updated(parameters={"screen_detected.hazard_ratio": 1.0})
STRONG = MODEL.updated(parameters={"screen_detected.hazard_ratio": 0.3})
CANCER_DEATH = 5
ONE_TO_THREE = {"arms": {"control": 0.75, "screen": 0.25}}
WITHOUT_EFFECT = {
    "6, equal": {"clusters": 6},
    "6, unequal": {"clusters": 6, "cluster_size_cv": 0.7},
    "20, unequal, arms 1 to 3": {"clusters": 20, "cluster_size_cv": 0.7, **ONE_TO_THREE},
    "60, equal": {"clusters": 60},
    "60, unequal": {"clusters": 60, "cluster_size_cv": 0.7},
}
WITH_EFFECT = {
    "none": {},
    "none, arms 1 to 3": ONE_TO_THREE,
    "of 100, unequal": {"cluster_size": 100, "cluster_size_cv": 0.7, "cluster_cv": 0.3},
    "12, unequal": {"clusters": 12, "cluster_size_cv": 0.7, "cluster_cv": 0.12},
}


def design(size: int, keys: dict[str, object]) -> dict[str, object]:
    strategies = {"control": {}, "screen": {"rounds": 4, "every": 3}}
    return {"cohort": {"size": size, "age": 60}, "strategies": strategies, "trial": {"duration": 18, **keys}}


def rejects_ignoring_clusters(visits: pd.DataFrame) -> bool:
    """The log-rank test, as if people had been randomised one by one."""
    last = visits.drop_duplicates("id", keep="last")
    arms = [
        stats.CensoredData.right_censored(arm["age"], arm["state"] != CANCER_DEATH)
        for _, arm in last.groupby("arm", observed=True)
    ]
    return bool(stats.logrank(*arms).pvalue < 0.05)


def main(trials: int = 2000) -> None:
    rows = []
    for seed, (clusters, keys) in enumerate(WITHOUT_EFFECT.items()):
        scenario = design(6000, keys | {"cluster_cv": 0.3})
        found = mcp.trial_power(USELESS, scenario, replicates=trials, seed=seed).iloc[0]
        naive = [rejects_ignoring_clusters(mcp.trial(USELESS, scenario, seed=n)) for n in range(max(trials // 5, 1))]
        row = found[["power", "lower", "upper", "endpoint_cv"]].rename({"power": "rejects"})
        rows.append({"clusters": clusters, **row, "ignoring clusters": sum(naive) / len(naive)})
    print(pd.DataFrame(rows).round(3).to_string(index=False), flush=True)

    rows = []
    for seed, (clusters, keys) in enumerate(WITH_EFFECT.items()):
        people = int(mcp.trial_size(STRONG, design(1, keys), power=0.8, seed=seed)["people"][0])
        found = mcp.trial_power(STRONG, design(people, keys), replicates=trials, seed=seed).iloc[0]
        rows.append({"clusters": clusters, "people for 80%": people, **found[["power", "lower", "upper"]]})
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""The Canadian National Breast Screening Study 2: why sojourn time needs a profile interval.

The counts are those of Miller et al. 1992 and Baines et al. 2016, as tabulated by Ryser and Gulati, whose 2017
draft supplement gives the published estimates. Screens at 55 to 59, with onsets from 45, are their assumption.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import msmcanprog as mcp

SCREENED = [19_711, 17_669, 17_347, 17_193, 9_876]
FOUND = [142, 66, 43, 54, 28]
INTERVAL = [15, 10, 9, 9, 5]

# Each way in which a woman's follow-up can end is one history, weighted by its number of women.
rows = []
for done, (screened, found, interval) in enumerate(zip(SCREENED, FOUND, INTERVAL, strict=True)):
    left = screened - found - interval - [*SCREENED, 0][done + 1]
    endings = {"positive": (done, found), "clinical": (done + 1, interval), "undiagnosed": (done + 1, left)}
    for ending, (negatives, women) in endings.items():
        states = ["negative"] * negatives + [ending]
        rows += [(f"{ending} {done + 1}", 55 + year, state, women) for year, state in enumerate(states)]
visits = pd.DataFrame(rows, columns=["id", "age", "state", "women"])

model = mcp.Model(
    columns={"weight": "women"},
    states={"healthy": "negative", "preclinical": "positive", "clinical": "clinical"},
    transitions={
        "onset": {"from": "healthy", "to": "preclinical"},
        "symptoms": {"from": "preclinical", "to": "clinical"},
    },
    misclassification={"missed": {"true": "preclinical", "observed": "healthy"}},
    observation={"censored": {"undiagnosed": ["healthy", "preclinical"]}},
    entry={"state": "healthy", "at": 45, "given": ["healthy", "preclinical"]},
)
undiagnosed = ["healthy", "preclinical", "indolent"]
indolent = model.updated(
    states={"indolent": "positive"},
    transitions={"onset": {"to": ["preclinical", "indolent"]}},
    misclassification={"missed": {"true": ["preclinical", "indolent"]}},
    observation={"censored": {"undiagnosed": undiagnosed}},
    entry={"given": undiagnosed},
    parameters={"onset.indolent.probability": 0.1},
    constraints={"fixed": ["onset.indolent.probability"]},
)

fit = mcp.fit(model, visits)
for name, each, published in [
    ("No indolent cancers", fit, "3.09, 0.30, 0.81"),
    ("10% indolent", mcp.fit(indolent, visits), "2.80, 0.28, 0.69"),
]:
    onset, progression = (np.exp(each.parameters[f"{move}.intercept"]) for move in ("onset", "symptoms"))
    sensitivity = mcp.predict(each).sensitivity(55)["estimate"][0]
    print(f"{name}: onset {1000 * onset:.2f} per 1,000, progression {progression:.2f}, sensitivity {sensitivity:.2f}")
    print(f"  published: {published}")

wald = mcp.predict(fit).hazards(55).iloc[1]
profiles = [mcp.profile(fit, visits, what) for what in ("symptoms.rate", "sojourn_time", "sensitivity")]
print(f"Progression rate: Wald {wald['lower']:.3f} to {wald['upper']:.3f}; published profile 0.10 to 0.47")
figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for profile, ax in zip(profiles, axes, strict=True):
    print(f"Profile of {profile.name}: {profile.estimate:.3f} ({profile.lower:.3f} to {profile.upper:.3f})")
    mcp.plots.profile(profile, ax=ax)
Path("results").mkdir(exist_ok=True)
figure.savefig("results/cnbss2_profile.png")

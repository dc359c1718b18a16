"""Why sojourn time needs a profile interval. This goes on from `cnbss2.py`, which gives the sources."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from cnbss2 import counts, fit, model

import msmcanprog as mcp

indolent = model.updated(
    states={"indolent": 2},
    transitions={"onset": {"to": ["preclinical", "indolent"]}},
    misclassification={"missed": {"true": ["preclinical", "indolent"]}},
    parameters={"onset.indolent.probability": 0.1},
    constraints={"fixed": ["onset.indolent.probability"]},
)
other = mcp.fit(indolent, counts)
onset, progression = (np.exp(other.parameters[f"{move}.intercept"]) for move in ("onset", "symptoms"))
sensitivity = mcp.predict(other).sensitivity(55)["estimate"][0]
print(f"10% indolent: onset {1000 * onset:.2f} per 1,000, progression {progression:.2f}, sensitivity {sensitivity:.2f}")
print("  published: 2.80, 0.28, 0.69")

rate = fit.summary().set_index("parameter").loc["symptoms.intercept"]
lower, upper = np.exp(rate["estimate"] + np.array([-1.96, 1.96]) * rate["se"])
print(f"Progression rate: Wald {lower:.3f} to {upper:.3f}; published profile 0.10 to 0.47")
profiles = [mcp.profile(fit, counts, what) for what in ("symptoms.rate", "sojourn_time", "sensitivity")]
figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for profile, ax in zip(profiles, axes, strict=True):
    print(f"Profile of {profile.name}: {profile.estimate:.3f} ({profile.lower:.3f} to {profile.upper:.3f})")
    mcp.plots.profile(profile, ax=ax)
Path("results").mkdir(exist_ok=True)
figure.savefig("results/cnbss2_profile.png")

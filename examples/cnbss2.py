"""CNBSS-2 as printed: counts of Miller et al. 1992 and Baines et al. 2016, as tabulated by Ryser and Gulati."""

import pandas as pd

import msmcanprog as mcp

ages = pd.Series(range(55, 60))  # These ages, and onsets from 45, are Ryser and Gulati's assumption.
screens = pd.DataFrame({"cohort": "invited", "event": "screen", "age": ages, "cancers": [142, 66, 43, 54, 28]})
screens["people"] = [19_711, 17_669, 17_347, 17_193, 9_876]
intervals = screens.assign(event="interval", until=ages + 1, people=screens["people"] - screens["cancers"])
counts = pd.concat([screens, intervals.assign(cancers=[15, 10, 9, 9, 5])])
model = mcp.Model(
    states={"healthy": 1, "preclinical": 2, "clinical": 3},
    transitions={"onset": {"from": "healthy", "to": "preclinical"}}
    | {"symptoms": {"from": "preclinical", "to": "clinical"}},
    misclassification={"missed": {"true": "preclinical", "observed": "healthy"}},
    entry={"state": "healthy", "at": 45},
)
fit = mcp.fit(model, counts)

predicted = mcp.predict(fit)
ours = pd.concat([predicted.hazards(55), predicted.sensitivity(55)])[["estimate", "lower", "upper"]]
ours.index = ["onset, a year", "progression, a year", "sensitivity"]
print(ours.assign(published=[0.00309, 0.30, 0.81]).to_string(float_format="{:.3g}".format))
print("The published estimates are from Ryser and Gulati's 2017 draft supplement. No life table is used.")
print("Deviance {deviance:.1f} on {deviance_df} degrees of freedom.".format(**fit.diagnostics))

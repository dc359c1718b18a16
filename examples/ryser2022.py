"""Overdiagnosis under biennial mammography from 50 to 74, at the posterior means of Ryser et al. 2022."""

import numpy as np

import msmcanprog as mcp

# This is not the authors' life table. It is a smooth curve through that of US women in 2017 (Social Security).
life_table = {"age": np.arange(120), "qx": -np.expm1(-0.00208 - 5.07e-6 * np.exp(0.113 * np.arange(120)))}
undiagnosed = ["healthy", "preclinical", "indolent"]
model = mcp.Model(
    states={"healthy": 1, "preclinical": 2, "indolent": 2, "clinical": 3, "dead": 4},
    transitions={
        "onset": {"from": "healthy", "to": ["preclinical", "indolent"], "hazard": "piecewise", "breaks": [55, 65]},
        "symptoms": {"from": "preclinical", "to": "clinical"},
        "death": {"from": undiagnosed, "to": "dead", "hazard": "life_table", "table": life_table},
    },
    misclassification={"missed": {"true": ["preclinical", "indolent"], "observed": "healthy"}},
    entry={"state": "healthy", "at": 40},
    parameters={"onset": {"rate": 0.001744, "piece2": 0.5003, "piece3": 0.7029, "indolent.probability": 0.04548}}
    | {"symptoms.rate": 0.1555, "missed.probability": 0.1856},
)
scenario = {"cohort": {"age": 50}, "strategies": {"biennial": {"start": 50, "stop": 74, "every": 2}}}
ours = mcp.simulate(model, scenario, exact=True).summary().set_index("outcome")["estimate"]

print(f"Overdiagnosis: {ours['overdiagnosis']:.1%}; published (Ann Intern Med 175:471): 15.4% (9.4 to 26.5)")
print(f"  of which indolent {ours['overdiagnosis_indolent']:.1%}, progressive {ours['overdiagnosis_progressive']:.1%}")
print("Our life table differs from the authors': its women die sooner, which raises the progressive part.")
print("Their figure is over all their posterior draws, and ours is at the draws' means.")

"""The workload of Pashayan and van den Hout (2025): 200 cohorts of 3 million men aged 50 to 69, screened once.

The baseline is a plain NumPy script for this one model, on one core, with a tenth of the outcomes. It runs a few
cohorts, and its time is scaled up. Pass a number to run fewer cohorts.
"""

import sys
import time

import numpy as np
from common import SYNTHETIC, median_seconds, peak_megabytes

import msmcanprog as mcp

COHORTS = int(sys.argv[1]) if len(sys.argv) > 1 else 200
SIZE = 3_000_000
model = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")
P = model.parameters


def scenario(size):
    return {"cohort": {"size": size, "age": [50, 70]}, "strategies": {"once": {"rounds": 1, "biopsy_uptake": 0.85}}}


def plain_numpy(seed=0):
    random = np.random.default_rng(seed)

    def gompertz(name, since):
        level, slope = P[f"{name}.intercept"], P[f"{name}.slope"]
        return np.log(np.exp(slope * since) + slope * random.exponential(size=len(since)) / np.exp(level)) / slope

    entry, (onset, symptoms, other), wanting = random.uniform(50, 70, SIZE), np.empty((3, SIZE)), np.arange(SIZE)
    while len(wanting):
        rate = np.exp(P["onset.intercept"] + P["onset.prs"] * random.normal(size=len(wanting)))
        onset[wanting] = 40 + (random.exponential(size=len(wanting)) / rate) ** (1 / P["onset.shape"])
        symptoms[wanting] = gompertz("symptoms", onset[wanting])
        other[wanting] = gompertz("mortality", np.full(len(wanting), 40.0))
        wanting = wanting[np.minimum(symptoms, other)[wanting] < entry[wanting]]
    missed = 1 / (1 + np.exp(-P["missed.intercept"] - P["missed.age"] * entry))
    detected = (onset < entry) & (random.random(SIZE) < 0.85 * (1 - missed))
    unscreened = np.minimum(other, gompertz("death_after_symptoms", symptoms))
    screened = np.where(detected, np.minimum(other, gompertz("death_after_screening", entry)), unscreened)
    return {
        "screen_detected": 1000 * detected.mean(),
        "overdiagnosis": (other < symptoms)[detected].mean(),
        "life_years_gained": 1000 * (screened - unscreened).mean(),
    }


began = time.perf_counter()
for seed in range(COHORTS):
    ours = mcp.simulate(model, scenario(SIZE), seed=seed, progress=False).summary().set_index("outcome")
seconds = time.perf_counter() - began
print(f"{COHORTS} cohorts of {SIZE:,}: {seconds:.0f} s, peak memory {peak_megabytes():.0f} MB")
mcp.simulate(model, scenario(10 * SIZE), progress=False)
print(f"then one of {10 * SIZE:,}: peak memory {peak_megabytes():.0f} MB")
baseline = COHORTS * median_seconds(plain_numpy, repeats=3)
print(f"plain NumPy: {baseline:.0f} s, peak memory {peak_megabytes():.0f} MB; ratio {baseline / seconds:.2f}")
for name, value in plain_numpy().items():
    print(f"{name:18} ours {ours['estimate'][name]:.4g} ({ours['se'][name]:.2g}), plain {value:.4g}")

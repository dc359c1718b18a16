"""The likelihood of a series of marker values by adaptive quadrature over onset, and a grid over the level.

It is for one model: a Weibull onset from 40, a Weibull sojourn, a biopsy that can miss, and a log-normal marker.
"""

from itertools import pairwise

import numpy as np
from scipy import integrate, special, stats

import msmcanprog as mcp

MODEL = mcp.Model(
    states={"healthy": 1, "preclinical": 2, "clinical": 3},
    transitions={
        "onset": {"from": "healthy", "to": "preclinical", "hazard": "weibull", "origin": 40},
        "symptoms": {"from": "preclinical", "to": "clinical", "hazard": "weibull", "clock": "state"},
    },
    misclassification={"missed": {"true": "preclinical", "observed": "healthy"}},
    markers={
        "psa": {
            "family": "lognormal",
            "states": ["healthy", "preclinical"],
            "covariates": "age",
            "growth": ["preclinical"],
            "person_effect": True,
        }
    },
    observation={"exact": ["clinical"], "censored": {99: ["healthy", "preclinical"]}},
    entry={"state": "healthy", "at": 40, "given": ["healthy", "preclinical"]},
    parameters={
        "onset": {"intercept": -8, "shape": 2.1},
        "symptoms": {"intercept": -3, "shape": 1.4},
        "missed.probability": 0.2,
        "psa": {"age": 0.02, "person_sd": 0.5},
        "psa.healthy": {"intercept": -1.2, "sd": 0.2},
        "psa.preclinical": {"intercept": -1.1, "sd": 0.25, "growth": 0.15},
    },
)


def _values(p, rows, onset):
    """Their joint density, given the age at onset."""
    person_sd = p.get("psa.person_sd")
    levels = np.linspace(-9, 9, 3001) * person_sd if person_sd else np.zeros(1)
    logs = stats.norm.logpdf(levels, 0, person_sd) + np.log(levels[1] - levels[0]) if person_sd else np.zeros(1)
    for age, _, cell in rows:
        if cell == "":
            continue
        state = "psa.preclinical" if age > onset else "psa.healthy"
        mean = p[f"{state}.intercept"] + p["psa.age"] * age + p.get("psa.preclinical.growth", 0) * max(age - onset, 0)
        value = float(cell.lstrip("<>"))
        z = (np.log(value) - mean - levels) / p[f"{state}.sd"]
        if cell[0] in "<>":
            logs = logs + special.log_ndtr(z if cell[0] == "<" else -z)
        else:
            logs = logs - z**2 / 2 - np.log(p[f"{state}.sd"] * value * np.sqrt(2 * np.pi))
    return np.exp(logs).sum()


def joint(p, rows, weight=lambda onset: 1.0):
    """The chance of (age, code, cell) rows, with a weight on the age at onset, which is infinite if there was none."""
    end, ended, missed = rows[-1][0], rows[-1][1] == 3, special.expit(p["missed.intercept"])
    wait, sojourn = (
        stats.weibull_min(p[f"{name}.shape"], scale=np.exp(-p[f"{name}.intercept"] / p[f"{name}.shape"]))
        for name in ("onset", "symptoms")
    )

    def readings(onset):
        codes = [{1: missed, 2: 1 - missed}.get(code, 1) if age > onset else code != 2 for age, code, _ in rows]
        return np.prod(codes) * _values(p, rows, onset) * weight(onset)

    def with_onset(onset):
        return wait.pdf(onset - 40) * (sojourn.pdf if ended else sojourn.sf)(end - onset) * readings(onset)

    cuts = np.union1d(np.arange(40, end, 3), [row[0] for row in rows])
    total = sum(integrate.quad(with_onset, *ends, epsabs=0, epsrel=1e-5)[0] for ends in pairwise(cuts))
    return total + (0 if ended else wait.sf(end - 40) * readings(np.inf))


def loglik(p, rows):
    return np.log(joint(p, rows) / joint(p, [(rows[0][0], 99, "")]))

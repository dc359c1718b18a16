"""Models and short histories that between them use every feature of the likelihood."""

from helpers import trial, visits

import msmcanprog as mcp

SIX, SIX_VISITS = trial("trial_six", 400)
WITH_X = ("age", "state", "x")

CYCLE = mcp.Model(
    columns={"known": "known"},
    states={"well": 1, "mild": 2, "severe": 3, "dead": 4},
    transitions={
        "onset": {"from": "well", "to": "mild", "hazard": "piecewise", "breaks": [2, 4.5], "covariates": "x"},
        "recovery": {"from": ["mild", "severe"], "to": "well", "hazard": "spline", "knots": [0, 2.5, 4, 6]},
        "growth": {"from": "mild", "to": "severe", "hazard": "weibull", "origin": -1},
        "death": {"from": ["well", "mild", "severe"], "to": "dead", "hazard": "gompertz", "origin": 3},
        "late_death": {"from": "severe", "to": "dead", "covariates": "x"},
    },
    misclassification={
        "under": {"true": "mild", "observed": "well", "covariates": "x + age"},
        "over": {"true": "mild", "observed": "severe"},
    },
    observation={"exact": ["dead"], "censored": {9: ["mild", "severe"]}},
    entry={"state": ["well", "mild", "severe"], "covariates": "x"},
    parameters={
        "onset": {"rate": 0.3, "piece2": 0.5, "piece3": -0.4, "x": 0.3},
        "recovery": {"rate": 0.2, "knot2": 0.7, "knot3": -0.2, "knot4": 0.1},
        "growth": {"rate": 0.3, "shape": 0.7},
        "death": {"rate": 0.05, "slope": 0.2},
        "late_death": {"rate": 0.2, "x": -0.5},
        "under": {"intercept": -1, "x": 0.4, "age": -0.1},
        "over.intercept": -2,
        "entry": {"mild": {"intercept": -1, "x": 0.5}, "severe": {"intercept": -2, "x": 0.1}},
    },
)
CYCLE_VISITS = visits(
    [(0, 1, 0.5, 0), (1.5, 2, -1, 0), (5, 1, 2, 0), (8, 4, 0, 0)],
    [(1, 3, 1, 0), (2, 9, 0, 0), (4.5, 1, 0.3, 1), (7, 3, 1, 0)],
    [(0.5, 1, 0, 1), (2, 4, 1, 0)],
    [(3, 2, 1, 0)],
    columns=(*WITH_X, "known"),
)
INDOLENT = mcp.preset("indolent").updated(
    transitions={"onset": {"share_covariates": "x"}},
    observation={"untreated": True},
    parameters={
        "onset": {"intercept": -7, "slope": 0.05, "indolent": {"intercept": -1, "x": 0.8}},
        "symptoms.rate": 0.3,
        "mortality": {"intercept": -10, "slope": 0.09},
        "missed.probability": 0.25,
    },
)
# Hospital stays are timed exactly, and someone may join the study during or after one.
HOSPITAL = mcp.Model(
    states={"home": 1, "hospital": 2, "dead": 3},
    transitions={
        "admission": {"from": "home", "to": "hospital", "hazard": "gompertz"},
        "discharge": {"from": "hospital", "to": "home"},
        "death": {"from": "hospital", "to": "dead"},
    },
    observation={"exact": ["hospital", "dead"]},
    entry={"probabilities": {"home": 0.8, "hospital": 0.2}, "at": 0, "given": ["home", "hospital"]},
    parameters={"admission": {"rate": 0.3, "slope": 0.1}, "discharge.rate": 40, "death.rate": 3},
)
PHASES = mcp.Model(
    states={"early": 1, "late": 1, "ill": 2, "worse": 2, "dead": 3},
    transitions={
        "ageing": {"from": "early", "to": "late"},
        "onset": {"from": "late", "to": "ill"},
        "decline": {"from": "ill", "to": "worse"},
        "death": {"from": "worse", "to": "dead"},
    },
    observation={"exact": ["ill", "dead"]},
    entry={"state": "early"},
    parameters={"ageing.rate": 0.5, "onset.rate": 0.5, "decline.rate": 2, "death.rate": 0.7},
)


def one_of_each_history(table):
    patterns = table.groupby("id")["state"].agg(tuple)
    return table[table["id"].isin(patterns.drop_duplicates().index)]


CASES = {
    "six states": (SIX, one_of_each_history(SIX_VISITS)),
    "cycles, every family, changing covariates, estimated start": (CYCLE, CYCLE_VISITS),
    "branching": (
        INDOLENT,
        visits(
            [(55, 1, 0), (57, 2, 1), (80, 4, 1)],
            [(60, 2, 1), (62, 3, 1)],
            [(50, 99, -1), (70, 99, -1)],
            [(52, 1, 0), (58, 1, 0), (58, 3, 0)],
            columns=WITH_X,
        ),
    ),
    "stiff, with an exact state that can be left": (
        HOSPITAL,
        visits([(2, 2), (2.01, 2), (3, 1), (4, 2), (4.1, 3)], [(5, 1), (6, 2), (6.5, 1), (7, 2)]),
    ),
    "hidden phases": (PHASES, visits([(0, 1), (2, 1), (3, 2), (4, 2), (6, 3)], [(1, 1), (9, 1)])),
}

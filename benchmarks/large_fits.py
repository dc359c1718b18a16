"""The whole `fit` command at scale, from an empty cache and with no starting values. Name cases to run only those.

The baseline is the six-state trial of 40,000 people.
"""

import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from common import SYNTHETIC, timed_fit, write_case

import msmcanprog as mcp


def with_state_clocks(model):
    """The sojourn and both survival times become Weibull waits, each on the clock of its own state."""
    waits = {"symptoms": (0.04, 1.7), "death_after_symptoms": (0.08, 0.75), "death_after_screening": (0.006, 1.4)}
    values = {name: {"intercept": np.log(rate), "slope": None, "shape": shape} for name, (rate, shape) in waits.items()}
    transitions = {name: {"hazard": "weibull", "clock": "state"} for name in waits}
    return model.updated(transitions=transitions, parameters=values)


def six_state_trial(size, state_clocks=False):
    model = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")
    model = with_state_clocks(model) if state_clocks else model
    design = tomllib.loads((SYNTHETIC / "trial_design.toml").read_text())
    design["cohort"]["size"] = size
    return model, mcp.trial(model, design, seed=1).round({"age": 5, "prs": 4})


def three_visits_each(long_history):
    model = mcp.Model(
        states={"well": 1, "ill": 2},
        transitions={"onset": {"from": "well", "to": "ill", "hazard": "gompertz"}},
    )
    random = np.random.default_rng(0)
    ages = 50 + np.cumsum(random.uniform(1, 3, (100_000, 3)), axis=1)
    ill = ages > 50 + random.exponential(20, (100_000, 1))
    visits = pd.DataFrame({"id": np.repeat(np.arange(100_000), 3), "age": ages.ravel(), "state": 1 + ill.ravel()})
    longest = pd.DataFrame({"id": -1, "age": np.linspace(50, 59, 500), "state": 1})
    return model, pd.concat([visits, longest]) if long_history else visits


def nine_states(irregular=False, covariate=False):
    """Eight grades in a row, with six steps back and seven ways to die: twenty transitions.

    Irregular visits come half a year to a year and a half apart. A normal covariate acts on each step forward.
    """
    pairs = [(i, i + 1) for i in range(1, 8)] + [(i + 1, i) for i in range(1, 7)] + [(i, 9) for i in range(2, 9)]
    transitions = {f"from{i}to{j}": {"from": f"s{i}", "to": f"s{j}"} for i, j in pairs}
    parameters = {f"from{i}to{j}.rate": 0.04 if j == 9 else 0.5 if j > i else 0.2 for i, j in pairs}
    more = {}
    if covariate:
        forward = list(transitions)[:7]
        transitions |= {name: transitions[name] | {"covariates": "x"} for name in forward}
        parameters |= {f"{name}.x": 0.3 for name in forward}
        more = {"population": {"x": {"normal": [0, 1]}}}
    states = {f"s{i}": i for i in range(1, 10)}
    model = mcp.Model(
        states=states, transitions=transitions, observation={"exact": ["s9"]}, parameters=parameters, **more
    )
    design = {"cohort": {"size": 3000, "age": 0, "horizon": 20}, "strategies": {"yearly": {"every": 1}}}
    return model, seen_irregularly(model, design) if irregular else mcp.trial(model, design, seed=1)


def seen_irregularly(model, design):
    lives = mcp.life_histories(model, {"cohort": design["cohort"]}, "none", seed=1)
    people, stays = lives.people.set_index("id"), lives.stays
    ages = np.cumsum(np.random.default_rng(1).uniform(0.5, 1.5, (len(people), 40)), axis=1)
    visits = pd.DataFrame({"id": people.index.repeat(40), "age": (ages - ages[:, :1]).ravel()})
    visits = visits[visits["age"] < design["cohort"]["horizon"]].sort_values("age")
    seen = pd.merge_asof(visits, stays.sort_values("start"), left_on="age", right_on="start", by="id")
    deaths = stays[stays["state"] == "s9"].rename(columns={"start": "age"})
    rows = pd.concat([seen[seen["state"] != "s9"], deaths])[["id", "age", "state"]].sort_values(["id", "age"])
    rows["state"] = rows["state"].astype(str).str[1:].astype(int)
    return rows.join(people[[name for name in people if name == "x"]], on="id")


CASES = {
    "10000": lambda: six_state_trial(10_000),
    "state_clocks": lambda: six_state_trial(10_000, state_clocks=True),
    "40000": lambda: six_state_trial(40_000),
    "400000": lambda: six_state_trial(400_000),
    "three_visits": lambda: three_visits_each(False),
    "one_has_500": lambda: three_visits_each(True),
    "nine_states": nine_states,
    "nine_irregular": lambda: nine_states(irregular=True),
    "nine_covariate": lambda: nine_states(irregular=True, covariate=True),
}

if sys.argv[1:2] == ["--write"]:
    model, visits = CASES[sys.argv[2]]()
    model.updated(parameters=None).save(Path(sys.argv[3], "model.json"))
    sys.exit(visits.to_csv(Path(sys.argv[3], "visits.csv"), index=False))

baseline = None
for name in dict.fromkeys(["40000", *(sys.argv[1:] or CASES)]):
    with tempfile.TemporaryDirectory() as scratch:
        write_case(name, scratch)
        found = timed_fit(scratch)
    baseline = baseline or found.seconds
    print(f"{name:13}{found}; {found.seconds / baseline:.1f} times the baseline", flush=True)

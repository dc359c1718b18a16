"""The whole `fit` command at scale, from an empty cache and with no starting values. Name cases to run only those.

The baseline is the six-state trial of 40,000 people.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from common import SYNTHETIC

import msmcanprog as mcp


def six_state_trial(size):
    model = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")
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


def nine_states():
    """Eight grades in a row, with six steps back and seven ways to die: twenty transitions."""
    pairs = [(i, i + 1) for i in range(1, 8)] + [(i + 1, i) for i in range(1, 7)] + [(i, 9) for i in range(2, 9)]
    model = mcp.Model(
        states={f"s{i}": i for i in range(1, 10)},
        transitions={f"from{i}to{j}": {"from": f"s{i}", "to": f"s{j}"} for i, j in pairs},
        observation={"exact": ["s9"]},
        parameters={f"from{i}to{j}.rate": 0.04 if j == 9 else 0.5 if j > i else 0.2 for i, j in pairs},
    )
    design = {"cohort": {"size": 3000, "age": 0, "horizon": 20}, "strategies": {"yearly": {"every": 1}}}
    return model, mcp.trial(model, design, seed=1)


CASES = {
    "40000": lambda: six_state_trial(40_000),
    "400000": lambda: six_state_trial(400_000),
    "three_visits": lambda: three_visits_each(False),
    "one_has_500": lambda: three_visits_each(True),
    "nine_states": nine_states,
}

if sys.argv[1:2] == ["--write"]:
    model, visits = CASES[sys.argv[2]]()
    model.updated(parameters=None).save(Path(sys.argv[3], "model.json"))
    sys.exit(visits.to_csv(Path(sys.argv[3], "visits.csv"), index=False))

baseline = None
for name in dict.fromkeys(["40000", *(sys.argv[1:] or CASES)]):
    with tempfile.TemporaryDirectory() as scratch:
        # In a process of its own, since a child's peak memory starts from its parent's.
        subprocess.run([sys.executable, __file__, "--write", name, scratch], check=True)
        command = [sys.executable, "-m", "msmcanprog", "fit", "model.json", "visits.csv", "--json"]
        began, pipes = time.perf_counter(), {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        child = subprocess.Popen(command, cwd=scratch, env=os.environ | {"XDG_CACHE_HOME": scratch}, **pipes)
        status, usage = json.load(child.stdout)["status"], os.wait4(child.pid, 0)[2]
    seconds = time.perf_counter() - began
    baseline = baseline or seconds
    print(
        f"{name:13}{seconds:6.1f} s, {seconds / baseline:.1f} times the baseline, {usage.ru_maxrss / 1e3:,.0f} MB, "
        f"{(usage.ru_utime + usage.ru_stime) / seconds:.1f} cores, {status}",
        flush=True,
    )

"""The whole `search` command on the reference problem, beside `simulate --exact` on what it found.

Each starts from an empty cache.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

from common import reference_folder


def timed(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        command, began = [sys.executable, "-m", "msmcanprog", *arguments, "--json"], time.perf_counter()
        done = subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": cache}, capture_output=True, check=True)
    return time.perf_counter() - began, json.loads(done.stdout)


model = reference_folder() / "trial_six.toml"
with tempfile.TemporaryDirectory() as out:
    searching, found = timed("search", model, reference_folder() / "search.toml", "--out", out, "--no-report")
    simulating, _ = timed("simulate", model, f"{out}/best.toml", "--exact")
tried, gained = found["method"]["schedules_tried"], found["best"]["life_years_gained"]["estimate"]
print(f"search    {searching:5.1f} s, {tried:,} schedules, {gained:.2f} life years")
print(f"simulate  {simulating:5.1f} s, 4 strategies\nratio     {searching / simulating:5.1f}")

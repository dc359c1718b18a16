"""300,000 people under the ten strategies of Pi et al. (2025), beside release 0.1.0; then ten times as many.

Each version runs in a process of its own, and is timed once started. The memory is that of one run.
It needs this git clone.
"""

import json
import os
import subprocess
import sys
import tomllib
import warnings

from common import RELEASE, SYNTHETIC, median_seconds, peak_megabytes, release_source


def measure(size, repeats):
    import msmcanprog as mcp

    warnings.filterwarnings("ignore", "In this model the screen-detected can die")
    model, scenario = mcp.preset("lesions"), tomllib.loads((SYNTHETIC / "lesions_screening.toml").read_text())
    results = []

    def run(people):
        results[:] = [mcp.simulate(model, scenario | {"cohort": {"size": people, "age": 40}}, progress=False)]

    run(1000)
    first, megabytes = median_seconds(lambda: run(size), 1), peak_megabytes()
    seconds = median_seconds(lambda: run(size), repeats) if repeats else first
    table = results[0].summary().dropna(subset="estimate")
    outcomes = dict(zip(table["strategy"] + " " + table["outcome"], table["estimate"], strict=True))
    return {"seconds": seconds, "megabytes": megabytes, "outcomes": outcomes}


def in_own_process(size, repeats, source=None):
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    return json.loads(subprocess.check_output([sys.executable, __file__, str(size), str(repeats)], env=environment))


def described(run):
    return f"{run['seconds']:5.2f} s, {run['megabytes']:,.0f} MB"


if len(sys.argv) > 1:
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
    sys.exit()

with release_source() as release:
    then, now = in_own_process(300_000, 5, release), in_own_process(300_000, 5)
pairs = [(now["outcomes"][name], value) for name, value in then["outcomes"].items() if name in now["outcomes"]]
difference = max(abs(ours - theirs) / max(abs(theirs), 1) for ours, theirs in pairs)
print(f"300,000 people\n  {RELEASE} {described(then)}\n  now     {described(now)}")
print(f"  {then['seconds'] / now['seconds']:.1f} times faster; {len(pairs)} outcomes differ by up to {difference:.0e}")
tenfold = in_own_process(3_000_000, 0)
print(f"3,000,000 people: {described(tenfold)}; {tenfold['seconds'] / now['seconds']:.1f} times as long")

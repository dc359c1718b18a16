"""The whole `fit` command on the six-state trial, for 400,000 people and for ten times as many, from CSV files.

The aims are at most 11 times the time, and under 6 GB. Writing the data takes longer than the fits, so `--data` names
a folder in which they are kept for the next run. `--people 40000` is a quick setting.
"""

import argparse
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from common import SYNTHETIC, timed_fit


def write_trial(size, folder):
    import msmcanprog as mcp

    model = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")
    design = tomllib.loads((SYNTHETIC / "trial_design.toml").read_text())
    design["cohort"]["size"] = size
    folder.mkdir(parents=True, exist_ok=True)
    mcp.trial(model, design, seed=1).round({"age": 5, "prs": 4}).to_csv(folder / "visits.csv", index=False)
    # The model comes last, and so shows that the visits are whole.
    model.updated(parameters=None).save(folder / "model.json")


def fit_of(size, data):
    folder = data / str(size)
    if not (folder / "model.json").exists():
        # A child's peak memory starts from its parent's, so the data are made in a process of their own.
        subprocess.run([sys.executable, __file__, "--write", "--people", str(size), "--data", data], check=True)
    found = timed_fit(folder)
    print(f"{size:10,} people, {found.result['n_rows']:10,} rows: {found}", flush=True)
    return found


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--people", type=int, default=400_000, help="the size of the smaller trial")
parser.add_argument("--data", type=Path, help="holds, or will hold, a folder named by each number of people")
parser.add_argument("--write", action="store_true", help="only write the smaller trial")
options = parser.parse_args()

with tempfile.TemporaryDirectory() as scratch:
    data = options.data or Path(scratch)
    if options.write:
        sys.exit(write_trial(options.people, data / str(options.people)))
    small, large = fit_of(options.people, data), fit_of(10 * options.people, data)
per_row = 1e6 * (large.megabytes - small.megabytes) / (large.result["n_rows"] - small.result["n_rows"])
print(f"Ten times the people take {large.seconds / small.seconds:.1f} times the time.")
print(f"The peak is {large.megabytes / 1e3:.2f} GB, and each further row takes {per_row:.0f} bytes.")

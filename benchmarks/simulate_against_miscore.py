"""The six-state model, unscreened and screened every two years from 50 to 70, beside Erasmus MC's MISCore.

MISCore is no dependency, and its licence allows only academic and non-commercial use. Install it apart:

    python -m venv miscore-env && miscore-env/bin/pip install miscore-sim
    MISCORE_PYTHON=miscore-env/bin/python python benchmarks/simulate_against_miscore.py

Without MISCORE_PYTHON, this Python is used. Both get every core, and are timed once started. Pass a number of people
to change it from a million. It fails if an outcome differs by more than 4 standard errors.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

from common import SYNTHETIC, median_seconds

import msmcanprog as mcp
from msmcanprog.base.parallel import cores

# The warning about this model's lead time is true of both programs, and does not bear on the comparison.
warnings.filterwarnings("ignore", "In this model the screen-detected can die")
SIZE, AGES = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000, list(range(50, 71, 2))
model = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")
strategies = {"none": {}, "biennial": {"start": 50, "stop": 70, "every": 2}}
scenario = {"cohort": {"size": SIZE, "age": 40, "horizon": 120}, "strategies": strategies}

task = {"parameters": dict(model.parameters), "ages": AGES, "size": SIZE, "cores": cores()}
command = [os.environ.get("MISCORE_PYTHON", sys.executable), Path(__file__).with_name("miscore_six_states.py")]
peer = subprocess.run(command, input=json.dumps(task), stdout=subprocess.PIPE, text=True, check=False)
if peer.returncode:
    sys.exit("MISCore did not run. Install miscore-sim, and set MISCORE_PYTHON to that environment's Python.")
theirs = json.loads(peer.stdout)
version, baseline = theirs.pop("version"), theirs.pop("seconds")


def run():
    return mcp.simulate(model, scenario, seed=1, progress=False).summary()


ours, seconds = run().query("strategy == 'biennial'").set_index("outcome"), median_seconds(run)
print(f"{SIZE:,} people on {cores()} cores: {seconds:.2f} s; miscore-sim {version}: {baseline:.1f} s")
print(f"{baseline / seconds:.0f} times faster")
worst = 0.0
for name, value in theirs.items():
    # The two runs are independent and of the same size, so each has the same standard error.
    estimate, se = ours["estimate"][name], ours["se"][name]
    distance = (estimate - value) / (se * 2**0.5)
    worst = max(worst, abs(distance))
    print(f"{name:22} ours {estimate:8.5g} ({se:.2g}), MISCore {value:8.5g}: {distance:+.1f} SE of the difference")
if not worst < 4:
    sys.exit("The outcomes differ by more than Monte Carlo error.")

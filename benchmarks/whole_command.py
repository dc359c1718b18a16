"""The whole `fit` command on the four-state trial with no starting values, against importing JAX alone."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import SYNTHETIC, median_seconds

import msmcanprog as mcp

with tempfile.TemporaryDirectory() as scratch:
    model = Path(scratch, "model.json")
    mcp.Model.from_file(SYNTHETIC / "trial_four.toml").updated(parameters=None).save(model)

    def fit(cache):
        command = [sys.executable, "-m", "msmcanprog", "fit", model, SYNTHETIC / "trial_four.csv"]
        subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": cache}, capture_output=True, check=True)

    baseline = median_seconds(lambda: subprocess.run([sys.executable, "-c", "import jax"], check=True))
    cold = median_seconds(lambda: fit(tempfile.mkdtemp(dir=scratch)))
    fit(scratch)
    warm = median_seconds(lambda: fit(scratch))

for name, seconds in [("import jax", baseline), ("fit, empty cache", cold), ("fit, run again", warm)]:
    print(f"{name:17}{seconds:6.1f} s  {seconds / baseline:4.1f} times the import")

"""Small jobs, as whole commands with no starting values, against importing JAX alone."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import SYNTHETIC, median_seconds, reference_folder

import msmcanprog as mcp


def seconds(*arguments, cache=None):
    def work():
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"XDG_CACHE_HOME": cache or empty}
            subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, check=True)

    return median_seconds(work, repeats=3)


times = {"import jax": seconds("-c", "import jax"), "--help": seconds("-m", "msmcanprog", "--help")}
for folder, name in ((reference_folder(), "cav"), (SYNTHETIC, "trial_four")):
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch, "model.json")
        mcp.Model.from_file(folder / f"{name}.toml").updated(parameters=None).save(model)
        command = "-m", "msmcanprog", "fit", model, folder / f"{name}.csv"
        times[f"{name}, empty cache"], times[f"{name}, run again"] = seconds(*command), seconds(*command, cache=scratch)

for name, taken in times.items():
    print(f"{name:25}{taken:6.2f} s  {taken / times['import jax']:4.1f} times the import")

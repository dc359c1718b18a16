"""What the benchmarks share."""

import json
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

SYNTHETIC = Path(__file__).parents[1] / "data_synthetic"
RELEASE = "e9e2f31"


def reference_folder():
    folder = os.environ.get("MSMCANPROG_REFERENCE_DATA")
    if not folder:
        sys.exit("Set MSMCANPROG_REFERENCE_DATA to the folder of reference data.")
    return Path(folder)


@contextmanager
def release_source():
    """The `src` folder of release 0.1.0, to put on a child's PYTHONPATH. It needs this git clone."""
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, "release.tar")
        subprocess.run(["git", "archive", "-o", archive, RELEASE, "src"], cwd=Path(__file__).parents[1], check=True)
        with tarfile.open(archive) as files:
            files.extractall(scratch, filter="data")
        subprocess.run([sys.executable, "-m", "compileall", "-q", Path(scratch, "src")], check=True)
        yield Path(scratch, "src")


def median_seconds(work, repeats=5):
    durations = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        durations.append(time.perf_counter() - began)
    return statistics.median(durations)


def peak_megabytes(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


class TimedFit(NamedTuple):
    seconds: float
    megabytes: float
    cores: float
    result: dict

    def __str__(self):
        return f"{self.seconds:6.1f} s, {self.megabytes:5,.0f} MB, {self.cores:.1f} cores, {self.result['status']}"


def timed_fit(folder, source=None):
    """The whole `fit` command on the model.json and visits.csv of a folder, from an empty cache.

    `source` is the `src` folder of another version of the package to run.
    """
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache} | ({"PYTHONPATH": str(source)} if source else {})
        command = [sys.executable, "-m", "msmcanprog", "fit", "model.json", "visits.csv", "--json"]
        began = time.perf_counter()
        child = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        result, usage = json.load(child.stdout), os.wait4(child.pid, 0)[2]
        seconds = time.perf_counter() - began
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return TimedFit(seconds, megabytes, (usage.ru_utime + usage.ru_stime) / seconds, result)


def largest_difference(ours, theirs):
    pairs = [(ours["parameters"][name], other) for name, other in theirs["parameters"].items()]
    estimates = max(abs(one["estimate"] - other["estimate"]) / other["se"] for one, other in pairs)
    errors = max(abs(one["se"] / other["se"] - 1) for one, other in pairs)
    return f"estimates differ by up to {estimates:.3f} SE, and SEs by {errors:.2%}"


def write_case(name, folder):
    """Write a case of large_fits.py, in a process of its own, since a child's peak memory starts from its parent's."""
    subprocess.run([sys.executable, Path(__file__).with_name("large_fits.py"), "--write", name, folder], check=True)

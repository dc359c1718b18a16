"""What the benchmarks share."""

import os
import resource
import statistics
import sys
import time
from pathlib import Path

SYNTHETIC = Path(__file__).parents[1] / "data_synthetic"


def reference_folder():
    folder = os.environ.get("MSMCANPROG_REFERENCE_DATA")
    if not folder:
        sys.exit("Set MSMCANPROG_REFERENCE_DATA to the folder of reference data.")
    return Path(folder)


def median_seconds(work, repeats=5):
    durations = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        durations.append(time.perf_counter() - began)
    return statistics.median(durations)


def peak_megabytes(who=resource.RUSAGE_SELF):
    return resource.getrusage(who).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

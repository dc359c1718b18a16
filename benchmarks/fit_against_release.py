"""The whole `fit` command beside release 0.1.0, which stepped every model on a time grid. It needs this git clone.

Each fit starts from an empty cache, with no starting values. That release cannot fit state clocks, so their baseline is
its fit of the six-state Markov model to as many people.
"""

import subprocess
import tarfile
import tempfile
from pathlib import Path

from common import timed_fit, write_case

RELEASE = "e9e2f31"


def largest_difference(ours, theirs):
    pairs = [(ours["parameters"][name], other) for name, other in theirs["parameters"].items()]
    estimates = max(abs(one["estimate"] - other["estimate"]) / other["se"] for one, other in pairs)
    errors = max(abs(one["se"] / other["se"] - 1) for one, other in pairs)
    return f"estimates differ by up to {estimates:.3f} SE, and SEs by {errors:.2%}"


with tempfile.TemporaryDirectory() as scratch:
    archive, release = Path(scratch, "release.tar"), Path(scratch, "src")
    subprocess.run(["git", "archive", "-o", archive, RELEASE, "src"], cwd=Path(__file__).parents[1], check=True)
    with tarfile.open(archive) as files:
        files.extractall(scratch, filter="data")

    baselines = {}
    for people in ("10000", "400000"):
        write_case(people, scratch)
        then, now = baselines.setdefault(people, timed_fit(scratch, release)), timed_fit(scratch)
        print(f"Six states, {int(people):,} people\n  {RELEASE}{then}\n  now    {now}")
        print(
            f"  {then.seconds / now.seconds:.1f} times faster; {largest_difference(now.result, then.result)}",
            flush=True,
        )
    write_case("state_clocks", scratch)
    now = timed_fit(scratch)
    print(f"Three state clocks, 10,000 people\n  now    {now}")
    print(f"  {now.seconds / baselines['10000'].seconds:.2f} times as long as six states took in {RELEASE}")

"""The whole `fit` command beside release 0.1.0, which stepped every model on a time grid. It needs this git clone.

Each fit starts from an empty cache, with no starting values. That release cannot fit state clocks, so their baseline is
its fit of the six-state Markov model to as many people.
"""

import tempfile

from common import RELEASE, largest_difference, release_source, timed_fit, write_case

with release_source() as release, tempfile.TemporaryDirectory() as scratch:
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

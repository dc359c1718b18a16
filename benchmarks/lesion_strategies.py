"""300,000 people under the ten strategies of Pi et al. (2025), then ten times as many.

The baseline is the same cohort with no screening.
"""

import tomllib

from common import SYNTHETIC, median_seconds, peak_megabytes

import msmcanprog as mcp

model, scenario = mcp.preset("lesions"), tomllib.loads((SYNTHETIC / "lesions_screening.toml").read_text())


def seconds(size, repeats, **changes):
    own = scenario | {"cohort": {"size": size, "age": 40}} | changes
    return median_seconds(lambda: mcp.simulate(model, own, progress=False), repeats)


seconds(1000, 1)
unscreened, usual = seconds(300_000, 3, strategies={"none": {}}), seconds(300_000, 3)
print(f"300,000 people: {usual:.2f} s, {usual / unscreened:.1f} times no screening; {peak_megabytes():.0f} MB")
tenfold = seconds(3_000_000, 1)
print(f"3,000,000 people: {tenfold:.1f} s, {tenfold / usual:.1f} times as long; {peak_megabytes():.0f} MB")

"""1,000 refits of `cav` by the bootstrap, once compiled, beside release 0.1.0."""

import os
import subprocess
import sys

from common import RELEASE, reference_folder, release_source

BOOTSTRAP = """\
import sys, time, warnings
import msmcanprog as mcp
warnings.simplefilter("ignore")
fit = mcp.fit(sys.argv[1], sys.argv[2], progress=False)
began = time.perf_counter()
again = mcp.bootstrap(fit, sys.argv[2], replicates=1000, progress=False)
print(time.perf_counter() - began, again.summary()["se"].iloc[0])
"""


def timed(source=None):
    command = [sys.executable, "-c", BOOTSTRAP, reference_folder() / "cav.toml", reference_folder() / "cav.csv"]
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    return map(float, subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout.split())


with release_source() as release:
    (then, their_se), (now, our_se) = timed(release), timed()
print(f"{RELEASE} {then:5.1f} s, first SE {their_se:.5f}\nnow     {now:5.1f} s, first SE {our_se:.5f}")
print(f"{then / now:.1f} times faster")

"""The whole `fit` command on nine states and twenty transitions, beside release 0.1.0 and R's msm.

Ours start from an empty cache, with no starting values. msm makes its own crude ones, and its time is that of the fit
alone. It needs `Rscript` and the msm package (on Debian, r-cran-msm), and is left out without them, or with --no-msm.
Name cases to run only those. All three take five minutes without msm, which needs far longer for irregular visits.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import RELEASE, largest_difference, release_source, timed_fit, write_case

MSM = """\
library(msm)
visits <- read.csv(commandArgs(TRUE)[1])
allowed <- matrix(0, 9, 9)
allowed[cbind(c(1:7, 2:7, 2:8), c(2:8, 1:6, rep(9, 7)))] <- 1
forward <- setNames(rep(list(~x), 7), paste(1:7, 2:8, sep = "-"))
has_x <- "x" %in% names(visits)
seconds <- system.time(result <- msm(
  state ~ age, id, data = visits, qmatrix = allowed, gen.inits = TRUE, deathexact = 9,
  covariates = if (has_x) forward, control = list(fnscale = 50000, maxit = 1000)))[["elapsed"]]
cat(seconds, -result$minus2loglik / 2)
"""

cases = [name for name in sys.argv[1:] if name != "--no-msm"] or ["nine_states", "nine_irregular", "nine_covariate"]
with release_source() as release, tempfile.TemporaryDirectory() as scratch:
    for case in cases:
        write_case(case, scratch)
        then, now = timed_fit(scratch, release), timed_fit(scratch)
        print(f"{case}\n  {RELEASE}{then}\n  now    {now}, log-likelihood {now.result['loglik']:.3f}")
        print(
            f"  {then.seconds / now.seconds:.1f} times faster; {largest_difference(now.result, then.result)}",
            flush=True,
        )
        if shutil.which("Rscript") and "--no-msm" not in sys.argv:
            command = ["Rscript", "-e", MSM, Path(scratch, "visits.csv")]
            seconds, loglik = map(float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split())
            print(
                f"  msm    {seconds:6.1f} s, log-likelihood {loglik:.3f}: {seconds / now.seconds:.1f} times ours",
                flush=True,
            )

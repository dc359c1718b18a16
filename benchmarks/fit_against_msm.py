"""A second fit of `cav_misclassified`, from a DataFrame to standard errors, against R's msm.

Needs `Rscript` and the msm package (on Debian, r-cran-msm). msm is given starting values; we are not. It gives normal
intervals. Here those fail our test, so by default we go on to draw from the likelihood.
"""

import subprocess
import warnings

import pandas as pd
from common import median_seconds, reference_folder

import msmcanprog as mcp

MSM = """\
library(msm)
visits <- read.csv(commandArgs(TRUE)[1])
rates <- rbind(c(0, .1, 0, .04), c(0, 0, .25, .05), c(0, 0, 0, .3), 0)
errors <- rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0)
seconds <- replicate(3, system.time(
  result <<- msm(state ~ years, PTNUM, data = visits, qmatrix = rates, ematrix = errors,
                 deathexact = 4, obstrue = firstobs))[["elapsed"]])
cat(median(seconds), -result$minus2loglik / 2)
"""

folder = reference_folder()
model, visits = mcp.Model.from_file(folder / "cav_misclassified.toml"), pd.read_csv(folder / "cav.csv")
fit = mcp.fit(model, visits, progress=False)
warnings.filterwarnings("ignore", "The normal approximation fails")
ours = median_seconds(lambda: mcp.fit(model, visits, intervals="normal"), repeats=9)
with_draws = median_seconds(lambda: mcp.fit(model, visits, progress=False), repeats=3)
output = subprocess.run(["Rscript", "-e", MSM, folder / "cav.csv"], stdout=subprocess.PIPE, text=True, check=True)
theirs, their_loglik = map(float, output.stdout.split())
print(f"msm                     {theirs:6.3f} s  log-likelihood {their_loglik:.4f}")
print(f"normal intervals        {ours:6.3f} s  log-likelihood {fit.loglik:.4f}, {theirs / ours:.1f} times faster")
print(f"by default, with draws  {with_draws:6.3f} s  {theirs / with_draws:.1f} times faster")

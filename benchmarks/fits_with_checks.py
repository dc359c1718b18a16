"""What the test of the normal approximation and the search for other optima add to a fit, with any draws.

Each fit is the first of its model in the process, so compiling counts, but importing does not.
"""

import importlib
import time

from common import SYNTHETIC

import msmcanprog as mcp

fitting, spent = importlib.import_module("msmcanprog.fitting.fit"), []


def timed(function):
    def wrapped(*arguments):
        began = time.perf_counter()
        result = function(*arguments)
        spent.append(time.perf_counter() - began)
        return result

    return wrapped


fitting.tested_intervals, fitting.look_for_others = timed(fitting.tested_intervals), timed(fitting.look_for_others)
for name in ("trial_four", "trial_six", "trial_lead_time", "trial_psa"):
    spent.clear()
    model, began = mcp.Model.from_file(SYNTHETIC / f"{name}.toml").updated(parameters=None), time.perf_counter()
    fit = mcp.fit(model, SYNTHETIC / f"{name}.csv", progress=False)
    seconds = time.perf_counter() - began
    print(f"{name}: {seconds:.1f} s, {seconds / (seconds - sum(spent)):.2f} times as long as without; {fit.intervals}")

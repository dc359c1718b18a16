"""A fit on a Dask scheduler with two worker processes on loopback, against the same fit in one process.

It measures a pass over the people and a round trip to the workers, and projects from them to 50 million people.
The argument is the number of people in the synthetic six-state trial: 100,000 by default.
"""

import logging
import sys
import tempfile
import time
import tomllib
from collections import Counter
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import SYNTHETIC, largest_difference, median_seconds
from distributed import Client, LocalCluster

import msmcanprog as mcp
from msmcanprog.base.residents import Residents
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.refit import Refit
from msmcanprog.fitting.summed import ShardedLikelihood
from msmcanprog.shards.sharded import opened

FILES = 4
NATIONAL, CORES, WORKERS = 50_000_000, 128, 32


def processor_seconds(client):
    return sum(client.run(time.process_time).values())


def worker_megabytes(client):
    return sum(client.run(lambda dask_worker: dask_worker.monitor.get_process_memory()).values()) / 1e6


def one_pass(likelihood, refit):
    """What an iteration asks for. Each is at a new point, since a likelihood remembers its last."""
    objective, points, values = PanelObjective(likelihood, refit.constrained), count(1), refit.theta[refit.free]
    return lambda: objective.evaluate(values * (1 + 1e-6 * next(points)), np.eye(len(values)))


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def main(people, folder, client):
    model = mcp.Model.from_file(SYNTHETIC / "trial_six.toml")
    design = tomllib.loads((SYNTHETIC / "trial_design.toml").read_text())
    design["cohort"]["size"] = people
    visits = mcp.trial(model, design, seed=1).round({"age": 5, "prs": 4})
    model = mcp.Model(**model.to_dict() | {"parameters": {}})
    for number, part in visits.groupby(visits["id"] % FILES):
        part.to_parquet(folder / f"part-{number}.parquet", index=False)
    local, local_seconds = timed(lambda: mcp.fit(model, folder, progress=False))
    refit = Refit(local, folder)
    local_pass = median_seconds(one_pass(refit.likelihood, refit))

    calls, ask = Counter(), Residents.ask

    def counting(self, *arguments):
        calls["trips"] += 1
        return ask(self, *arguments)

    with patch.object(Residents, "ask", counting):
        sharded, first_seconds = timed(lambda: mcp.fit(model, folder, scheduler=client, progress=False))
    before, megabytes = processor_seconds(client), worker_megabytes(client)
    _, again_seconds = timed(lambda: mcp.fit(model, folder, scheduler=client, progress=False))
    work = processor_seconds(client) - before

    with opened(model, folder, None, client, False) as panel:
        evaluate = one_pass(ShardedLikelihood(panel, refit.scheme), refit)
        evaluate()
        before = processor_seconds(client)
        sharded_pass = median_seconds(evaluate, 5)
        pass_work = (processor_seconds(client) - before) / 5
        trip = median_seconds(lambda: panel.shards.ask(bool), 51)
        megabytes = max(megabytes, worker_megabytes(client))

    print(f"{people:,} people, {len(visits):,} rows; {largest_difference(sharded.to_dict(), local.to_dict())}")
    print(f"Fit in one process   {local_seconds:7.1f} s")
    print(f"Fit on two workers   {first_seconds:7.1f} s, {first_seconds / local_seconds:.2f} times that")
    print(f"  again, compiled    {again_seconds:7.1f} s, {work:.1f} processor s, {calls['trips']} round trips")
    print(f"Pass in one process  {1000 * local_pass:7.0f} ms")
    print(f"Pass on two workers  {1000 * sharded_pass:7.0f} ms, {sharded_pass / local_pass:.2f} times that")
    print(f"  for each person    {1e6 * pass_work / people:7.2f} processor microseconds")
    print(f"Round trip           {1000 * trip:7.1f} ms, {trip / sharded_pass:.0%} of that pass")
    print(f"The workers hold     {megabytes:7,.0f} MB, with their code")

    # The scheduler handles one task for each worker, so a round trip is taken to grow with their number.
    scale, longer_trip = NATIONAL / people / CORES, trip * WORKERS / 2
    fixed = max(first_seconds - again_seconds, 0) + calls["trips"] * longer_trip
    print(
        f"Projection, not a measurement, for {NATIONAL:,} people on {WORKERS} workers with {CORES} cores in all: "
        f"a pass takes {scale * pass_work + longer_trip:.1f} s, and a fit {scale * work + fixed:.0f} s."
    )


if __name__ == "__main__":
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **options) as cluster,
        Client(cluster) as connected,
    ):
        main(int(sys.argv[1]) if sys.argv[1:] else 100_000, Path(scratch), connected)

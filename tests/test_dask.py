"""A real scheduler and two worker processes on loopback give the local results, even if one is killed."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC, run, run_json

import msmcanprog as mcp
from msmcanprog import uncertainty as ua

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", folder / "scheduler.json"]
    roles = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *shared], cwd=folder, stderr=subprocess.DEVNULL)
        for role in roles
    ]
    try:
        with distributed.Client(scheduler_file=folder / "scheduler.json", set_as_default=False, timeout=90) as own:
            own.wait_for_workers(2, timeout=90)
            yield own
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_the_command_gives_the_local_results(client, tmp_path):
    (tmp_path / "model.toml").write_text(run("preset", "lesions").stdout)
    scenario = (SYNTHETIC / "lesions_screening.toml").read_text().replace("300_000", "1000")
    (tmp_path / "s.toml").write_text(scenario.partition("colonoscopy_10")[0])
    command = "simulate", tmp_path / "model.toml", tmp_path / "s.toml", "--draws", 6
    assert run_json(*command, "--scheduler", client.scheduler.address) == run_json(*command)


def test_replicated_trials_give_the_local_results(client):
    design = {"cohort": {"size": 2000, "age": 50}, "strategies": {"none": {}, "once": {"ages": [60]}}}
    found = [mcp.trial_power(SYNTHETIC / "trial_six.toml", design, replicates=6, scheduler=s) for s in (client, None)]
    pd.testing.assert_frame_equal(*found)


def test_a_worker_killed_mid_run_changes_nothing(client):
    victim = next(iter(client.run(os.getpid).values()))
    calls = client.run(lambda: os.environ.setdefault("CALLS", ""))
    assert len(calls) == 2

    def simulator(values, size, seed):
        if os.getpid() == victim:
            os.environ["CALLS"] += "x"
            if len(os.environ["CALLS"]) == 20:
                os.kill(victim, signal.SIGKILL)
        return np.random.default_rng(seed).normal(values["a"], 1, size).mean()

    options = {"inputs": {"a": {"normal": [0, 1]}}, "draws": 400, "size": 20_000, "seed": 3}
    remote = ua.propagate(simulator, scheduler=client, **options)
    assert len(client.nthreads()) == 1
    pd.testing.assert_frame_equal(remote.outputs, ua.propagate(simulator, **options).outputs)

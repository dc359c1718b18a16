"""A real scheduler and two worker processes on loopback give the local results, even if one is killed."""

import importlib
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC, run, run_json

import msmcanprog as mcp
from msmcanprog import uncertainty as ua
from msmcanprog.base import cluster
from msmcanprog.base.progress import Progress

distributed = pytest.importorskip("distributed")
NORMAL = {"a": {"normal": [0, 1]}}


@contextmanager
def cluster_in(folder, workers, environment=None):
    """A client, and the scheduler's process."""
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", folder / "scheduler.json"]
    roles = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * workers]
    options = {"cwd": folder, "env": environment, "stderr": subprocess.DEVNULL}
    processes = [subprocess.Popen([sys.executable, "-m", "dask", *role, *shared], **options) for role in roles]
    own = None
    try:
        own = distributed.Client(scheduler_file=folder / "scheduler.json", set_as_default=False, timeout=90)
        own.wait_for_workers(workers, timeout=90)
        yield own, processes[0]
    finally:
        if own is not None:
            with suppress(OSError):
                own.close(timeout=2)
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("dask"), 2) as (own, _):
        yield own


@pytest.mark.slow
def test_the_command_gives_the_local_results(client, tmp_path):
    (tmp_path / "model.toml").write_text(run("preset", "lesions").stdout)
    scenario = (SYNTHETIC / "lesions_screening.toml").read_text().replace("300_000", "1000")
    (tmp_path / "s.toml").write_text(scenario.partition("colonoscopy_10")[0])
    command = "simulate", tmp_path / "model.toml", tmp_path / "s.toml", "--draws", 6
    assert run_json(*command, "--scheduler", client.scheduler.address) == run_json(*command)


@pytest.mark.slow
def test_replicated_trials_give_the_local_results(client):
    design = {"cohort": {"size": 2000, "age": 50}, "strategies": {"none": {}, "once": {"ages": [60]}}}
    found = [mcp.trial_power(SYNTHETIC / "trial_six.toml", design, replicates=6, scheduler=s) for s in (client, None)]
    pd.testing.assert_frame_equal(*found)


@pytest.mark.parametrize("precise", [True, False])
def test_workers_have_the_callers_precision(client, precise):
    with jax.enable_x64(precise):
        third = jnp.ones(()) / 3
        found = [ua.propagate(lambda v: third * v["a"], NORMAL, draws=8, scheduler=s).outputs for s in (client, None)]
    pd.testing.assert_frame_equal(*found, check_exact=True)


def test_an_error_that_only_workers_meet_is_shown(client):
    here = os.getpid()

    def function(values):
        if os.getpid() != here:
            raise FileNotFoundError("rates.csv")
        return values["a"]

    with pytest.raises(mcp.InputError, match=r"FileNotFoundError: rates\.csv"):
        ua.propagate(function, NORMAL, draws=8, scheduler=client)


def test_a_module_that_workers_lack_is_named(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def model(values):\n    return values['a']\n")
    monkeypatch.syspath_prepend(tmp_path)
    for function in (
        importlib.import_module("only_here").model,
        lambda v: importlib.import_module("only_here").model(v),
    ):
        with pytest.raises(mcp.InputError, match=r"lacks a module.*only_here.*Install it on every worker"):
            ua.propagate(function, NORMAL, draws=8, scheduler=client)


def test_a_function_that_cannot_be_sent_is_explained(client):
    lock = threading.Lock()
    with pytest.raises(mcp.InputError, match="cannot be sent to Dask workers"):
        ua.propagate(lambda values: lock.locked(), NORMAL, draws=8, scheduler=client)


def test_workers_without_this_version_are_named(tmp_path):
    (tmp_path / "msmcanprog.py").touch()
    with (
        cluster_in(tmp_path, 1, os.environ | {"PYTHONPATH": str(tmp_path)}) as (own, _),
        pytest.raises(mcp.InputError, match="lacks this version of msmcanprog"),
    ):
        ua.propagate(lambda values: values["a"], NORMAL, draws=8, scheduler=own)


@pytest.mark.parametrize("how", ["SIGKILL", "SIGSTOP"])
@pytest.mark.slow
def test_a_lost_scheduler_ends_the_command_and_keeps_its_checkpoint(tmp_path, monkeypatch, how):
    (tmp_path / "s.toml").write_text("[cohort]\nsize = 2000\nage = 50\n[strategies]\nnone = {}\nonce = { ages = [60] }")
    command = "trial", SYNTHETIC / "trial_six.toml", tmp_path / "s.toml", "--replicates", 5000, "--out", tmp_path
    with cluster_in(tmp_path, 1) as (own, scheduler):

        def lose_it(*_):
            monkeypatch.setattr(cluster, "_PATIENCE", 3.0)
            scheduler.send_signal(getattr(signal, how))

        monkeypatch.setattr(Progress, "__call__", lose_it)
        result = run(*command, "--scheduler", own.scheduler.address)
    assert result.exit_code == 2
    assert "scheduler stopped answering" in result.stderr
    assert (tmp_path / "checkpoint.npz").exists()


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

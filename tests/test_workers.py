"""Where users' functions run, in what precision, what becomes of their errors, and how they are stopped."""

import _thread
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import long_runs as runs
import numpy as np
import pytest
from helpers import run
from long_runs import LINE, WIDE, line

import msmcanprog as mcp
from msmcanprog import uncertainty as ua
from msmcanprog.base import parallel

CALLERS = {
    "propagate": lambda function, **options: ua.propagate(function, WIDE, draws=20, **options),
    "tornado": lambda function, **options: ua.tornado(function, WIDE, **options),
    "sobol": lambda function, **options: ua.sobol(function, WIDE, draws=8, **options),
    "plan": lambda function, **options: ua.plan(function, WIDE, size=10, precision=0.1, **options),
    "prior_coverage": lambda function, **options: mcp.prior_coverage(function, LINE, WIDE, runs=50, **options),
    "calibrate": runs.imabc,
}
each_caller = pytest.mark.parametrize("caller", CALLERS.values(), ids=CALLERS)
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal.")


@each_caller
def test_one_worker_is_the_calling_thread(caller):
    threads = set()

    def function(values, *_):
        threads.add(threading.current_thread())
        return line(values)

    caller(function, workers=1)
    assert threads == {threading.current_thread()}


@each_caller
@pytest.mark.parametrize("precise", [True, False])
def test_threads_have_the_callers_precision(caller, precise):
    seen = set()

    def function(values, *_):
        seen.add(jnp.result_type(float).itemsize)
        return line(values)

    with jax.enable_x64(precise):
        caller(function, workers=2)
    assert seen == {8 if precise else 4}


@each_caller
def test_an_error_that_only_threads_meet_is_shown(caller):
    def function(values, *_):
        if threading.current_thread() is not threading.main_thread():
            raise RuntimeError("the database belongs to another thread")
        return line(values)

    with pytest.raises(mcp.InputError, match="RuntimeError: the database belongs to another thread"):
        caller(function, workers=2)


@pytest.mark.parametrize("name", ["propagate", "prior_coverage", "calibrate"])
def test_an_occasional_error_is_named_in_the_warning(name):
    def function(values, *_):
        if values["a"] > 1.8:
            raise OverflowError("too steep")
        return [np.nan] * 2 if values["a"] < -0.5 else line(values)

    with pytest.warns(mcp.FitWarning, match=r"a = 1\.[89].*OverflowError: too steep"):
        CALLERS[name](function)


def test_a_resumed_run_tries_its_failed_draws_again(tmp_path):
    def function(values):
        if broken and values["a"] > 1:
            raise OSError("the disk is away")
        return line(values)

    broken = True
    for _ in range(2):
        with pytest.warns(mcp.FitWarning, match="the disk is away"):
            CALLERS["propagate"](function, checkpoint=tmp_path / "kept")
    broken = False
    assert CALLERS["propagate"](function, checkpoint=tmp_path / "kept").failed == 0


def test_the_calibrate_command_takes_workers(tmp_path):
    result = run("calibrate", *calibration_files(tmp_path), "--method", "imabc", "--workers", 0)
    assert "'workers' must be a whole number" in result.stderr


def calibration_files(folder):
    runs.survival_model().save(folder / "model.json")
    runs.TARGETS.to_csv(folder / "targets.csv", index=False)
    (folder / "priors.toml").write_text("death.rate = { gamma = [2, 0.1] }")
    return [folder / name for name in ("model.json", "targets.csv", "priors.toml")]


@posix_only
def test_ctrl_c_keeps_what_is_done_and_does_not_wait_for_a_slow_run(tmp_path):
    position = {a: index for index, a in enumerate(ua.Inputs(WIDE).sample(4000)["a"])}
    release, slow_run_ended = threading.Event(), threading.Event()

    def function(values):
        if position.get(values["a"]) == 7:
            # Like a signal that lands just before the main thread begins to wait, this does not wake it.
            _thread.interrupt_main()
        if position.get(values["a"], 0) >= 7:
            release.wait(30)
            slow_run_ended.set()
        return line(values)

    # A shell starts its background jobs deaf to Ctrl-C, and the tests may be one of those.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ua.propagate(function, WIDE, draws=4000, workers=2, checkpoint=tmp_path / "kept")
        assert not slow_run_ended.is_set()
    finally:
        release.set()
        signal.signal(signal.SIGINT, inherited)
    with np.load(tmp_path / "kept") as file:
        assert len(file["draws"]) == 7


def test_a_loop_inside_an_abandoned_item_stops_too(monkeypatch):
    pool, began, release, steps = ThreadPoolExecutor(2), threading.Event(), threading.Event(), []
    monkeypatch.setattr(parallel, "ThreadPoolExecutor", lambda workers: pool)

    def step(number):
        steps.append(number)
        began.set()
        release.wait(30)

    def item(number):
        if number == 0:
            began.wait(30)
            raise KeyboardInterrupt
        return list(parallel.in_order(step, range(100), workers=1))

    with pytest.raises(KeyboardInterrupt):
        list(parallel.in_order(item, range(2), workers=2))
    release.set()
    pool.shutdown()
    assert steps == [0]


# The command is stuck after some runs: in a pool thread, or in the main thread and deaf to Ctrl-C, as in compiling.
STUCK_COMMAND = """
import itertools, signal, threading
from msmcanprog.calibration.problem import ModelProblem
from msmcanprog.cli.main import main

signal.signal(signal.SIGINT, signal.default_int_handler)
calls, real = itertools.count(), ModelProblem.__call__

def stuck(self, run):
    if next(calls) == 100:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        print("stuck", flush=True)
        threading.Event().wait()
    return real(self, run)

ModelProblem.__call__ = stuck
main()
"""


@posix_only
@pytest.mark.parametrize("workers", ["1", "2"])
@pytest.mark.slow
def test_ctrl_c_ends_a_stuck_command_with_a_plain_message(tmp_path, workers):
    command = [sys.executable, "-c", STUCK_COMMAND, "calibrate", *calibration_files(tmp_path), "--method", "imabc"]
    command += ["--workers", workers, "--out", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "stuck\n"
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert errors.count("Interrupted: the work so far is in") == 1
    assert "Traceback" not in errors
    assert (tmp_path / "checkpoint.npz").exists()

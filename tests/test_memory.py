"""Large inputs: made in parts with the same result, and refused in plain words if they cannot fit."""

import errno
import inspect
import os
import pickle
import subprocess
import sys
import weakref
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from typer.testing import CliRunner

import msmcanprog as mcp
from msmcanprog.base import memory
from msmcanprog.base.files import write_csv
from msmcanprog.cli.main import app
from msmcanprog.fitting.schemes import first_scheme, likelihood_of
from msmcanprog.panel import panel as panels
from msmcanprog.tables import delimited

ONSET = mcp.Model(
    states={"well": 1, "ill": 2},
    transitions={"onset": {"from": "well", "to": "ill", "hazard": "gompertz"}},
    parameters={"onset": {"intercept": -5.0, "slope": 0.03}},
)
SIX_STATES = Path(__file__).parents[1] / "data_synthetic" / "trial_six.toml"
TRIAL = {
    "cohort": {"size": 400, "age": [50, 70]},
    "strategies": {"control": {}, "screen": {"rounds": 3, "every": 2}},
    "trial": {"duration": 15},
}
FAILURES = [
    MemoryError(),
    MemoryError("Unable to allocate 8.00 GiB for an array with shape (1073741824,) and data type float64"),
    pd.errors.ParserError("Error tokenizing data. C error: out of memory"),
    jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8000000000 bytes."),
    OSError(errno.ENOMEM, "Cannot allocate memory"),
]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the limits are Linux's")


def two_visits_each(people):
    """Everyone has ages of their own, so that no histories are merged."""
    ages = np.add.outer(np.arange(people) / 2**20, [50.0, 60.0]).ravel()
    return pd.DataFrame({"id": np.repeat(np.arange(people), 2), "age": ages, "state": 1})


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture
def small_machine(monkeypatch):
    def shrink(n_bytes):
        monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
        monkeypatch.setattr(memory, "usable_bytes", lambda: n_bytes)

    return shrink


@given(st.lists(st.tuples(st.integers(1, 9), st.booleans()), min_size=1).filter(lambda p: any(c for _, c in p)))
def test_parts_hold_every_wanted_row_once_and_divide_nobody(people):
    counts, chosen = map(np.array, zip(*people, strict=True))
    person = np.repeat(np.arange(len(counts)), counts)
    first, wanted = np.diff(person, prepend=-1) != 0, chosen[person]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(panels, "ROWS_IN_A_PART", 5)
        parts = list(panels._in_parts(wanted, first))
    assert np.hstack([rows for _, rows in parts]).tolist() == np.flatnonzero(wanted).tolist()
    for number, rows in parts:
        assert first[rows[0]]
        assert number == chosen[: person[rows[0]]].sum()


@pytest.mark.slow
def test_a_trial_made_in_parts_has_the_same_scores(monkeypatch):
    model = mcp.Model.from_file(SIX_STATES)
    panel = panels.load_panel(model, mcp.trial(model, TRIAL, seed=1))
    scheme, theta = first_scheme(panel, "accurate", None), np.array([model.parameters[n] for n in panel.design.names])
    whole, digest = likelihood_of(panel, scheme), panel.digest
    monkeypatch.setattr(panels, "ROWS_IN_A_PART", 400)
    in_parts = likelihood_of(panel, scheme, whole)
    assert in_parts.n_steps != whole.n_steps
    for ours, theirs in zip(in_parts.scores(theta), whole.scores(theta), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
    _, logliks, scores = map(np.concatenate, zip(*whole.scores_in_parts(theta, 150), strict=True))
    assert np.array_equal(logliks, whole.scores(theta)[0])
    assert np.array_equal(scores, whole.scores(theta)[1])
    assert replace(panel).digest == digest


def test_parts_whose_histories_were_merged_and_parts_whose_were_not_keep_their_people(monkeypatch):
    model = mcp.Model(states={"well": 1, "ill": 2}, transitions={"onset": {"from": "well", "to": "ill"}})
    random = np.random.default_rng(0)
    waits = np.hstack([random.integers(1, 4, 80), random.uniform(1, 4, 80), random.integers(3, 7, 80)])
    ill = random.random(240) < 0.3
    visits = two_visits_each(240)
    visits["age"] = 50.0
    visits.loc[1::2, "age"], visits.loc[1::2, "state"] = 50 + waits, 1 + ill
    monkeypatch.setattr(panels, "ROWS_IN_A_PART", 80)
    panel = panels.load_panel(model, visits)
    found = likelihood_of(panel, first_scheme(panel, "accurate", None)).logliks(np.log([0.1]))
    np.testing.assert_allclose(found, np.where(ill, np.log1p(-np.exp(-0.1 * waits)), -0.1 * waits), rtol=1e-9)


@pytest.mark.parametrize("n_rows", [0, 2, 3])
def test_a_table_written_in_parts_is_the_same_text(n_rows, monkeypatch, tmp_path):
    monkeypatch.setattr("msmcanprog.base.files._ROWS_AT_ONCE", 2)
    write_csv(tmp_path / "t.csv", pd.DataFrame({"a": ["x", "y", "=z"], "b": [1.0, None, 2.5]}).head(n_rows))
    assert (tmp_path / "t.csv").read_text().splitlines() == ["a,b", "x,1.0", "y,", "'=z,2.5"][: 1 + n_rows]


@pytest.mark.parametrize("error", FAILURES, ids=repr)
def test_any_failed_allocation_is_explained(error, monkeypatch, tmp_path):
    ONSET.save(tmp_path / "model.json")
    two_visits_each(3).to_csv(tmp_path / "visits.csv", index=False)
    monkeypatch.setattr(panels.Panel, "terms", failing(error))
    with pytest.raises(MemoryError, match=r"`fit` ran out of memory.*fewer people.*--scheduler") as caught:
        mcp.fit(ONSET, two_visits_each(3))
    assert isinstance(caught.value, mcp.InputError)

    monkeypatch.setattr(delimited.pd, "read_csv", failing(error))
    result = CliRunner().invoke(app, ["check", str(tmp_path / "model.json"), str(tmp_path / "visits.csv")])
    assert result.exit_code == 2
    assert "visits.csv: there is not enough memory to read it. Drop unused columns" in result.stderr


def test_arrow_running_out_is_not_taken_for_a_damaged_file(monkeypatch, tmp_path):
    arrow = pytest.importorskip("pyarrow")
    two_visits_each(3).to_parquet(tmp_path / "visits.parquet")
    monkeypatch.setattr(pd, "read_parquet", failing(arrow.ArrowMemoryError("malloc of size 64 failed")))
    with pytest.raises(MemoryError, match=r"visits\.parquet: there is not enough memory"):
        mcp.fit(ONSET, tmp_path / "visits.parquet")


def test_running_out_in_a_formula_is_not_blamed_on_the_formula(monkeypatch):
    monkeypatch.setattr("msmcanprog.model.expressions.evaluate", failing(MemoryError()))
    model = ONSET.updated(transitions={"onset": {"covariates": "log(x)"}}, parameters=None)
    with pytest.raises(MemoryError, match="ran out of memory"):
        mcp.fit(model, two_visits_each(3).assign(x=[1, 1, 2, 2, 3, 3]))


@pytest.mark.parametrize("error", [mcp.InputError("'state' is 'out of memory'."), RuntimeError("Something else.")])
def test_other_errors_are_left_alone(error):
    with pytest.raises(type(error)) as caught:
        memory.explains_memory(failing(error))()
    assert caught.value is error


def test_an_inner_call_that_runs_out_is_not_taken_for_bad_input():
    @memory.explains_memory
    def replicates():
        try:
            memory.explains_memory(failing(MemoryError()))()
        except mcp.InputError:
            return "a replicate was skipped"

    with pytest.raises(MemoryError, match="`replicates` ran out"):
        replicates()


def test_the_error_lets_go_of_the_arrays():
    held = []

    @memory.explains_memory
    def work():
        array = np.zeros(3)
        held.append(weakref.ref(array))
        raise MemoryError

    with pytest.raises(MemoryError) as caught:
        work()
    assert held[0]() is None
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_every_public_function_that_takes_data_or_a_scenario_explains():
    for name in mcp.__all__:
        thing = getattr(mcp, name)
        if inspect.isfunction(thing) and {"visits", "scenario", "targets"} & set(inspect.signature(thing).parameters):
            assert thing.__code__ is memory.explains_memory(print).__code__, name


@pytest.mark.parametrize(
    ("text", "n_bytes", "fault"),
    [
        ("1,50,1\n" * 1000, 10_000, "reading it"),
        ("1,50,1\n" * 1000, 20_000, "its 1,001 lines"),
        ("1,50,1\n\n" * 1000, 100_000, "its 2,001 lines, which are not all plain rows of one width,"),
        ("1,50,1\n" * 1000, 100_000, "its 1,000 rows"),
    ],
    ids=["bytes", "cells", "ragged", "panel"],
)
def test_a_file_that_cannot_fit_is_refused_beforehand(text, n_bytes, fault, small_machine, tmp_path):
    (tmp_path / "v.csv").write_text(f"id,age,state\n{text}")
    small_machine(n_bytes)
    with pytest.raises(mcp.InputError, match=rf"v\.csv: {fault} would need at least .* GB of memory.*--scheduler"):
        mcp.fit(ONSET, tmp_path / "v.csv")


def test_a_small_parquet_file_of_many_rows_is_refused_unread(small_machine, tmp_path):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"id": np.ones(100_000), "age": 1.0, "state": 1}).to_parquet(tmp_path / "v.parquet")
    small_machine(10**6)
    with pytest.raises(MemoryError, match=r"v\.parquet: its 100,000 rows would need"):
        mcp.fit(ONSET, tmp_path / "v.parquet")


def test_steps_that_cannot_fit_are_refused_beforehand(small_machine):
    small_machine(10**9)
    with pytest.raises(MemoryError, match=r"A step of 0\.001 gives 20,00.,000 steps.*there is 1\.0 GB.*a longer step"):
        mcp.fit(ONSET, two_visits_each(2000), step=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("simulate", [mcp.trial, mcp.life_histories])
def test_a_table_of_lives_that_cannot_fit_is_refused_at_its_first_block(simulate, small_machine):
    small_machine(10**9)
    with pytest.raises(MemoryError, match=r"cohort\.size: .* 20,000,000 people would need at least"):
        simulate(SIX_STATES, TRIAL | {"cohort": {"size": 20_000_000, "age": [50, 70]}})


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("0::/", {"memory.max": "max"}, 8_192_000),
        ("0::/jobs/7", {"jobs/memory.max": "5000", "jobs/7/memory.max": "max"}, 5000),
        ("3:cpu:/\n4:memory:/docker/7", {"memory/memory.limit_in_bytes": "7000"}, 7000),
    ],
)
def test_a_containers_limit_is_found_and_swap_is_added(group, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files |= {"proc/self/cgroup": group, "proc/meminfo": "MemTotal: 8000 kB\nSwapTotal: 1 kB\nHugePages_Total: 0\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory._installed_bytes(tmp_path) == expected + 1024


LIMITED = """
import resource, sys
import jax.numpy, msmcanprog.fitting.fit, scipy.linalg
from msmcanprog.cli.main import main
jax.numpy.zeros(1).block_until_ready()
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + int(sys.argv.pop(1)), resource.getrlimit(resource.RLIMIT_AS)[1]))
main()
"""


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize(
    ("people", "options", "room", "fault"),
    [
        (9000, ["--step", "0.001"], 500e6, "steps, which would need at least 8.5 GB of memory"),
        (2000, ["--step", "0.002"], 500e6, "ran out of memory"),
        (1_000_000, [], 100e6, "visits.csv: there is not enough memory to read it"),
    ],
)
def test_the_command_under_a_real_limit_ends_with_one_plain_line(people, options, room, fault, tmp_path):
    ONSET.save(tmp_path / "model.json")
    two_visits_each(people).to_csv(tmp_path / "visits.csv", index=False)
    command = [sys.executable, "-c", LIMITED, str(int(room)), "fit", "model.json", "visits.csv", *options]
    # Each further thread or arena would map memory of its own, so the limit would depend on the number of cores.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    ended = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=60)
    assert ended.returncode == 2, ended.stderr
    assert "Traceback" not in ended.stderr
    assert fault in ended.stderr.splitlines()[-1]
    assert "--scheduler" in ended.stderr.splitlines()[-1]

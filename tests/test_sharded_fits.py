"""With a real scheduler and two worker processes on loopback, a sharded fit equals the local one."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC, run, run_json
from test_dask import cluster_in

import msmcanprog as mcp
from msmcanprog.base import residents
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.refit import Refit
from msmcanprog.fitting.starting_values import StartingValues
from msmcanprog.shards.sharded import opened

pytest.importorskip("pyarrow")
pytestmark = pytest.mark.slow
MODEL = SYNTHETIC / "trial_four.toml"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster_in(tmp_path_factory.mktemp("dask"), 2) as (own, _):
        yield own


@pytest.fixture(scope="module")
def visits():
    table = pd.read_csv(SYNTHETIC / "trial_four.csv")
    return table.assign(clinic=table["id"] % 41, w=1 + table["id"] / 7001, part=table["id"] % 3)


@pytest.fixture(scope="module")
def folder(visits, tmp_path_factory):
    visits.to_parquet(path := tmp_path_factory.mktemp("visits"), partition_cols=["part"], index=False)
    return path


def assert_same(sharded, local):
    ours, theirs = sharded.summary(), local.summary()
    for column in ("estimate", "se"):
        np.testing.assert_array_less(abs(ours[column] - theirs[column]), 0.001 * theirs["se"])
    assert sharded.loglik == pytest.approx(local.loglik, abs=1e-5)
    assert (sharded.status, sharded.n_subjects, sharded.n_rows) == (local.status, local.n_subjects, local.n_rows)
    assert sharded._settings["intervals"]["not_normal"] == local._settings["intervals"]["not_normal"]


def test_the_command_fits_a_folder_and_its_fit_serves_as_any_other(client, visits, folder, tmp_path):
    options = "--scheduler", client.scheduler.address, "--intervals", "draws", "--out", tmp_path
    finished = run("fit", MODEL, folder, *options)
    assert finished.exit_code == 0, finished.stderr
    sharded, local = mcp.Fit.load(tmp_path / "fit.json"), mcp.fit(MODEL, visits, intervals="draws")
    assert_same(sharded, local)
    # Both draw from the likelihood, each by way of a condensed one of its own.
    ours, theirs = sharded.summary(), local.summary()
    assert sharded.intervals == local.intervals == "likelihood"
    np.testing.assert_array_less(abs(ours["upper"] - theirs["upper"]), 0.5 * theirs["se"])
    assert "How well it fits" in (tmp_path / "report.html").read_text()
    assert run_json("predict", tmp_path / "fit.json", "--start", "healthy", "--from", 50, "--to", 60)["probabilities"]
    assert len(Refit(sharded, folder).panel.weights) == len(Refit(sharded, visits).panel.weights) == 10_000
    assert not any(client.run(lambda: len(residents._held)).values())


@pytest.mark.filterwarnings("ignore:The normal approximation fails")
def test_clusters_span_shards_and_the_client_holds_only_a_sample(client, visits, folder, monkeypatch):
    monkeypatch.setattr("msmcanprog.shards.sharded.SAMPLE_PEOPLE", 3000)
    model = mcp.Model.from_file(MODEL).updated(columns={"weight": "w", "weight_kind": "sampling"})
    options = {"cluster": "clinic", "intervals": "normal"}
    sharded = mcp.fit(model, folder, scheduler=client, **options)
    assert_same(sharded, mcp.fit(model, visits, **options))
    assert len(Refit(sharded, visits).panel.weights) == 10_000


@pytest.mark.filterwarnings("ignore:The normal approximation fails")
def test_a_table_is_sharded_by_the_client(client, visits):
    options = {"robust": True, "intervals": "normal"}
    assert_same(mcp.fit(MODEL, visits, scheduler=client, **options), mcp.fit(MODEL, visits, **options))


def test_a_worker_of_another_version_is_refused(client, folder, monkeypatch):
    monkeypatch.setattr(mcp, "__version__", "9.9")
    with pytest.raises(mcp.InputError, match=r"worker has msmcanprog .*, and this machine has 9\.9"):
        mcp.fit(MODEL, folder, scheduler=client)


@pytest.mark.filterwarnings("ignore:The normal approximation fails")
def test_killing_a_worker_changes_nothing(client, visits, folder, monkeypatch):
    """This comes last, since it leaves the cluster with one worker."""
    undisturbed, processes = mcp.fit(MODEL, folder, scheduler=client, intervals="normal"), client.run(os.getpid)

    def kill_one(self, iteration, value):
        if iteration == 2 and len(processes) == 2:
            os.kill(processes.popitem()[1], signal.SIGKILL)

    monkeypatch.setattr(PanelObjective, "report_iteration", kill_one)
    disturbed = mcp.fit(MODEL, folder, scheduler=client, intervals="normal")
    assert len(client.nthreads()) == 1
    assert disturbed.parameters == undisturbed.parameters
    assert_same(disturbed, mcp.fit(MODEL, visits, intervals="normal"))


def test_the_weak_prior_is_centred_by_everyone_and_not_by_the_sample(client, visits, monkeypatch):
    monkeypatch.setattr("msmcanprog.shards.sharded.SAMPLE_PEOPLE", 100)
    model, rates = mcp.Model.from_file(MODEL), []
    for scheduler in (client, None):
        with opened(model, visits, None, scheduler, False) as panel:
            rates.append(StartingValues(panel)._prior_rates)
    np.testing.assert_allclose(*rates, rtol=1e-9)

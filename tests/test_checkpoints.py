"""A stopped run resumes with the same result, and no other run takes or deletes its checkpoint."""

import shutil
from dataclasses import replace

import long_runs as runs
import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC, run
from long_runs import RUNS, SWAPPED, VERSION_1, VISITS, stopped_at

import msmcanprog as mcp
from msmcanprog.base.checkpoint import Checkpoint, WatchedPath, _digest
from msmcanprog.diagnostics.expected import age_edges
from msmcanprog.panel.fingerprint import fingerprint
from msmcanprog.panel.panel import load_panel

pytestmark = pytest.mark.filterwarnings("ignore::msmcanprog.FitWarning")
SAMPLERS = (runs.bayes, runs.joint)


def cases(*functions):
    marked = [pytest.param(each, marks=pytest.mark.slow) if each is runs.joint else each for each in functions]
    return pytest.mark.parametrize("function", marked, ids=lambda function: function.__name__)


@pytest.fixture
def kept(tmp_path):
    return WatchedPath(tmp_path / "checkpoint.npz", lambda: None)


def from_version_1(function, kept):
    shutil.copy(VERSION_1 / f"{function.__name__}.npz", kept)
    with np.load(kept) as file:
        assert file["format_version"] == 1
        return dict(file)


def rounded_otherwise(model):
    return model.updated(parameters={name: value * (1 + 1e-12) for name, value in model.parameters.items()})


@pytest.mark.parametrize("same_digest", [True, False])
def test_a_version_1_test_of_fit_is_drawn_again_and_replaced_only_if_surely_its_own(same_digest, kept):
    arrays, fit = from_version_1(runs.goodness, kept), runs.fitted()
    edges = age_edges(load_panel(fit.model, VISITS))
    digest = _digest(["goodness", fit.model.identity, fit.loglik, edges, 0]) if same_digest else "another"
    np.savez(kept, **arrays | {"digest": digest})
    with pytest.warns(mcp.FitWarning, match="simulated again"):
        np.testing.assert_array_equal(runs.goodness(checkpoint=kept), runs.goodness())
    with np.load(kept) as file:
        assert file["format_version"] == (2 if same_digest else 1)


@cases(*(each for each in RUNS if each is not runs.goodness))
def test_a_version_1_checkpoint_resumes(function, kept):
    before = from_version_1(function, kept)
    found = function(checkpoint=kept)
    assert kept.checkpoint.resumed
    if function in SAMPLERS:
        # Rounding sends chains apart on another machine, so only the stored draws can be compared.
        stored = before["draws"][0, runs.CHAINS["warmup"] :, :-1]
        np.testing.assert_array_equal(found[: len(stored)], stored)
        assert len(found) == 120
    else:
        np.testing.assert_allclose(found, function(), rtol=1e-5)


@pytest.mark.slow
@cases(*runs.BY_OTHER_METHODS)
def test_a_run_that_the_release_began_goes_on_by_its_methods_however_often_it_stops(function, kept):
    from_version_1(function, kept)
    first = function(checkpoint=kept)
    assert kept.checkpoint.resumed and kept.checkpoint.written
    np.testing.assert_allclose(function(checkpoint=kept), first, rtol=1e-4)
    assert (kept.checkpoint.resumed, kept.checkpoint.version) == (True, 2)


@cases(*SAMPLERS)
def test_version_1_chains_of_other_data_are_refused_and_left_alone(function, kept):
    from_version_1(function, kept)
    content = kept.path.read_bytes()
    with pytest.raises(mcp.InputError, match="other inputs"):
        function(SWAPPED, checkpoint=kept)
    assert not kept.checkpoint.resumed
    assert kept.path.read_bytes() == content


@pytest.mark.slow
@cases(*SAMPLERS)
def test_stopped_chains_resume_exactly_and_only_on_their_own_data(function, kept):
    with stopped_at(RUNS[function]):
        function(checkpoint=kept)
    with np.load(kept) as file:
        assert file["draws"].shape[1] >= 3
    with pytest.raises(mcp.InputError, match="other inputs"):
        function(SWAPPED, checkpoint=kept)
    pd.testing.assert_frame_equal(function(checkpoint=kept), function(), check_exact=True)


def test_the_fingerprint_knows_who_has_which_rows_but_not_their_names_or_order():
    def of(visits, in_order=False):
        return fingerprint(load_panel(runs.MODEL, visits).rows, in_order)

    late = VISITS.assign(age=VISITS["age"].mask(VISITS.index == 4, 0.1))
    other_late = VISITS.assign(age=VISITS["age"].mask(VISITS.index == 5, 0.1))
    assert len({of(VISITS), of(SWAPPED), of(late), of(other_late)}) == 4
    reordered = VISITS.assign(id=100 - VISITS["id"]).sort_values(["id", "age"])
    assert of(reordered) == of(VISITS)
    assert of(reordered, in_order=True) != of(VISITS, in_order=True)


@cases(runs.bootstrap, runs.goodness, runs.draws, runs.power)
def test_last_digits_do_not_stop_a_run_from_resuming(function, kept):
    with stopped_at(RUNS[function]):
        function(checkpoint=kept)
    if function is runs.draws:
        nearly = 0.1 * (1 + 1e-12)
    elif function is runs.power:
        nearly = rounded_otherwise(mcp.Model.from_file(SYNTHETIC / "trial_six.toml"))
    else:
        fit = runs.fitted()
        nearly = replace(fit, model=rounded_otherwise(fit.model), loglik=fit.loglik * (1 + 1e-14))
    np.testing.assert_allclose(function(nearly, checkpoint=kept), function(), rtol=1e-5)
    assert kept.checkpoint.resumed
    with pytest.raises(mcp.InputError, match="other inputs"):
        function(checkpoint=kept, seed=1)


def test_a_version_1_bootstrap_is_known_by_its_replicates(kept):
    from_version_1(runs.bootstrap, kept)
    for other in ({"seed": 1}, {"fit": mcp.fit(runs.MODEL, SWAPPED), "visits": SWAPPED}):
        with pytest.raises(mcp.InputError, match="other inputs"):
            runs.bootstrap(checkpoint=kept, **other)
    with pytest.warns(mcp.FitWarning, match="The file is left as it is"):
        runs.goodness(checkpoint=kept)
    runs.bootstrap(replace(runs.fitted(), loglik=runs.fitted().loglik * (1 + 1e-14)), checkpoint=kept)
    assert kept.checkpoint.resumed


def test_a_real_change_in_a_number_is_not_taken_for_rounding(kept):
    Checkpoint(kept, {"rate": 1e-6, "cost": 1e6}).keep({"runs": [1.0]})
    with pytest.raises(mcp.InputError, match="other inputs"):
        Checkpoint(kept, {"rate": 1.001e-6, "cost": 1e6})


def test_a_stopped_round_of_imabc_is_not_run_again(kept):
    calls = []

    def simulator(values, seed):
        calls.append(seed)
        if len(calls) == 500:
            raise KeyboardInterrupt
        return runs.line(values)

    with pytest.raises(KeyboardInterrupt):
        runs.imabc(simulator, checkpoint=kept, workers=1)
    pd.testing.assert_frame_equal(runs.imabc(simulator, checkpoint=kept, workers=1), runs.imabc())
    assert len(set(calls[:499]) & set(calls[500:])) < 10


@pytest.fixture
def fitting(tmp_path):
    runs.MODEL.save(tmp_path / "model.json")
    VISITS.to_csv(tmp_path / "visits.csv", index=False)
    return "fit", tmp_path / "model.json", tmp_path / "visits.csv", "--out", tmp_path, "--no-report"


@pytest.mark.parametrize(
    ("options", "status"), [([], 0), (["--bootstrap", 5], 2), (["--bootstrap", 5, "--max-iterations", 1], 3)]
)
def test_a_command_leaves_another_runs_checkpoint_alone(fitting, kept, options, status):
    from_version_1(runs.imabc, kept)
    result = run(*fitting, *options)
    assert result.exit_code == status
    assert "resuming" not in result.stderr
    assert kept.path.read_bytes() == (VERSION_1 / "imabc.npz").read_bytes()


def test_a_command_resumes_its_own_checkpoint_and_then_deletes_it(fitting, kept):
    from_version_1(runs.bootstrap, kept)
    result = run(*fitting, "--bootstrap", 12)
    assert (result.exit_code, result.stderr.count("resuming")) == (0, 1)
    assert not kept.path.exists()

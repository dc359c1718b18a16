"""What a release promises: programs written against it keep working, and files saved by it open whole.

`released/v1/` holds what release 0.1.0 wrote. Later code may add to any of it, but not take away or change.
"""

import json
import math
import shutil

import numpy as np
import pytest
from released import interface
from released.v1 import program
from released.v1.program import FOLDER

import msmcanprog as mcp

# A later release may have more to warn of.
pytestmark = pytest.mark.filterwarnings("ignore::msmcanprog.FitWarning", "ignore::msmcanprog.DataWarning")


def read(name):
    return json.loads((FOLDER / name).read_text())


INTERFACE, VALUES = read("interface.json"), read("values.json")


def losses(released, today, tolerance=1e-12, path=""):
    """Where today's content lacks or changes the release's. Added keys are no loss."""
    if isinstance(released, dict) and isinstance(today, dict):
        found = [f"{path}/{key} is gone" for key in released if key not in today]
        for key in released.keys() & today.keys():
            found += losses(released[key], today[key], tolerance, f"{path}/{key}")
        return found
    if isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        pairs = enumerate(zip(released, today, strict=True))
        return [loss for index, (was, now) in pairs for loss in losses(was, now, tolerance, f"{path}[{index}]")]
    if isinstance(released, float):
        same = today == pytest.approx(released, rel=tolerance, abs=1e-9, nan_ok=True)
    else:
        same = today == released
    return [] if same else [f"{path} was {released!r}, and is {today!r}"]


def corrected(results):
    """The release's results, but for one that was wrong: a negative number needed to screen is an infinite one."""
    wrong = [key for key in results if key.endswith("number_needed_to_screen") and results[key][0] < 0]
    return results | {key: [math.inf, math.nan] for key in wrong}


class TestProgramsKeepWorking:
    def test_functions_and_classes(self):
        assert interface.breaks_in_python(INTERFACE["python"], interface.python_interface()) == []

    def test_commands_and_their_options(self):
        assert interface.breaks_in_commands(INTERFACE["commands"], interface.command_interface()) == []

    @pytest.mark.parametrize(
        "command",
        [pytest.param(line, marks=pytest.mark.slow) if line.startswith("demo") else line for line in program.COMMANDS],
    )
    def test_json_keys_and_saved_files(self, command, tmp_path):
        released, today = INTERFACE["outputs"][command], interface.output_of(command, FOLDER, tmp_path)
        assert set(released["keys"]) - set(today["keys"]) == set()
        assert set(released["files"]) - set(today["files"]) == set()


class TestFilesOpenWhole:
    @pytest.mark.parametrize("name", program.MODELS)
    def test_models(self, name):
        assert losses(VALUES["models"][name], program.model_content(name)) == []

    @pytest.mark.parametrize("name", program.FITS)
    def test_fits(self, name):
        saved, today = read(name), mcp.Fit.load(FOLDER / name).to_dict()
        # Saved again, the fit is in today's format, and may have more warnings.
        del saved["format_version"]
        assert set(saved.pop("warnings")) <= set(today["warnings"])
        assert losses(saved, today, 1e-9) == []
        assert losses(VALUES["fits"][name], program.fit_summary(name), 1e-9) == []

    @pytest.mark.parametrize("name", program.RESULTS)
    def test_results(self, name):
        # The tolerance leaves room for a better integration rule or optimiser.
        assert losses(corrected(VALUES["results"][name]), program.RESULTS[name](), 1e-4) == []

    def test_formulas_keep_the_levels_centres_and_knots_of_their_fit(self):
        released = VALUES["others"]["logliks with formulas"]
        assert program.logliks_with_formulas(people=len(released)) == pytest.approx(released, rel=1e-9)

    def test_a_simulated_scenario_agrees_within_its_monte_carlo_error(self):
        today = program.simulated_lesions()
        for name, (estimate, se) in VALUES["others"]["lesions"].items():
            if not math.isnan(se):
                assert today[name][0] == pytest.approx(estimate, abs=6 * se + 1e-9), name

    def test_a_half_finished_analysis_resumes(self, tmp_path):
        calls = []
        checkpoint = shutil.copy(FOLDER / "checkpoint_propagate.npz", tmp_path)
        assert program.propagated(checkpoint, lambda: calls.append(1)) == pytest.approx(VALUES["others"]["propagated"])
        assert program.DRAWS // 2 <= len(calls) < program.DRAWS

    def test_a_half_finished_bootstrap_resumes(self, tmp_path):
        # One stored replicate is given another's values. If it comes out so, it was read and not computed again.
        with np.load(FOLDER / "checkpoint_bootstrap.npz") as file:
            arrays = dict(file)
        arrays["replicates"][1] = arrays["replicates"][0]
        np.savez(tmp_path / "checkpoint.npz", **arrays)
        expected = np.array(read("fit_bootstrap.json")["covariance"]["draws"])
        expected[1] = expected[0]
        np.testing.assert_allclose(program.bootstrapped(tmp_path / "checkpoint.npz").draws, expected, atol=1e-4)


class TestTheComparisons:
    """They must see a break, and allow an addition."""

    @pytest.mark.parametrize(
        ("today", "breaks"),
        [
            (lambda model, data=None, step=1, *, seed=0, more=2, **others: 0, []),
            (lambda model, table, step=1, *, seed=0: 0, ["data is gone", "table is new and has no default"]),
            (lambda data, model, step=1, *, seed=0: 0, ["model has moved", "data has moved"]),
            (lambda model, data, *, step=1, seed=0: 0, ["step has moved"]),
            (lambda model, data, step=2, *, seed: 0, ["step has another default", "seed has another default"]),
        ],
    )
    def test_of_arguments(self, today, breaks):
        released = interface.arguments_of(lambda model, data, step=1, *, seed=0: 0)
        assert interface.breaks_in_arguments(released, interface.arguments_of(today)) == breaks

    def test_of_commands(self):
        today = read("interface.json")["commands"]
        options = today["fit"]["options"]
        options["--new"] = options.pop("--step")
        options["--seed"]["default"] = "1"
        assert interface.breaks_in_commands(INTERFACE["commands"], today) == [
            "fit: --step is gone",
            "fit: --seed has changed",
        ]

    def test_of_content(self):
        released = {"a": {"b": [1.0, math.nan], "c": "text"}}
        assert losses(released, {"a": {"b": [1.0, math.nan], "c": "text", "d": 1}}) == []
        assert losses(released, {"a": {"b": [1.1, math.nan]}}) == ["/a/c is gone", "/a/b[0] was 1.0, and is 1.1"]

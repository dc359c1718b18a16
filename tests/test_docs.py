"""The manual's code runs, and the package keeps the shape that the manual describes."""

import re
import shlex
import tomllib

import jax
import pytest
from helpers import ROOT, SYNTHETIC, run

import msmcanprog as mcp
from msmcanprog.searching.question import Question

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def pages_with(language, slow=()):
    pages = [page for page in PAGES if blocks(page, language)]
    marked = [pytest.param(page, marks=pytest.mark.slow) if page.stem in slow else page for page in pages]
    return pytest.mark.parametrize("page", marked, ids=lambda page: page.name)


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    (tmp_path / "data_synthetic").symlink_to(SYNTHETIC)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    jax.config.update("jax_enable_x64", False)


@pytest.mark.filterwarnings("ignore:.*indolent share. Heading to a boundary")
@pages_with(
    "python",
    slow=("counts", "inference", "tutorial", "markers", "clocks", "predictions", "jax", "search", "populations"),
)
def test_python_runs(page, workspace):
    exec("\n".join(blocks(page, "python")), {"__name__": "manual"})


@pages_with("console", slow=("counts", "fitting", "README", "search", "populations"))
def test_commands_run(page, workspace):
    for line in "".join(blocks(page, "console")).splitlines():
        command, _, target = line.partition(" > ")
        result = run(*shlex.split(command)[1:])
        assert result.exit_code == 0, result.stderr
        if target:
            (workspace / target).write_text(result.stdout)


def test_the_model_file_page_is_one_valid_model():
    assert mcp.Model(**tomllib.loads("".join(blocks(ROOT / "docs" / "model-file.md", "toml")))).parameters


@pytest.mark.filterwarnings("ignore::msmcanprog.FitWarning")
def test_the_strategies_for_a_marker_run():
    scenario = tomllib.loads("".join(blocks(ROOT / "docs" / "markers.md", "toml")))
    screens = mcp.simulate(mcp.preset("psa"), scenario).summary().query("outcome == 'screens'")["estimate"]
    assert screens.iloc[1] < 0.6 * screens.iloc[0]


def test_the_scenario_in_the_manual_runs():
    scenario = tomllib.loads("".join(blocks(ROOT / "docs" / "simulation.md", "toml")))
    scenario["cohort"]["size"] = 1000
    assert set(mcp.simulate(SYNTHETIC / "trial_six.toml", scenario).summary()["strategy"]) == set(
        scenario["strategies"]
    )
    assert set(mcp.trial(SYNTHETIC / "trial_six.toml", scenario)["arm"]) == set(scenario["trial"]["arms"])


@pytest.mark.parametrize(
    ("page", "model"), [("lesions.md", mcp.preset("lesions")), ("uncertainty.md", SYNTHETIC / "trial_six.toml")]
)
def test_the_other_scenarios_run(page, model):
    scenario = tomllib.loads("".join(blocks(ROOT / "docs" / page, "toml")))
    scenario["cohort"]["size"] = 20_000 if page == "lesions.md" else 1000
    result = mcp.simulate(model, scenario, draws=None if page == "lesions.md" else 5)
    assert set(result.summary()["strategy"]) == set(scenario["strategies"])


def test_the_search_in_the_manual_is_valid():
    scenario = tomllib.loads("".join(blocks(ROOT / "docs" / "search.md", "toml")))
    assert len(Question(SYNTHETIC / "trial_six.toml", scenario).groups) == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


def test_the_interface_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
    for module in (mcp, mcp.outcomes, mcp.plots, mcp.ttepe, mcp.uncertainty):
        assert set(module.__all__) <= listed

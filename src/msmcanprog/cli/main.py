"""The commands. The library is imported inside each, so that help appears at once."""

import gc
from pathlib import Path
from typing import Annotated, Any

import typer

import msmcanprog as mcp
from msmcanprog.cli import display
from msmcanprog.cli.runtime import BAD_INPUT, NOT_CONVERGED, deliver, running, tell

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file, or a saved fit.json.")]
DataPath = Annotated[Path, typer.Argument(metavar="DATA", help="A CSV of visits, one row per observation.")]
ScenarioPath = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Step = Annotated[float | None, typer.Option(help="The longest step of the time grid, in the data's unit of time.")]
Rule = Annotated[str, typer.Option(help="'accurate', or 'left' for the published scheme.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Save the results in this folder.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"msmcanprog {mcp.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Hidden Markov multistate models for cancer screening.

    Exit status: 0 done, 2 bad input, 3 not converged.
    """


@app.command()
def check(model: ModelPath, data: DataPath, as_json: AsJson = False, out: Out = None) -> None:
    """Count the visits, and list every problem with them."""
    with running(out):
        result = mcp.check(model, data)
        for problem in result.problems.itertuples():
            tell(problem.severity.capitalize(), problem.message)
        tables = {"transitions": result.transitions, "problems": result.problems}
        deliver("check", result.to_dict(), tables, lambda: display.show_check(result), as_json, out)
    raise typer.Exit(0 if result.ok else BAD_INPUT)


@app.command()
def loglik(
    model: ModelPath,
    data: DataPath,
    step: Step = None,
    rule: Rule = "accurate",
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Compute the log-likelihood at the model's parameter values."""
    with running(out):
        from msmcanprog.estimate.loglik import loglik_at_values

        result = loglik_at_values(model, data, step, rule)
        line = f"Log-likelihood {result['loglik']:.4f} ({display.scheme(rule, result['step'])})."
        deliver("loglik", result, {}, lambda: print(line), as_json, out)


@app.command()
def fit(
    model: ModelPath,
    data: DataPath,
    step: Step = None,
    rule: Rule = "accurate",
    refine: Annotated[bool, typer.Option(help="Shorten the step if a finer one would move the estimates.")] = True,
    robust: Annotated[bool, typer.Option("--robust", help="Robust standard errors, by person.")] = False,
    cluster: Annotated[str | None, typer.Option(metavar="COLUMN", help="Robust standard errors, by cluster.")] = None,
    optimizer: Annotated[str, typer.Option(help="'newton', 'optax' or 'jaxopt'.")] = "newton",
    max_iterations: Annotated[int | None, typer.Option(help="The limit for each search.")] = None,
    starts: Annotated[int, typer.Option(help="Search from this many starting points, and keep the best.")] = 1,
    seed: Annotated[int, typer.Option(help="For the starting points after the first.")] = 0,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Estimate the parameters by maximum likelihood."""
    with running(out):
        result = mcp.fit(
            model,
            data,
            step=step,
            rule=rule,
            refine=refine,
            robust=robust,
            cluster=cluster,
            optimizer=optimizer,
            max_iterations=max_iterations,
            starts=starts,
            seed=seed,
        )
        tables = {
            "parameters": result.summary(),
            "covariance": result.covariance.reset_index(names="parameter"),
        }
        deliver("fit", result.to_dict(), tables, lambda: display.show_fit(result), as_json, out)
    raise typer.Exit(0 if result.converged else NOT_CONVERGED)


@app.command()
def simulate(
    model: ModelPath,
    scenario: ScenarioPath,
    seed: Seed = 0,
    exact: Annotated[bool, typer.Option("--exact", help="Solve the forward equations: no Monte Carlo noise.")] = False,
    workers: Annotated[int | None, typer.Option(help="How many cores to use; by default all.")] = None,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Compute the outcomes of screening strategies."""
    with running(out):
        result = mcp.simulate(model, scenario, seed=seed, exact=exact, workers=workers)
        tables = {
            "outcomes": result.summary(),
            "by_age": result.by_age(),
            "excess_incidence": result.excess_incidence(),
        }
        content = result.to_dict()
        deliver("simulation", content, tables, lambda: display.show_simulation(content), as_json, out)


@app.command()
def trial(
    model: ModelPath,
    scenario: ScenarioPath,
    seed: Seed = 0,
    replicates: Annotated[int | None, typer.Option(help="Also run this many trials, for the power.")] = None,
    alpha: Annotated[float, typer.Option(help="The two-sided level of the test of cancer mortality.")] = 0.05,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Simulate a trial, and save its visits for `fit`."""
    with running(out):
        if out is None and replicates is None:
            raise mcp.InputError("Give --out DIR to save the visits, or --replicates N for the power.")
        tables: dict[str, Any] = {}
        content: dict[str, Any] = {"format_version": 1, "seed": seed}
        if replicates is not None:
            tables["power"] = mcp.trial_power(model, scenario, replicates=replicates, alpha=alpha, seed=seed)
            content |= {"replicates": replicates, "alpha": alpha, "power": display.power_content(tables["power"])}
        if out is not None:
            visits = tables["visits"] = mcp.trial(model, scenario, seed=seed)
            arms = visits.drop_duplicates(visits.columns[0])["arm"].value_counts(sort=False)
            content |= {"n_subjects": int(arms.sum()), "n_rows": len(visits), "arms": arms.to_dict()}
        deliver("trial", content, tables, lambda: display.show_trial(content, tables.get("power"), out), as_json, out)


@app.command()
def preset(name: Annotated[str, typer.Argument(help="'four_state', 'six_state' or 'indolent'.")]) -> None:
    """Print a ready model file, to save and adapt."""
    with running():
        from msmcanprog.model.model import preset_path

        print(preset_path(name).read_text(encoding="utf-8"), end="")


def main() -> None:
    # Importing and tracing make many objects that all stay alive: searching them for garbage wastes a second.
    gc.set_threshold(200_000, 50, 50)
    try:
        app(prog_name="msmcanprog")
    finally:
        gc.freeze()

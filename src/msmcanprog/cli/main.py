"""The commands. The library is imported inside each, so that help appears at once."""

import gc
from collections.abc import Callable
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
Report = Annotated[bool, typer.Option(help="With --out, also write report.html.")]


def _page(result: Any, visits: Any = None) -> Callable[[], Any]:
    def made() -> Any:
        from msmcanprog.report.write import page_of

        return page_of(result, visits)

    return made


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
    seed: Annotated[int, typer.Option(help="For the starting points after the first, and for any draws.")] = 0,
    bootstrap: Annotated[int | None, typer.Option(metavar="N", help="Intervals from N bootstrap replicates.")] = None,
    priors: Annotated[Path | None, typer.Option(metavar="FILE", help="Fit by NUTS, with these priors.")] = None,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = True,
) -> None:
    """Estimate the parameters: by maximum likelihood, or with priors."""
    with running(out):
        if priors is not None:
            if (
                robust
                or cluster
                or bootstrap
                or max_iterations
                or (rule, optimizer, starts) != ("accurate", "newton", 1)
            ):
                raise mcp.InputError(
                    "--priors takes only --step and --seed. The other options are for maximum likelihood."
                )
            result = mcp.fit_bayes(model, data, priors, step=step, seed=seed)
        else:
            search: dict[str, Any] = {
                "optimizer": optimizer,
                "max_iterations": max_iterations,
                "starts": starts,
                "seed": seed,
            }
            result = mcp.fit(model, data, step=step, rule=rule, refine=refine, robust=robust, cluster=cluster, **search)
        if bootstrap is not None and result.converged:
            result = mcp.bootstrap(result, data, replicates=bootstrap, seed=seed)
        tables = {
            "parameters": result.summary(),
            "covariance": result.covariance.reset_index(names="parameter"),
        }
        deliver(
            "fit", result.to_dict(), tables, lambda: display.show_fit(result), as_json, out, _page(result, data), report
        )
    raise typer.Exit(0 if result.converged else NOT_CONVERGED)


@app.command()
def predict(
    model: ModelPath,
    start: Annotated[str, typer.Option(metavar="STATE", help="The true state at the first time.")],
    since: Annotated[float, typer.Option("--from", metavar="T0", help="The first time.")],
    until: Annotated[float, typer.Option("--to", metavar="T1", help="The last time.")],
    given: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A covariate. Repeat for more.")
    ] = None,
    people: Annotated[Path | None, typer.Option(metavar="FILE", help="Average over this table of people.")] = None,
    draws: Annotated[int | None, typer.Option(help="Intervals from this many draws, not the delta method.")] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Predict the chance of each state, and the time spent in it, without screening."""
    with running(out):
        pairs = [setting.partition("=") for setting in given or ()]
        covariates = {name.strip(): value for name, _, value in pairs}
        if (pairs and people) or len(covariates) < len(pairs) or not all(sign for _, sign, _ in pairs):
            raise mcp.InputError("Give each covariate once, as --set NAME=VALUE; or else give --people FILE.")
        found = mcp.predict(model, people or covariates, average=people is not None, draws=draws, seed=seed)
        tables = {
            name: getattr(found, name)(until, start=start, since=since).drop(columns=["row", "time"])
            for name in ("probabilities", "time_in_state")
        }
        content: dict[str, Any] = {"format_version": 1, "start": start, "from": since, "to": until}
        for name, table in tables.items():
            certain = ["lower", "upper"] if table["lower"].isna().all() and (table["se"] == 0).all() else []
            content[name] = table.drop(columns=certain).set_index("state").to_dict("index")
        heading = f"From {start} at {since:g}, up to {until:g}."
        deliver("prediction", content, tables, lambda: display.show_prediction(heading, tables), as_json, out)


@app.command()
def simulate(
    model: ModelPath,
    scenario: ScenarioPath,
    seed: Seed = 0,
    exact: Annotated[bool, typer.Option("--exact", help="Solve the forward equations: no Monte Carlo noise.")] = False,
    workers: Annotated[int | None, typer.Option(help="How many cores to use; by default all.")] = None,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = True,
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
        deliver(
            "simulation", content, tables, lambda: display.show_simulation(content), as_json, out, _page(result), report
        )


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

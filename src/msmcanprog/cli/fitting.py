"""The commands on visits, and on what is fitted to them."""

from pathlib import Path
from typing import Annotated, Any

import typer

import msmcanprog as mcp
from msmcanprog.cli import display
from msmcanprog.cli.options import (
    AsJson,
    DataPath,
    ModelPath,
    Out,
    Report,
    Rule,
    ScenarioOption,
    Scheduler,
    Seed,
    Step,
    TargetsPath,
    Workers,
)
from msmcanprog.cli.runtime import BAD_INPUT, NOT_CONVERGED, checkpoint_in, deliver, page_of, running, tell


def check(model: ModelPath, data: DataPath, as_json: AsJson = False, out: Out = None) -> None:
    """Count the visits, and list every problem with them."""
    with running(out):
        result = mcp.check(model, data)
        for problem in result.problems.itertuples():
            tell(problem.severity.capitalize(), problem.message)
        tables = {"transitions": result.transitions, "problems": result.problems}
        deliver("check", result.to_dict(), tables, lambda: display.show_check(result), as_json, out)
    raise typer.Exit(0 if result.ok else BAD_INPUT)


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
        from msmcanprog.fitting.loglik import loglik_at_values

        result = loglik_at_values(model, data, step, rule)
        line = f"Log-likelihood {result['loglik']:.4f} ({display.scheme(rule, result['step'])})."
        deliver("loglik", result, {}, lambda: print(line), as_json, out)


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
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = True,
) -> None:
    """Estimate the parameters: by maximum likelihood, or with priors."""
    with running(out), checkpoint_in(out) as kept:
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
            result = mcp.fit_bayes(model, data, priors, step=step, seed=seed, checkpoint=kept)
        else:
            search: dict[str, Any] = {
                "optimizer": optimizer,
                "max_iterations": max_iterations,
                "starts": starts,
                "seed": seed,
            }
            result = mcp.fit(model, data, step=step, rule=rule, refine=refine, robust=robust, cluster=cluster, **search)
        if bootstrap is not None and result.converged:
            result = mcp.bootstrap(result, data, replicates=bootstrap, seed=seed, checkpoint=kept, scheduler=scheduler)
        _deliver_fit(result, data, as_json, out, report)
    raise typer.Exit(0 if result.converged else NOT_CONVERGED)


def _deliver_fit(result: "mcp.Fit", visits: Path | None, as_json: bool, out: Path | None, report: bool) -> None:
    tables = {
        "parameters": result.summary(),
        "covariance": result.covariance.reset_index(names="parameter", allow_duplicates=True),
    }
    tables |= {name: table for name in ("draws", "targets") if (table := getattr(result, name)) is not None}
    deliver(
        "fit", result.to_dict(), tables, lambda: display.show_fit(result), as_json, out, page_of(result, visits), report
    )


def calibrate(
    model: ModelPath,
    targets: TargetsPath,
    priors: Annotated[Path, typer.Argument(metavar="PRIORS", help="A file with a prior for each unknown.")],
    method: Annotated[str, typer.Option(help="'nuts', 'mode', 'imabc' or 'emulator'.")] = "nuts",
    scenario: ScenarioOption = None,
    visits: Annotated[Path | None, typer.Option(metavar="DATA", help="Fit these visits jointly.")] = None,
    draws: Annotated[int | None, typer.Option(help="In each chain; for imabc, the effective sample size.")] = None,
    chains: Annotated[int, typer.Option(help="For nuts and emulator.")] = 4,
    warmup: Annotated[int, typer.Option(help="In each chain.")] = 150,
    runs: Annotated[int | None, typer.Option(help="In the first hypercube of imabc or emulator.")] = None,
    size: Annotated[int | None, typer.Option(help="For those two, simulate so many people in each run.")] = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = True,
) -> None:
    """Estimate parameters from published targets and priors."""
    with running(out), checkpoint_in(out) as kept:
        sampling: dict[str, Any] = {
            "draws": draws,
            "chains": chains,
            "warmup": warmup,
            "runs": runs,
            "size": size,
            "seed": seed,
        }
        result = mcp.calibrate(
            model,
            targets,
            priors,
            method=method,
            scenario=scenario,
            visits=visits,
            checkpoint=kept,
            scheduler=scheduler,
            workers=workers,
            **sampling,
        )
        _deliver_fit(result, visits, as_json, out, report)
    raise typer.Exit(0 if result.converged else NOT_CONVERGED)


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
        deliver("prediction", content, tables, lambda: display.show_tables(heading, tables), as_json, out)

"""The commands that run a model forwards."""

from typing import Annotated, Any

import typer

import msmcanprog as mcp
from msmcanprog.cli import display
from msmcanprog.cli.options import (
    AsJson,
    ModelPath,
    Out,
    Report,
    ScenarioOption,
    ScenarioPath,
    Scheduler,
    Seed,
    TargetsPath,
    Workers,
)
from msmcanprog.cli.runtime import checkpoint_in, deliver, page_of, running


def simulate(
    model: ModelPath,
    scenario: ScenarioPath,
    seed: Seed = 0,
    exact: Annotated[bool, typer.Option("--exact", help="Solve the forward equations: no Monte Carlo noise.")] = False,
    draws: Annotated[int | None, typer.Option(metavar="N", help="Intervals, from N draws of the parameters.")] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = True,
) -> None:
    """Compute the outcomes of screening strategies."""
    with running(out), checkpoint_in(out) as kept:
        result = mcp.simulate(
            model, scenario, seed=seed, exact=exact, draws=draws, checkpoint=kept, scheduler=scheduler, workers=workers
        )
        tables = {
            "outcomes": result._with_caveats(result.summary()),
            "differences": result._with_caveats(result.differences()),
            "by_age": result._with_caveats(result.by_age()),
            "excess_incidence": result.excess_incidence(),
        }
        content = result.to_dict()
        if content["frontier"]:
            tables["frontier"] = result.frontier()
        deliver(
            "simulation",
            content,
            tables,
            lambda: display.show_simulation(content),
            as_json,
            out,
            page_of(result),
            report,
        )


def trial(
    model: ModelPath,
    scenario: ScenarioPath,
    seed: Seed = 0,
    replicates: Annotated[int | None, typer.Option(help="Also run this many trials, for the power.")] = None,
    alpha: Annotated[float, typer.Option(help="The two-sided level of the test of cancer mortality.")] = 0.05,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Simulate a trial, and save its visits for `fit`."""
    with running(out), checkpoint_in(out) as kept:
        if out is None and replicates is None:
            raise mcp.InputError("Give --out DIR to save the visits, or --replicates N for the power.")
        tables: dict[str, Any] = {}
        content: dict[str, Any] = {"format_version": 1, "seed": seed}
        if replicates is not None:
            tables["power"] = mcp.trial_power(
                model, scenario, replicates=replicates, alpha=alpha, seed=seed, checkpoint=kept, scheduler=scheduler
            )
            content |= {"replicates": replicates, "alpha": alpha, "power": display.power_content(tables["power"])}
        if out is not None:
            visits = tables["visits"] = mcp.trial(model, scenario, seed=seed)
            arms = visits.drop_duplicates(visits.columns[0])["arm"].value_counts(sort=False)
            content |= {"n_subjects": int(arms.sum()), "n_rows": len(visits), "arms": arms.to_dict()}
        deliver("trial", content, tables, lambda: display.show_trial(content, tables.get("power"), out), as_json, out)


def outcomes(
    model: ModelPath,
    targets: TargetsPath,
    scenario: ScenarioOption = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Simulate people, in place of the exact values.")
    ] = False,
    size: Annotated[int | None, typer.Option(help="How many people to simulate; by default 1,000,000.")] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Compute the model's value for each row of a table of targets."""
    with running(out):
        size = 1_000_000 if simulate and size is None else size
        table = mcp.target_outcomes(model, targets, scenario, size=size, seed=seed)
        table = table.drop(columns=["lower", "upper"]) if table["lower"].isna().all() else table
        content = {"format_version": 1, "seed": seed, "targets": table.to_dict("records")}
        deliver("outcomes", content, {"targets": table}, lambda: display.show_frame(table), as_json, out)

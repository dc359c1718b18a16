"""The commands that run a model forwards."""

from pathlib import Path
from typing import Annotated

import typer

import msmcanprog as mcp
from msmcanprog.base.errors import counted
from msmcanprog.cli import display, options
from msmcanprog.cli.runtime import checkpoint_in, printable, report_of, running


def simulate(
    model: options.ModelPath,
    scenario: options.ScenarioPath,
    seed: options.Seed = 0,
    exact: Annotated[bool, typer.Option("--exact", help="Solve the forward equations: no Monte Carlo noise.")] = False,
    draws: options.Draws = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    as_json: options.AsJson = False,
    out: options.Out = None,
    report: options.Report = True,
) -> None:
    """Compute the outcomes of screening strategies."""
    with running(out, as_json, report) as output, checkpoint_in(out) as kept:
        drawn = options.number_or_file(draws)
        result = mcp.simulate(
            model, scenario, seed=seed, exact=exact, draws=drawn, checkpoint=kept, scheduler=scheduler, workers=workers
        )
        tables = {
            "outcomes": result._with_caveats(result.summary()),
            "differences": result._with_caveats(result.differences()),
            "by_age": result._with_caveats(result.by_age()),
            "excess_incidence": result.excess_incidence(),
        }
        content = result.to_dict()
        if isinstance(drawn, Path):
            tables["by_draw"] = result._with_caveats(result.by_draw())
        if content["frontier"]:
            tables["frontier"] = result.frontier()
        output.deliver(
            "simulation", content, tables, lambda: display.show_simulation(content), lambda: report_of(result)
        )


def trial(
    model: options.ModelPath,
    scenario: options.ScenarioPath,
    seed: options.Seed = 0,
    replicates: Annotated[int | None, typer.Option(help="Also run this many trials, for the power.")] = None,
    alpha: Annotated[float, typer.Option(help="The two-sided level of the test of cancer mortality.")] = 0.05,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
    out: options.Out = None,
) -> None:
    """Simulate a trial, and save its visits for `fit`."""
    with running(out, as_json) as output, checkpoint_in(out) as kept:
        if out is None and replicates is None:
            raise mcp.InputError("Give --out DIR to save the visits, or --replicates N for the power.")
        tables = {}
        content: dict[str, object] = {"format_version": 1, "seed": seed}
        if replicates is not None:
            power = tables["power"] = mcp.trial_power(
                model, scenario, replicates=replicates, alpha=alpha, seed=seed, checkpoint=kept, scheduler=scheduler
            )
            by_arm = power.rename(columns={"power": "estimate"}).set_index("arm").to_dict("index")
            content |= {"replicates": replicates, "alpha": alpha, "power": by_arm}
        if out is not None:
            visits = tables["visits"] = mcp.trial(model, scenario, seed=seed)
            arms = visits.drop_duplicates(visits.columns[0])["arm"].value_counts(sort=False)
            content |= {"n_subjects": int(arms.sum()), "n_rows": len(visits), "arms": arms.to_dict()}

        def show() -> None:
            if out is not None:
                sizes = ", ".join(f"{size:,} in {printable(arm)}" for arm, size in arms.items())
                print(f"Saved {out / 'visits.csv'}: {counted(len(visits), 'row')} of synthetic visits; {sizes}.")
            if replicates is not None:
                print(f"Power for cancer mortality at level {alpha:g}, over {replicates:,} trials:\n")
                display.print_table(list(power), power.itertuples(index=False))

        output.deliver("trial", content, tables, show)


def outcomes(
    model: options.ModelPath,
    targets: options.TargetsPath,
    scenario: options.ScenarioOption = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Simulate people, in place of the exact values.")
    ] = False,
    size: Annotated[int | None, typer.Option(help="How many people to simulate; by default 1,000,000.")] = None,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
    out: options.Out = None,
) -> None:
    """Compute the model's value for each row of a table of targets."""
    with running(out, as_json) as output:
        size = 1_000_000 if simulate and size is None else size
        table = mcp.target_outcomes(model, targets, scenario, size=size, seed=seed)
        table = table.drop(columns=["lower", "upper"]) if table["lower"].isna().all() else table
        content = {"format_version": 1, "seed": seed, "targets": table.to_dict("records")}
        output.deliver("outcomes", content, {"targets": table}, lambda: display.show_frame(table))

"""The commands that run a model forwards."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

import msmcanprog as mcp
from msmcanprog.base.errors import counted, require_one_of
from msmcanprog.cli import display, options
from msmcanprog.cli.runtime import checkpoint_in, printable, report_of, running

if TYPE_CHECKING:
    import pandas as pd

    from msmcanprog.simulation.trials.endpoints import EndpointName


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
        if accepted := content["acceptability"]:
            tables["acceptability"] = result.acceptability(accepted["cost"], accepted["effect"])
        output.deliver(
            "simulation", content, tables, lambda: display.show_simulation(content), lambda: report_of(result)
        )


def trial(
    model: options.ModelPath,
    scenario: options.ScenarioPath,
    seed: options.Seed = 0,
    replicates: Annotated[int | None, typer.Option(help="Also run this many trials, for the power.")] = None,
    alpha: Annotated[float, typer.Option(help="The two-sided level of the test.")] = 0.05,
    power: Annotated[float | None, typer.Option(help="Also find how many people give this power, such as 0.8.")] = None,
    endpoint: Annotated[str, typer.Option(help="What is tested: cancer_mortality or late_stage.")] = "cancer_mortality",
    lives: Annotated[int, typer.Option(help="How many people to simulate for --power.")] = 2_000_000,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
    out: options.Out = None,
) -> None:
    """Simulate a trial: its visits for `fit`, its power, or the size that it needs."""
    from msmcanprog.simulation.trials.endpoints import ENDPOINTS

    with running(out, as_json) as output, checkpoint_in(out) as kept:
        if out is None and replicates is None and power is None:
            raise mcp.InputError(
                "Give --out DIR to save the visits, --replicates N for the power, or --power P for the size."
            )
        require_one_of(endpoint, ENDPOINTS, "Unknown endpoint")
        tested, title = cast("EndpointName", endpoint), ENDPOINTS[endpoint].title
        tables, headings = {}, {}
        content: dict[str, object] = {"format_version": 1, "seed": seed}
        if power is not None:
            size = tables["size"] = mcp.trial_size(
                model, scenario, power=power, alpha=alpha, endpoint=tested, lives=lives, seed=seed, scheduler=scheduler
            )
            by_arm = size.rename(columns={"people": "estimate"}).set_index("arm").to_dict("index")
            content |= {"endpoint": endpoint, "alpha": alpha, "power_wanted": power, "lives": lives, "size": by_arm}
            headings["size"] = f"People needed in all arms, for a power of {power:g} for {title} at level {alpha:g}"
        if replicates is not None:
            tables["power"] = mcp.trial_power(
                model,
                scenario,
                replicates=replicates,
                alpha=alpha,
                endpoint=tested,
                seed=seed,
                checkpoint=kept,
                scheduler=scheduler,
            )
            by_arm = tables["power"].rename(columns={"power": "estimate"}).set_index("arm").to_dict("index")
            content |= {"endpoint": endpoint, "replicates": replicates, "alpha": alpha, "power": by_arm}
            headings["power"] = f"Power for {title} at level {alpha:g}, over {replicates:,} trials"
        if out is not None:
            visits = tables["visits"] = mcp.trial(model, scenario, seed=seed)
            arms = visits.drop_duplicates(visits.columns[0])["arm"].value_counts(sort=False)
            content |= {"n_subjects": int(arms.sum()), "n_rows": len(visits), "arms": arms.to_dict()}

        def show() -> None:
            if out is not None:
                sizes = ", ".join(f"{size:,} in {printable(arm)}" for arm, size in arms.items())
                print(f"Saved {out / 'visits.csv'}: {counted(len(visits), 'row')} of synthetic visits; {sizes}.")
            for name, heading in headings.items():
                print(f"{heading}:\n")
                display.print_table(list(tables[name]), _with_whole_numbers(tables[name]).itertuples(index=False))
            if headings and endpoint == "late_stage":
                print("Fewer late-stage diagnoses need not mean fewer deaths.")

        output.deliver("trial", content, tables, show)


def _with_whole_numbers(table: "pd.DataFrame") -> "pd.DataFrame":
    """Write the numbers of people and of clusters out in full, where other numbers are rounded."""
    counts = table.filter(["people", "lower", "upper", "clusters", "cluster_size"] if "people" in table else [])
    return table.assign(**{name: counts[name].map("{:,.0f}".format).replace("inf", "no size") for name in counts})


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

"""The command that searches for the best strategy."""

from collections.abc import Mapping
from typing import Annotated

import typer

import msmcanprog as mcp
from msmcanprog.cli import display, options
from msmcanprog.cli.runtime import printable, report_of, running

_Draws = Annotated[
    str | None,
    typer.Option(
        metavar="N|FILE",
        help="Maximise the mean over N draws, or over a table of posterior draws. A fit gets 200; 0 turns them off.",
    ),
]


def _show(result: "mcp.Search", content: Mapping[str, object]) -> None:
    from msmcanprog.searching.conclusions import conclusions

    schedules = result._schedules_in_brief().drop(columns="ages")
    print(printable(result._method["description"]), end="\n\n")
    display.show_frame(schedules.assign(share=[f"{share:.0%}" for share in schedules["share"]]))
    brackets = "" if result.simulation.exact else " Monte Carlo standard errors are in brackets."
    if result.simulation._draws:
        brackets = " 95% intervals are in brackets."
    print(f"\nCounts and life years gained are per 1,000.{brackets}\n")
    display.show_outcomes(content, [*schedules["strategy"].unique(), result.current], result._leading())
    print("", *map(printable, conclusions(result._checked)), sep="\n")
    if result._has_information:
        print(f"\nThe value of information, in {result._leading()[0]}:\n")
        display.show_frame(result.value_of_information())


def search(
    model: options.ModelPath,
    scenario: options.ScenarioPath,
    seed: options.Seed = 0,
    draws: _Draws = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    as_json: options.AsJson = False,
    out: options.Out = None,
    report: options.Report = True,
) -> None:
    """Find the best screening strategy within limits."""
    with running(out, as_json, report) as output:
        drawn = options.number_or_file(draws)
        result = mcp.search(model, scenario, seed=seed, draws=drawn, scheduler=scheduler, workers=workers)
        tables = {
            "outcomes": result.simulation._with_caveats(result.summary()),
            "schedules": result.schedules(),
            "limits": result.limits(),
            "gains": result.simulation._with_caveats(result.gains()),
            "by_group": result.by_group(),
            "curves": result.curves(),
        }
        if result._has_information:
            tables["value_of_information"] = result.value_of_information()
        if out is not None:
            result.save_scenario(out / "best.toml")
        content = result.to_dict()
        output.deliver("search", content, tables, lambda: _show(result, content), lambda: report_of(result))

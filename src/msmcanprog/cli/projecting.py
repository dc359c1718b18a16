"""The command that gives outcomes by calendar year."""

from typing import TYPE_CHECKING, Annotated

import typer

import msmcanprog as mcp
from msmcanprog.cli import display, options
from msmcanprog.cli.runtime import printable, report_of, running

if TYPE_CHECKING:
    from msmcanprog import Projection

_Exact = Annotated[
    bool | None,
    typer.Option("--exact/--simulate", help="By default, people are simulated only where exact outcomes do not apply."),
]


def project(
    model: options.ModelPath,
    scenario: options.ScenarioPath,
    exact: _Exact = None,
    seed: options.Seed = 0,
    draws: options.Draws = None,
    workers: options.Workers = None,
    as_json: options.AsJson = False,
    out: options.Out = None,
    report: options.Report = True,
) -> None:
    """Compute a population's outcomes by calendar year."""
    with running(out, as_json, report) as output:
        drawn = options.number_or_file(draws)
        result = mcp.project(model, scenario, exact=exact, seed=seed, draws=drawn, workers=workers)
        tables = {"totals": result.summary(), "by_year": result.by_year(), "rates": result.rates()}
        tables["by_year_and_age"] = result.by_age()
        if len(result._plan.groups) > 1:
            tables |= {
                "by_year_and_group": result.by_year(by_group=True),
                "rates_by_group": result.rates(by_group=True),
            }
        output.deliver("projection", result.to_dict(), tables, lambda: _show(result), lambda: report_of(result))


def _show(result: "Projection") -> None:
    """Print each strategy's leading outcomes in each year, and their totals."""
    from msmcanprog.simulation.projection.yearly import LEADING

    print(f"{result._heading}.\nRates are per 100,000, by {printable(result.standard)}.")
    totals, rates = result.summary().set_index(["strategy", "outcome"]), result.rates()
    for name, own in result.by_year().groupby("strategy", sort=False):
        counts = own.pivot(index="year", columns="outcome", values="estimate")
        counts = counts[[outcome for outcome in LEADING if outcome in counts and counts[outcome].any()]]
        per_100_000 = rates[rates["strategy"] == name].pivot(index="year", columns="outcome", values="estimate")
        per_100_000 = per_100_000.filter(["diagnoses", "cancer_deaths"]).add_suffix(" rate").reindex(counts.index)
        table = counts.round().join(per_100_000)
        rows = [[str(year), *row] for year, row in zip(table.index, table.to_numpy().tolist(), strict=True)]
        overall = totals.loc[name].reindex(table.columns)
        labels = {"estimate": "Total", "lower": "Lower 95%", "upper": "Upper 95%"}
        labels |= {} if result.exact or "lower" in overall else {"se": "Its Monte Carlo error"}
        rows += [[label, *overall[key].round().tolist()] for key, label in labels.items() if key in overall]
        print(f"\n{printable(name)}\n")
        display.print_table(["year", *table.columns], rows)

"""The command that predicts from a model."""

from pathlib import Path
from typing import Annotated

import typer

import msmcanprog as mcp
from msmcanprog.cli import display, options
from msmcanprog.cli.runtime import running


def predict(
    model: options.ModelPath,
    start: Annotated[str, typer.Option(metavar="STATE", help="The true state at the first time.")],
    since: Annotated[float, typer.Option("--from", metavar="T0", help="The first time.")],
    until: Annotated[float, typer.Option("--to", metavar="T1", help="The last time.")],
    given: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A covariate. Repeat for more.")
    ] = None,
    people: Annotated[Path | None, typer.Option(metavar="FILE", help="Average over this table of people.")] = None,
    draws: options.Draws = None,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
    out: options.Out = None,
    discount: Annotated[float, typer.Option(metavar="RATE", help="Discount the time in each state, yearly.")] = 0.0,
) -> None:
    """Predict the chance of each state, and the time spent in it, without screening."""
    with running(out, as_json) as output:
        mend = "Give each covariate once, as --set NAME=VALUE; or else give --people FILE."
        covariates, drawn = options.named_values(given, mend), options.number_or_file(draws)
        if covariates and people:
            raise mcp.InputError(mend)
        found = mcp.predict(model, people or covariates, average=people is not None, draws=drawn, seed=seed)
        tables = {
            "probabilities": found.probabilities(until, start=start, since=since),
            "time_in_state": found.time_in_state(until, start=start, since=since, discount=discount),
        }
        tables = {name: table.drop(columns=["row", "time"]) for name, table in tables.items()}
        content: dict[str, object] = {"format_version": 1, "start": start, "from": since, "to": until}
        content |= {"intervals": found.intervals, "draws": found._of_draws, "discount": discount}
        for name, table in tables.items():
            # Parameters that are taken as known give no interval, so its ends are left out.
            no_interval = ["lower", "upper"] if table["lower"].isna().all() and (table["se"] == 0).all() else []
            content[name] = table.drop(columns=no_interval).set_index("state").to_dict("index")
        heading = f"From {start} at {since:g}, up to {until:g}."
        if any(move.semi_markov and start in move.sources for move in found._model.spec.transitions.values()):
            heading += f" These people have just entered {start}: its clock starts at {since:g}."
        if discount:
            heading += f" Time in each state is discounted at {100 * discount:g}% a year."
        if found.intervals:
            heading += f" {display.intervals_from(found.intervals, found._source)}"
        output.deliver("prediction", content, tables, lambda: display.show_tables(heading, tables))

"""The arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file, or a saved fit.json.")]
DataPath = Annotated[Path, typer.Argument(metavar="DATA", help="A table of visits, one row per observation.")]
ScenarioPath = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Step = Annotated[float | None, typer.Option(help="The longest step of the time grid, in the data's unit of time.")]
Rule = Annotated[str, typer.Option(help="'accurate', or 'left' for the published scheme.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Save the results in this folder.")]
Report = Annotated[bool, typer.Option(help="With --out, also write report.html.")]
TargetsPath = Annotated[Path, typer.Argument(metavar="TARGETS", help="A table of targets.")]
ScenarioOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Defines the strategies that targets name.")]
Workers = Annotated[int | None, typer.Option(help="How many cores to use; by default all.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Send the runs to this Dask scheduler.")]

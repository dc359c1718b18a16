"""Printing results as text and tables, for a terminal."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from msmcanprog.base.errors import counted
from msmcanprog.base.html import titled
from msmcanprog.cli.runtime import Tables, printable

if TYPE_CHECKING:
    import pandas as pd

    from msmcanprog import Check, Fit

_Outcome = Mapping[str, float | None]
"""One outcome of one strategy, as `Simulation.to_dict` has it: the estimate, its errors and any caveat."""


def _cell(value: object) -> Text:
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e12
        return Text("-" if math.isnan(value) else f"{value:,.0f}" if whole else f"{value:#.5g}".rstrip("."))
    return Text(printable(value))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table in which columns of floats are aligned to the right."""
    rows = [list(row) for row in rows]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(header):
        numeric = all(isinstance(row[index], float) for row in rows)
        table.add_column(_cell(name), justify="right" if numeric else "left")
    for row in rows:
        table.add_row(*map(_cell, row))
    # The console is made so wide that no name or number is ever cut short.
    Console(width=1000, highlight=False).print(table)


def scheme(rule: str, step: float | None) -> str:
    """Say how the likelihood was stepped through time."""
    return "no time grid" if step is None else f"{rule} rule, step {step:.4g}"


def intervals_from(method: str, source: str | None = None) -> str:
    from msmcanprog.fitting import uncertainty

    return printable(uncertainty.intervals_from(method, source))


def _sizes(result: "Check | Fit") -> str:
    people = "" if result.n_people == result.n_subjects else f" standing for {result.n_people:,.10g} people"
    return f"{counted(result.n_subjects, 'subject')}{people}, {counted(result.n_rows, 'row')}"


def show_frame(frame: "pd.DataFrame") -> None:
    frame = titled(frame)
    print_table(list(frame), frame.itertuples(index=False))


def show_fit(fit: "Fit", accuracy: "pd.DataFrame | None" = None) -> None:
    from msmcanprog.fitting.result import VERDICTS

    grid = f" ({scheme(fit.rule, fit.step)})" if fit.n_rows else ""
    sizes = [_sizes(fit)] if fit.n_rows else []
    if fit.targets is not None:
        sizes.append(counted(len(fit.targets), "target"))
    print(f"{VERDICTS[fit.status]}. Log-likelihood {fit.loglik:.3f}{grid}.")
    print(f"{', '.join(sizes)}, {counted(fit.n_parameters, 'free parameter')}.\n")
    show_frame(fit.summary())
    if accuracy is not None:
        print("\nAccuracy:")
        show_frame(accuracy)
    print(f"\n{intervals_from(fit.intervals)}")
    if added := fit._settings.get("added_life_table"):
        print(
            printable(
                f"The life table of '{added['transition']}' was added afterwards. The log-likelihood is without it."
            )
        )
    if ess := fit.diagnostics.get("ess_min"):
        rhat = fit.diagnostics["rhat_max"]
        print(f"\nEffective draws at least {ess:,.0f}{f'; R-hat at most {rhat:.3f}' if rhat else ''}.")


def show_check(check: "Check") -> None:
    print(f"{_sizes(check)}.")
    counts = {(source, target): count for source, target, count in check.transitions.itertuples(index=False)}
    if counts:
        # Shorter codes come first, so that 2 is before 10.
        codes = sorted({code for pair in counts for code in pair}, key=lambda code: (len(code), code))
        sources, targets = ([code for code in codes if code in end] for end in zip(*counts, strict=True))
        print("\nPairs of successive rows:")
        rows = [[source, *(counts.get((source, target), 0.0) for target in targets)] for source in sources]
        print_table(["from \\ to", *targets], rows)
    errors = int((check.problems["severity"] == "error").sum())
    print(f"\n{counted(errors, 'error')}, {counted(len(check.problems) - errors, 'warning')}.")


def _with_error(outcome: _Outcome) -> str:
    """Write an estimate with its interval if it has one, and else with any standard error."""
    if outcome.get("estimate") is None and outcome.get("lower") is None:
        return "-"
    # JSON has no infinity, so beside a lower end a missing number is one.
    value, upper = (math.inf if (found := outcome.get(key)) is None else found for key in ("estimate", "upper"))
    estimate = _cell(value).plain
    if outcome.get("lower") is not None and outcome["parameter_se"] != 0:
        return f"{estimate} ({outcome['lower']:.4g} to {upper:.4g})"
    return f"{estimate} ({outcome['se']:#.2g})".replace(".)", ")") if outcome["se"] else estimate


def _marked(outcome: _Outcome) -> str:
    return _with_error(outcome) + (" *" if "caveat" in outcome else "")


def show_outcomes(content: Mapping[str, Any], names: Sequence[str], outcomes: Iterable[str] | None = None) -> None:
    """Print some outcomes, or else all, from a result's `strategies`. Each of those that are named has a column."""
    strategies = {name: dict(_flat(content["strategies"][name])) for name in names}
    if outcomes is None:
        outcomes = dict.fromkeys(name for own in sorted(strategies.values(), key=len, reverse=True) for name in own)
    rows = [[name, *(_marked(own.get(name, {})) for own in strategies.values())] for name in outcomes]
    print_table(["outcome", *strategies], rows)
    if any(cell.endswith(" *") for row in rows for cell in row[1:]):
        print("\n* This takes some of the lead time for benefit. The preset 'lead_time' does not: see the warning.")


def show_simulation(content: dict[str, Any]) -> None:
    """Print what `Simulation.to_dict` gives, with a column for each strategy."""
    how = "Exact" if content["exact"] else f"{content['size']:,} people, seed {content['seed']}"
    errors = "" if content["exact"] else " Monte Carlo standard errors are in brackets."
    if draws := content["draws"]:
        errors = f" 95% intervals from {draws['count']:,} draws of the parameters are in brackets."
        errors += f"\n{intervals_from(content['intervals'], draws['source'])}"
    else:
        errors += "\nThe parameters are taken as known: --draws N adds their uncertainty."
    print(f"{how}; followed to {content['horizon']:g} at most. Counts and life years gained are per 1,000.{errors}\n")
    strategies = content["strategies"]
    show_outcomes(content, list(strategies))
    if (frontier := content["frontier"]) and len(strategies) > 2:
        print(f"\nEfficiency: {frontier['effect']} against {frontier['cost']}.\n")
        steps = [
            {key: math.nan if value is None else value for key, value in row.items()} for row in frontier["strategies"]
        ]
        for step in steps:
            if math.isfinite(step.get("ratio_lower", math.nan)) and math.isnan(step["ratio_upper"]):
                step["ratio_upper"] = math.inf
        print_table(list(steps[0]), (list(step.values()) for step in steps))


def _flat(outcomes: dict[str, Any]) -> Iterator[tuple[str, _Outcome]]:
    """Give each outcome with its full name. JSON nests one such as 'tests.colonoscopy' under its first part."""
    for name, value in outcomes.items():
        nested = all(isinstance(inner, dict) for inner in value.values())
        yield from ((f"{name}.{key}", inner) for key, inner in value.items()) if nested else [(name, value)]


def show_tables(heading: str, tables: Tables) -> None:
    print(printable(heading))
    for name, table in tables.items():
        print(f"\n{name.replace('_', ' ').capitalize()}:")
        show_frame(table)


def show_ttepe(content: Mapping[str, object], tables: Tables) -> None:
    from msmcanprog.fitting.result import VERDICTS

    heading = f"{VERDICTS[str(content['status'])]}. Method: {content['method']}, on {content['n_cells']:,} cells. "
    heading += f"Levels are for births in {content['last_birth_year']} and diagnoses in {content['last_year']}."
    shown = ["parameters", "attribution", "chi_square_overall", "scan"]
    show_tables(heading, {name: tables[name] for name in shown if name in tables})

"""The report of a TTEPE fit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from msmcanprog import plots
from msmcanprog.base.html import titled
from msmcanprog.base.toml import toml_text
from msmcanprog.fitting.result import VERDICTS
from msmcanprog.report.page import Card, Page, card
from msmcanprog.ttepe.result import Result

_ASSUMPTIONS = (
    "Cases become diagnosable at the same ages in every cohort. In any one year, all diagnosable cases have the same "
    "chance of diagnosis. A cohort's prevalence does not change with age, by migration or by early death, except "
    "through the stated changes of criteria. Every diagnosis is true, and is the first. The two trends are told apart "
    "only by the ages at diagnosis, so where these assumptions fail the split between them is biased."
)


def _cards(result: Result, tables: dict[str, pd.DataFrame]) -> Iterator[Card]:
    options, rows = result._layout.options, tables["parameters"].set_index("parameter")
    for part, unit in (("prevalence", "birth year"), ("pressure", "diagnostic year")):
        if getattr(options, part) == "exponential":
            for name, row in rows[rows.index.str.startswith(f"{part}.trend")][:2].iterrows():
                growth = {key: np.expm1(row[key]) for key in ("estimate", "se", "lower", "upper")}
                label = f"Trend in {part} {name.removeprefix(f'{part}.trend')}"
                yield card(label, growth, f"The change with each {unit}.", percent=True)
    if "attribution" in tables and not options.strata:
        for _, row in tables["attribution"].query("measure == 'share' and cause == 'prevalence'").dropna().iterrows():
            meaning = f"Of the change in diagnoses by age {row['age']}, from births in {row['first']} to {row['last']}."
            yield card("Explained by prevalence", row, meaning, percent=True)


def ttepe_page(result: Result, scan: pd.DataFrame | None = None) -> Page:
    layout, tables = result._layout, result.tables()
    subtitle = (
        f"{VERDICTS[result.status]}. Method: {result.method.replace('_', ' ')}, on {layout.data.fitted.sum():,} cells, "
        f"for births from {layout.births[0]} to {layout.births[-1]} and diagnoses up to {layout.years[-1]}."
    )
    page = Page("Birth prevalence and diagnostic pressure", subtitle, list(result.warnings))
    page.cards += _cards(result, tables)

    page.section("What this rests on", _ASSUMPTIONS)
    section = page.section("Estimates", "A level is that of the last birth year, or the last diagnostic year.")
    section.tables.append(titled(tables["parameters"]))
    for curve in ("prevalence", "pressure", "undiagnosed", *(["eligibility"] if layout.options.curve else [])):
        caption = "Undiagnosed at each cohort's last observed age" if curve == "undiagnosed" else curve.capitalize()
        section.draw(f"{caption}, with its 95% band.", partial(plots.ttepe_curve, result, curve))
    if "attribution" in tables:
        text = "The ratio between two cohorts' diagnoses is the product of its causes'. Shares are of its logarithm."
        page.section("What explains the change", text).tables.append(titled(tables["attribution"]))

    section = page.section("How well it fits")
    for stratum in layout.strata[:6]:
        caption = f"Data and model, {stratum}." if stratum else "Data and model."
        section.draw(f"{caption} Hollow dots are taken as observed.", partial(plots.ttepe_fit, result, stratum=stratum))
    if layout.cells.has_counts:
        section.tables.append(tables["chi_square_overall"])
        section.folded |= {f"Chi-square by {by}": titled(tables[f"chi_square_{by}"]) for by in ("cohort", "age")}
    if scan is not None:
        caption = "Estimates should settle once the assumed age reaches the true one."
        section.draw(caption, partial(plots.ttepe_scan, scan))
        section.folded["The scan over the eligible age"] = titled(scan)
    options = layout.options.model_dump() | {"method": result.method}
    options["criteria"] = {year: factor or "estimated" for year, factor in layout.options.criteria.items()}
    page.listings = {"Settings": toml_text({"data": layout.cells.name, **options})}
    return page

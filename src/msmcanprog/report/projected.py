"""The report of a projection."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from msmcanprog import plots
from msmcanprog.base.html import titled
from msmcanprog.base.toml import toml_text
from msmcanprog.fitting.uncertainty import intervals_from
from msmcanprog.report.page import Card, Page
from msmcanprog.simulation.projection.result import Projection
from msmcanprog.simulation.projection.yearly import LEADING, label_of

_ASSUMPTIONS = (
    "People are counted on 1 January, and their birthdays are spread evenly over the year. Each birth cohort is "
    "followed from the model's origin, so those diagnosed earlier bring their deaths and costs into the first years. "
    "The model's rates hold for every cohort, and nobody migrates. Costs are those of each year, undiscounted. "
    "An overdiagnosed cancer counts in the year in which it is found."
)


def _cards(totals: pd.DataFrame) -> Iterator[Card]:
    for outcome in ("screens", "biopsies", "diagnoses", "extra_costs"):
        if len(own := totals[(totals["outcome"] == outcome) & (totals["peak"] > 0)]):
            top = own.loc[own["peak"].idxmax()]
            when = f"in {top['peak_year']}, under {top['strategy']}"
            # A country's costs have more digits than a card has room for.
            peak = f"{top['peak'] / 1e6:,.0f} million" if top["peak"] >= 1e8 else f"{top['peak']:,.0f}"
            yield Card(f"{label_of(outcome)} at the peak", peak, when, "The most in any one year.")


def _wide(table: pd.DataFrame, down: str) -> pd.DataFrame:
    """The estimates of the leading outcomes side by side, as whole numbers."""
    names = [name for name in LEADING if name in set(table["outcome"])]
    wide = table.pivot(index=down, columns="outcome", values="estimate").reindex(table[down].unique())[names]
    return (
        wide.map("{:,.0f}".format, na_action="ignore").rename(columns=label_of).rename_axis(down.title()).reset_index()
    )


def projection_page(result: Projection) -> Page:
    plan, totals, by_year, rates = result._plan, result.summary(), result.by_year(), result.rates()
    page = Page("Screening by calendar year", f"{result._heading}.", list(result.warnings), list(_cards(totals)))
    errors = "The parameters are taken as known: draws would add their uncertainty."
    errors += "" if result.exact else " The bands are 95% intervals from Monte Carlo error."
    if result._drawn:
        errors = f"The bands are from {result._drawn.count:,} draws. {intervals_from(result._drawn.intervals, None)}"
    present = set(totals["outcome"][totals["estimate"] != 0])

    section = page.section("Year by year", errors)
    for outcome in filter(present.__contains__, LEADING):
        section.draw(f"{label_of(outcome)} in each year.", partial(plots.by_year, result, outcome))
    for name, own in by_year.groupby("strategy", sort=False):
        section.folded[f"Each year under {name}"] = _wide(own, "year")

    if rates["estimate"].notna().any():
        section = page.section("Age-standardised rates", f"Per 100,000 person-years, by {result.standard}.")
        for outcome in ("diagnoses", "late_stage_diagnoses", "cancer_deaths"):
            if outcome in present:
                section.draw(f"{label_of(outcome)}.", partial(plots.by_year, result, outcome, rate=True))

    section = page.section(f"Totals from {plan.years[0]} to {plan.years[-1]}")
    section.tables.append(_wide(totals, "strategy"))
    years = totals["peak_year"].astype("string").fillna("")
    section.folded["Every outcome, with its peak"] = titled(totals.assign(peak_year=years))
    page.section("What this rests on", _ASSUMPTIONS)

    keys = plan.content["projection"]
    tables = {key: f"a table of {len(value):,} rows" for key, value in keys.items() if hasattr(value, "shape")}
    settings = {"exact": result.exact, "seed": result.seed, "draws": result._drawn and result._drawn.count}
    listed = {"Model": plan.study.model.to_dict(), "Scenario": plan.content | {"projection": keys | tables}}
    page.listings = {label: toml_text(content) for label, content in (listed | {"Settings": settings}).items()}
    return page

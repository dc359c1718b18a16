"""The report of a simulation."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from msmcanprog import plots
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.html import titled
from msmcanprog.base.toml import toml_text
from msmcanprog.fitting.uncertainty import intervals_from
from msmcanprog.outcomes.definitions import SIMULATED, is_share, label_of
from msmcanprog.report.choice import choice_section
from msmcanprog.report.fitted import draw_model
from msmcanprog.report.page import Card, Page, card, figure_text
from msmcanprog.simulation.draws.analysis import Draws
from msmcanprog.simulation.result import Simulation

_LEADING = (
    *("overdiagnosis", "episode_sensitivity", "lead_time", "screens"),
    *("screen_detected", "cancers_prevented", "cancer_deaths_averted", "life_years_gained"),
)
_PARTS = ("overdiagnosis_indolent", "overdiagnosis_progressive")
_MARK = "\N{NO-BREAK SPACE}\N{DAGGER}"
_ON_CARDS = ("sojourn_time", "episode_sensitivity", "overdiagnosis")


def _cell(row: pd.Series) -> str:
    """An estimate with its interval or its error, and a mark if a caveat bears on it."""
    percent = is_share(row["outcome"])
    text = figure_text(row["estimate"], percent)
    if np.isfinite(row.get("lower", np.nan)) and row["se"] != 0:
        text += f" ({figure_text(row['lower'], percent)} to {figure_text(row['upper'], percent)})"
    elif row["se"] > 0:
        error = f"{100 * row['se']:.2f}" if percent else f"{row['se']:#.2g}".rstrip(".")
        text += f"\N{NO-BREAK SPACE}\N{PLUS-MINUS SIGN}\N{NO-BREAK SPACE}{error}"
    return text + _MARK if row["caveat"] else text


def outcomes_table(summary: pd.DataFrame, outcomes: Iterable[str], strategies_down: bool) -> pd.DataFrame:
    """A table of outcomes against strategies."""
    cells = summary.assign(cell=summary.apply(_cell, axis=1)).pivot(index="outcome", columns="strategy", values="cell")
    cells = cells.loc[[name for name in outcomes if name in cells.index], summary["strategy"].unique()]
    cells = cells.fillna("\N{EN DASH}").rename(index=label_of)
    return (cells.T if strategies_down else cells).reset_index(allow_duplicates=True)


def _cards(result: Simulation, summary: pd.DataFrame) -> list[Card]:
    cards, strategies = [], result._study.scenario.strategies
    for outcome in _ON_CARDS:
        meaning, percent = SIMULATED[outcome].meaning, is_share(outcome)
        rows = summary[summary["outcome"] == outcome].dropna(subset="estimate")
        if outcome == "sojourn_time":  # Screening takes cases out of it, so it is shown without any if possible.
            rows = rows.iloc[np.argsort([strategies[s].screens_anyone for s in rows["strategy"]], kind="stable")[:1]]
        if len(rows) == 1:
            made = card(label_of(outcome), rows.iloc[0], f"{meaning} Under {rows['strategy'].iloc[0]}.", percent)
            cards.append(made if "lower" in rows else made._replace(interval=""))
        elif len(rows):
            ends = dict.fromkeys(figure_text(end, percent) for end in (rows["estimate"].min(), rows["estimate"].max()))
            cards.append(Card(label_of(outcome), " to ".join(ends), f"across {len(rows)} strategies", meaning))
    return cards


def _uncertainty(page: Page, result: Simulation, draws: Draws, summary: pd.DataFrame) -> None:
    how = "the exact outcomes" if result.exact else f"{draws.job.size:,} simulated people each"
    picked = "of those that the fit holds" if draws.intervals == "likelihood" else "by Latin hypercube"
    picked = "in the order of their table" if draws.source else picked
    text = f"{len(draws.table):,} draws {picked}, through {how}. "
    text += f"{intervals_from(draws.intervals, draws.source)} The model's structure is taken as known."
    section, varying = page.section("Uncertainty", text), summary[summary["parameter_se"] > 0]
    strategies = result._study.scenario.strategies
    strategy = max(strategies, key=lambda name: strategies[name].screens_anyone)
    own = varying[varying["strategy"] == strategy].set_index("outcome")
    of_interest = ("overdiagnosis", "life_years_gained", "sojourn_time", "life_expectancy")
    outcomes = [name for name in of_interest if name in own.index][:2]
    section.tables.append(titled(own.loc[outcomes].reset_index().drop(columns=["se", "caveat"])))
    for outcome in outcomes:
        caption = f"{label_of(outcome)} under {strategy}, with each input at the ends of its 95% interval."
        caption += " Correlated ones follow, so an intercept and its slope offset each other."
        section.draw(caption, partial(plots.tornado, result.tornado(strategy, outcome)), size=(5.2, 3.6))
        caption = "The share of its variance that each part explains by itself. Correlated parts overlap."
        shares = result.importance(strategy, outcome)
        if untold := listing(shares["input"][shares["share"].isna()]):
            caption += f" There are too few draws to tell for {untold}."
        section.draw(caption, partial(plots.importance, shares), size=(5.2, 3.6))
    if len(strategies) > 1:
        differences = result.differences()
        section.folded["Differences between strategies"] = titled(differences[differences["outcome"].isin(_LEADING)])


def _choice(page: Page, result: Simulation) -> None:
    """Add the section on the choice of strategy, if there are two options and an effect to choose by."""
    curves, price = None, None
    try:
        choice, (cost, effect) = result._choice(), result._axes()
        basis = f"The choice is by one outcome alone, whatever it takes: {label_of(effect)}."
        if cost == "extra_costs":
            curves = choice.acceptability(cost, effect, None)
            price, why = result._study.scenario.price_per_qaly, "as under [economics]"
            if price is None:
                best = curves[curves["best_on_average"] & (curves["price"] > 0)]
                price, why = float(best.groupby("price")["chance"].sum().idxmin()), "where it is in most doubt"
            basis = f"The choice is by net benefit at a price of {price:,.10g}, {why}."
        information = choice.value_of_information(effect, price)
    except InputError:
        return
    choice_section(page, curves, information, basis)


def marked_summary(result: Simulation) -> tuple[pd.DataFrame, list[str]]:
    """The summary with each row's caveat, and a footnote for each of those."""
    summary = result.summary()
    summary["caveat"] = list(map(result._caveat, summary["strategy"], summary["outcome"]))
    return summary, [f"{_MARK.strip()} {message}" for message in summary["caveat"].unique() if message]


def about_errors(result: Simulation) -> str:
    if result._draws:
        return "Brackets give 95% intervals from the uncertainty of the parameters, without Monte Carlo error."
    errors = "" if result.exact else " \N{PLUS-MINUS SIGN} gives the Monte Carlo standard error."
    return f"The parameters are taken as known: draws would add their uncertainty.{errors}"


def listings_of(result: Simulation, **more: object) -> dict[str, str]:
    """What is needed to run it again. `more` are tables that replace the scenario's."""
    study = result._study
    cohort = dict(study.content["cohort"])
    if (people := study.cohort.covariates) is not None:
        cohort["covariates"] = f"a table of {len(people):,} rows" if hasattr(people, "shape") else people
    scenario = study.content | {"cohort": cohort} | more
    settings = {"exact": result.exact, "seed": result.seed, "draws": result._draws and result._draws.content()}
    listed = {"Model": study.model.to_dict(), "Scenario": scenario, "Settings": settings}
    return {label: toml_text(content) for label, content in listed.items()}


def simulation_page(result: Simulation) -> Page:
    study, (summary, footnotes) = result._study, marked_summary(result)
    cohort, ages = study.cohort, " to ".join(f"{age:g}" for age in dict.fromkeys(study.cohort.age))
    how = "Exact outcomes" if result.exact else f"{cohort.size:,} simulated people, seed {result.seed}"
    subtitle = f"{how}. The cohort is alive and undiagnosed at {ages}, and followed to {cohort.horizon:g} at most."
    page = Page("Screening strategies", subtitle, list(result.warnings), _cards(result, summary))

    section = page.section("Strategies compared", about_errors(result), *footnotes)
    section.tables.append(outcomes_table(summary, _LEADING, strategies_down=True))
    present = summary[summary["estimate"].fillna(0) != 0]["outcome"].unique()
    height = max(2.2, 0.9 + 0.28 * summary["strategy"].nunique())
    for outcome in ("life_years_gained", "cancer_deaths_averted", "overdiagnosed", "interval_cancers"):
        if outcome in present:
            mark = _MARK if summary["caveat"][summary["outcome"] == outcome].any() else ""
            section.draw(f"{label_of(outcome)}{mark}.", partial(plots.strategies, result, outcome), size=(5.2, height))

    if "overdiagnosis_indolent" in present:
        text = (
            "An indolent cancer could never have given symptoms. A progressive one could have, had death or regression "
            "not come first. Both parts are shares of all the screen-detected cancers. The model's indolent states "
            f"are: {listing(study.model.space.named(study.roles.indolent))}."
        )
        screened = summary[summary["outcome"].isin(("overdiagnosis", *_PARTS))].dropna(subset="estimate")
        section = page.section("The two parts of overdiagnosis", text)
        section.tables.append(outcomes_table(screened, ("overdiagnosis", *_PARTS), strategies_down=True))
        for outcome in _PARTS:
            section.draw(f"{label_of(outcome)}, by age group.", partial(plots.by_age, result, outcome))

    if summary["strategy"].nunique() > 2 and result._frontier_content():
        cost, effect = result._axes()
        text = (
            f"Cost: {label_of(cost)}. Effect: {label_of(effect)}. A dominated strategy is beaten by another on both "
            "counts, and an extended one by a mix of two. A ratio is the extra cost per extra effect, against the next "
            "cheapest strategy on the frontier."
        )
        section = page.section("Efficiency", text)
        section.tables.append(result.frontier())
        section.draw("The efficiency frontier.", partial(plots.frontier, result), size=(9, 4.6))

    if result._draws:
        _uncertainty(page, result, result._draws, summary)
        _choice(page, result)

    section = page.section("By age", "Each event counts in the age group in which it happens.")
    for outcome in ("clinical_cancers", "cancer_deaths", "overdiagnosis", "episode_sensitivity"):
        if outcome in present:
            section.draw(f"{label_of(outcome)}, by age group.", partial(plots.by_age, result, outcome))
    section = page.section("All outcomes", *footnotes)
    section.tables.append(outcomes_table(summary, summary["outcome"].unique(), strategies_down=False))
    draw_model(page.section("The model"), study.model)
    page.listings = listings_of(result)
    return page

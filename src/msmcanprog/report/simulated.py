"""The report of a simulation."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog import plots
from msmcanprog.base.html import titled
from msmcanprog.report.fitted import draw_model
from msmcanprog.report.page import Card, Page, card, figure_text, toml_text
from msmcanprog.simulation.measures import is_share, label_of
from msmcanprog.simulation.result import Simulation

_LEADING = (
    *("overdiagnosis", "episode_sensitivity", "lead_time", "screens"),
    *("screen_detected", "cancers_prevented", "cancer_deaths_averted", "life_years_gained"),
)
_MARK = "\N{NO-BREAK SPACE}\N{DAGGER}"
_MEANINGS = {
    "sojourn_time": "From onset to symptoms, among those diagnosed by symptoms",
    "episode_sensitivity": "Detections per screen attended with a preclinical cancer",
    "overdiagnosis": "The screen-detected cancers that would never have given symptoms",
}


def _cell(row: Any) -> str:
    return _figure(row) + (_MARK if row["caveat"] else "")


def _figure(row: Any) -> str:
    show = partial(figure_text, percent=is_share(row["outcome"]))
    if np.isfinite(row.get("lower", np.nan)) and row["se"] > 0:
        return f"{show(row['estimate'])} ({show(row['lower'])} to {show(row['upper'])})"
    error = f"{100 * row['se']:.2f}" if is_share(row["outcome"]) else f"{row['se']:#.2g}".rstrip(".")
    return f"{show(row['estimate'])} \N{PLUS-MINUS SIGN} {error}" if row["se"] > 0 else show(row["estimate"])


def _wide(summary: pd.DataFrame, outcomes: Any, strategies_down: bool) -> pd.DataFrame:
    cells = summary.assign(
        cell=summary.apply(_cell, axis=1).str.replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")
    ).pivot(index="outcome", columns="strategy", values="cell")
    cells = cells.loc[[name for name in outcomes if name in cells.index], summary["strategy"].unique()]
    cells = cells.fillna("\N{EN DASH}").rename(index=label_of)
    return (cells.T if strategies_down else cells).reset_index(allow_duplicates=True)


def _cards(result: Simulation, summary: pd.DataFrame) -> list[Card]:
    cards, strategies = [], result._study.scenario.strategies
    for outcome, meaning in _MEANINGS.items():
        rows, percent = summary[summary["outcome"] == outcome].dropna(subset="estimate"), is_share(outcome)
        if outcome == "sojourn_time":
            rows = rows.sort_values(
                "strategy", key=lambda names: names.map(lambda n: strategies[n].screens_anyone), kind="stable"
            )[:1]
        if len(rows) == 1:
            made = card(label_of(outcome), rows.iloc[0], f"{meaning}, under {rows['strategy'].iloc[0]}.", percent)
            cards.append(made if "lower" in rows else made._replace(interval=""))
        elif len(rows):
            ends = dict.fromkeys(figure_text(end, percent) for end in (rows["estimate"].min(), rows["estimate"].max()))
            cards.append(Card(label_of(outcome), " to ".join(ends), f"across {len(rows)} strategies", f"{meaning}."))
    return cards


def _uncertainty(page: Page, result: Simulation, summary: pd.DataFrame) -> None:
    draws = result._draws.content()
    how = "the exact outcomes" if result.exact else f"{draws['size']:,} simulated people each"
    text = f"{draws['count']:,} draws by Latin hypercube, through {how}. The model's structure is taken as known."
    section, varying = page.section("Uncertainty", text), summary[summary["parameter_se"] > 0]
    strategies = result._study.scenario.strategies
    strategy = max(strategies, key=lambda name: strategies[name].screens_anyone)
    own = varying[varying["strategy"] == strategy].set_index("outcome")
    outcomes = [
        name for name in ("overdiagnosis", "life_years_gained", "sojourn_time", "life_expectancy") if name in own.index
    ][:2]
    section.tables.append(titled(own.loc[outcomes].reset_index().drop(columns=["se", "caveat"])))
    for outcome in outcomes:
        table, size = result.tornado(strategy, outcome), (5.2, 3.6)
        caption = f"{label_of(outcome)} under {strategy}, with each input at the ends of its 95% interval."
        caption += " Correlated ones follow, so an intercept and its slope offset each other."
        section.draw(caption, partial(_plot, plots.tornado, table, None), size)
        caption = "The share of its variance that each part explains by itself. Correlated parts overlap."
        section.draw(caption, partial(_plot, plots.importance, result.importance(strategy, outcome), None), size)
    if len(strategies) > 1:
        differences = result.differences()
        section.folded["Differences between strategies"] = titled(differences[differences["outcome"].isin(_LEADING)])


def simulation_page(result: Simulation) -> Page:
    study, summary = result._study, result.summary()
    summary["caveat"] = list(map(result._caveat, summary["strategy"], summary["outcome"]))
    footnotes = [f"{_MARK.strip()} {message}" for message in summary["caveat"].unique() if message]
    cohort, ages = study.cohort, " to ".join(f"{age:g}" for age in dict.fromkeys(study.cohort.age))
    how = "Exact outcomes" if result.exact else f"{cohort.size:,} simulated people, seed {result.seed}"
    subtitle = f"{how}. The cohort is alive and undiagnosed at {ages}, and followed to {cohort.horizon:g} at most."
    page = Page("Screening strategies", subtitle, list(result.warnings), _cards(result, summary))

    errors = "" if result.exact else " \N{PLUS-MINUS SIGN} gives the Monte Carlo standard error."
    errors = f"The parameters are taken as known: draws would add their uncertainty.{errors}"
    if result._draws:
        errors = "Brackets give 95% intervals from the uncertainty of the parameters, without Monte Carlo error."
    section = page.section("Strategies compared", errors, *footnotes)
    section.tables.append(_wide(summary, _LEADING, strategies_down=True))
    present = summary[summary["estimate"].fillna(0) != 0]["outcome"].unique()
    height = max(2.2, 0.9 + 0.28 * summary["strategy"].nunique())
    for outcome in ("life_years_gained", "cancer_deaths_averted", "overdiagnosed", "interval_cancers"):
        if outcome in present:
            mark = _MARK if summary["caveat"][summary["outcome"] == outcome].any() else ""
            section.draw(
                f"{label_of(outcome)}{mark}.", partial(_plot, plots.strategies, result, outcome), (5.2, height)
            )

    if summary["strategy"].nunique() > 2 and (content := result._frontier_content()):
        text = (
            f"Cost: {label_of(content['cost'])}. Effect: {label_of(content['effect'])}. A dominated strategy is "
            "beaten by another on both counts, and an extended one by a mix of two. A ratio is the extra cost per "
            "extra effect, against the next cheapest strategy on the frontier."
        )
        section = page.section("Efficiency", text)
        section.tables.append(result.frontier())
        section.draw("The efficiency frontier.", lambda ax: plots.frontier(result, ax=ax), (9, 4.6))

    if result._draws:
        _uncertainty(page, result, summary)

    section = page.section("By age", "Each event counts in the age group in which it happens.")
    for outcome in ("clinical_cancers", "cancer_deaths", "overdiagnosis", "episode_sensitivity"):
        if outcome in present:
            section.draw(f"{label_of(outcome)}, by age group.", partial(_plot, plots.by_age, result, outcome))
    section = page.section("All outcomes", *footnotes)
    section.tables.append(_wide(summary, summary["outcome"].unique(), strategies_down=False))
    draw_model(page.section("The model"), study.model)

    scenario = study.content | {"cohort": dict(study.content["cohort"])}
    if (people := cohort.covariates) is not None:
        scenario["cohort"]["covariates"] = (
            f"a table of {len(people):,} rows" if hasattr(people, "shape") else str(people)
        )
    settings = {"exact": result.exact, "seed": result.seed, "draws": result._draws and result._draws.content()}
    page.listings = {
        "Model": toml_text(study.model.to_dict()),
        "Scenario": toml_text(scenario),
        "Settings": toml_text(settings),
    }
    return page


def _plot(plot: Any, result: Any, outcome: str | None, ax: Any) -> None:
    plot(result, outcome, ax=ax)

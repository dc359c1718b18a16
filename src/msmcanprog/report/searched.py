"""The report of a search."""

from functools import partial

import pandas as pd

from msmcanprog import plots
from msmcanprog.base.html import titled
from msmcanprog.outcomes.definitions import is_share, label_of, simulated_row
from msmcanprog.report.choice import choice_section
from msmcanprog.report.fitted import draw_model
from msmcanprog.report.page import Card, Page, card
from msmcanprog.report.simulated import about_errors, listings_of, marked_summary, outcomes_table
from msmcanprog.searching.conclusions import conclusions
from msmcanprog.searching.question import BEST
from msmcanprog.searching.result import Search


def _cards(result: Search, summary: pd.DataFrame) -> list[Card]:
    best, cards = summary[summary["strategy"] == BEST].set_index("outcome"), []
    for outcome in dict.fromkeys([result._question.goal.maximize, "screens", "overdiagnosed"]):
        made = card(label_of(outcome), best.loc[outcome], simulated_row(outcome).meaning, is_share(outcome))
        cards.append(made if "lower" in best else made._replace(interval=""))
    return cards


def _question_in_words(result: Search) -> str:
    goal, allowed = result._question.goal, result._question.schedules
    limits = [f"{each.outcome} at {'most' if each.is_upper else 'least'} {each.bound:,g}" for each in goal.limits]
    within = f"with {' and '.join(limits)}" if limits else "with no limit"
    text = f"The most {goal.maximize}, {within}, from screens at ages {allowed.earliest:g} to {allowed.latest:g}."
    return f"{text} Counts are per 1,000 people.".replace("_", " ")


def _by_group(page: Page, result: Search, summary: pd.DataFrame) -> None:
    table = result.by_group()
    caveats = summary[summary["strategy"] == BEST].set_index("outcome")["caveat"]
    table["caveat"] = table["outcome"].map(caveats).fillna("")
    text = "Under the best strategy, per 1,000 people of each group, at the central values of the parameters."
    if result._question.goal.limits:
        text += " Groups of like risk may get different schedules, merely so that a limit is used to the full."
    section = page.section("By risk group", text)
    for strategy, own in table.groupby("strategy", sort=False):
        wide = outcomes_table(own.assign(strategy=own["group"]), result._leading(), strategies_down=True)
        wide = wide.rename(columns={"strategy": "group"})
        if strategy == BEST:
            section.tables.append(wide)
        else:
            section.folded[f"Under {strategy}"] = wide


def _certainty(page: Page, result: Search) -> None:
    simulation, curves = result.simulation, None
    if accepted := simulation._acceptability_content():
        curves = simulation._choice().acceptability(str(accepted["cost"]), str(accepted["effect"]), None)
    information = result.value_of_information() if result._has_information else None
    basis = "The choice is among a few strategies that meet the limits on average, so the values are lower bounds."
    if curves is not None or information is not None:
        choice_section(page, curves, information, basis)
    if curves is not None and result._question.goal.limits:
        page.sections[-1].text.append("The acceptability curves compare the strategies above, whatever the limits.")


def search_page(result: Search) -> Page:
    simulation, question = result.simulation, result._question
    summary, footnotes = marked_summary(simulation)
    page = Page(
        "The best screening strategy", _question_in_words(result), list(result.warnings), _cards(result, summary)
    )

    section, schedules = (
        page.section("Who is screened when", *conclusions(result._checked)),
        result._schedules_in_brief(),
    )
    section.tables.append(schedules.drop(columns="ages").assign(share=[f"{each:.0%}" for each in schedules["share"]]))
    caption = "The ages of invitation. The dotted lines are the earliest and latest that the search allowed."
    section.draw(caption, partial(plots.schedules, result), size=(9, 1 + 0.3 * len(schedules)))

    section = page.section("Strategies compared", about_errors(simulation), *footnotes)
    section.tables.append(outcomes_table(summary, result._leading(), strategies_down=True))
    if question.goal.limits:
        limits = result.limits()
        section.folded["The best strategy and the limits"] = limits.assign(
            met=limits["met"].map({True: "yes", False: "no"})
        )
    gains = result.gains()
    section.folded["Gains"] = titled(gains[gains["outcome"].isin(result._leading())])

    text = "Each curve is the most that the schedules tried can give for so much, with the other limits left aside."
    text += " Between two of its corners, it stands for a mix of their schedules."
    if simulation.exact and simulation._draws:
        text += " The curves and the strategies are at the central values of the parameters."
    if not simulation.exact:
        text += " Its points and the strategies are on the search's own people, which flatters the best a little."
    section = page.section("Benefit against screens and harm", text)
    for against in result.curves()["against"].unique():
        section.draw(f"Against: {label_of(against)}.", partial(plots.benefit_curve, result, against), size=(9, 4))

    if len(question.groups) > 1:
        _by_group(page, result, summary)
    if simulation._draws:
        _certainty(page, result)
    section = page.section("How it was found", str(result._method["description"]))
    section.folded["All outcomes"] = outcomes_table(summary, summary["outcome"].unique(), strategies_down=False)
    draw_model(page.section("The model"), question.study.model)
    page.listings = listings_of(simulation, strategies=question.own)
    return page

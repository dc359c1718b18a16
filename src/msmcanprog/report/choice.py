"""The part of a report that says how sure the choice of a strategy is, and what knowing more would be worth."""

from functools import partial

import pandas as pd

from msmcanprog.base.errors import listing
from msmcanprog.plots import uncertainty as plots
from msmcanprog.report.page import Page, figure_text


def _best_by_price(curves: pd.DataFrame) -> pd.DataFrame:
    """A row for each run of prices over which the same strategy is the best on average."""
    best = curves[curves["best_on_average"]].groupby("price").agg({"strategy": listing, "chance": "sum"}).reset_index()
    rows = []
    for _, own in best.groupby((best["strategy"] != best["strategy"].shift()).cumsum()):
        prices = dict.fromkeys(f"{end:,.10g}" for end in (own["price"].min(), own["price"].max()))
        chances = dict.fromkeys(figure_text(end, percent=True) for end in (own["chance"].min(), own["chance"].max()))
        rows.append((" to ".join(prices), own["strategy"].iloc[0], " to ".join(chances)))
    return pd.DataFrame(rows, columns=["prices tried", "best on average", "chance that it is the best"])


def choice_section(page: Page, curves: pd.DataFrame | None, information: pd.DataFrame | None, basis: str = "") -> None:
    """Add the tables of `acceptability` and `value_of_information`, either of which may be None, with their plots.

    `basis` is a sentence that says what the choice is made by, for the value of information. A table's `attrs` may
    hold its `warnings`, and a `price_label` or a `value_label` for its axis.
    """
    section = page.section("How sure is the choice?")
    if curves is not None:
        section.text.append(
            "Net benefit is the price times the effect, less the cost. The strategy to choose has the most on average "
            "over the draws. It need not be the likeliest to have the most."
        )
        section.tables.append(_best_by_price(curves))
        caption = "Acceptability curves: the share of the draws in which each strategy has the most net benefit."
        section.draw(caption, partial(plots.acceptability, curves), size=(9, 4.2))
    if information is not None:
        text = (
            "The value of information is the gain to expect from learning some inputs exactly before choosing. No "
            f"study of them can be worth more. The values of groups do not add up. {basis}"
        )
        if information["value"].iloc[0] == 0:
            section.text.append(f"{text} The same strategy is the best in every draw, so the value is 0.")
        else:
            section.text.append(text)
            unit = information.attrs.get("value_label")
            section.tables.append(information.rename(columns={"value": f"value: {unit}" if unit else "value"}))
            caption = "The value of knowing all the inputs, or one group. The lines reach one standard error each way."
            height = max(2.4, 1.2 + 0.25 * min(len(information), 15))
            section.draw(caption, partial(plots.value_of_information, information), size=(5.2, height))
    tables = (table for table in (curves, information) if table is not None)
    warnings = dict.fromkeys(message for table in tables for message in table.attrs.get("warnings", ()))
    section.text += [message for message in warnings if message not in page.warnings]

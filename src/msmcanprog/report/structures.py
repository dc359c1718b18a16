"""The report of several structures of a model."""

from functools import partial

from msmcanprog import plots
from msmcanprog.base.toml import toml_text
from msmcanprog.diagnostics.structures import PLAUSIBLE, Structures
from msmcanprog.fitting.uncertainty import INTERVALS_FROM
from msmcanprog.outcomes.definitions import SIMULATED, is_share, label_of
from msmcanprog.report.page import Card, Page, figure_text


def structures_page(result: Structures) -> Page:
    table = result.summary()
    subtitle = f"{len(result.fits)} models of the same visits. Outcomes are under the strategy {result.strategy}"
    subtitle += ", but the sojourn time is that without screening."
    page, outcomes = Page("Structures compared", subtitle, list(result.warnings)), table["outcome"].unique()
    for outcome, own in table[table["delta_aic"] < PLAUSIBLE].dropna(subset="estimate").groupby("outcome", sort=False):
        ends = own["estimate"].min(), own["estimate"].max(), own["lower"].min(), own["upper"].max()
        least, most, lower, upper = (figure_text(end, is_share(str(outcome))) for end in ends)
        value, spanned = " to ".join(dict.fromkeys([least, most])), f"Their intervals span {lower} to {upper}"
        meaning = f"{SIMULATED[str(outcome)].meaning} Over the models with an AIC within {PLAUSIBLE:g} of the lowest."
        page.cards.append(Card(label_of(str(outcome)), value, spanned, meaning))

    section = page.section(
        "Outcomes under each model",
        "Each 95% interval takes its own model as true. Models that fit about equally well can still disagree, and the "
        "data cannot then choose between their conclusions.",
    )
    section.tables.append(result._shown().rename(columns={name: label_of(name) for name in outcomes}))
    for outcome in outcomes:
        caption = f"{label_of(outcome)}. Grey models have an AIC over {PLAUSIBLE:g} above the lowest."
        section.draw(caption, partial(plots.structures, result, outcome), size=(8, 1.1 + 0.33 * len(result.fits)))
    fits = table.drop_duplicates("model")[["model", "status", "loglik", "intervals"]]
    page.section("The fits").tables.append(
        fits.assign(loglik=fits["loglik"].map("{:,.2f}".format), intervals=fits["intervals"].map(INTERVALS_FROM))
    )
    page.listings = {f"Model: {name}": toml_text(fit.model.to_dict()) for name, fit in result.fits.items()}
    return page

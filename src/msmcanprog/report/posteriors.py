"""The parts of a report that show a posterior."""

from functools import partial
from typing import Any

from msmcanprog import plots
from msmcanprog.base.html import number_text, titled
from msmcanprog.calibration.result import Calibration
from msmcanprog.fitting.result import VERDICTS
from msmcanprog.report.page import Page, toml_text

_MOST_PANELS = 32


def _panels(plot: Any, fit: Any, names: list[str], grid: list[Any]) -> None:
    for name, ax in zip(names, grid, strict=True):
        plot(fit, name, ax=ax)
        if ax is not grid[0]:
            ax.get_legend().remove()


def add_posterior(page: Page, fit: Any) -> None:
    if fit.targets is not None:
        section, outcomes = page.section("Against the targets"), fit.targets["outcome"].unique()[:_MOST_PANELS].tolist()
        size = min(10.5, 3.6 * len(outcomes) + 1.6), 2.9
        caption = (
            "Targets, posterior and priors, each with 95% intervals. The model's values come from the real simulator."
        )
        section.draw(caption, partial(_panels, plots.targets, fit, outcomes), size, len(outcomes))
        section.folded["Every target"] = titled(fit.targets)
    facts = {key.replace("_", " "): value for key, value in fit.diagnostics.items() if isinstance(value, int | float)}
    section = page.section("Against the priors", "; ".join(f"{k}: {number_text(float(v))}" for k, v in facts.items()))
    names = list(fit._sample.names[:_MOST_PANELS])
    size = min(10.5, 2.7 * len(names) + 1.6), 2.0
    section.draw(
        "Each parameter's posterior and prior.", partial(_panels, plots.posterior, fit, names), size, len(names)
    )


def calibration_page(result: Calibration) -> Page:
    page = Page(
        "Calibration", f"{VERDICTS[result.status]}. Method: {result._settings['method']}.", list(result.warnings)
    )
    page.section("Estimates", "Posterior means, with central credible intervals.").tables.append(
        titled(result.summary())
    )
    add_posterior(page, result)
    page.listings = {"Settings": toml_text(result._settings)}
    return page

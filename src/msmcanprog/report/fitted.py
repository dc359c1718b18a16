"""The report of a fit."""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from msmcanprog import plots
from msmcanprog.base.errors import DataWarning, FitWarning, InputError, counted
from msmcanprog.base.html import titled
from msmcanprog.base.toml import toml_text
from msmcanprog.diagnostics.arms import STAND_INS, USUAL_ARM, deaths_by_arm
from msmcanprog.diagnostics.curves import curve_times, curves_of
from msmcanprog.diagnostics.expected import age_edges, cell_counts, margin
from msmcanprog.fitting.result import VERDICTS, Fit
from msmcanprog.fitting.uncertainty import INTERVALS_FROM
from msmcanprog.model.distributions import Continuous
from msmcanprog.model.lead_time import LEAD_TIME_BIAS, can_die_within_lead_time
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import READINGS
from msmcanprog.model.people import covariate_names
from msmcanprog.model.roles import roles_of, screening_roles
from msmcanprog.outcomes.definitions import PREDICTED
from msmcanprog.panel.data import DataSource, load_data, visits_in
from msmcanprog.panel.panel import Panel
from msmcanprog.panel.with_counts import PanelWithCounts, visits_of
from msmcanprog.prediction.filtering import ForwardFilter
from msmcanprog.prediction.predict import Predictions, predict
from msmcanprog.report.counts import add_printed_counts
from msmcanprog.report.markers import add_markers
from msmcanprog.report.page import WIDEST, Card, Page, PageSection, Plot, card
from msmcanprog.report.posteriors import add_posterior
from msmcanprog.tables.read import TableSource

Person = Mapping[str, float | str]
"""One value for each covariate."""
_DRAWS = 200
_TIMES = 41
_ERRORS_FROM = {
    "information": "the observed information",
    "person": "a sandwich covariance by person",
    "cluster": "a sandwich covariance by cluster",
}
_METHODS = {
    "bootstrap": "Intervals are percentiles of a bootstrap.",
    "laplace": "Estimates are the posterior mode, with intervals from a normal approximation.",
    "posterior": "Estimates are posterior means, with central credible intervals.",
}


def _how_estimated(fit: Fit) -> str:
    if fit.intervals in _METHODS:
        return _METHODS[fit.intervals]
    errors, tested = _ERRORS_FROM[fit._uncertainty.method], fit._settings.get("intervals", {}).get("not_normal")
    if fit.intervals == "normal":
        passed = " The normal approximation passed its test against the likelihood." if tested == [] else ""
        return f"Intervals are Wald intervals from {errors}.{passed}"
    failed = "The normal approximation failed its test against the likelihood. " if tested else ""
    return f"{failed}Intervals come from {INTERVALS_FROM['likelihood']}. Standard errors come from {errors}."


def _typical(fit: Fit, panel: Panel | None) -> dict[str, float | str]:
    """The median or commonest value of each covariate: in the data, or else in the model's population."""
    typical, time = {}, fit.model.spec.columns.time
    for name, block in covariate_names(fit.model).items():
        if name == time and block.kind in READINGS:
            continue
        if panel is not None and panel.rows.covariates[name].notna().any():
            values = panel.rows.covariates[name].groupby(panel.rows.person).first()
            weights = pd.Series(panel.weights, values.index).groupby(values, observed=True).sum()
            middle = weights.index[np.searchsorted(weights.cumsum(), weights.sum() / 2)]
            typical[name] = weights.idxmax() if values.dtype == "category" else middle
        elif (given := fit.model.spec.population.get(name)) is not None:
            if given.categories:
                typical[name] = max(given.categories, key=given.categories.__getitem__)
            elif given.constant is not None or given.bernoulli is not None:
                typical[name] = given.constant if given.bernoulli is None else round(given.bernoulli)
            else:
                typical[name] = float(np.mean(given.uniform) if given.uniform else Continuous.of(given).quantile(0.5))
    return typical


def _card(outcome: str, row: pd.Series, which: str) -> Card:
    """The card of a prediction. `which` says what time or state it is for."""
    defined = PREDICTED[outcome]
    return card(defined.label, row, f"{defined.meaning} {which}", percent=defined.unit == "share")


def _screens_by_value(model: Model) -> bool:
    """Whether a marker is no test, so that the model's codes may be those of biopsies."""
    return bool(model.spec.markers) and not model.spec.tests


def _accuracy(page: Page, table: pd.DataFrame, when: str) -> None:
    """Add cards for the screen as a whole, and a table of all its steps."""
    screen = "any test" if "any test" in set(table["test"]) else table["test"].iloc[0]
    meanings = {
        "Specificity": (screen, "specificity", "The chance that no test is positive without a cancer."),
        "Test sensitivity": (screen, "sensitivity", "The chance that a test is positive with a preclinical cancer."),
        "Episode sensitivity": ("episode", "sensitivity", "The chance that a screen ends in finding such a cancer."),
    }
    for label, (test, measure, meaning) in meanings.items():
        for _, row in table[(table["test"] == test) & (table["measure"] == measure)].head(1).iterrows():
            page.cards.append(card(label, row, f"{meaning} At {when}, in state {row['state']}.", percent=True))
    section = page.section("Tests and biopsies", f"For a screen at {when}.")
    section.tables.append(titled(table.drop(columns=["row", "time", "se"])))


def _headlines(page: Page, fit: Fit, predictions: Predictions, middle: float, person: str) -> None:
    """Add the cards, for a time in the `middle` of the data, and a section that says how to read them."""
    notes = page.section("Reading these figures", f"Times are in the unit of the model. {person}")
    when = f"{fit.model.spec.columns.time} {middle:.4g}"
    if not screening_roles(fit.model.space):
        for state in fit.model.space.named(fit.model.space.transient)[:4]:
            with notes.attempt(f"The stay in {state}"):
                made = _card("length_of_stay", predictions.length_of_stay(state, since=middle).iloc[0], f"From {when}.")
                page.cards.append(made._replace(label=f"{made.label} in {state}"))
        return
    with notes.attempt("Sojourn time"):
        page.cards.append(_card("sojourn_time", predictions.sojourn_time(middle).iloc[0], f"For an onset at {when}."))
    if fit.model.spec.tests:
        with notes.attempt("The accuracy of the tests"):
            _accuracy(page, predictions.accuracy(middle), when)
    elif fit.model.spec.misclassification:
        with notes.attempt("Sensitivity"):
            row = predictions.sensitivity(middle).iloc[0]
            made = _card("sensitivity", row, f"For a screen at {when}, in state {row['state']}.")
            if _screens_by_value(fit.model):
                meaning = f"The chance that a row's code shows a preclinical cancer, whatever the marker. At {when}."
                made = card("Biopsy sensitivity", row, meaning, percent=True)
            page.cards.append(made)
    if _screens_by_value(fit.model):
        notes.text.append(
            "Overdiagnosis depends on the marker's threshold, so it is left to a simulation of a strategy."
        )
    else:
        with notes.attempt("Overdiagnosis"):
            row = predictions.overdiagnosis(middle).iloc[0]
            page.cards.append(_card("overdiagnosis", row, f"For a screen at {when}."))
    for _, row in predictions.ratios().query("term == 'cancer death'").iterrows():
        meaning = f"Of cancer death in {row['name']}, from when symptoms would have come. At 1, screening saves nobody."
        page.cards.append(card("Hazard ratio", row, meaning))
    notes.text.append(f"Intervals come from {INTERVALS_FROM[fit.intervals]}. The model's structure is taken as known.")


def draw_model(section: PageSection, model: Model) -> None:
    caption = "States and transitions."
    if any(len(move.sources) > 1 for move in model.spec.transitions.values()):
        caption += " Grey arrows share one hazard."
    if model.spec.lead_time:
        caption += " The screen-detected can die of the cancer only from when symptoms would have come."
    size = (5.2, 3.3) if len(model.states) < 8 else (WIDEST, 3.8)
    section.draw(caption, partial(plots.state_diagram, model), size=size)


def _natural_history(page: Page, model: Model, predictions: Predictions, first: float, last: float) -> None:
    section, times = page.section("Natural history"), np.linspace(first, last, _TIMES)
    entry, label = model.spec.entry, model.spec.columns.time

    def draw(caption: str, plot: Plot, table: pd.DataFrame) -> None:
        section.draw(caption, partial(plot, table), x_label=plots.style.text(label))

    draw_model(section, model)
    with section.attempt("The plot of hazards"):
        hazards = predictions.hazards(times)
        if len(by_time := hazards.query("clock == 'time'") if "clock" in hazards else hazards):
            draw("Hazards, with 95% bands.", plots.hazards, by_time)
        if "clock" in hazards:
            by_stay = predictions.hazards((times[1:] - first) / 2).query("clock == 'state'")
            section.draw("Hazards on a state's own clock, with 95% bands.", partial(plots.hazards, by_stay))
    if screening_roles(model.space) and (model.spec.tests or (model.spec.misclassification and not model.spec.markers)):
        with section.attempt("The plot of sensitivity"):
            draw("Sensitivity of a screen, with its 95% band.", plots.sensitivity, predictions.sensitivity(times))
    with section.attempt("The plot of state probabilities"):
        since = first if entry is None or entry.at is None else entry.at
        start = None if entry else model.states[0]
        table = predictions.probabilities(np.linspace(since, last, _TIMES), start=start, since=since)
        draw(f"True states with no intervention, from {label} {since:.4g}.", plots.state_probabilities, table)


def _checks(page: Page, panel: Panel, visits: TableSource) -> None:
    """Add the sections that set what was observed against what the model expects."""
    model = panel.design.model
    section = page.section(
        "How well it fits",
        "Each expected count is given the person's own earlier rows. The whiskers hold 95% of what the model would "
        "give, so a run of dots outside them points to a misfit.",
    )
    with section.attempt("The check"):
        edges, times = age_edges(panel), curve_times(panel)
        forward = ForwardFilter(panel, cuts=[*edges, *times], cells=8)
        table = cell_counts(forward, edges)
        outcomes = table["outcome"].unique()[:8].tolist()
        by_round = [name for name in outcomes if name.startswith(("screen_detected", "interval_cancers", "seen as "))]
        for by, names in (("round", by_round), ("age", outcomes)):
            if names:
                panels = [partial(plots.observed_expected, table, name, by=by) for name in names]
                size = min(WIDEST, 4.0 * len(names) + 2.1), 2.8
                section.draw(f"Observed and expected, by {by}.", *panels, size=size)
                section.folded[f"Counts by {by}"] = margin(table, by)
        curves = curves_of(forward, times)
        is_survival, label = curves["outcome"] == "survival", plots.style.text(model.spec.columns.time)
        for caption, rows in (("Survival", is_survival), ("Cumulative incidence", ~is_survival)):
            caption += ": Aalen-Johansen with delayed entry and its 95% band, against the model (dashed)."
            section.draw(caption, partial(plots.incidence_curves, curves[rows]), x_label=label)
        if (roles := screening_roles(model.space)) and (roles.dead & model.space.exact).any():
            with section.attempt("The check of deaths by arm"):
                _deaths_by_arm(page, model, deaths_by_arm(forward, visits))


def _deaths_by_arm(page: Page, model: Model, table: pd.DataFrame) -> None:
    roles, section = roles_of(model.space), page.section("Deaths by arm")
    if set(table["arm"]) <= set(STAND_INS):
        section.text.append(
            f"The visits have no column '{USUAL_ARM}', so time is parted at each person's first screen. Those parts "
            "were not randomised and differ in age: compare each with its expected deaths, not with the other."
        )
    else:
        section.text.append("A benefit of screening should show here as a lower observed rate.")
    section.text.append(
        "A model that takes lead time for benefit expects too many cancer deaths in a screened arm early on, and too "
        "few later."
    )
    if can_die_within_lead_time(model.space, roles):
        section.text.append(LEAD_TIME_BIAS)
    totals = margin(table, "arm")
    rates = 1000 * totals["observed"] / totals["time_at_risk"]
    section.tables.append(totals.drop(columns="variance").assign(**{"observed per 1,000 of that time": rates}))
    section.folded["Deaths by arm and time since joining"] = margin(table, "follow_up")
    outcome = next((name for name in model.space.named(roles.cancer_death) if name in set(table["outcome"])), None)
    for arm in table["arm"].unique()[:6]:
        own = table[table["arm"] == arm]
        section.draw(f"Arm: {arm}.", partial(plots.observed_expected, own, outcome, by="follow_up"))


def fit_page(fit: Fit, visits: "DataSource | None" = None, covariates: Person | None = None) -> Page:
    """The report of a fit. `write_report` describes the arguments."""
    sizes = f"{fit.n_people:,.10g} people, {counted(fit.n_rows, 'row')}, " if fit.n_rows else ""
    sizes += "" if fit.targets is None else f"{counted(len(fit.targets), 'target')}, "
    sizes += counted(fit.n_parameters, "free parameter")
    criteria = f", AIC {fit.aic:,.1f}" if np.isfinite(fit.aic) else ""
    subtitle = f"{VERDICTS[fit.status]}. {sizes}. Log-likelihood {fit.loglik:,.2f}{criteria}."
    page = Page("Model fit" if fit.targets is None else "Calibration", subtitle, list(fit.warnings))
    if not fit.converged:
        page.warnings.insert(0, fit.model.caveats[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        warnings.simplefilter("ignore", DataWarning)
        panel = None if visits is None else load_data(fit.model, visits)
        typical = _typical(fit, panel) | dict(covariates or {})
        if any(np.ndim(value) for value in typical.values()):
            raise InputError("A report is for one value of each covariate. For several, use `predict`.")
        described = ", ".join(f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in typical.items())
        predictions = predict(fit, typical, draws=None if fit._uncertainty.draws is None else _DRAWS)
        # The plots make do with fewer draws from the likelihood, but a printed number must be what `predict` gives.
        in_full = predict(fit, typical) if fit.intervals == "likelihood" else predictions
        times = (panel.description if panel else fit._settings).get("times")
        if times and fit.status != "not_converged":
            first, median, last = times
            middle = float(np.clip(float(f"{median:.2g}"), first, last))
            _headlines(page, fit, in_full, middle, f"Predictions are for {described}." if typical else "")
            _natural_history(page, fit.model, predictions, first, last)
        estimates = page.section("Estimates", _how_estimated(fit))
        estimates.tables.append(titled(fit.summary()))
        if len(ratios := in_full.ratios()):
            estimates.tables.append(titled(ratios.drop(columns="se")))
        if fit._sample:
            add_posterior(page, fit)
        if panel is not None and visits is not None and fit.status != "not_converged":
            if isinstance(panel, PanelWithCounts):
                add_printed_counts(page, fit, panel)
            if (followed := visits_of(panel)) is not None:
                table = visits_in(fit.model, visits)
                _checks(page, followed, table)
                if fit.model.spec.markers:
                    add_markers(page, followed, table, within=float(f"{np.ptp(followed.rows.time) / 7:.1g}") or 1.0)
    found = [str(each.message) for each in caught if each.category is FitWarning]
    found = [message for message in found if message not in fit.model.caveats]
    page.warnings = list(dict.fromkeys(page.warnings + found))
    settings = {"rule": fit.rule, "step": fit.step, **fit._settings, "fitted_with": fit._versions}
    page.listings = {"Model, with the estimates": toml_text(fit.model.to_dict()), "Settings": toml_text(settings)}
    return page

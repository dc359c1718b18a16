"""Comparing models that were fitted to the same visits."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from scipy.special import chdtrc

from msmcanprog.base.errors import FitWarning, InputError, warn_caller
from msmcanprog.fitting.result import Fit, as_fit
from msmcanprog.panel.weights import refuse_sampling_weights
from msmcanprog.tables.cells import code_key

# What two time grids may differ by.
_SAME_LOGLIK = 0.1


def _conditions(fit: Fit) -> tuple[object, ...]:
    """What the likelihood is a density in, and what it is conditional on."""
    space, entry = fit.model.space, fit.model.spec.entry

    def codes(chosen: Any) -> set[str]:
        return {code_key(code) for code, wanted in zip(space.codes, chosen, strict=False) if wanted}

    return (
        codes(space.timed),
        entry is None,
        space.given is not None and codes(space.correct @ space.given & ~space.censored),
    )


def _same_visits(one: Fit, other: Fit) -> bool:
    if "data" in one._settings and "data" in other._settings:
        return bool(one._settings["data"] == other._settings["data"])
    return (one.n_rows, one.n_people) == (other.n_rows, other.n_people)


def _require_comparable(fits: Mapping[str, Fit]) -> None:
    first_name, first = next(iter(fits.items()))
    for name, fit in fits.items():
        if fit._sample is not None or not fit.n_rows:
            raise InputError(f"'{name}' is not a maximum-likelihood fit to visits, so it cannot be compared.")
        refuse_sampling_weights(fit.model, "Comparing models")
        if not _same_visits(fit, first):
            raise InputError(
                f"'{name}' ({fit.n_rows:,} rows) and '{first_name}' ({first.n_rows:,}) fit different visits. "
                "Fit both to the same, after dropping those with a missing covariate."
            )
        if _conditions(fit) != _conditions(first):
            raise InputError(
                f"'{name}' and '{first_name}' differ in exact states, entry.given or having an [entry], so their "
                "likelihoods are of different things. Make those the same."
            )
        if not fit.converged:
            warn_caller(f"'{name}' ended as '{fit.status}', so its place in the comparison is doubtful.", FitWarning)
        if fit.rule != first.rule:
            warn_caller(f"'{name}' and '{first_name}' use different rules, which moves the likelihood.", FitWarning)


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each named fit: `loglik`, `n_parameters`, `aic`, `bic`, and how far each is above the lowest."""
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("Give a dict from names to fits, such as {'constant': first, 'gompertz': second}.")
    fits = {name: as_fit(fit) for name, fit in fits.items()}
    _require_comparable(fits)
    keys = ("loglik", "n_parameters", "aic", "bic")
    table = pd.DataFrame([{"model": name} | {key: getattr(fit, key) for key in keys} for name, fit in fits.items()])
    return table.assign(delta_aic=table["aic"] - table["aic"].min(), delta_bic=table["bic"] - table["bic"].min())


def likelihood_ratio_test(smaller: Fit, larger: Fit) -> pd.DataFrame:
    """One row: `statistic`, `df` and `p_value`. The smaller model must be a special case of the larger."""
    smaller, larger = as_fit(smaller), as_fit(larger)
    _require_comparable({"the smaller model": smaller, "the larger model": larger})
    if (df := larger.n_parameters - smaller.n_parameters) < 1:
        raise InputError("The second fit must have more free parameters than the first. Swap them, or use `compare`.")
    if larger.loglik < smaller.loglik - _SAME_LOGLIK:
        raise InputError(
            "The larger model fits worse, so it does not contain the smaller, or its search missed the maximum. "
            "Use `compare`, or fit it with more starts."
        )
    if larger.model.written.transitions.keys() - smaller.model.written.transitions.keys() or (
        len(larger.model.states) + len(larger.model.spec.misclassification)
        > len(smaller.model.states) + len(smaller.model.spec.misclassification)
    ):
        warn_caller("If the smaller model has a rate or a probability of 0, the p-value is only rough.", FitWarning)
    if any(fit._settings.get("cluster") for fit in (smaller, larger)):
        warn_caller("This test takes people as independent. With clusters, its p-value may be too small.", FitWarning)
    statistic = max(2 * (larger.loglik - smaller.loglik), 0.0)
    return pd.DataFrame([{"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}])

"""Survival and cumulative incidence by cause, with censoring and delayed entry."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import DataWarning, InputError, listing, warn_caller
from msmcanprog.base.intervals import Z_95
from msmcanprog.outcomes.events import Events
from msmcanprog.tables import cells

_CENSORED = (0, False, "censored")


class _RiskSets(NamedTuple):
    """At each time at which anyone has an event."""

    times: Floats
    at_risk: Floats
    of_cause: Floats
    of_any: Floats
    entries: Floats
    exits: Floats


def _keys(labels: Any) -> set[str]:
    return {cells.code_key(label) for label in (labels if isinstance(labels, list | tuple | set) else [labels])}


def _risk_sets(
    table: Any, start: str | None, end: str, cause: str, of: Any, entry: str | None, censored: Any
) -> _RiskSets:
    events = Events(table, (end, cause))
    exits, origins = events.times(end, required=True), events.times(start) if start else 0.0
    entries = np.maximum(events.by_person(entry or -np.inf), origins)
    inside = np.isfinite(entries) & (origins <= exits)
    events.refuse(inside & (entries > exits), f"'{entry}' comes after '{end}'. Mend the row.")
    # Entering at the origin means being at risk there, for an event on the day of diagnosis too.
    origins, entries, exits = np.broadcast_to(origins, exits.shape)[inside], entries[inside], exits[inside]
    entries, exits = np.where(entries > origins, entries - origins, -np.inf), exits - origins

    indices, labels = cells.labels(events.table.column(cause, "given as the cause"))
    wanted = _keys(of)
    chosen, unended = (
        np.array([*(cells.code_key(label) in keys for label in labels), if_missing])[indices][inside]
        for keys, if_missing in ((wanted, False), (_keys(censored) - wanted, True))
    )
    if not wanted & {cells.code_key(label) for label in labels}:
        warn_caller(f"Nobody's '{cause}' is {listing(sorted(wanted))}. It holds: {listing(labels)}.", DataWarning)
    ended = ~unended & np.isfinite(exits) & (entries < exits)
    times, which = np.unique(exits[ended], return_inverse=True)
    entries, exits = np.sort(entries), np.sort(exits)
    at_risk = (np.searchsorted(entries, times) - np.searchsorted(exits, times)).astype(float)
    counts = (np.bincount(which, weights, len(times)).astype(float) for weights in (chosen[ended], None))
    return _RiskSets(times, at_risk, next(counts), next(counts), entries, exits)


def _curve(
    sets: _RiskSets, times: Any, first: float, values: Floats, variances: Floats, complete: bool
) -> pd.DataFrame:
    times = (
        sets.times[sets.of_cause > 0]
        if times is None
        else pd.to_numeric(np.ravel(times), errors="coerce").astype(float)
    )
    if np.isnan(times).any():
        raise InputError("'times' must be numbers.")
    step = np.searchsorted(sets.times, times, side="right")
    # Past the last follow-up the curve is unknown, unless it has run its course.
    known = complete | (times <= (sets.exits[-1] if len(sets.exits) else -np.inf))
    estimate = np.where(known, np.append(first, values)[step], np.nan)
    se = np.where(known, np.sqrt(np.maximum(np.append(0.0, variances)[step], 0)), np.nan)
    with np.errstate(all="ignore"):
        power = np.where(se > 0, np.exp(Z_95 * se / (estimate * np.abs(np.log(estimate)))), 1.0)
    at_risk = np.searchsorted(sets.entries, times) - np.searchsorted(sets.exits, times)
    bounds = {"lower": estimate**power, "upper": estimate ** (1 / power)}
    return pd.DataFrame({"time": times, "at_risk": at_risk, "estimate": estimate, "se": se, **bounds})


def _greenwood_terms(events: Floats, at_risk: Floats) -> Floats:
    return np.divide(events, at_risk * (at_risk - events), out=np.zeros_like(events), where=at_risk > events)


def survival(
    table: Any, *, end: str, cause: str, of: Any, start: str | None = None, entry: str | None = None, times: Any = None
) -> pd.DataFrame:
    """Cause-specific survival, by Kaplan-Meier with the other causes censored.

    Args:
        end, cause: When follow-up ended, and why.
        of: The cause of interest, or a list of them.
        start: Time zero, such as diagnosis. Only people who reach it before `end` count. By default, age 0.
        entry: When observation began, if later.
        times: Times since `start`. By default, those of the events.
    """
    sets = _risk_sets(table, start, end, cause, of, entry, ())
    curve = np.cumprod(1 - sets.of_cause / sets.at_risk, dtype=np.float64)
    variances = curve**2 * np.cumsum(_greenwood_terms(sets.of_cause, sets.at_risk))
    return _curve(sets, times, 1.0, curve, variances, complete=bool((curve == 0).any()))


def cumulative_incidence(
    table: Any,
    *,
    end: str,
    cause: str,
    of: Any,
    start: str | None = None,
    entry: str | None = None,
    times: Any = None,
    censored: Any = _CENSORED,
) -> pd.DataFrame:
    """The chance of the cause in the presence of the others, by Aalen-Johansen.

    Arguments are as for `survival`. `censored` lists the causes that mean no event, as a missing one does.
    """
    return _incidence_curve(_risk_sets(table, start, end, cause, of, entry, censored), times)


def aalen_johansen(
    entries: Floats, exits: Floats, weights: Floats, of_cause: Floats, of_any: Floats, times: Floats
) -> pd.DataFrame:
    """On arrays by person. `of_cause` and `of_any` are the chances that the exit was such an event."""
    ended = of_any > 0
    moments, which = np.unique(exits[ended], return_inverse=True)
    own, every = (np.bincount(which, (weights * p)[ended], len(moments)).astype(float) for p in (of_cause, of_any))
    sets = _RiskSets(
        moments, at_risk_at(moments, entries, exits, weights), own, every, np.sort(entries), np.sort(exits)
    )
    return _incidence_curve(sets, times).assign(at_risk=at_risk_at(times, entries, exits, weights))


def at_risk_at(times: Floats, entries: Floats, exits: Floats, weights: Floats) -> Floats:
    def before(ends: Floats) -> Floats:
        order = np.argsort(ends)
        return np.append(0, np.cumsum(weights[order]))[np.searchsorted(ends[order], times)]

    return before(entries) - before(exits)


def _incidence_curve(sets: _RiskSets, times: Any) -> pd.DataFrame:
    free = np.cumprod(np.append(1.0, 1 - sets.of_any / sets.at_risk))
    hazard = sets.of_cause / sets.at_risk
    curve = np.cumsum(free[:-1] * hazard)

    def of_later_rise(terms: Floats) -> Floats:
        """The sum, over earlier events, of each term times the curve's rise since."""
        return curve * np.cumsum(terms) - np.cumsum(terms * curve)

    greenwood = _greenwood_terms(sets.of_any, sets.at_risk)
    variances = (
        curve * of_later_rise(greenwood)
        - of_later_rise(greenwood * curve)
        + np.cumsum(free[:-1] ** 2 * hazard * (1 - hazard) / sets.at_risk)
        - 2 * of_later_rise(free[:-1] * hazard / sets.at_risk)
    )
    return _curve(sets, times, 0.0, curve, variances, complete=bool(free[-1] == 0))

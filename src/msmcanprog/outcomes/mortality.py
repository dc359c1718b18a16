"""Survival and cumulative incidence by cause, with censoring and delayed entry."""

from collections.abc import Collection
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import DataWarning, InputError, listing, warn_caller
from msmcanprog.base.intervals import Z_95
from msmcanprog.outcomes.events import Events
from msmcanprog.tables import cells
from msmcanprog.tables.read import TableSource

Causes: TypeAlias = str | float | Collection[str | float]
_CENSORED = (0, False, "censored")


class _RiskSets(NamedTuple):
    """The counts at each time at which anyone has an event, and then everyone's entries and exits, in order."""

    times: Floats
    at_risk: Floats
    of_cause: Floats
    of_any: Floats
    entries: Floats
    exits: Floats


def _keys(labels: Causes) -> set[str]:
    return {cells.code_key(label) for label in (labels if isinstance(labels, list | tuple | set) else [labels])}


def _risk_sets(
    table: TableSource, start: str | None, end: str, cause: str, of: Causes, entry: str | None, censored: Causes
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
    keys = [cells.code_key(label) for label in labels]
    # A missing cause has the index -1. It is no cause of interest, and it means that there was no event.
    chosen = np.append(np.isin(keys, list(wanted)), False)[indices][inside]
    unended = np.append(np.isin(keys, list(_keys(censored) - wanted)), True)[indices][inside]
    if wanted.isdisjoint(keys):
        warn_caller(f"Nobody's '{cause}' is {listing(sorted(wanted))}. It holds: {listing(labels)}.", DataWarning)
    ended = ~unended & np.isfinite(exits) & (entries < exits)
    times, which = np.unique(exits[ended], return_inverse=True)
    entries, exits = np.sort(entries), np.sort(exits)
    at_risk = (np.searchsorted(entries, times) - np.searchsorted(exits, times)).astype(float)
    of_cause, of_any = (np.bincount(which, weights, len(times)).astype(float) for weights in (chosen[ended], None))
    return _RiskSets(times, at_risk, of_cause, of_any, entries, exits)


def _curve(sets: _RiskSets, at: ArrayLike | None, values: Floats, variances: Floats, complete: bool) -> pd.DataFrame:
    """A step function, with log-log intervals. `values` has one before any event, and then one after each."""
    times = sets.times[sets.of_cause > 0] if at is None else pd.to_numeric(np.ravel(at), errors="coerce").astype(float)
    if np.isnan(times).any():
        raise InputError("'times' must be numbers.")
    step = np.searchsorted(sets.times, times, side="right")
    # Past the last follow-up the curve is unknown, unless it has run its course.
    known = complete | (times <= (sets.exits[-1] if len(sets.exits) else -np.inf))
    estimate = np.where(known, values[step], np.nan)
    se = np.where(known, np.sqrt(np.maximum(np.append(0.0, variances)[step], 0)), np.nan)
    with np.errstate(all="ignore"):
        power = np.where(se > 0, np.exp(Z_95 * se / (estimate * np.abs(np.log(estimate)))), 1.0)
    at_risk = np.searchsorted(sets.entries, times) - np.searchsorted(sets.exits, times)
    bounds = {"lower": estimate**power, "upper": estimate ** (1 / power)}
    return pd.DataFrame({"time": times, "at_risk": at_risk, "estimate": estimate, "se": se, **bounds})


def _greenwood_terms(events: Floats, at_risk: Floats) -> Floats:
    return np.divide(events, at_risk * (at_risk - events), out=np.zeros_like(events), where=at_risk > events)


def survival(
    table: TableSource,
    *,
    end: str,
    cause: str,
    of: Causes,
    start: str | None = None,
    entry: str | None = None,
    times: ArrayLike | None = None,
) -> pd.DataFrame:
    """Estimate cause-specific survival, by Kaplan-Meier with the other causes censored.

    Parameters
    ----------
    table : pandas.DataFrame or path
        A row for each person.
    end : str
        The column of the time at which follow-up ended.
    cause : str
        The column of the reason why it ended.
    of : label or list of labels
        The cause of interest, or several.
    start : str, optional
        The column of time zero, such as diagnosis. Only people who reach it no later than `end` count. By default it is
        age 0.
    entry : str, optional
        The column of the time at which observation began, if that is later.
    times : float or sequence of float, optional
        The times since `start` at which to give the curve. By default they are those of the events.

    Returns
    -------
    pandas.DataFrame
        `time` and the people `at_risk`, with `estimate`, `se`, and a 95% interval from `lower` to `upper`. The interval
        is Greenwood's, on the log-log scale. Past the last follow-up the curve is NaN, unless it has reached 0.

    Examples
    --------
    >>> import pandas as pd
    >>> from msmcanprog import outcomes
    >>> people = pd.DataFrame({"age": [60, 65, 70, 80], "cause": ["cancer", "other", "cancer", "other"]})
    >>> outcomes.survival(people, end="age", cause="cause", of="cancer")["estimate"].tolist()
    [0.75, 0.375]
    """
    sets = _risk_sets(table, start, end, cause, of, entry, ())
    curve = np.cumprod(1 - sets.of_cause / sets.at_risk, dtype=np.float64)
    variances = curve**2 * np.cumsum(_greenwood_terms(sets.of_cause, sets.at_risk))
    return _curve(sets, times, np.append(1.0, curve), variances, complete=bool((curve == 0).any()))


def cumulative_incidence(
    table: TableSource,
    *,
    end: str,
    cause: str,
    of: Causes,
    start: str | None = None,
    entry: str | None = None,
    times: ArrayLike | None = None,
    censored: Causes = _CENSORED,
) -> pd.DataFrame:
    """Estimate the chance of a cause in the presence of the others, by Aalen-Johansen.

    Parameters
    ----------
    table : pandas.DataFrame or path
        A row for each person.
    end : str
        The column of the time at which follow-up ended.
    cause : str
        The column of the reason why it ended.
    of : label or list of labels
        The cause of interest, or several.
    start : str, optional
        The column of time zero, such as diagnosis. Only people who reach it no later than `end` count. By default it is
        age 0.
    entry : str, optional
        The column of the time at which observation began, if that is later.
    times : float or sequence of float, optional
        The times since `start` at which to give the curve. By default they are those of the events.
    censored : label or list of labels, default (0, False, 'censored')
        The causes that mean no event, as a missing one does.

    Returns
    -------
    pandas.DataFrame
        `time` and the people `at_risk`, with `estimate`, `se`, and a 95% interval from `lower` to `upper`. The interval
        is from the delta method, on the log-log scale. Past the last follow-up the curve is NaN, unless nobody is left.
    """
    return _incidence_curve(_risk_sets(table, start, end, cause, of, entry, censored), times)


def aalen_johansen(
    entries: Floats, exits: Floats, weights: Floats, of_cause: Floats, of_any: Floats, times: Floats
) -> pd.DataFrame:
    """Cumulative incidence from arrays by person. `of_cause` and `of_any` are the chances that an exit was an event."""
    ended = of_any > 0
    moments, which = np.unique(exits[ended], return_inverse=True)
    own, every = (np.bincount(which, (weights * p)[ended], len(moments)).astype(float) for p in (of_cause, of_any))
    at_risk = at_risk_at(moments, entries, exits, weights)
    sets = _RiskSets(moments, at_risk, own, every, np.sort(entries), np.sort(exits))
    return _incidence_curve(sets, times).assign(at_risk=at_risk_at(times, entries, exits, weights))


def at_risk_at(times: Floats, entries: Floats, exits: Floats, weights: Floats) -> Floats:
    """The weight of those who have entered before each time, and have not left before it."""

    def before(ends: Floats) -> Floats:
        order = np.argsort(ends)
        return np.append(0, np.cumsum(weights[order]))[np.searchsorted(ends[order], times)]

    return before(entries) - before(exits)


def _incidence_curve(sets: _RiskSets, times: ArrayLike | None) -> pd.DataFrame:
    """The Aalen-Johansen estimate, with the variance of the delta method."""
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
    return _curve(sets, times, np.append(0.0, curve), variances, complete=bool(free[-1] == 0))

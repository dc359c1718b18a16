"""What a trial reports of an arm: incidence, mortality, and the cancers in excess of those without screening.

Each is made of the sums of one strategy, whose last axis holds groups of age or of follow-up.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from msmcanprog.base.arrays import Points, library_of
from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.model.units import require_years
from msmcanprog.outcomes.definitions import SCALES, UNDER_STRATEGY
from msmcanprog.simulation import measures
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.tables.cells import code_key

SumsByStrategy = Mapping[str, Mapping[str, Points]]
EXCESS = ("excess_cancers", "excess_share")
UNSCREENED = "(unscreened)"
"""The name of the strategy that is added for the excess to be counted against."""
_DIAGNOSES, _DEATHS = ("detected", "clinical"), ("cancer_deaths", "other_deaths")
_ROUTES = {"": _DIAGNOSES, "screen_detected": ("detected",), "clinical": ("clinical",), "interval": ("interval",)}


class Formula(Protocol):
    """A target's value, from the sums of every strategy."""

    def __call__(self, sums: SumsByStrategy[Points], /) -> Points: ...


class ArmTarget(NamedTuple):
    """A row of the table. `period` picks its groups of age or follow-up."""

    strategy: str
    outcome: str
    group: str
    among: str
    period: slice


def _total(sums: Mapping[str, Points], names: tuple[str, ...], period: slice = slice(None)) -> Points:
    first, *others = (sums[name][..., period].sum(axis=-1) for name in names)
    return sum(others, first)


def _over(top: Points, bottom: Points) -> Points:
    """It is NaN where there is nobody to count."""
    xp = library_of(top, bottom)
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1.0), xp.nan)


def excess(study: Study, target: ArmTarget) -> Formula:
    """The diagnoses in the period beyond those of the same people unscreened."""
    if target.group:
        raise InputError(f"'{target.outcome}' has no groups. Empty 'group'.")
    if not study.roles.preclinical.any():
        raise InputError(f"'{target.outcome}' needs preclinical states. List them in the model, under [roles].")

    def formula(sums: SumsByStrategy[Points]) -> Points:
        own, period = sums[target.strategy], target.period
        extra = _total(own, _DIAGNOSES, period) - _total(sums[UNSCREENED], _DIAGNOSES, period)
        if target.outcome == "excess_share":
            return _over(extra, _total(own, ("detected",), period))
        return _over(extra * SCALES["per 1,000"], _total(own, ("people",)))

    return formula


def _causes(study: Study, group: str) -> tuple[str, ...]:
    """The sums of the deaths that a group names. Those tell only the cancer from all other causes."""
    if not group:
        return _DEATHS
    roles, space = study.roles, study.model.space
    named = {code_key(name) for name in group.split("+")}
    kinds = space.named(roles.cancer_death), space.named(roles.dead & ~roles.cancer_death)
    chosen = {total: set(map(code_key, states)) for total, states in zip(_DEATHS, kinds, strict=True)}
    chosen = {total: states for total, states in chosen.items() if states & named}
    if set().union(*chosen.values()) != named:
        valid = ["+".join(states) for states in kinds if states]
        raise InputError(f"under a strategy, 'group' must be empty or one of {listing(valid)}, not '{group}'.")
    return tuple(chosen)


def frequency(study: Study, target: ArmTarget, warnings: set[str]) -> Formula:
    """One of the outcomes in `UNDER_STRATEGY`. Any caveat is added to the `warnings`."""
    outcome, period, row = target.outcome, target.period, UNDER_STRATEGY[target.outcome]
    is_met = measures.needs_met(study, study.scenario.strategies[target.strategy])
    if of_deaths := "deaths" in row.needs:
        if not is_met["deaths"]:
            raise InputError(f"'{outcome}' needs a model that follows everyone to their death, after diagnosis too.")
        events = _causes(study, target.group)
    else:
        if not is_met["clinical"]:
            raise InputError(f"'{outcome}' needs clinical states. List them in the model, under [roles].")
        group = target.group.casefold()
        if group not in _ROUTES:
            hint = suggest(group, filter(None, _ROUTES))
            raise InputError(f"under a strategy, 'group' says how the cancer was found, not '{group}'. {hint}")
        if group == "interval" and not is_met["windows"]:
            raise InputError(f"'{target.strategy}' screens once, so give it an 'interval_window'.")
        events = _ROUTES[group]

    lived, scale = "alive_years", SCALES[row.unit]
    if row.unit == "per 100,000 years":
        require_years(study.model.spec, study.cohort.age[1], [f"'{outcome}'"])
        scale *= study.per_year
        if target.among == "undiagnosed" or not is_met["deaths"]:
            lived = "undiagnosed_years"
            if target.among != "undiagnosed":
                warnings.add("The model ends at diagnosis, so incidence is per person-year among the undiagnosed.")

    def formula(sums: SumsByStrategy[Points]) -> Points:
        own = sums[target.strategy]
        if outcome == "age_at_death":
            at_risk = _total(own, events)
        elif row.unit == "share":
            gone = _total(own, _DEATHS if of_deaths else ("undiagnosed_exits",), np.s_[: period.start or 0])
            at_risk = _total(own, ("people",)) - gone
        else:
            at_risk = _total(own, (lived,), period)
        found = _over(scale * _total(own, events, period), at_risk)
        # The forward equations can overshoot by a few millionths.
        return found.clip(0, 1) if row.unit == "share" else found

    return formula

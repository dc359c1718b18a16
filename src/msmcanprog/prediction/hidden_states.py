"""What a model says of each person, row by row."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import DataWarning, InputError, announced, warn_caller
from msmcanprog.base.html import notebook_html
from msmcanprog.dynamics.grid import time_grid
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.model.roles import roles_of
from msmcanprog.model.validate import refuse_frozen_time
from msmcanprog.panel.histories import ambiguous_starts
from msmcanprog.panel.panel import Panel, load_panel
from msmcanprog.prediction.filtering import FilteredHistories, ForwardFilter, normalised
from msmcanprog.prediction.forecast_covariates import foreseen_covariates
from msmcanprog.prediction.gaps import Steps
from msmcanprog.prediction.quantities import state_mask


@dataclass(frozen=True, eq=False)
class HiddenStates:
    """Each has the rows of the visits as given. Rows that the model does not use are missing."""

    filtered: pd.DataFrame
    """A column per state: its chance at the row, given this row and the earlier ones."""
    smoothed: pd.DataFrame
    """The same, given all of the person's rows."""
    path: pd.Series
    """The most likely sequence of states."""

    def _repr_html_(self) -> str:
        shown = pd.concat([self.path, self.smoothed], axis=1).head(20).reset_index(allow_duplicates=True)
        return notebook_html("The most likely path, and the chance of each state given all rows", (), shown)


def _smoothed(replay: FilteredHistories) -> Floats:
    later = np.ones_like(replay.filtered)
    for these in reversed(replay.ranks[1:]):
        later[these - 1] = normalised(np.einsum("rij,rj->ri", replay.onward[these], later[these]))
    return normalised(replay.filtered * later)


def _most_likely(replay: FilteredHistories) -> Integers:
    best, came_from = replay.filtered.copy(), np.zeros(replay.filtered.shape, np.intp)
    for these in replay.ranks[1:]:
        ways = best[these - 1, :, None] * replay.onward[these]
        best[these], came_from[these] = normalised(ways.max(axis=1)), ways.argmax(axis=1)
    states = best.argmax(axis=1)
    for these in reversed(replay.ranks[1:]):
        states[these - 1] = came_from[these, states[these]]
    return states


def _replayer(model: ModelSource, visits: Any) -> tuple[ForwardFilter, Flags, Flags]:
    """Also the rows that say nothing, and those where the past alone says nothing."""
    model = as_model(model)
    announced(model.caveats)
    panel = load_panel(model, visits, fitting=False)
    replayer, unknown = ForwardFilter(panel), ambiguous_starts(model, panel.rows, panel.path)
    replayer.warn_if_unsure("What rests on their past alone is left missing.")
    if unknown.any():
        message = f"{panel.rows.count_people(unknown)} have one row, of no one state. Add an [entry] to the model."
        warn_caller(message, DataWarning)
    return replayer, unknown, unknown | (pd.Series(replayer.unsure).groupby(panel.rows.person).cummax().to_numpy())


def _aligned(panel: Panel, values: Any, missing: Flags, fill: Any = np.nan) -> Any:
    aligned = np.full((len(panel.index), *values.shape[1:]), fill)
    aligned[panel.rows.position[~missing]] = values[~missing]
    return aligned


def hidden_states(model: ModelSource, visits: Any) -> HiddenStates:
    """The true state at each row of `visits`: at a positive screen, the state in which the screen found them."""
    replayer, unknown, unsure = _replayer(model, visits)
    panel, names = replayer.panel, replayer.panel.design.model.states
    parts = replayer.each(lambda replay: (replay.filtered, _smoothed(replay), _most_likely(replay)))
    filtered, smoothed, path = (np.concatenate(each) for each in zip(*parts, strict=True))
    return HiddenStates(
        pd.DataFrame(_aligned(panel, filtered, unsure), panel.index, names),
        pd.DataFrame(_aligned(panel, smoothed, unknown), panel.index, names),
        pd.Series(pd.Categorical.from_codes(_aligned(panel, path, unknown, -1), names), panel.index, name="path"),
    )


def personal_risk(
    model: ModelSource, visits: Any, within: float, *, of: str | Sequence[str] | None = None
) -> pd.Series:
    """For each row of `visits`, the chance of reaching any of the states `of` `within` this time after it.

    It rests on that row and the earlier ones, and on no further screens. `of` defaults to the clinical states.
    Someone who is there already has a risk of 1.
    """
    if not (isinstance(within, Real) and 0 < float(within) < np.inf):
        raise InputError(f"'within' must be a time above 0, not {within!r}.")
    model = as_model(model)
    target = roles_of(model).clinical if of is None else state_mask(model, of)
    if not target.any():
        raise InputError("The model has no clinical state. Name the states with 'of'.")
    with model.blamed():
        refuse_frozen_time(model.spec)
    replayer, _, unsure = _replayer(model, visits)
    panel, time = replayer.panel, replayer.panel.rows.time
    covariates, _, lacking = foreseen_covariates(panel, onward=True)
    if lacking.any():
        warn_caller(f"The risk is missing on {panel.rows.count(lacking)}, for want of a covariate.", DataWarning)
    grid = time_grid(panel.design.layout, time.min(), time.max() + within, 64)
    kept = model.space.adjacent & ~target[:, None]

    def risk(replay: FilteredHistories) -> Floats:
        start, everywhere = time[replay.part], np.ones(replay.after.T.shape, bool)
        columns = covariates[:, replay.part]
        steps = Steps(panel.design, replayer.theta, (start, start + within), grid, columns, everywhere, kept)
        return np.einsum("ri,rij->rj", replay.after, steps.across()) @ target

    return pd.Series(_aligned(panel, np.concatenate(replayer.each(risk)), unsure | lacking), panel.index, name="risk")

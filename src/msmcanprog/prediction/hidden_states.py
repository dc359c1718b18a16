"""What a model says of each person, row by row."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import DataWarning, InputError, announced, warn_caller
from msmcanprog.base.result import BaseResult
from msmcanprog.dynamics.grid import time_grid
from msmcanprog.model.model import Model, ModelSource, as_model
from msmcanprog.model.roles import roles_of
from msmcanprog.model.validate import refuse_frozen_time
from msmcanprog.panel.histories import ambiguous_starts
from msmcanprog.panel.panel import load_panel
from msmcanprog.prediction.filtering import FilteredHistories, ForwardFilter, normalised
from msmcanprog.prediction.forecast_covariates import foreseen_covariates
from msmcanprog.prediction.gaps import GapSteps
from msmcanprog.prediction.quantities import state_mask
from msmcanprog.tables.read import TableSource

_ROWS_SHOWN = 20
_RISK_CELLS = 64


@dataclass(frozen=True, eq=False, repr=False)
class HiddenStates(BaseResult):
    """The true state at each row, as `hidden_states` returns it.

    Each table has the rows of the visits as they were given. Rows that the model does not use are missing.

    Attributes
    ----------
    filtered : pandas.DataFrame
        A column for each state: its chance at the row, given this row and the earlier ones.
    smoothed : pandas.DataFrame
        The same, given all of the person's rows.
    path : pandas.Series
        The most likely sequence of states.
    warnings : tuple of str
        What the fit behind the model warned of, and what was dropped from the visits or is lacking in them.
    """

    filtered: pd.DataFrame
    smoothed: pd.DataFrame
    path: pd.Series
    warnings: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """Count the rows in each true state.

        Returns
        -------
        pandas.DataFrame
            Each `state`, with its `expected_rows`, which add up the smoothed chances, and its `rows_on_path`.
        """
        counts = {"expected_rows": self.smoothed.sum(), "rows_on_path": self.path.value_counts()}
        return pd.DataFrame(counts, self.smoothed.columns).reset_index(names="state")

    @property
    def _heading(self) -> str:
        return "The most likely path, and the chance of each state given all rows"

    def _shown(self) -> pd.DataFrame:
        return pd.concat([self.path, self.smoothed], axis=1).head(_ROWS_SHOWN).reset_index(allow_duplicates=True)

    def _content(self) -> dict[str, object]:
        rows = [label if isinstance(label, int) else str(label) for label in self.path.index]
        chances = {"filtered": self.filtered.to_dict("list"), "smoothed": self.smoothed.to_dict("list")}
        return super()._content() | {"rows": rows, "path": self.path, **chances}


def _smoothed(histories: FilteredHistories) -> Floats:
    """(row, state), by a backward pass over each history."""
    later = np.ones_like(histories.filtered)
    for these in reversed(histories.ranks[1:]):
        later[these - 1] = normalised(np.einsum("rij,rj->ri", histories.onward[these], later[these]))
    return normalised(histories.filtered * later)


def _most_likely(histories: FilteredHistories) -> Integers:
    """By row, from the Viterbi algorithm."""
    best, came_from = histories.filtered.copy(), np.zeros(histories.filtered.shape, np.intp)
    for these in histories.ranks[1:]:
        ways = best[these - 1, :, None] * histories.onward[these]
        best[these], came_from[these] = normalised(ways.max(axis=1)), ways.argmax(axis=1)
    states = best.argmax(axis=1)
    for these in reversed(histories.ranks[1:]):
        states[these - 1] = came_from[these, states[these]]
    return states


class _PreparedVisits:
    """A table of visits, ready to be filtered, with the rows of which nothing can be said."""

    def __init__(self, model: Model, visits: TableSource) -> None:
        caveats = announced(model.caveats)
        self.panel = panel = load_panel(model, visits, fitting=False)
        self.filter = ForwardFilter(panel)
        self.unknown = ambiguous_starts(model, panel.rows, panel.path)
        self.unsure = self.unknown | pd.Series(self.filter.unsure).groupby(panel.rows.person).cummax().to_numpy()
        """The rows of which the past alone says nothing. Of the `unknown` ones, the whole history says nothing."""
        lacking = self.filter.warn_if_unsure("What rests on their past alone is left missing.")
        self.warnings = [*caveats, *panel.warnings, *lacking]
        if self.unknown.any():
            people = panel.rows.count_people(self.unknown)
            message = f"{people} have one row, of no one state. Add an [entry] to the model."
            self.warnings += announced([message], DataWarning)

    def aligned(self, values: Floats | Integers, missing: Flags, fill: float = np.nan) -> Floats | Integers:
        """The values of the panel's rows, laid out by the rows of the table as it was given."""
        aligned = np.full((len(self.panel.index), *values.shape[1:]), fill)
        aligned[self.panel.rows.position[~missing]] = values[~missing]
        return aligned


def hidden_states(model: ModelSource, visits: TableSource) -> HiddenStates:
    """Estimate the true state at each row of the visits.

    At a positive screen, this is the state in which the screen found the person.

    Parameters
    ----------
    model : Model, Fit or path
        A model with values, or a fit, or the file of either.
    visits : pandas.DataFrame or path
        A row for each visit, with the model's columns. They need not be the visits of the fit.

    Returns
    -------
    HiddenStates
        The `filtered` and `smoothed` chances of each state, and the most likely `path`.

    Examples
    --------
    >>> import pandas as pd
    >>> import msmcanprog as mcp
    >>> model = mcp.Model(
    ...     states={"well": 1, "ill": 2, "dead": 3},
    ...     transitions={"onset": {"from": "well", "to": "ill"}, "death": {"from": ["well", "ill"], "to": "dead"}},
    ...     misclassification={"missed": {"true": "ill", "observed": "well"}},
    ...     entry={"state": "well", "at": 0, "given": ["well", "ill"]},
    ...     parameters={"onset.rate": 0.2, "death.rate": 0.1, "missed.probability": 0.2},
    ... )
    >>> visits = pd.DataFrame({"id": 1, "age": [1, 2, 3], "state": [2, 1, 2]})
    >>> mcp.hidden_states(model, visits).path.tolist()  # Nobody recovers, so the second visit missed the illness.
    ['ill', 'ill', 'ill']
    """
    given = _PreparedVisits(as_model(model), visits)
    index, names = given.panel.index, given.panel.design.model.states
    parts = given.filter.each(lambda histories: (histories.filtered, _smoothed(histories), _most_likely(histories)))
    filtered, smoothed, path = (np.concatenate(each) for each in zip(*parts, strict=True))
    return HiddenStates(
        pd.DataFrame(given.aligned(filtered, given.unsure), index, names),
        pd.DataFrame(given.aligned(smoothed, given.unknown), index, names),
        pd.Series(pd.Categorical.from_codes(given.aligned(path, given.unknown, -1), names), index, name="path"),
        tuple(given.warnings),
    )


def personal_risk(
    model: ModelSource, visits: TableSource, within: float, *, of: str | Sequence[str] | None = None
) -> pd.Series:
    """Give the chance, from each row of the visits, of reaching some states within a time.

    It rests on that row and the earlier ones, and on there being no further screens. Someone who is there already has a
    risk of 1.

    Parameters
    ----------
    model : Model, Fit or path
        A model with values, or a fit, or the file of either.
    visits : pandas.DataFrame or path
        A row for each visit, with the model's columns. They need not be the visits of the fit.
    within : float
        The time after each row, in the model's unit.
    of : str or sequence of str, optional
        The states to reach. By default they are the clinical states.

    Returns
    -------
    pandas.Series
        The `risk` for each row of `visits` as given. It is missing where the model does not use the row, or a covariate
        is lacking.
    """
    if not (isinstance(within, Real) and 0 < float(within) < np.inf):
        raise InputError(f"'within' must be a time above 0, not {within!r}.")
    model = as_model(model)
    target = roles_of(model.space).clinical if of is None else state_mask(model, of)
    if not target.any():
        raise InputError("The model has no clinical state. Name the states with 'of'.")
    with model.naming_file():
        refuse_frozen_time(model.spec)
    given = _PreparedVisits(model, visits)
    panel, time = given.panel, given.panel.rows.time
    covariates, _, lacking = foreseen_covariates(panel, onward=True)
    if lacking.any():
        warn_caller(f"The risk is missing on {panel.rows.count(lacking)}, for want of a covariate.", DataWarning)
    grid = time_grid(panel.design.layout, time.min(), time.max() + within, _RISK_CELLS)
    kept = model.space.adjacent & ~target[:, None]

    def risk(histories: FilteredHistories) -> Floats:
        start, everywhere = time[histories.part], np.ones(histories.after.T.shape, bool)
        columns = covariates[:, histories.part]
        steps = GapSteps(panel.design, given.filter.theta, (start, start + within), grid, columns, everywhere, kept)
        return np.einsum("ri,rij->rj", histories.after, steps.across()) @ target

    risks = np.concatenate(given.filter.each(risk))
    return pd.Series(given.aligned(risks, given.unsure | lacking), panel.index, name="risk")

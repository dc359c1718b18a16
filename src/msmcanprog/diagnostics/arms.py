"""Counts observed and expected deaths, by arm of a trial and time since joining it.

A model that takes lead time for benefit expects deaths of the screen-detected too soon after their detection, and too
few later on. Totals by age or by round hide that.
"""

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats, Integers
from msmcanprog.base.errors import InputError
from msmcanprog.model.roles import roles_of
from msmcanprog.panel.panel import Panel
from msmcanprog.prediction.filtered import FilteredHistories
from msmcanprog.prediction.filtering import ForwardFilter
from msmcanprog.tables import cells
from msmcanprog.tables.read import Table, TableSource, read_table

USUAL_ARM = "arm"
STAND_INS = ("not yet screened", "screened")
"""What takes the place of arms in a table that has none."""
_PERIODS = 4


def arms_of_rows(panel: Panel, table: Table, column: str | None) -> tuple[Integers, list[str]]:
    """Each row's arm during the gap before it, and the arms' names.

    Without a column of arms, time counts as screened from a person's first screen. Grouping people by whether they were
    ever screened would credit screening with the time that they survived in order to get it.
    """
    rows, space = panel.rows, panel.design.model.space
    if column is None and not table.has(USUAL_ARM):
        examined = pd.Series(
            (~space.censored[rows.code] | rows.has_values(panel.design.model).any(axis=1)) & ~panel.path.event
        )
        return (examined.groupby(rows.person).cumsum() > examined).to_numpy(np.intp), list(STAND_INS)
    indices, names = cells.labels(table.column(column or USUAL_ARM, "which was named as the arm"))
    given = pd.Series(indices[rows.position]).where(lambda index: index >= 0)
    first = given.groupby(rows.person).transform("first")
    if (differs := (given.notna() & (given != first)).to_numpy()).any():
        raise InputError(
            f"{table.name}: '{column or USUAL_ARM}' changes within {rows.count_people(differs)}. "
            "Give each subject the arm to which they were randomised."
        )
    return first.fillna(len(names)).to_numpy(np.intp), [*names, "no arm given"]


def deaths_by_arm(forward: ForwardFilter, visits: TableSource, column: str | None = None) -> pd.DataFrame:
    """Count by outcome, arm and period of follow-up. `visits` are those of the filter's panel, and give the arms."""
    panel, rows, model = forward.panel, forward.panel.rows, forward.panel.design.model
    deaths = roles_of(model.space).dead & model.space.exact
    if not deaths.any():
        raise InputError("Deaths by arm need a model with a death that is listed under observation.exact.")
    arm, names = arms_of_rows(panel, read_table(visits, model.spec.columns.names, model.space.codes), column)
    joined = panel.followed_from[rows.first][np.cumsum(rows.first) - 1]
    longest = float((rows.time - joined).max()) or 1.0
    widths = np.array([1, 2, 3, 4, 5, 10]) * 10 ** np.floor(np.log10(longest / _PERIODS))
    width = widths[np.searchsorted(widths, longest / _PERIODS)]
    edges = width * np.arange(np.ceil(longest / width) + 1)

    def tally(histories: FilteredHistories) -> Floats:
        """(count, arm, period, state): the time at risk, the observed and expected entries, and the variance."""
        steps, counts = histories.steps, np.zeros((4, len(names), len(edges) - 1, len(deaths)))
        time_at_risk, observed, expected, variance = counts
        own_arm, weight, since = arm[histories.part], rows.weight[histories.part], joined[histories.part]
        variance_weight = panel.variance_weights[histories.part]
        at_risk = (histories.before @ ~deaths > 0) & ~histories.truncated
        inside = np.flatnonzero(at_risk[steps.stretch] & (steps.length > 0))
        row, length, hazards = steps.stretch[inside], steps.length[inside], histories.hazards[inside]
        begins = steps.start[inside] - since[row]
        for period in range(len(edges) - 1):
            time = np.minimum(begins + length, edges[period + 1]) - np.maximum(begins, edges[period])
            share = np.maximum(time, 0) / length
            np.add.at(expected[:, period], own_arm[row], hazards * (share * weight[row])[:, None])
            np.add.at(variance[:, period], own_arm[row], hazards * (share * variance_weight[row])[:, None])
            np.add.at(time_at_risk[:, period], own_arm[row], (share * length * weight[row])[:, None])
        row = np.flatnonzero(histories.event)
        period_of = np.searchsorted(edges[1:-1], rows.time[histories.part][row] - since[row])
        np.add.at(observed, (own_arm[row], period_of), histories.filtered[row] * weight[row, None])
        return counts

    time_at_risk, *_ = counts = np.sum(forward.each(tally), axis=0)
    found = [
        (model.states[state], names[own], *edges[period : period + 2], *counts[:, own, period, state])
        for state in np.flatnonzero(deaths).tolist()
        for own, period in np.argwhere(time_at_risk[:, :, state])
    ]
    columns = ["outcome", "arm", "follow_up_from", "follow_up_to", "time_at_risk", "observed", "expected", "variance"]
    return pd.DataFrame(found, columns=columns)

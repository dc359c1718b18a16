"""Observed against expected deaths, by arm of a trial and time since joining it.

A model that takes lead time for benefit expects deaths of the screen-detected too soon after their detection, and too
few later on. Totals by age or by round hide that.
"""

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError
from msmcanprog.model.roles import roles_of
from msmcanprog.panel.panel import Panel
from msmcanprog.prediction.filtering import FilteredHistories, ForwardFilter
from msmcanprog.tables import cells
from msmcanprog.tables.read import Table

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
        examined = pd.Series(~space.censored[rows.code] & ~panel.path.event)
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


def _timed_deaths(panel: Panel) -> Flags:
    model = panel.design.model
    deaths = roles_of(model).dead & model.space.exact
    if not deaths.any():
        raise InputError("Deaths by arm need a model with a death that is listed under observation.exact.")
    return deaths


def deaths_by_arm(replayer: ForwardFilter, table: Table, column: str | None, joined: Floats) -> pd.DataFrame:
    """By outcome, arm and period of follow-up. `joined` gives each row the time at which its person joined."""
    panel = replayer.panel
    rows, deaths = panel.rows, _timed_deaths(panel)
    arm, names = arms_of_rows(panel, table, column)
    longest = float((rows.time - joined).max()) or 1.0
    widths = np.array([1, 2, 3, 4, 5, 10]) * 10 ** np.floor(np.log10(longest / _PERIODS))
    width = widths[np.searchsorted(widths, longest / _PERIODS)]
    edges = width * np.arange(np.ceil(longest / width) + 1)

    def tally(replay: FilteredHistories) -> Floats:
        """(count, arm, period, state)"""
        steps, counts = replay.steps, np.zeros((4, len(names), len(edges) - 1, len(deaths)))
        own_arm, weight, since = arm[replay.part], rows.weight[replay.part], joined[replay.part]
        variance_weight = panel.variance_weights[replay.part]
        at_risk = (replay.before @ ~deaths > 0) & ~replay.truncated
        inside = np.flatnonzero(at_risk[steps.stretch] & (steps.length > 0))
        row, length, hazards = steps.stretch[inside], steps.length[inside], replay.hazards[inside]
        begins = steps.start[inside] - since[row]
        for period in range(len(edges) - 1):
            time = np.minimum(begins + length, edges[period + 1]) - np.maximum(begins, edges[period])
            share = np.maximum(time, 0) / length
            np.add.at(counts[1, :, period], own_arm[row], hazards * (share * weight[row])[:, None])
            np.add.at(counts[2, :, period], own_arm[row], hazards * (share * variance_weight[row])[:, None])
            np.add.at(counts[3, :, period], own_arm[row], (share * length * weight[row])[:, None])
        row = np.flatnonzero(replay.event)
        period_of = np.searchsorted(edges[1:-1], rows.time[replay.part][row] - since[row])
        np.add.at(counts[0], (own_arm[row], period_of), replay.filtered[row] * weight[row, None])
        return counts

    observed, expected, variance, time = np.sum(replayer.each(tally), axis=0)
    found = []
    for state in np.flatnonzero(deaths).tolist():
        for own, period in zip(*np.nonzero(time[:, :, state]), strict=True):
            counts = (each[own, period, state] for each in (time, observed, expected, variance))
            found.append((panel.design.model.states[state], names[own], *edges[period : period + 2], *counts))
    columns = ["outcome", "arm", "follow_up_from", "follow_up_to", "time_at_risk", "observed", "expected", "variance"]
    return pd.DataFrame(found, columns=columns)

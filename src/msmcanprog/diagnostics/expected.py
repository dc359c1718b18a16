"""Sets observed counts beside those that a model expects.

Each expectation is given the person's own past, and counted only while they are followed. So the differences
have mean zero under the model, whatever the schedule, delayed entry and censoring.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError, announced, require_one_of
from msmcanprog.base.memory import explains_memory
from msmcanprog.diagnostics.arms import deaths_by_arm
from msmcanprog.fitting.deviance import cells_at_values
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.model.roles import Roles, screening_roles
from msmcanprog.outcomes.events import age_ranges
from msmcanprog.panel.data import DataSource, load_data, visits_in
from msmcanprog.panel.panel import FOLLOWS_PEOPLE, Panel
from msmcanprog.panel.rows import UNREAD
from msmcanprog.panel.with_counts import PanelWithCounts, visits_of
from msmcanprog.prediction.filtered import FilteredHistories, normalised
from msmcanprog.prediction.filtering import ForwardFilter

COUNTS = ["observed", "expected", "variance"]
_MARGINS = {
    "both": ["round", "age_from", "age_to"],
    "round": ["round"],
    "age": ["age_from", "age_to"],
    "arm": ["arm"],
    "follow_up": ["arm", "follow_up_from", "follow_up_to"],
}
BORROWED = "Their expected counts use another person's value."

_Counts: TypeAlias = tuple[str, Integers, Integers, Floats, Flags | Floats | float, Floats | float, Floats | float]
"""An outcome's name, the rows that add to it, the round and time of each, and what each adds to the three `COUNTS`."""


def age_edges(panel: Panel, ages: ArrayLike | None = None) -> Floats:
    """The given edges, with groups for whatever lies outside them; or else about seven groups of a round width."""
    low, high = panel.followed_from.min(), panel.rows.time.max()
    if ages is not None:
        edges = np.unique(age_ranges(ages, instants=False)).clip(-1e300, 1e300)
        return np.unique([*edges, min(low, edges[0]), max(high, edges[-1])])
    rough = (high - low) / 7 or 1.0
    widths = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
    width = widths[np.abs(np.log(widths / rough)).argmin()]
    return np.arange(np.floor(low / width), np.ceil(high / width) + 1 + (low == high)) * width


def _contributions(histories: FilteredHistories, roles: Roles | None) -> Iterator[_Counts]:
    """What the rows add to each outcome. Without screening `roles`, the outcomes are the codes and the exact states."""
    model, steps = histories.panel.design.model, histories.steps
    space, time = model.space, histories.panel.rows.time[histories.part]
    counted = ~histories.first | (model.spec.entry is not None)
    seen = counted & ~histories.event & (histories.code != UNREAD)
    examined, at_risk = ~space.censored[histories.code] & ~histories.event, np.ones(len(time), bool)
    if roles:
        at_risk = histories.before @ roles.undiagnosed > 0
        examined &= histories.filtered @ roles.undiagnosed > 0
    # A screen that read a marker counts as a round, whether or not a biopsy followed.
    screened = examined | (histories.panel.rows.has_values(model)[histories.part].any(axis=1) & at_risk & bool(roles))
    visit = pd.Series(screened).groupby(np.cumsum(histories.first)).cumsum().to_numpy()
    earlier, hazards = visit - screened, histories.hazards

    # An event on an edge belongs to the group in which the person was at risk.
    just_before = np.nextafter(time, -np.inf)

    def readings(
        name: str, where: Flags, rounds: Integers, observed: Flags | Floats, chance: Floats, at: Floats = time
    ) -> _Counts:
        """An outcome that each of the rows `where` either shows or does not."""
        rows = np.flatnonzero(where)
        return name, rows, rounds[rows], at[rows], observed[rows], chance[rows], (chance * (1 - chance))[rows]

    def entries(name: str, states: Flags, where: Flags) -> Iterator[_Counts]:
        """Entries into any of the states, in the gaps before the rows `where`."""
        if (exact := states & space.exact).any():
            inside = np.flatnonzero(where[steps.stretch] & ~histories.truncated[steps.stretch] & (steps.length > 0))
            rows, hazard = steps.stretch[inside], hazards[inside] @ exact
            yield name, rows, earlier[rows], (steps.start + steps.length / 2)[inside], 0.0, hazard, hazard
            rows = np.flatnonzero(where & histories.event)
            yield name, rows, earlier[rows], just_before[rows], histories.filtered[rows] @ exact, 0.0, 0.0
        if roles and (untimed := states & ~space.exact).any():
            possible = where & seen & ~histories.truncated & (histories.before @ untimed == 0)
            observed, chance = histories.filtered @ untimed, histories.prior @ untimed
            yield readings(name, possible, earlier, observed, chance, just_before)

    named = space.exact & space.adjacent.any(axis=0)
    if roles:
        named = (named | roles.dead) & ~roles.clinical
        with np.errstate(invalid="ignore"):
            chances = np.einsum("rcs,rs->rc", histories.readings, normalised(histories.measured * roles.undiagnosed))
        positive = np.append(roles.positive_codes, False)
        yield readings("screen_detected", seen & examined, visit, positive[histories.code], chances @ positive)
        yield from entries("interval_cancers", roles.clinical, at_risk & (earlier > 0))
        yield from entries("cancers_before_screening", roles.clinical, at_risk & (earlier == 0))
    else:
        chances = np.einsum("rcs,rs->rc", histories.readings, histories.measured)
        for code in np.flatnonzero(~space.timed & ~space.censored).tolist():
            name = f"seen as {' or '.join(space.named(space.correct[code]))}"
            yield readings(name, seen & examined, visit, histories.code == code, chances[:, code])
    for name in space.named(named):
        yield from entries(name, space.mask((name,)), histories.before @ ~space.absorbing > 0)


def cell_counts(forward: ForwardFilter, edges: Floats) -> pd.DataFrame:
    """Count by outcome, round and age group. The filter's grid must be cut at the edges."""
    panel, roles = forward.panel, screening_roles(forward.panel.design.model.space)
    weights = panel.rows.weight, panel.rows.weight, panel.variance_weights

    def tally(histories: FilteredHistories) -> list[pd.DataFrame]:
        tables = []
        for name, rows, rounds, times, *counts in _contributions(histories, roles):
            cell = rounds * len(edges) + np.searchsorted(edges[1:-1], times, side="right")
            observed, expected, variance = sums = [
                np.bincount(cell, count * weight[histories.part][rows])
                for count, weight in zip(counts, weights, strict=True)
            ]
            used = np.flatnonzero(variance + np.abs(observed - expected) > 1e-9)
            keys = {"outcome": name, "round": used // len(edges), "group": used % len(edges)}
            tables.append(pd.DataFrame(keys | {key: total[used] for key, total in zip(COUNTS, sums, strict=True)}))
        return tables

    table = pd.concat([table for tables in forward.each(tally) for table in tables])
    table = table.assign(age_from=edges[table["group"]], age_to=edges[table["group"] + 1])
    return margin(table, "both")


def margin(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """Add the counts up over all but `by`, and give each its `z`. The outcomes keep their order."""
    order = pd.Categorical(table["outcome"], table["outcome"].unique())
    counts = [name for name in ("time_at_risk", *COUNTS) if name in table]
    sums = table.assign(outcome=order).groupby(["outcome", *_MARGINS[by]], observed=True)[counts].sum().reset_index()
    z = (sums["observed"] - sums["expected"]) / np.sqrt(sums["variance"].where(sums["variance"] > 0))
    return sums.assign(outcome=sums["outcome"].astype(str), z=z)


def with_cells(of_visits: pd.DataFrame | None, of_cells: pd.DataFrame | None) -> pd.DataFrame:
    """One table of the counts of visits and the cells of printed counts, of which there must be at least one."""
    if of_visits is not None and of_cells is not None:
        return pd.concat([of_cells, of_visits.assign(cohort="visits")], ignore_index=True)
    return of_cells if of_visits is None else of_visits


@explains_memory
def observed_expected(
    model: ModelSource, visits: DataSource, *, by: str = "both", ages: ArrayLike | None = None, arm: str | None = None
) -> pd.DataFrame:
    """Set observed counts beside those that the model expects, given each person's earlier rows.

    Parameters
    ----------
    model : Model, Fit, str or path
        A fit, a model with values, or the path of either.
    visits : pandas.DataFrame, str or path, or a list of them
        Visits, printed counts or both, as `fit` takes them. The model need not have been fitted to them.
    by : {'both', 'round', 'age', 'arm', 'follow_up'}, default 'both'
        Count by screening round, by age group, or by both. An interval cancer belongs to the round before it.
        'arm' counts deaths alone, in each arm, and 'follow_up' splits each arm by the time since joining.
    ages : sequence of float, optional
        The increasing edges of the age groups. Groups are added for any ages outside them. By default there are
        about seven groups of a round width. Printed counts keep their own ages.
    arm : str, optional
        The column of arms, for `by='arm'` or `by='follow_up'`. By default it is 'arm'. In a table without one, time
        is divided at each person's first screen.

    Returns
    -------
    pandas.DataFrame
        The `observed` and `expected` counts of each `outcome`, the `variance` of their difference, and its `z`.
        The groups are named by `round`, by `age_from` and `age_to`, by `arm`, or by `follow_up_from` and
        `follow_up_to`. Counts by arm also have the `time_at_risk`. With `by='both'`, printed counts have a row for each
        cell, with its `cohort`, its `people` or `person_years`, and its part of the `deviance`.
    """
    require_one_of(by, _MARGINS, "Unknown 'by':")
    by_arm = "arm" in _MARGINS[by]
    if arm is not None and not by_arm:
        raise InputError("'arm' is for deaths by arm. Give by='arm' or by='follow_up' too.")
    model = as_model(model)
    panel, counted = load_data(model, visits), None
    announced(model.caveats)
    if (followed := visits_of(panel)) is not None:
        edges = age_edges(followed, ages)
        forward = ForwardFilter(followed, cuts=edges)
        forward.warn_if_unsure(BORROWED)
        if by_arm:
            return margin(deaths_by_arm(forward, visits_in(model, visits), arm), by)
        counted = cell_counts(forward, edges)
    elif by_arm or ages is not None:
        raise InputError(f"{f'by={by!r}' if by_arm else 'ages'}: {FOLLOWS_PEOPLE}")
    table = with_cells(counted, cells_at_values(panel) if isinstance(panel, PanelWithCounts) else None)
    return table if by == "both" else margin(table, by)

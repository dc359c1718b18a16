"""Observed against expected counts.

Each expectation is given the person's own past, and counted only while they are followed. So the differences
have mean zero under the model, whatever the schedule, delayed entry and censoring.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, announced, suggest
from msmcanprog.diagnostics.arms import deaths_by_arm
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.model.roles import Roles, screening_roles
from msmcanprog.outcomes.events import age_ranges
from msmcanprog.panel.panel import Panel, load_panel
from msmcanprog.panel.rows import UNREAD
from msmcanprog.prediction.filtering import FilteredHistories, ForwardFilter, normalised
from msmcanprog.tables.read import read_table

COUNTS = ["observed", "expected", "variance"]
_MARGINS = {
    "both": ["round", "age_from", "age_to"],
    "round": ["round"],
    "age": ["age_from", "age_to"],
    "arm": ["arm"],
    "follow_up": ["arm", "follow_up_from", "follow_up_to"],
}
BORROWED = "Their expected counts use another person's value."


def followed_from(panel: Panel) -> Floats:
    """By row: when the time at risk before it began."""
    return np.where(panel.rows.first & (panel.design.model.space.given is not None), panel.rows.time, panel.path.since)


def age_edges(panel: Panel, ages: Any = None) -> Floats:
    """Those given, with groups for whatever lies outside them; or about seven groups of a round width."""
    low, high = followed_from(panel).min(), panel.rows.time.max()
    if ages is not None:
        edges = np.unique(age_ranges(ages, instants=False)).clip(-1e300, 1e300)
        return np.unique([*edges, min(low, edges[0]), max(high, edges[-1])])
    rough = (high - low) / 7 or 1.0
    widths = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
    width = widths[np.abs(np.log(widths / rough)).argmin()]
    return np.arange(np.floor(low / width), np.ceil(high / width) + 1 + (low == high)) * width


def _contributions(replay: FilteredHistories, roles: Roles | None) -> Iterator[tuple[Any, ...]]:
    """The outcome, the rows that count, their rounds and times, and the three counts."""
    model, steps = replay.panel.design.model, replay.steps
    space, time = model.space, replay.panel.rows.time[replay.part]
    counted = ~replay.first | (model.spec.entry is not None)
    seen = counted & ~replay.event & (replay.code != UNREAD)
    examined, at_risk = ~space.censored[replay.code] & ~replay.event, np.ones(len(time), bool)
    if roles:
        at_risk = replay.before @ roles.undiagnosed > 0
        examined &= replay.filtered @ roles.undiagnosed > 0
    visit = pd.Series(examined).groupby(np.cumsum(replay.first)).cumsum().to_numpy()
    earlier, hazards = visit - examined, replay.hazards

    # An event on an edge belongs to the group in which the person was at risk.
    just_before = np.nextafter(time, -np.inf)

    def readings(
        name: str, where: Flags, rounds: Any, observed: Any, chance: Floats, at: Floats = time
    ) -> tuple[Any, ...]:
        rows = np.flatnonzero(where)
        return name, rows, rounds[rows], at[rows], observed[rows], chance[rows], (chance * (1 - chance))[rows]

    def entries(name: str, states: Flags, where: Flags) -> Iterator[tuple[Any, ...]]:
        if (exact := states & space.exact).any():
            inside = np.flatnonzero(where[steps.stretch] & ~replay.truncated[steps.stretch] & (steps.length > 0))
            rows, hazard = steps.stretch[inside], hazards[inside] @ exact
            yield name, rows, earlier[rows], (steps.start + steps.length / 2)[inside], 0.0, hazard, hazard
            rows = np.flatnonzero(where & replay.event)
            yield name, rows, earlier[rows], just_before[rows], replay.filtered[rows] @ exact, 0.0, 0.0
        if roles and (untimed := states & ~space.exact).any():
            possible = where & seen & ~replay.truncated & (replay.before @ untimed == 0)
            yield readings(name, possible, earlier, replay.filtered @ untimed, replay.prior @ untimed, just_before)

    named = space.exact & space.adjacent.any(axis=0)
    if roles:
        named = (named | roles.dead) & ~roles.clinical
        with np.errstate(invalid="ignore"):
            chances = np.einsum("rcs,rs->rc", replay.readings, normalised(replay.prior * roles.undiagnosed))
        positive = np.append(roles.positive_codes, False)
        yield readings("screen_detected", seen & examined, visit, positive[replay.code], chances @ positive)
        yield from entries("interval_cancers", roles.clinical, at_risk & (earlier > 0))
        yield from entries("cancers_before_screening", roles.clinical, at_risk & (earlier == 0))
    else:
        chances = np.einsum("rcs,rs->rc", replay.readings, replay.prior)
        for code in np.flatnonzero(~space.timed & ~space.censored).tolist():
            name = f"seen as {' or '.join(space.named(space.correct[code]))}"
            yield readings(name, seen & examined, visit, replay.code == code, chances[:, code])
    for name in space.named(named):
        yield from entries(name, space.mask((name,)), replay.before @ ~space.absorbing > 0)


def cell_counts(replayer: ForwardFilter, edges: Floats) -> pd.DataFrame:
    """By outcome, round and age group. The replayer's grid must be cut at the edges."""
    panel, roles = replayer.panel, screening_roles(replayer.panel.design.model)
    weights = panel.rows.weight, panel.rows.weight, panel.variance_weights

    def tally(replay: FilteredHistories) -> list[pd.DataFrame]:
        tables = []
        for name, rows, rounds, times, *counts in _contributions(replay, roles):
            cell = rounds * len(edges) + np.searchsorted(edges[1:-1], times, side="right")
            sums = [
                np.bincount(cell, count * weight[replay.part][rows])
                for count, weight in zip(counts, weights, strict=True)
            ]
            used = np.flatnonzero(sums[2] + np.abs(sums[0] - sums[1]) > 1e-9)
            keys = {"outcome": name, "round": used // len(edges), "group": used % len(edges)}
            tables.append(pd.DataFrame(keys | {key: total[used] for key, total in zip(COUNTS, sums, strict=True)}))
        return tables

    table = pd.concat([table for tables in replayer.each(tally) for table in tables])
    table = table.assign(age_from=edges[table["group"]], age_to=edges[table["group"] + 1])
    return margin(table, "both")


def margin(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """Added up, with the outcomes in their first order."""
    order = pd.Categorical(table["outcome"], table["outcome"].unique())
    counts = [name for name in ("time_at_risk", *COUNTS) if name in table]
    sums = table.assign(outcome=order).groupby(["outcome", *_MARGINS[by]], observed=True)[counts].sum().reset_index()
    z = (sums["observed"] - sums["expected"]) / np.sqrt(sums["variance"].where(sums["variance"] > 0))
    return sums.assign(outcome=sums["outcome"].astype(str), z=z)


def arm_counts(replayer: ForwardFilter, visits: Any, arm: str | None = None) -> pd.DataFrame:
    """Deaths by arm and period of follow-up. `visits` are the replayer's, which give the arms."""
    panel, model = replayer.panel, replayer.panel.design.model
    joined = followed_from(panel)[panel.rows.first][np.cumsum(panel.rows.first) - 1]
    return deaths_by_arm(replayer, read_table(visits, model.spec.columns.names, model.space.codes), arm, joined)


def observed_expected(
    model: ModelSource, visits: Any, *, by: str = "both", ages: Any = None, arm: str | None = None
) -> pd.DataFrame:
    """Observed counts beside those that the model expects, given each person's earlier rows.

    Args:
        model: A fit, a model with values, or the path of either.
        visits: A DataFrame or a path.
        by: 'round', 'age' or 'both'. An interval cancer belongs to the round before it. For deaths alone, 'arm', or
            'follow_up' for each arm by the time since joining.
        ages: The edges of the age groups.
        arm: The column of arms; by default 'arm'. Without one, time is parted at each person's first screen.

    Returns:
        The `observed` and `expected` counts of each `outcome`, the `variance` of their difference, and its `z`.
        By arm, also the `time_at_risk`.
    """
    if by not in _MARGINS:
        raise InputError(f"Unknown 'by': '{by}'. {suggest(by, _MARGINS)}")
    by_arm = "arm" in _MARGINS[by]
    if arm is not None and not by_arm:
        raise InputError("'arm' is for deaths by arm. Give by='arm' or by='follow_up' too.")
    panel = load_panel(as_model(model), visits)
    announced(panel.design.model.caveats)
    edges = age_edges(panel, ages)
    replayer = ForwardFilter(panel, cuts=edges)
    replayer.warn_if_unsure(BORROWED)
    return margin(arm_counts(replayer, visits, arm) if by_arm else cell_counts(replayer, edges), by)

"""Rough rates from the data as they stand, for a search to start from."""

from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.model.roles import roles_of
from msmcanprog.model.states import StateSpace
from msmcanprog.panel.panel import Panel
from msmcanprog.panel.with_counts import PanelWithCounts, visits_of
from msmcanprog.shards.shard import Shard
from msmcanprog.shards.sharded import ShardedPanel


def _shortest_path(space: StateSpace, sources: list[int], targets: list[int]) -> list[int]:
    """The states on the way from the first source that leads to any target. If none does, the first source alone."""
    for source in sources:
        paths = [[source]]
        for path in paths:
            if path[-1] in targets:
                return path
            reached = {known[-1] for known in paths}
            paths += [[*path, int(state)] for state in np.flatnonzero(space.adjacent[path[-1]]) if state not in reached]
    return sources[:1]


class _Tally(NamedTuple):
    """Events and time at risk, as if every reading were right and everyone took the shortest path."""

    moves: Floats
    """(from, to)"""
    exposure: Floats
    """By state."""
    time: float
    gaps: float
    """How many gaps that time was in."""


def _tally_of_cells(panel: PanelWithCounts) -> _Tally:
    """Counts do not show how long a cancer stayed hidden. The guess is half the time that a cohort was followed."""
    model, cells = panel.design.model, panel.cells
    space, roles = model.space, roles_of(model.space)
    firsts, cancers = np.flatnonzero(cells.first), np.nansum(cells.cancers)
    followed = np.maximum.reduceat(cells.until, firsts) - cells.age[firsts]
    # Follow-up may be very short or very long, but a sojourn is seldom far from a tenth of the whole time.
    span = panel.span or 1.0
    stay = float(np.clip(followed.max() / 2, span / 30, span / 4))
    path = _shortest_path(space, np.flatnonzero(space.starting).tolist(), np.flatnonzero(roles.clinical).tolist())
    moves, exposure = np.zeros((space.size, space.size)), np.zeros(space.size)
    moves[path[:-1], path[1:]] = cancers
    exposure[path[1:-1]] = cancers * stay / max(len(path) - 2, 1)
    exposure[path[0]] = panel.at_risk @ np.where(cells.is_screen, stay * cells.first, cells.until - cells.age)
    exposure[path[0]] = exposure[path[0]] or panel.at_risk.sum() * stay
    return _Tally(moves, exposure, exposure.sum(), exposure.sum() / stay)


def _tally_of_visits(panel: Panel) -> _Tally:
    model, rows = panel.design.model, panel.rows
    space, entry = model.space, model.spec.entry
    # Each row is numbered by its pair of codes. Two extra codes stand for entering the study and for an unread row.
    entering = len(space.codes)
    n_codes = entering + 2
    pairs = (np.where(rows.first, entering, np.roll(rows.code, 1)) % n_codes) * n_codes + rows.code % n_codes
    people = np.bincount(pairs, rows.weight * (~rows.first | (entry is not None)))
    durations = np.bincount(pairs, rows.weight * (rows.time - panel.path.since))

    moves, exposure = np.zeros((space.size, space.size)), np.zeros(space.size)
    for pair in np.flatnonzero(people).tolist():
        earlier, later = (min(code, entering) for code in divmod(pair, n_codes))
        sources = np.flatnonzero(space.correct[earlier]).tolist()
        if entry is not None and pair // n_codes == entering:
            sources = [space.index[name] for name in entry.states]
        elif space.detects[earlier]:
            sources = [space.detection.leads_to[state] for state in sources]
        path = _shortest_path(space, sources, np.flatnonzero(space.correct[later]).tolist())
        moves[path[:-1], path[1:]] += people[pair]
        visited = path[:-1] if space.timed[later] and len(path) > 1 else path
        exposure[visited] += durations[pair] / len(visited)
    return _Tally(moves, exposure, durations.sum(), people.sum())


def _tally_of_shard(shard: Shard) -> _Tally | None:
    return None if shard.part is None else _tally_of_visits(shard.part)


def crude_rates(panel: Panel, units: Floats) -> Floats:
    """(hazard, unit): events over time at risk.

    Half an event in one average gap keeps every rate finite. It has the weight of each of the `units` in turn.
    """
    space, visits = panel.design.model.space, visits_of(panel)
    if isinstance(panel, ShardedPanel):
        # These rates centre the weak prior. Beside a sample's events, the half event would count for far too much.
        tallies, people = [own for own in panel.shards.ask(_tally_of_shard) if own is not None], panel.totals.weight
    else:
        tallies, people = [] if visits is None else [_tally_of_visits(visits)], panel.weights.sum()
    tallies += [_tally_of_cells(panel)] if isinstance(panel, PanelWithCounts) else []
    moves, exposure, all_time, gaps = (np.sum(each, axis=0) for each in zip(*tallies, strict=True))
    typical_gap = all_time / gaps if all_time else 1.0
    counts = [(moves[np.ix_(h.sources, h.targets)], exposure[list(h.sources)]) for h in panel.design.layout.hazards]
    rates = np.array([(events.sum() + units / 2) / (time.sum() + units * typical_gap) for events, time in counts])
    # The codes count no move into or out of a state that only a marker shows. Such a move is guessed to be common.
    unseen = np.asarray(space.measured.any(axis=0) & ~moves.any(axis=0) & ~moves.any(axis=1))
    guessed = np.array(
        [unseen[list(h.sources)].all() or unseen[list(h.targets)].all() for h in panel.design.layout.hazards]
    )
    return np.where(guessed[:, None], people / 2 / (all_time or 1.0), rates)

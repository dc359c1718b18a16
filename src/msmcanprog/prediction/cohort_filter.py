"""The forward filter of a model with hidden clocks. It runs the likelihood's own pass, and keeps what that finds."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from msmcanprog.base.arrays import Flags, Floats, Integers, in_numpy
from msmcanprog.dynamics.grid import cut_again
from msmcanprog.dynamics.stay import Exits
from msmcanprog.likelihood.forward import Slots
from msmcanprog.likelihood.gaps import Gaps, Steps, cut_into_steps
from msmcanprog.likelihood.hidden_clocks import Cohorts, HiddenClocks, Probes
from msmcanprog.likelihood.packing import slots_of
from msmcanprog.likelihood.series import person_sd_of
from msmcanprog.likelihood.terms import hidden_clock_groups
from msmcanprog.model.layout import Layout
from msmcanprog.model.markers import Marker
from msmcanprog.optimize.compiling import quick_jit
from msmcanprog.panel.panel import Panel
from msmcanprog.prediction.filtered import FilteredHistories, RowStays, RowSteps, normalised

_NODES = 16
_NODES_IF_SHORT = 8
_FEWEST_PIECES, _MOST_PIECES = 4, 40
"""How many of the longest pieces make up the time that the data span."""
_SPREADS_PER_NODE = 0.17
"""A piece may be this many interquartile ranges of a hidden stay long, per node. The error is then about 1e-4."""
_NODES_PER_SPREAD, _MOST_NODES = 2.5, 128
"""The nodes to see a standard deviation of the age at onset, given a marker; and the most in a piece."""
_WAITS = 2 ** np.arange(-10, 0.01, 1 / 8)
_WORTH_A_COMPILE = 1_000_000
Found = TypeVar("Found")
Moves = tuple[tuple[int, int], ...]


@quick_jit
def _forward(kernel: HiddenClocks, theta: Array, chunk: Slots) -> tuple[Array, Array, Array, Array]:
    passage = kernel.follow(list(theta), chunk)
    return passage.prior, passage.measured, passage.entering, passage.staying


@quick_jit
def _shares_below(what: tuple[HiddenClocks, str], theta: Array, chunk: Slots) -> Array:
    """(position, lane): the chance, given the past, of a lower value in the series of this marker."""
    kernel, values = what[0], list(theta)
    marker = next(each for each in kernel.layout.markers if each.column == what[1])
    arrived, below, total = kernel.follow(values, chunk).arrived, jnp.zeros(chunk.start.shape), jnp.zeros(())
    for state in set(marker.states) & set(kernel.states):
        rows = kernel.residuals(marker, state, values, chunk)
        earlier = jax.tree.map(lambda each: jnp.cumsum(each, axis=0) - each, rows.sums)
        mean, variance = earlier.level(person_sd_of(marker, values))
        below += (arrived[state] * ndtr((rows.residual - mean) / jnp.sqrt(variance + rows.sd**2))).sum(axis=1)
        total += arrived[state].sum(axis=1)
    return below / total


@quick_jit
def _cohorts(kernel: HiddenClocks, theta: Array, chunk: Slots) -> tuple[Cohorts, Array]:
    cohorts = kernel.follow(list(theta), chunk).cohorts
    return {state: each for state, each in cohorts.items() if state in kernel.layout.clocked}, kernel.entry_times(chunk)


@quick_jit
def _hindsight(what: tuple[HiddenClocks, Moves], theta: Array, chunk: Slots) -> tuple[Array, Probes, Array]:
    """Each lane's log chance; the chances of the states and the moves, given all rows; and the nodes' times."""
    (kernel, moves), (positions, lanes) = what, chunk.start.shape
    at_nodes = {move: jnp.zeros((positions, kernel.nodes, lanes)) for move in moves}
    probes = Probes(
        jnp.zeros((positions, kernel.layout.n_states, lanes)), at_nodes, jnp.zeros((1, kernel.layout.n_states, lanes))
    )
    logs, pull_back = jax.vjp(lambda at: kernel.follow(list(theta), chunk, at, False).log_chance.sum(axis=0), probes)
    times = kernel.entry_times(chunk)[1:].reshape(positions, -1, lanes)[:, :-1]
    return logs, pull_back(jnp.ones(lanes))[0], times


@quick_jit
def _staying(layout: Layout, theta: Array, covariates: Array, entered: Array, waits: Array) -> Array:
    """(state, wait, person): the chance of a longer stay in each state with a hidden clock."""
    exits = (Exits(layout, state, list(theta), covariates, uncut=True) for state in layout.clocked)
    return jnp.stack([jnp.exp(-each.over(entered, waits[:, None], entered)) + 0 * entered for each in exits])


def _longest_piece(panel: Panel, theta: Floats, covariates: Floats, nodes: int) -> float:
    """The nodes must lie close enough to see the stay that varies least, in any of these (term, person) covariates."""
    first = panel.path.since.min()
    span = panel.rows.time.max() - first or 1.0
    if not panel.layout.clocked:
        return span / _FEWEST_PIECES
    entered = np.full(covariates.shape[1], first + span / 2)
    staying = in_numpy(_staying, panel.layout, theta, covariates, entered, span * _WAITS)
    early, late = (np.append(span * _WAITS, np.inf)[(staying > share).sum(axis=1)] for share in (0.75, 0.25))
    spread = (late - np.minimum(early, span)).min()
    return float(np.clip(_SPREADS_PER_NODE * nodes * spread, span / _MOST_PIECES, span / _FEWEST_PIECES))


def _nodes_for_growth(panel: Panel, theta: Floats, lengths: Floats, before_any_value: Flags) -> float:
    """How many nodes it takes, in pieces of these lengths, to see how closely a growing marker can date an onset."""
    counts = np.add.reduceat(panel.rows.has_values(panel.design.model), np.flatnonzero(panel.rows.first), dtype=int)
    precision = np.zeros(len(lengths))
    for marker, most in zip(panel.layout.markers, counts.max(axis=0, initial=1), strict=True):
        for level in marker.levels:
            if level and level.growth is not None:
                variance = theta[level.own[0]] ** 2 / most
                if marker.person_sd is not None:
                    # The values before the onset must show the person's own level, and those after it the rise.
                    variance = np.where(before_any_value, variance + theta[marker.person_sd] ** 2, 4 * variance)
                precision = np.maximum(precision, theta[level.growth] ** 2 / variance)
    return _NODES_PER_SPREAD * float(np.max(lengths * np.sqrt(precision)))


class _Batch(NamedTuple):
    """Some of the histories that were asked for. `step` and `row` are (history, position), with -1 for none."""

    members: Integers
    step: Integers
    row: Integers
    """The row at which the piece ends, among the `rows_of` all that were asked for."""


class _Packed:
    """The histories of a filter, in pieces that are cut at the times `cuts`, and ready for compiled code."""

    def __init__(self, of: "CohortHistories", cuts: Floats, hindsight: bool) -> None:
        panel, self.of = of.panel, of
        gaps = self.gaps = panel.gaps_of(np.arange(of.part.start, of.part.stop), of._columns, hindsight)
        nodes = _NODES_IF_SHORT if len(cuts) > 4 * _FEWEST_PIECES and not hindsight else _NODES
        sample = gaps.covariates[:, np.linspace(0, len(gaps.start) - 1, 256).astype(int)]
        longest = _longest_piece(panel, of.theta, sample, nodes)
        pieces = cut_into_steps(gaps, panel.layout, "accurate", longest, graded=False)
        # Nothing is counted before entry to the study, so there a filter needs no cuts.
        self.steps = Steps(*cut_again(*pieces, np.where(gaps.counted | hindsight, cuts[:, None], np.nan)))
        wanted = _nodes_for_growth(panel, of.theta, self.steps.length, panel.rows.first[gaps.row[self.steps.gap]])
        nodes = int(np.clip(8 * np.ceil(wanted / 8), nodes, _MOST_NODES))
        self.row = gaps.row[self.steps.gap] - of.part.start
        self.groups = list(hidden_clock_groups(panel.layout, gaps, self.steps, nodes, _WORTH_A_COMPILE))

    def run(
        self,
        function: Callable[[HiddenClocks, Floats, Slots], Found],
        histories: Integers,
        allowed: Flags | None = None,
    ) -> Iterator[tuple[_Batch, Found]]:
        """Call a function on these histories, a chunk at a time. Its results have the lanes first."""
        gaps: Gaps = self.gaps
        counts, ends_row = self.of.counts[histories], np.append(self.row[1:] != self.row[:-1], [True, False])
        shift = np.cumsum(counts) - counts - np.flatnonzero(self.of.first)[histories]
        for kernel, held in self.groups:
            lanes, steps = held.shape[2], np.swapaxes(held, 1, 2).reshape(-1, held.shape[1])
            steps = steps[steps[:, 0] >= 0]
            place = np.full(len(self.of.counts), -1)
            place[gaps.history[self.steps.gap[steps[:, 0]]]] = np.arange(len(steps))
            wanted = np.flatnonzero(place[histories] >= 0)
            for members in np.split(wanted, np.arange(lanes, len(wanted), lanes)) if len(wanted) else ():
                filled = np.resize(members, lanes)
                step = steps[place[histories[filled]]]
                row = np.where(ends_row[step], self.row[step] + shift[filled, None], -1)
                chunk = jax.tree.map(itemgetter(0), slots_of(gaps, kernel.layout, "accurate", self.steps, step.T[None]))
                if allowed is not None:
                    chunk = chunk._replace(possible=chunk.possible & (allowed[row] | (row < 0)[..., None]).T)
                found = in_numpy(function, kernel, self.of.theta, chunk)
                by_lane = jax.tree.map(partial(_lanes_first, len(members)), found)
                yield _Batch(members, step[: len(members)], row[: len(members)]), by_lane


def _lanes_first(count: int, array: Floats) -> Floats:
    return np.moveaxis(array, -1, 0)[:count]


class Moments(NamedTuple):
    """Times at which some history may have made a move, each with the chance of that given all its rows."""

    history: Integers
    time: Floats
    chance: Floats


class CohortHistories(FilteredHistories):
    """Its steps are pieces of the integral over onset, which are cut at the times of `grid`."""

    def __init__(self, panel: Panel, theta: Floats, covariates: Floats, grid: Floats, part: slice) -> None:
        super().__init__(panel, theta, covariates, part)
        self._everyone, self._packed = np.arange(len(self.counts)), _Packed(self, grid[1:-1], hindsight=False)
        steps = self._packed.steps
        self.steps = RowSteps(self._packed.row, steps.start, steps.length)
        (prior, measured), self._staying = np.zeros((2, *self._emission.shape)), np.zeros(len(steps.gap))
        self._entering = np.zeros((len(steps.gap), prior.shape[1]))
        for (_, step, row), (*chances, entering, staying) in self._packed.run(_forward, self._everyone):
            at, real = row[row >= 0], step >= 0
            prior[at], measured[at] = (normalised(np.asarray(each)[row >= 0]) for each in chances)
            self._entering[step[real]], self._staying[step[real]] = entering[real], staying[real]
        after = panel.layout.detection.after(normalised(measured * self._by_code), self.detects)
        before: Floats = np.roll(after, 1, axis=0)
        before[self.first] = self._initial()
        self._settle(before, prior, measured)

    def shares_below(self, marker: Marker, values: Floats) -> Floats:
        """For a series, the `values` must be the rows' own. Earlier ones beyond a limit are not allowed for."""
        if not marker.is_series:
            return super().shares_below(marker, values)
        shares = np.zeros(len(values))
        runs = self._packed.run(lambda kernel, *rest: _shares_below((kernel, marker.column), *rest), self._everyone)
        for (_, _, row), found in runs:
            shares[row[row >= 0]] = found[row >= 0]
        return np.where(np.isnan(values), np.nan, shares)

    def _events_in_steps(self) -> tuple[Floats, Floats]:
        return self._entering, self._staying

    def stays(self, detected: bool) -> RowStays:
        layout, (present, entered) = self.panel.layout, super().stays(detected)
        size = max(held.shape[1] * (kernel.nodes + 1) + 1 for kernel, held in self._packed.groups)
        # The last cohort is for those whom the row's own detection brings.
        times = np.repeat(self.panel.rows.time[self.part, None], size + 1, axis=1)
        cohorts = {state: np.zeros(times.shape) for state in layout.clocked}
        for (_, _, row), (found, own_times) in self._packed.run(_cohorts, self._everyone):
            at, used = row[row >= 0], own_times.shape[1]
            times[at, :used] = own_times[np.nonzero(row >= 0)[0]]
            for state, chances in found.items():
                cohorts[state][at, :used] = chances[row >= 0]
        for state, target in enumerate(layout.detection.leads_to):
            if not detected or target == state:
                continue
            if target in cohorts and state in layout.keeps_clock:
                cohorts[target][self.detects] += cohorts[state][self.detects]
            elif target in cohorts:
                cohorts[target][self.detects, -1] += self._filtered[self.detects, state]
            if state in cohorts:
                cohorts[state][self.detects] = 0
        return RowStays(present | cohorts, entered | dict.fromkeys(cohorts, times))

    @cached_property
    def _with_hindsight(self) -> _Packed:
        return _Packed(self, np.zeros(0), hindsight=True)

    def weigh(self, histories: Integers, allowed: Flags) -> tuple[Floats, Floats]:
        logs, chances = np.zeros(len(histories)), np.zeros((len(allowed), len(self._membership)))
        run = self._with_hindsight.run
        for batch, (own, probes, _) in run(_with_moves(()), histories, allowed[:, self.panel.phased[1]]):
            logs[batch.members], chances[batch.row[batch.row >= 0]] = own, probes.states[batch.row >= 0]
        return logs, normalised(chances) @ self._membership

    def moments_of(self, moves: Moves, cuts: Floats) -> tuple[Moments, Floats]:
        """When each history made one of these hidden moves, and (history, phase) where it began.

        No piece straddles one of the `cuts`.
        """
        found, began = [], np.zeros((len(self.counts), len(self._membership)))
        for batch, (_, probes, times) in _Packed(self, cuts, hindsight=True).run(_with_moves(moves), self._everyone):
            began[batch.members] = probes.first[:, 0]
            chances = np.sum(list(probes.moves.values()), axis=0)
            found.append((batch.members[np.nonzero(chances > 0)[0]], times[chances > 0], chances[chances > 0]))
        return Moments(*map(np.concatenate, zip(*found, strict=True))), began


def _with_moves(moves: Moves) -> Callable[[HiddenClocks, Floats, Slots], tuple[Floats, Probes, Floats]]:
    return lambda kernel, theta, chunk: _hindsight((kernel, moves), theta, chunk)  # type: ignore[return-value]

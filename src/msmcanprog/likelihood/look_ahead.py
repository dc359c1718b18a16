"""The short way with a hidden clock, for histories that show when the stay in its state must have ended.

Someone with a preclinical cancer stays so until a screen finds it, symptoms come, or their follow-up ends. Given the
age at onset, the chance of that whole stay is then known at once, and can be counted with the onset itself. What is
left is a Markov chain, in which the state has no hazards at all.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Flags, Floats, Integers, Numbers
from msmcanprog.dynamics.grid import event_times
from msmcanprog.dynamics.onset import chances_by_onset, crowded_gauss, moves_once
from msmcanprog.dynamics.rates import Sparse
from msmcanprog.dynamics.stay import Exits
from msmcanprog.likelihood.forward import Chain, Slots, arrivals, observed
from msmcanprog.likelihood.gaps import Gaps, has_limits
from msmcanprog.likelihood.series_ahead import Parabola, first_state, series_ahead
from msmcanprog.model.layout import Layout
from msmcanprog.model.predictor import Theta

_NODES_OF_A_SERIES = 1.5
"""A series of values makes the integrand a narrow peak, which takes so many times as many nodes."""
_NO_EVENT = -1
_SIGN = -1
"""The last covariate column. Before it come two for each clock: when the stay ends, and in which exact state."""


@dataclass(frozen=True)
class LookingAhead(Chain):
    """Its `layout` lacks the hazards out of the states with hidden clocks, which the `whole` one has."""

    whole: Layout = field(kw_only=True)

    @classmethod
    def of(cls, whole: Layout, nodes: int) -> "LookingAhead":
        hazards = (
            replace(h, sources=tuple(s for s in h.sources if s not in whole.cohort_states)) for h in whole.hazards
        )
        endings = [move for move in whole.moves if move[0] in whole.cohort_states and move[1] in whole.exact]
        certain = tuple(dict.fromkeys([*whole.separated, *endings]))
        layout = replace(whole, hazards=tuple(each for each in hazards if each.sources), separated=certain)
        return cls(layout, "accurate", nodes, whole=whole)

    @property
    def parameters(self) -> set[int]:
        return self.whole.parameters

    def moves(self, theta: Theta, slots: Slots, shape: tuple[int, ...]) -> tuple[Sparse, Numbers | float]:
        if not any(marker.is_series for marker in self.whole.markers):
            return super().moves(theta, slots, shape)
        series, before = series_ahead(self.whole, theta, slots, shape), first_state(self.whole)
        moves, scale = observed(self.layout, theta, slots, self.chances(theta, slots, series.onset))
        no_onset = jnp.exp(series.no_onset)
        return {
            pair: each * no_onset if pair[1] == before else each for pair, each in moves.items()
        }, scale + series.scale

    def chances(self, theta: Theta, slots: Slots, series: Mapping[int, Parabola] | None = None) -> Sparse:
        assert self.nodes is not None
        clocked, arrives, columns = self.whole.cohort_states, arrivals(self.layout, slots), slots.covariates
        start, length = jnp.asarray(slots.start), jnp.asarray(slots.length)
        markov = arrives | dict.fromkeys(clocked, False)
        chances = chances_by_onset(self.layout, theta, columns, start, length, markov, self.nodes)
        for source, state in (move for move in self.layout.hidden_moves if move[1] in clocked):
            values = (series or {}).get(state)
            nodes = round(self.nodes * _NODES_OF_A_SERIES) if values else self.nodes
            points, weights = (each[:, None] for each in crowded_gauss(nodes))
            first, width = values.window(nodes / 2) if values else (0.0, 1.0)
            shares, covered = first + width * points, width * length
            # A piece of no length must not turn an infinite hazard at the origin into NaN.
            entered = start + jnp.where(length > 0, shares * length, 1.0)
            before, stay = Exits(self.layout, source, theta, columns), Exits(self.whole, state, theta, columns, True)
            until, ending = (columns[_SIGN - 2 * (len(clocked) - clocked.index(state)) + each] for each in range(2))
            leaving = before.over(start, entered - start) + stay.over(entered, jnp.maximum(until - entered, 0), entered)
            whole_stay = jnp.exp(values(jnp.asarray(shares)) - leaving if values else -leaving)
            for target, rate in stay.rates(self.layout.exact, until, entered).items():
                whole_stay *= jnp.where(ending == target, rate, 1.0)
            moving = before.rates([state], entered)[state] * (weights * covered)
            # What the nodes miss of an infinite hazard lies at the very start, and its total is known.
            missed = before.rates_over([state], start + first * length, covered)[state] - moving.sum(axis=0)
            singular = any(each.family.starts_at_origin for each in before.towards([state]))
            chance = (moving * whole_stay).sum(axis=0) + (missed * whole_stay[0] if singular else 0.0)
            chances[source, state] = jnp.where(arrives.get(state, True), chance, 0.0)
        return chances

    def __call__(self, theta: Theta, chunk: Slots) -> Array:
        return super().__call__(theta, chunk) * chunk.covariates[_SIGN].ravel()


def _last(flags: Flags, gaps: Gaps) -> Integers:
    """By gap: the last flagged gap of the same person, or -1."""
    first = np.diff(gaps.person, prepend=-1) != 0
    return np.maximum.reduceat(np.where(flags, np.arange(len(flags)), -1), np.flatnonzero(first))[np.cumsum(first) - 1]


def can_look_ahead(kernel: LookingAhead, gaps: Gaps) -> Flags:
    """By gap: whether its history can take the short way."""
    layout, index = kernel.whole, np.arange(len(gaps.person))
    unfit = np.full(len(index), not moves_once(kernel.layout) or bool(layout.timed))
    if series := [marker for marker in layout.markers if marker.is_series]:
        later = {state for marker in series for state in marker.cohort_states}
        unfit |= first_state(layout) is None or bool(later & layout.exact)
        unfit |= has_limits(layout, gaps) | (
            gaps.before[list(later)].any(axis=0) & (np.diff(gaps.person, prepend=-1) != 0)
        )
    for state in layout.cohort_states:
        there, last = gaps.during[state], _last(gaps.during[state], gaps)
        onward = [target for source, target in layout.hidden_moves if source == state]
        found_in = layout.detection.matrix[:, state] & (np.arange(layout.n_states) != state)
        columns = gaps.covariates[sorted(set().union(*(hazard.columns for hazard in layout.exits(state))))]
        begins = gaps.before[state] & (np.diff(gaps.person, prepend=-1) != 0)
        detected = gaps.detects & gaps.at[found_in].any(axis=0)
        entered_at_row = detected | (gaps.event & gaps.at[state] & (state in layout.exact))
        left = (gaps.event & there) | (gaps.detects & gaps.at[state] & (layout.detection.leads_to[state] != state))
        unfit |= there & gaps.during[onward].any(axis=0)
        unfit |= there & (columns != columns[:, last]).any(axis=0)
        unfit |= there & gaps.event & (gaps.at.sum(axis=0) > 1)
        unfit |= (begins & (last >= 0)) | ((entered_at_row | left) & (index < last))
    return _last(unfit, gaps) < 0


def _with_stays(layout: Layout, gaps: Gaps, sign: float) -> Gaps:
    """The gaps with the columns that the kernel reads, and with nothing conditioned on but a first row as given."""
    columns: list[Floats] = []
    for state in layout.cohort_states:
        last = _last(gaps.during[state], gaps)
        ending = np.where(gaps.event & gaps.during[state], gaps.at.argmax(axis=0), _NO_EVENT)
        columns += [event_times(layout, gaps.end)[last], ending[last].astype(float)]
    covariates = np.vstack([gaps.covariates, *columns, np.full(len(gaps.end), sign)])
    return gaps._replace(covariates=covariates, counted=gaps.counted | (layout.start is not None))


def looking_ahead(layout: Layout, gaps: Gaps) -> Gaps:
    """The histories as the kernel takes them.

    The chance of reaching the study, which left truncation divides by, looks ahead only as far as the first row. So it
    is a second history of the same person, whose logarithm is subtracted.
    """
    own = _with_stays(layout, gaps, 1.0)
    truncated = np.flatnonzero(~gaps.counted & (layout.start is not None))
    return own.followed_by(_with_stays(layout, gaps.take(truncated), -1.0)) if len(truncated) else own

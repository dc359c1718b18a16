"""The hazards that come apart from the rest of the likelihood.

If the data show when each person was exposed to a hazard, and which events it caused, its part of the likelihood is
that of plain survival analysis. That holds for mortality that all living states share, and for survival after a
diagnosis. Each such part is a block of the Hessian of its own, and leaves fewer states and parameters to the rest.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Flags, Numbers, positions
from msmcanprog.base.graph import reachability
from msmcanprog.dynamics.rates import baseline_at, each_step, on_clock, total_rate
from msmcanprog.likelihood.gaps import Gaps
from msmcanprog.model.layout import Hazard, Layout
from msmcanprog.model.predictor import Theta


class Spells(NamedTuple):
    """Stretches of exposure to one hazard, along the last axis."""

    start: Numbers
    length: Numbers
    event_time: Numbers
    covariates: Numbers
    event: Flags | Array
    """Whether the hazard ended it."""


@dataclass(frozen=True)
class Survival:
    """The likelihood of a hazard that has been set apart. It needs no grid and no nodes."""

    hazard: Hazard
    nodes: None = None

    @property
    def parameters(self) -> set[int]:
        return self.hazard.parameters

    def __call__(self, theta: Theta, chunk: Spells) -> Array:
        """By spell: the log hazard of any event, less the cumulative hazard."""
        hazard, covariates = self.hazard, chunk.covariates
        t = on_clock(hazard, covariates, chunk.start)
        exposure = each_step(hazard.family._any_integral, hazard, theta, covariates, t, chunk.length)
        rate = total_rate(hazard, theta, covariates, baseline_at(hazard, theta, covariates, chunk.event_time))
        return jnp.log(jnp.where(chunk.event, rate, 1.0)) - total_rate(hazard, theta, covariates, exposure)


class Exposure(NamedTuple):
    """By gap: whether it counts as time exposed to a hazard, and whether that hazard ended it."""

    hazard: Hazard
    exposed: Flags
    ended: Flags


def _exposure(hazard: Hazard, layout: Layout, gaps: Gaps) -> Exposure | None:
    """The exposure to a hazard, or None if for anyone that depends on a hidden state."""
    target, sources = hazard.targets[0], np.isin(np.arange(layout.n_states), hazard.sources)
    if hazard.hidden_clock or len(hazard.targets) > 1 or target not in layout.exact:
        return None
    exposed = gaps.during[sources].any(axis=0)
    doubtful = gaps.during[~sources].any(axis=0)
    if target in layout.entered_unseen:
        doubtful |= gaps.unseen[layout.entered_unseen.index(target)]
    if (exposed & doubtful).any():
        return None
    ended = np.flatnonzero(exposed & gaps.event & gaps.at[target])
    rivals = [s for other in layout.hazards if other is not hazard and target in other.targets for s in other.sources]
    if (gaps.at[:, ended].sum(axis=0) > 1).any() or gaps.during[:, ended][rivals].any():
        return None
    # Before entry to the study, the chance of escaping the hazard cancels against the truncation.
    return Exposure(hazard, exposed & gaps.counted, exposed & gaps.event & gaps.at[target])


def _settled(layout: Layout) -> Flags:
    """The states from which all that can follow is certain, once the separated hazards are given."""
    open_ended = np.isin(np.arange(layout.n_states), [state for each in layout.markers for state in each.states])
    open_ended[[source for source, _ in layout.moves]] = True
    open_ended[[state for each in layout.misclassification.misreadings for state in each.states]] = True
    onward = [*layout.moves, *layout.separated, *enumerate(layout.detection.leads_to)]
    return ~(reachability(layout.n_states, onward) @ open_ended)


def _says_nothing(layout: Layout, gaps: Gaps) -> Flags:
    """The gaps of no length whose row rules nothing out, such as the row on which a control joins a trial."""
    idle = (gaps.end == gaps.start) & ~gaps.event & ~gaps.detects & (np.diff(gaps.history, prepend=-1) == 0)
    for family, readings in zip(layout.observations, gaps.readings, strict=True):
        idle &= (readings == family.missing) | np.isnan(readings)
    return idle & (gaps.possible | ~gaps.before).all(axis=0)


def separate(layout: Layout, gaps: Gaps) -> tuple[list[Exposure], Layout, Gaps]:
    """The exposure to each hazard that comes apart; the layout without those; and the gaps that it still needs."""
    found = [_exposure(hazard, layout, gaps) for hazard in layout.hazards]
    exposures = [each for each in found if each]
    rest = replace(
        layout,
        hazards=tuple(hazard for hazard, apart in zip(layout.hazards, found, strict=True) if not apart),
        separated=tuple((source, each.hazard.targets[0]) for each in exposures for source in each.hazard.sources),
    )
    certain = (gaps.before.sum(axis=0, dtype=np.int8) == 1) & ~gaps.before[~_settled(rest)].any(axis=0)
    gaps = gaps.take(np.flatnonzero(~certain & ~_says_nothing(layout, gaps)))
    # A state that nobody is followed from any longer need not be tracked.
    entered_hidden = {target for _, target in rest.hidden_moves}
    left_behind = set(positions(~gaps.before.any(axis=1))) - entered_hidden - {source for source, _ in rest.moves}
    return exposures, replace(rest, final=rest.final | left_behind), gaps

"""Which states have a clock of their own, whether the data show it start, and which such models can be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msmcanprog.base.arrays import Flags
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.graph import on_cycles, reachability
from msmcanprog.model.layout import Layout
from msmcanprog.model.states import StateSpace


@dataclass(frozen=True)
class Clocks:
    """The states whose hazards or markers depend on the time since entering them. Each array is a mask."""

    recorded: Flags
    """Those that are entered only at a row, or when the model begins."""
    hidden: Flags
    """Those whose time of entry must be integrated over."""
    phased: Flags
    """Those in which phases keep the time."""
    fresh_at_start: Flags
    """Of all states: those that people have just entered if they begin there, as no other first state leads there."""

    @property
    def any_kind(self) -> Flags:
        return self.recorded | self.hidden | self.phased


def clocks_of(space: StateSpace) -> Clocks:
    spec, moves = space.spec, [move for move in space.spec.transitions.values() if move.semi_markov]
    phased = space.mask([state for move in moves if move.n_phases > 1 for state in move.sources])
    clocked = space.mask([state for move in moves for state in move.sources]) & ~phased
    unseen = space.adjacent.any(axis=0) & ~space.exact
    if spec.lead_time:
        # The clock runs on through a detection, so that does not start it.
        unseen[[*space.detected, *space.detected.values()]] = True
    leads_to = reachability(space.size, [*space.edges, *space.detected.items()]) & ~np.eye(space.size, dtype=bool)
    fresh = space.starting & ~(space.starting @ leads_to) & (spec.entry is not None)
    growing = space.mask([state for marker in (spec.markers or {}).values() for state in marker.growth])
    return Clocks(clocked & ~unseen, (clocked & unseen) | growing, phased, fresh)


def clock_keys(space: StateSpace, states: Flags) -> str:
    """The transitions and markers that run on the clocks of these states, as a message names them."""
    moves = space.spec.transitions.items()
    names = [name for name, move in moves if move.semi_markov and space.mask(move.sources) @ states]
    keys = [f"transitions.{getattr(space.spec.transitions[name], 'original', name)}" for name in names]
    keys += [
        f"markers.{name}.growth" for name, m in (space.spec.markers or {}).items() if space.mask(m.growth) @ states
    ]
    return listing(dict.fromkeys(keys))


def refuse_unfittable_clocks(space: StateSpace, layout: Layout) -> None:
    """Refuse hidden clocks that the integral over onset does not cover, and clocks that ran before the model began."""
    clocks = clocks_of(space)
    if (running := clocks.any_kind & space.starting & ~clocks.fresh_at_start).any() and space.spec.entry:
        raise InputError(
            f"entry: people who begin in {listing(space.named(running))} have been there for an unknown time, which "
            f"{clock_keys(space, running)} needs. Let everyone begin before that state, at an earlier entry.at."
        )
    with_levels = [name for name, marker in (space.spec.markers or {}).items() if marker.person_effect]
    if with_levels and (cyclic := on_cycles(space.size, layout.hidden_moves)).any():
        fault = f"a fit cannot follow it in a model where people return to {listing(space.named(cyclic))}"
        raise InputError(f"markers.{with_levels[0]}.person_effect: {fault}. Remove it.")
    if not clocks.hidden.any():
        return
    written = clocks.hidden & ~space.phases
    leads_to = reachability(space.size, [*space.edges, *space.detected.items()]) & ~np.eye(space.size, dtype=bool)
    mend = "Replace 'hazard' and 'clock' with phases = 2 or more"
    if any(marker.growth for marker in (space.spec.markers or {}).values()):
        mend = "Remove 'growth', and replace any 'hazard' and 'clock' with phases = 2 or more,"
    if (chained := written & ((written @ leads_to) | (leads_to @ written))).any():
        raise InputError(
            f"{clock_keys(space, chained)}: the clocks of {listing(space.named(chained))} are hidden, and follow each "
            f"other. A fit can integrate over only one such clock on each path. {mend} in all but one of those states "
            "or, if the data time every entry into one, list it under observation.exact."
        )
    cyclic = on_cycles(space.size, layout.hidden_moves) | (on_cycles(space.size, space.edges) & clocks.hidden)
    if cyclic.any():
        raise InputError(
            f"{clock_keys(space, clocks.hidden)}: a fit cannot follow a hidden clock in a model where people return "
            f"to {listing(space.named(cyclic))}. {mend.rstrip(',')}."
        )


def with_entry_columns(layout: Layout, states: Sequence[int], first_column: int) -> Layout:
    """The layout in which these states take their times of entry from the covariates, one column each."""
    hazards = []
    for hazard in layout.hazards:
        recorded = [state for state in hazard.sources if hazard.state_clock and state in states]
        hazards += [replace(hazard, sources=(s,), entry_column=first_column + states.index(s)) for s in recorded]
        if others := tuple(state for state in hazard.sources if state not in recorded):
            hazards.append(replace(hazard, sources=others))
    return replace(layout, hazards=tuple(hazards))

"""The hidden phases of `phases = N`, written out as states.

Simulation and predictions take such a wait whole, as an Erlang hazard on the state's own clock. A likelihood cannot,
since nobody saw that clock start. With the phases as states the model is Markov again, so it may have any shape.
"""

from dataclasses import replace
from itertools import product

import jax.numpy as jnp
from jax import Array

from msmcanprog.model.accelerated import Erlang
from msmcanprog.model.hazards import HazardFamily, Values, family_key
from msmcanprog.model.layout import Hazard, Layout
from msmcanprog.model.observations import Detection


class _OnePhase(HazardFamily):
    """Each of so many phases is left that many times faster than the whole."""

    name = "phase"
    starts_at_origin = False
    stepwise = True

    def __init__(self, phases: int) -> None:
        self.phases = phases

    def hazard(self, t: Array, p: Values) -> Array:
        return jnp.full_like(t, self.phases)

    def integral(self, t: Array, length: Array, p: Values) -> Array:
        return self.phases * length


def _count(hazard: Hazard) -> int:
    return hazard.family.phases if isinstance(hazard.family, Erlang) else 1


def with_phases(layout: Layout) -> tuple[Layout, tuple[int, ...]]:
    """The layout with a state for each phase, and the state that each of those belongs to.

    A state's first phase keeps its index, and the others come after all the states. If several ways out of a state have
    phases, each makes its own progress, so there is a phase for each combination.
    """
    states = range(layout.n_states)
    # The order is that of the parameters, so that a phase of a lead time lines up with the one that it copies.
    phased = [
        sorted((each for each in layout.exits(state) if _count(each) > 1), key=lambda each: each.predictor.intercept)
        for state in states
    ]
    if not any(phased):
        return layout, tuple(states)
    first = [(state, (0,) * len(phased[state])) for state in states]
    later = [(state, at) for state in states for at in product(*(range(_count(h)) for h in phased[state])) if any(at)]
    index = {phase: position for position, phase in enumerate(first + later)}
    state_of = tuple(state for state, _ in index)

    hazards = []
    for hazard in layout.hazards:
        sources = [phase for phase in index if phase[0] in hazard.sources]
        if _count(hazard) == 1:
            hazards.append(replace(hazard, sources=tuple(index[phase] for phase in sources)))
            continue
        family = _OnePhase(_count(hazard))
        constant = replace(hazard, family=family, family_key=family_key(family), state_clock=False)
        for state, at in sources:
            own, rank = replace(constant, sources=(index[state, at],)), phased[state].index(hazard)
            if following := index.get((state, (*at[:rank], at[rank] + 1, *at[rank + 1 :]))):
                own = replace(own, targets=(following,), shares=(), cure=None, curable=())
            hazards.append(own)

    def after_detection(state: int, at: tuple[int, ...]) -> int:
        target = layout.detection.leads_to[state]
        return index[target, at] if target == state or state in layout.keeps_clock else target

    expanded = replace(
        layout,
        hazards=tuple(hazards),
        misclassification=layout.misclassification.with_phases(state_of),
        markers=tuple(marker.with_phases(state_of) for marker in layout.markers),
        uptake=layout.uptake.with_phases(state_of) if layout.uptake else None,
        detection=Detection(tuple(after_detection(*phase) for phase in index)),
        keeps_clock=frozenset(phase for phase, state in enumerate(state_of) if state in layout.keeps_clock),
    )
    return expanded, state_of

"""Which diagnoses are made at a late stage, by the states that `roles.late` lists.

A diagnosis is a move from an undiagnosed state to a diagnosed one, by symptoms or by a screen. It is late if either end
of that move is listed. So stage may be written into the preclinical states, into the diagnosed ones, or into both.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import positions
from msmcanprog.base.errors import InputError, listing
from msmcanprog.model.roles import roles_of
from msmcanprog.model.states import StateSpace


class LateStage(NamedTuple):
    """The diagnoses that are late. States are given by their positions."""

    by_symptoms: frozenset[tuple[int, int]]
    """The (from, to) moves."""
    by_screen: tuple[int, ...]
    """The preclinical states in which a cancer that a screen finds is late."""


def late_stage_of(space: StateSpace) -> LateStage | None:
    """The late diagnoses, or None if the model lists no late states. A state that marks no diagnosis is refused."""
    spec = space.spec
    if not spec.roles.late:
        return None
    roles, late = roles_of(space), space.mask(spec.roles.late)
    symptoms = space.adjacent & np.outer(roles.undiagnosed, roles.clinical)
    # Under [lead_time] a screen leads to a hidden phase, which is as late as the written state that it is part of.
    leads_to = {
        space.index[state]: space.index[spec.phases[target].detected if target in spec.phases else target]
        for state, target in spec.observation.detected.items()
    }
    marks_a_diagnosis = roles.preclinical | symptoms.any(axis=0) | symptoms.any(axis=1)
    marks_a_diagnosis[list(leads_to.values())] = True
    if wrong := space.named(late & ~marks_a_diagnosis):
        raise InputError(
            f"roles.late: no first diagnosis is made in {listing(wrong)}, or leads there. "
            f"Choose among {listing(space.named(marks_a_diagnosis & ~space.phases))}."
        )
    moves = np.argwhere(symptoms & (late[:, None] | late)).tolist()
    found_late = (state for state in positions(roles.preclinical) if late[state] or late[leads_to.get(state, state)])
    return LateStage(frozenset((source, target) for source, target in moves), tuple(found_late))


def late_stage_caveats(space: StateSpace) -> Iterator[str]:
    """A warning for preclinical states that look late but are not listed, which would make screening look too good."""
    if (late := late_stage_of(space)) is None:
        return
    roles, states = roles_of(space), np.arange(space.size)
    early_symptoms = space.adjacent & np.outer(roles.undiagnosed, roles.clinical)
    for move in late.by_symptoms:
        early_symptoms[move] = False
    ends_early = early_symptoms.any(axis=1)
    found_late = np.isin(states, late.by_screen)
    follows_late = found_late @ space.reachable & ~(space.reachable @ found_late)
    # Where all symptoms are late, the model means that only a screen finds a cancer early.
    only_ends_late = ~roles.indolent & ~(space.reachable @ ends_early) & ends_early.any()
    if doubtful := space.named(roles.preclinical & ~found_late & (follows_late | only_ends_late)):
        yield (
            f"A cancer that a screen finds in {listing(doubtful)} counts as early, though the model's other states "
            "suggest that it is late. If it is, add the state to roles.late."
        )

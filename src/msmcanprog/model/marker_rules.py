"""Which markers a model may have, and what follows from where they are measured."""

from collections.abc import Iterator

import numpy as np

from msmcanprog.base.errors import listing
from msmcanprog.base.graph import reachability
from msmcanprog.model.marker_families import Normal
from msmcanprog.model.roles import screening_roles, unexamined_code
from msmcanprog.model.schema import BIOPSY_UPTAKE, MarkerKeys
from msmcanprog.model.states import StateSpace


def earlier_states(space: StateSpace, marker: MarkerKeys) -> dict[int, int] | None:
    """For each measured state that follows another, that other one. It is None unless everyone passes at most two.

    A person's path through the marker's levels is then fixed by one time, which the integral over onset covers.
    """
    measured, detected = space.mask(marker.states), np.isin(np.arange(space.size), list(space.detected.values()))
    links = space.adjacent | (space.detection.matrix & ~np.eye(space.size, dtype=bool))
    leads_to = links @ reachability(space.size, [*space.edges, *space.detected.items()])
    earlier = {}
    for state in np.flatnonzero(measured & (measured @ leads_to)).tolist():
        before = np.flatnonzero(measured & leads_to[:, state])
        if len(before) > 1 or before[0] == state or detected[state] or links[:, state].sum() > 1:
            return None
        if not links[before[0], state] or space.mask(marker.growth)[before[0]]:
            return None
        earlier[state] = int(before[0])
    return earlier


def bad_markers(space: StateSpace) -> Iterator[str]:
    spec = space.spec
    for name, marker in (spec.markers or {}).items():
        key = f"markers.{name}"
        if marker.is_series and not isinstance(marker.family, Normal):
            yield f"{key}: 'growth' and 'person_effect' are for the families normal and lognormal. Use one of those."
        if unmeasured := [state for state in marker.growth if state not in marker.states]:
            yield f"{key}.growth: the marker is not measured in {listing(unmeasured)}. Add that to 'states'."
        if marker.person_effect and earlier_states(space, marker) is None:
            yield (
                f"{key}.person_effect: this needs a marker that is measured in one state without growth, such as "
                "healthy, and in states that are entered from that one alone, for good. "
                "Take the others out of 'states'."
            )
        if spec.lead_time and (found := set(marker.growth) & set(spec.observation.detected.values())):
            yield f"{key}.growth: under [lead_time], no marker can grow in '{min(found)}'. Take it out."
        for move_name, move in spec.transitions.items() if marker.is_series else ():
            later = [*marker.growth, *(space.names[state] for state in earlier_states(space, marker) or ())]
            if move.n_phases > 1 and set(move.sources) & set(later):
                mend = 'Use hazard = "gamma" with clock = "state".'
                yield f"transitions.{move_name}.phases: '{name}' needs the time of entering this state. {mend}"
    yield from _bad_tests(space)


def _bad_tests(space: StateSpace) -> Iterator[str]:
    spec, roles = space.spec, screening_roles(space)
    if not spec.tests:
        if spec.observation.all_biopsied is not None:
            yield 'observation.all_biopsied: this is about a marker with family = "test". Add one, or remove the key.'
        return
    if BIOPSY_UPTAKE in (*spec.transitions, *spec.misclassification, *(spec.markers or ()), *spec.columns.names):
        yield f"'{BIOPSY_UPTAKE}' names the chance of a biopsy after a positive test. Rename its namesake."
    if roles is None:
        mend = "Name a state 'preclinical', or use family = \"binomial\"."
        yield f"markers.{min(spec.tests)}: a test needs a screening model. {mend}"
        return
    undiagnosed = space.named(roles.undiagnosed)
    for name, test in spec.tests.items():
        if set(test.states) != set(undiagnosed):
            yield f"markers.{name}.states: a test is for everyone alive and undiagnosed. List {undiagnosed}."
    if unexamined_code(space, roles) is None:
        mend = f"Add one, as in observation.censored = {{ 99 = {undiagnosed} }}."
        yield f"A test that leads to no biopsy needs a code. {mend}"
    for name, error in spec.misclassification.items():
        cancer_free = space.mask(error.true) & roles.undiagnosed & ~roles.preclinical
        if cancer_free.any() and roles.positive_codes[space.state_codes[space.index[error.observed]]]:
            yield f"misclassification.{name}: beside a test, a code is a biopsy's, never falsely positive. Remove it."

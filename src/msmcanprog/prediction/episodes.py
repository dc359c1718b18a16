"""The steps of a screening episode, from the tests to the biopsy, and the chance that each is positive."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.model.layout import Layout
from msmcanprog.model.markers import chance_any_positive
from msmcanprog.model.model import Model
from msmcanprog.model.roles import Roles
from msmcanprog.optimize.derivatives import carrying

POSITIVE, UPTAKE, CONFIRMED, FOUND, _EACH_TEST = range(5)
"""The steps: any test is positive; a biopsy then follows; that is positive; all three; and each test by itself."""


@carrying()
def episode_chances(what: tuple[Layout, tuple[int, ...]], theta: Array, columns: Array) -> Array:
    """(profile, step, state, time), from a layout with its positive codes, and (column, profile, time).

    In a model with no test, the code is the screen's, and any biopsy is certain.
    """
    (layout, positive_codes), values, ones = what, list(theta), jnp.ones(columns.shape[1:])
    uptake = layout.uptake.chance_positive(layout.uptake.states[0], values, {}) if layout.uptake else 1.0
    by_state = []
    for state in range(layout.n_states):
        codes = layout.misclassification.chances(state, values, columns)
        read = ones * sum(chance for code, chance in codes.items() if code in positive_codes)
        positive, confirmed = (
            (chance_any_positive(layout.tests, state, values, columns), read) if layout.tests else (read, ones)
        )
        own = [test.chance_positive(state, values, columns) for test in layout.tests]
        steps = positive, uptake, confirmed, positive * uptake * confirmed, *own
        by_state.append(jnp.stack([ones * each for each in steps], axis=1))
    return jnp.stack(by_state, axis=2)


class AccuracyRow(NamedTuple):
    labels: tuple[str, str, str]
    """The test, the measure and the state."""
    step: int
    state: int
    negative: bool = False
    """Whether it is the chance of a negative result."""


def accuracy_rows(model: Model, roles: Roles) -> list[AccuracyRow]:
    names, cancers = model.states, np.flatnonzero(roles.preclinical).tolist()
    tests = {name: _EACH_TEST + rank for rank, name in enumerate(model.spec.tests)}
    rows = []
    for test, step in (tests | ({"any test": POSITIVE} if len(tests) > 1 else {})).items():
        for state in np.flatnonzero(roles.undiagnosed).tolist():
            measure = "sensitivity" if state in cancers else "specificity"
            rows.append(AccuracyRow((test, measure, names[state]), step, state, state not in cancers))
    if not model.spec.observation.all_biopsied:
        rows.append(AccuracyRow(("biopsy", "uptake", "any"), UPTAKE, cancers[0]))
    for test, step in (("biopsy", CONFIRMED), ("episode", FOUND)):
        rows += [AccuracyRow((test, "sensitivity", names[state]), step, state) for state in cancers]
    return rows

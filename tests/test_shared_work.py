"""Merged histories, and the forward pass by vectors, against path enumeration and the plain way."""

from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from cases import CASES
from helpers import visits
from hypothesis import given, settings, strategies as st
from oracle import Oracle

import msmcanprog as mcp
from msmcanprog.fitting.schemes import first_scheme, likelihood_of
from msmcanprog.likelihood import terms
from msmcanprog.likelihood.by_vectors import ByVectors
from msmcanprog.panel.data import load_data

FORWARD = {f"on{grade}": {"from": f"g{grade}", "to": f"g{grade + 1}"} for grade in range(1, 5)}
GRADES = mcp.Model(
    states={**{f"g{grade}": grade for grade in range(1, 6)}, "dead": 6},
    transitions=FORWARD
    | {"back": {"from": "g3", "to": "g2", "covariates": "x"}, "death": {"from": ["g2", "g4", "g5"], "to": "dead"}},
    misclassification={"low": {"true": "g3", "observed": "g2"}},
    observation={"exact": ["dead"], "censored": {"99": ["g1", "g2", "g3", "g4", "g5"]}},
    entry={"state": "g1", "at": 0, "given": ["g1", "g2", "g3"]},
    parameters={f"{name}.rate": 0.3 for name in (*FORWARD, "death")}
    | {"back.rate": 0.2, "back.x": 0.5, "low.intercept": -1},
)
HISTORIES = [
    [(1, 1, 0), (2, 2, 0), (3, 2, 1), (4, 4, 1), (4.5, 6, 1)],
    [(2, 1, 0), (3, 1, 0), (3.01, 5, 0)],
    [(1, 2, -1), (2, 99, -1), (12, 5, -1), (13, 5, -1)],
    [(1, 1, 0), (2, 1, 0), (3, 3, 0), (4, 4, 1), (4.5, 6, 1)],
]
SEEN = visits(*HISTORIES * 3, columns=("age", "state", "x"))


def likelihood(model, table, step=None):
    panel = load_data(model, table)
    return likelihood_of(panel, first_scheme(panel, "accurate", step)), np.array(panel.design.ordered())


@pytest.mark.parametrize(
    "changes",
    [{}, {"back.rate": 1e-12, "death.rate": 1e-12}, {"on2.rate": 12}],
    ids=["cycle", "defective", "stiff"],
)
def test_many_states_match_path_enumeration(changes):
    model = GRADES.updated(parameters=changes)
    ours, theta = likelihood(model, SEEN)
    assert isinstance(ours.terms[0].kernel, ByVectors)
    assert ours.terms[0].copies is not None
    # Four moves within a hundredth of a year have a chance of 1e-12, which is beyond the oracle's solver.
    expected = Oracle(model).logliks(SEEN[SEEN["id"].isin(SEEN["id"].unique()[:4])])
    np.testing.assert_allclose(ours.logliks(theta).reshape(3, 4)[:, [0, 2, 3]], [expected[[0, 2, 3]]] * 3, atol=1e-6)


def test_a_tiny_chance_keeps_its_digits():
    chain = GRADES.updated(parameters={"back.rate": 1e-30, "death.rate": 1e-30})
    ours, theta = likelihood(chain, visits([(0, 1, 0), (1e-3, 5, 0)], columns=("age", "state", "x")))
    mean = 0.3e-3  # The number of moves is Poisson, until the last grade.
    assert ours.logliks(theta)[0] == pytest.approx(
        np.log(mean**4 / 24 * (1 + mean / 5 + mean**2 / 30)) - mean, abs=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("hazard", ["exponential", "gompertz"])
def test_derivatives_by_vectors_are_those_by_matrices(x64, hazard):
    slope = {"on1.slope": 0.1} if hazard == "gompertz" else {}
    model = GRADES.updated(transitions={"on1": {"hazard": hazard}}, parameters=slope)
    ours, theta = likelihood(model, SEEN, step=0.5)
    with mock.patch.object(terms, "suits", lambda _: False), mock.patch.object(terms, "merged", lambda g, _: (g, None)):
        plain = likelihood(model, SEEN, step=0.5)[0]
    ours.weights = plain.weights = np.arange(12.0)
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=1e-8), ours.total(theta), plain.total(theta))
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=1e-9), ours.scores(theta), plain.scores(theta))
    if hazard == "gompertz":
        return
    direction = np.cos(np.arange(len(theta)))
    slopes = [plain.total(theta + side * 1e-5 * direction)[1] for side in (-1, 1)]
    np.testing.assert_allclose(ours.hessian_times(theta, direction), (slopes[1] - slopes[0]) / 2e-5, atol=1e-6)


@settings(max_examples=15)
@given(st.lists(st.lists(st.tuples(st.sampled_from([1, 2]), st.integers(0, 1)), min_size=1, max_size=4), min_size=1))
def test_stretches_that_differ_in_any_way_are_kept_apart(steps):
    histories = []
    for own in steps:
        ages, grades = np.cumsum([1, *(wait for wait, _ in own)]), np.cumsum([1, *(rise for _, rise in own)])
        histories.append(list(zip(ages, grades, ages % 2, strict=True)))
    table = visits(*histories[:6] * 2, columns=("age", "state", "x"))
    ours, theta = likelihood(GRADES, table)
    with mock.patch.multiple(terms, cut_where_known=lambda gaps: gaps, merged=lambda gaps, _: (gaps, None)):
        plain = likelihood(GRADES, table)[0]
    np.testing.assert_allclose(ours.logliks(theta), plain.logliks(theta), atol=1e-9)


def test_copies_of_people_have_their_originals_likelihoods(x64):
    model, table = CASES["branching"]
    copies = pd.concat([table.assign(id=table["id"] + 10**6 * copy) for copy in range(3)])
    assert all(term.copies is not None for term in likelihood(model, copies)[0].terms)
    (ours, theta), once = likelihood(model, copies), likelihood(model, table)[0]
    np.testing.assert_allclose(ours.logliks(theta), np.tile(once.logliks(theta), 3), rtol=1e-12)
    np.testing.assert_allclose(terms.person_logliks(12, ours.terms, theta), ours.logliks(theta), rtol=1e-12)

"""The likelihood of hazards that run on the time since entering a state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import loglik, visits
from hypothesis import given, settings, strategies as st
from sojourn_oracle import HISTORIES, Screening, Wait, quad, table_of

import msmcanprog as mcp

pytestmark = pytest.mark.usefixtures("x64")
SHAPES = (0.5, 0.8, 1.0, 1.8, 4.0)
WEIBULL = Screening(Wait("weibull", 1.8, 5.0))


def each_person(truth, histories=HISTORIES):
    return mcp.log_likelihood(truth.model(), table_of(histories)).per_person()


def assert_agrees(truth, histories=HISTORIES, tolerance=3e-4):
    np.testing.assert_allclose(each_person(truth, histories), [truth.loglik(h) for h in histories], atol=tolerance)


@pytest.mark.parametrize("family", ["weibull", "gamma", "lognormal", "loglogistic", "piecewise"])
def test_shapes_from_a_half_to_four_agree_with_adaptive_quadrature(family):
    for shape in SHAPES:
        assert_agrees(Screening(Wait(family, shape, 4.0), Wait(family, 0.7, 12.0), Wait(family, shape, 15.0)))


@settings(max_examples=12)
@given(shape=st.floats(0.5, 4), scale=st.floats(0.5, 20), missed=st.floats(0.02, 0.7))
def test_so_does_any_weibull_sojourn(shape, scale, missed):
    assert_agrees(Screening(Wait("weibull", shape, scale), missed=missed), tolerance=1e-3)


@pytest.mark.parametrize("shape", [0.5, 3.0])
def test_with_an_indolent_branch(shape):
    assert_agrees(Screening(Wait("weibull", shape, 4.0), indolent=0.3))


@pytest.mark.parametrize("shape", [0.5, 1.8, 4.0])
@pytest.mark.slow
def test_the_clock_of_a_lead_time_runs_on_from_onset(shape):
    assert_agrees(Screening(Wait("weibull", shape, 5.0), benefit=0.6), tolerance=1e-3)


@pytest.mark.slow
def test_a_lead_time_with_an_indolent_branch():
    assert_agrees(Screening(Wait("gamma", 2.5, 2.0), indolent=0.2, benefit=0.6), tolerance=1e-3)


@pytest.mark.parametrize("benefit", [None, pytest.param(0.6, marks=pytest.mark.slow)])
def test_phases_are_a_gamma_wait_with_that_shape(benefit):
    assert_agrees(Screening(Wait("phases", 3, 5.0), benefit=benefit), tolerance=1e-3)


@pytest.mark.parametrize("family", ["weibull", "gamma"])
def test_a_shape_of_one_is_the_markov_model(family):
    clocked = Screening(*(Wait(family, 1.0, scale) for scale in (4.0, 12.0, 20.0))).model()
    moves = ("symptoms", "after_symptoms", "after_screen")
    markov = clocked.updated(
        transitions={name: {"hazard": "exponential", "clock": None} for name in moves},
        parameters={f"{name}.shape": None for name in moves},
    )
    table = table_of(HISTORIES)
    assert loglik(clocked, table) == pytest.approx(loglik(markov, table, step=0.1), abs=1e-5)
    assert loglik(markov, table) == pytest.approx(loglik(markov, table, step=0.1), abs=1e-5)


def test_the_unit_of_time_does_not_matter():
    onset = WEIBULL.onset | {"rate": WEIBULL.onset["rate"] / 12 ** WEIBULL.onset["shape"]}
    waits = (
        Wait("weibull", w.shape, 12 * w.scale) for w in (WEIBULL.sojourn, WEIBULL.after_symptoms, WEIBULL.after_screen)
    )
    months = Screening(*waits, mortality=WEIBULL.mortality / 12, onset=onset).model()
    months = months.updated(columns={"unit": "months"}, entry={"at": 480}, transitions={"onset": {"origin": 480}})
    table = table_of(HISTORIES)
    events = len(table[table["state"].isin([3, 4, 5])].drop_duplicates(["id", "state"]))
    found = loglik(months, table.assign(age=12 * table["age"])) + events * np.log(12)
    assert found == pytest.approx(loglik(WEIBULL.model(), table), abs=1e-6)


def three_states(wait, exact=(), **changes):
    return mcp.Model(
        states={"healthy": 1, "preclinical": 2, "clinical": 3},
        transitions={
            "onset": {"from": "healthy", "to": "preclinical"},
            "symptoms": {"from": "preclinical", "to": "clinical", **wait.keys},
        },
        observation={"exact": list(exact), "censored": {99: ["healthy", "preclinical"]}, "untreated": True},
        parameters={"onset.rate": 0.1, "symptoms": wait.values},
    ).updated(**changes)


def onset_density(age):
    return 0.1 * np.exp(-0.1 * age)


@pytest.mark.parametrize("shape", [0.5, 2.5])
def test_a_diagnosis_known_only_to_lie_between_two_rows(shape):
    wait = Wait("weibull", shape, 3.0)
    table = visits([(0, 1), (2, 1), (7, 3)], [(0, 1), (3, 2), (4, 2), (9, 3)])
    unseen = quad(lambda onset: onset_density(onset) * (1 - wait.survival(7 - onset)), 2, 7)
    seen = quad(lambda onset: onset_density(onset) * (wait.survival(4 - onset) - wait.survival(9 - onset)), 0, 3)
    np.testing.assert_allclose(
        mcp.log_likelihood(three_states(wait), table).per_person(), np.log([unseen, seen]), atol=2e-4
    )


def test_a_covariate_that_changes_during_the_sojourn():
    wait, ratio = Wait("weibull", 0.6, 3.0), 2.5
    changes = {"transitions": {"symptoms": {"covariates": "smokes"}}, "parameters": {"symptoms.smokes": np.log(ratio)}}
    table = visits([(0, 1, 0), (4, 99, 1), (6, 3, 1)], columns=("age", "state", "smokes"))

    def integrand(onset):
        at_change = wait.survival(max(4 - onset, 0))
        later = (wait.survival(6 - onset) / at_change) ** ratio
        return onset_density(onset) * at_change * later * ratio * wait.density(6 - onset) / wait.survival(6 - onset)

    found = loglik(three_states(wait, ["clinical"], **changes), table)
    assert found == pytest.approx(np.log(quad(integrand, 0, 6, [4])), abs=2e-4)


def test_a_recorded_clock_starts_again_at_each_relapse():
    wait = Wait("loglogistic", 2.5, 1.5)
    model = mcp.Model(
        states={"well": 1, "ill": 2},
        transitions={"relapse": {"from": "well", "to": "ill"}, "remission": {"from": "ill", "to": "well", **wait.keys}},
        observation={"exact": ["well", "ill"]},
        parameters={"relapse.rate": 0.3, "remission": wait.values},
    )
    table = visits([(0, 1), (2, 2), (2.5, 2), (3, 1), (7, 2), (9.5, 2)])
    assert loglik(model, table) == pytest.approx(
        np.log(0.3**2 * np.exp(-0.3 * 6) * wait.density(1) * wait.survival(2.5))
    )


def test_phases_in_a_cycle_equal_the_states_written_out():
    table, rates = visits([(0, 1), (1, 2), (2.5, 2), (4, 1), (5, 2)]), {"relapse.rate": 0.3}
    phased = mcp.Model(
        states={"well": 1, "ill": 2},
        transitions={"relapse": {"from": "well", "to": "ill"}, "remission": {"from": "ill", "to": "well", "phases": 2}},
        parameters=rates | {"remission.rate": 0.4},
    )
    moves = {"relapse": ("well", "ill"), "first": ("ill", "later"), "second": ("later", "well")}
    written_out = mcp.Model(
        states={"well": 1, "ill": 2, "later": 2},
        transitions={name: {"from": source, "to": target} for name, (source, target) in moves.items()},
        parameters=rates | {"first.rate": 0.8, "second.rate": 0.8},
    )
    assert loglik(phased, table) == pytest.approx(loglik(written_out, table), abs=1e-10)


@pytest.mark.parametrize(
    "truth", [WEIBULL, pytest.param(Screening(Wait("gamma", 0.7, 5.0), benefit=0.6), marks=pytest.mark.slow)]
)
def test_under_jit_grad_and_vmap(truth):
    function = mcp.log_likelihood(truth.model(), table_of(HISTORIES))

    def at(shape):
        return function({"symptoms.shape": shape})

    shape, small = truth.sojourn.shape, 1e-5
    lower, upper = jax.jit(jax.vmap(at))(jnp.array([shape - small, shape + small])).tolist()
    assert float(jax.jit(jax.grad(at))(shape)) == pytest.approx((upper - lower) / (2 * small), rel=1e-5)
    assert (lower + upper) / 2 == pytest.approx(sum(map(truth.loglik, HISTORIES)), abs=2e-3)


@pytest.mark.parametrize("hazard", ["exponential", "gompertz"])
def test_a_sojourn_of_next_to_no_time_has_the_likelihood_of_none(hazard):
    sojourn = {"symptoms": {"hazard": hazard, "clock": None}}
    slope = {"symptoms.slope": 0.01} if hazard == "gompertz" else {}
    model = WEIBULL.model().updated(transitions=sojourn, parameters={"symptoms.shape": None} | slope)
    function = mcp.log_likelihood(model, table_of([[(55, 1, 0.0), (61.3, 3, 0.0)]]))
    direct = np.log(WEIBULL.onset_density(61.3, 0) / WEIBULL.healthy(55, 0))
    for intercept in (15.0, 30.0, 36.0, 45.0):
        assert function({"symptoms.intercept": intercept}) == pytest.approx(direct - 0.02 * 6.3, abs=1e-3)


class TestRefusals:
    wait = Wait("weibull", 2.0, 3.0)

    def test_someone_already_diagnosed_on_their_first_row_is_named(self):
        model = WEIBULL.model().updated(entry=None, misclassification=None, parameters={"missed.probability": None})
        table = table_of([HISTORIES[0], [(60, 3, 0), (63, 5, 0)]])
        with pytest.raises(mcp.InputError, match=r"(?s)ubject 2.*already there.*'clinical'.*Add a row from before"):
            mcp.fit(model, table)

    def test_prevalent_cases_under_truncation(self):
        model = WEIBULL.model().updated(entry={"given": ["healthy", "preclinical", "clinical"]})
        with pytest.raises(mcp.InputError, match=r"entry\.given.*before joining the study.*Take clinical out"):
            mcp.fit(model, table_of(HISTORIES))

    def test_a_death_on_the_day_of_diagnosis(self):
        with pytest.raises(mcp.InputError, match=r"(?s)ubject 1.*very time of entering 'clinical'.*half a day"):
            mcp.fit(WEIBULL.model(), table_of([[(60, 1, 0), (62, 3, 0), (62, 5, 0)], *HISTORIES]))

    def test_two_hidden_clocks_in_a_row_name_phases(self):
        changes = {
            "states": {"dead": 4},
            "transitions": {"death": {"from": "clinical", "to": "dead", **self.wait.keys}},
        }
        with pytest.raises(mcp.InputError, match=r"transitions\.symptoms.*transitions\.death.*phases = 2"):
            mcp.fit(three_states(self.wait, **changes), visits([(0, 1), (3, 3), (5, 4)]))

    def test_a_hidden_clock_in_a_cycle_names_phases(self):
        model = three_states(self.wait, transitions={"regression": {"from": "preclinical", "to": "healthy"}})
        with pytest.raises(mcp.InputError, match=r"transitions\.symptoms.*return.*phases = 2"):
            mcp.fit(model, visits([(0, 1), (3, 2), (5, 3)]))

    def test_beginning_in_a_state_after_an_unknown_time(self):
        model = three_states(self.wait, entry={"state": ["healthy", "preclinical"]})
        with pytest.raises(mcp.InputError, match=r"begin in preclinical.*unknown time.*earlier entry\.at"):
            mcp.fit(model, visits([(0, 1), (3, 2), (5, 3)]))

    def test_the_published_rule_cannot_follow_a_hidden_clock(self):
        with pytest.raises(mcp.InputError, match="'left' steps a Markov model"):
            mcp.fit(WEIBULL.model(), table_of(HISTORIES), rule="left")

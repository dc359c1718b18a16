"""The likelihood against the oracle, closed forms, and its own invariances."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from cases import CASES, CYCLE, CYCLE_VISITS, HOSPITAL, PHASES, SIX, SIX_VISITS
from helpers import ILLNESS, loglik, survival_model, survival_table, trial, visits
from hypothesis import given, settings, strategies as st
from oracle import Oracle

import msmcanprog as mcp


@pytest.mark.parametrize("case", CASES)
def test_each_person_matches_ode_and_path_enumeration(x64, case):
    model, table = CASES[case]
    ours = mcp.log_likelihood(model, table, step=0.01 if model is HOSPITAL else 0.1).per_person()
    np.testing.assert_allclose(ours, Oracle(model).logliks(table), atol=3e-5 if model is HOSPITAL else 1e-6)


def test_default_step_is_refined_until_accurate():
    assert loglik(*CASES["stiff, with an exact state that can be left"]) == pytest.approx(
        Oracle(HOSPITAL).logliks(CASES["stiff, with an exact state that can be left"][1]).sum(), abs=3e-3
    )


def test_error_falls_with_the_fourth_power_of_the_step():
    model, table = trial("trial_four", 30)
    table = table.assign(age=(table["age"] // 4 * 4)).query("state != 2").drop_duplicates(["id", "age"], keep="last")
    table = table[table.groupby("id")["state"].transform("first").isin([1, 99])]
    truth = Oracle(model).logliks(table).sum()
    errors = [abs(loglik(model, table, step) - truth) for step in (2, 1)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.15)


def test_left_rule_freezes_hazards_at_the_start_of_each_step():
    model = survival_model(hazard="gompertz").updated(parameters={"death": {"intercept": -2, "slope": 0.3}})
    frozen = np.exp(-2 + 0.3 * np.array([0.2, 1.2, 2.2]))
    expected = -frozen @ [1, 1, 0.5] + np.log(frozen[-1])
    assert loglik(model, visits([(0.2, 1), (2.7, 2)]), 1, "left") == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("shape", [0.4, 1.0, 3.5])
def test_weibull_from_its_origin_is_the_closed_form(shape):
    model = survival_model(hazard="weibull").updated(parameters={"death": {"rate": 0.1, "shape": shape}})
    times, died = np.array([0.01, 1.0, 4.0]), np.array([True, False, True])
    expected = np.sum(died * np.log(0.1 * shape * times ** (shape - 1)) - 0.1 * times**shape)
    assert loglik(model, survival_table(times, died)) == pytest.approx(expected, abs=1e-10)


def test_death_of_unknown_cause_is_timed_exactly():
    model = mcp.Model(
        states={"alive": 1, "cancer": 2, "other": 3},
        transitions={"a": {"from": "alive", "to": "cancer"}, "b": {"from": "alive", "to": "other"}},
        observation={"exact": ["cancer", "other"], "censored": {"dead": ["cancer", "other"]}},
        parameters={"a.rate": 0.1, "b.rate": 0.3},
    )
    assert loglik(model, visits([(0, 1), (2, "dead")])) == pytest.approx(np.log(0.4) - 0.8)


@settings(max_examples=15)
@given(st.floats(-5, 4), st.floats(-5, 4), st.floats(0.01, 30), st.floats(0.01, 30))
def test_all_possible_histories_add_up_to_one(onset, logit, first_gap, second_gap):
    model = mcp.preset("four_state").updated(
        observation={"exact": [], "untreated": True},
        parameters={
            "onset": {"intercept": onset - 3, "slope": 0.03},
            "symptoms.intercept": -1,
            "mortality": {"intercept": -9, "slope": 0.08},
            "missed": {"intercept": logit, "age": -0.01},
        },
    )
    pairs = [(a, b) for a in (1, 2) for b in (1, 2, 3, 4)]
    table = visits(*([(40 + first_gap, a), (40 + first_gap + second_gap, b)] for a, b in pairs))
    with jax.enable_x64(True):
        assert np.exp(mcp.log_likelihood(model, table, step=4).per_person()).sum() == pytest.approx(1, abs=1e-9)


@settings(max_examples=10)
@given(st.randoms(use_true_random=False), st.integers(0, 2**31))
def test_row_order_and_the_kind_of_id_do_not_matter(random, seed):
    shuffled = SIX_VISITS.sample(frac=1, random_state=seed).assign(
        id=lambda t: f"p{random.random()}-" + t["id"].astype(str)
    )
    assert loglik(SIX, shuffled, 3) == pytest.approx(loglik(SIX, SIX_VISITS, 3), abs=1e-9)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 3), min_size=4, max_size=4).filter(any))
@pytest.mark.filterwarnings("ignore:.*nothing to follow their first row")
def test_a_weight_is_that_many_copies(weights):
    histories = [[(0, 1), (1, 2)], [(0, 1), (2, 3)], [(1, 2), (5, 2), (6, 3)], [(0, 1)]]
    weighted = visits(*histories).assign(n=lambda t: np.array(weights)[t["id"] - 1])
    copies = visits(*(history for history, n in zip(histories, weights, strict=True) for _ in range(n)))
    assert loglik(ILLNESS.updated(columns={"weight": "n"}), weighted) == pytest.approx(loglik(ILLNESS, copies))


def test_one_very_long_history_among_many_short_ones():
    long = [(time / 10, 1) for time in range(3000)]
    table = visits(long, *[[(0, 1), (1, 1)]] * 500)
    assert loglik(ILLNESS, table) == pytest.approx(-0.3 * (299.9 + 500))


class TestAsAJaxFunction:
    def test_gradient_matches_finite_differences(self, x64):
        function, values = mcp.log_likelihood(CYCLE, CYCLE_VISITS, step=1), dict(CYCLE.parameters)
        for name, slope in jax.jit(jax.grad(function))(values).items():
            up, down = (function({name: values[name] + change}) for change in (1e-5, -1e-5))
            np.testing.assert_allclose(slope, (up - down) / 2e-5, atol=1e-7)

    @pytest.mark.slow
    def test_hessian_matches_finite_differences(self, x64):
        function, values = mcp.log_likelihood(PHASES, CASES["hidden phases"][1]), dict(PHASES.parameters)
        gradient, hessian = jax.jit(jax.grad(function)), jax.jit(jax.hessian(function))(values)
        for name in values:
            up, down = (gradient(values | {name: values[name] + change}) for change in (1e-5, -1e-5))
            for other in values:
                np.testing.assert_allclose(hessian[name][other], (up[other] - down[other]) / 2e-5, atol=1e-6)

    def test_per_person_scores_under_truncation_match_finite_differences(self, x64):
        function = mcp.log_likelihood(SIX, SIX_VISITS, step=3)
        of_shape = lambda shape: function.per_person({"onset.shape": shape})  # noqa: E731
        expected = (of_shape(2.3 + 1e-6) - of_shape(2.3 - 1e-6)) / 2e-6
        np.testing.assert_allclose(jax.jacfwd(of_shape)(2.3), expected, atol=1e-6)

    @pytest.mark.slow
    def test_vmap_equals_a_loop_even_at_stiff_values(self, x64):
        function = mcp.log_likelihood(PHASES, CASES["hidden phases"][1])
        batch = jnp.array([-2.0, 0.0, 12.0])
        both = jax.value_and_grad(lambda value: function({"ageing.intercept": value}))
        np.testing.assert_allclose(np.transpose(jax.vmap(both)(batch)), [both(value) for value in batch], atol=1e-9)
        instant = PHASES.updated(entry={"state": "late"})
        assert both(12.0)[0] == pytest.approx(Oracle(instant).logliks(CASES["hidden phases"][1]).sum(), abs=1e-4)

    def test_equal_parameters_follow_each_other(self, x64):
        tied = ILLNESS.updated(constraints={"equal": [["onset.rate", "death.rate"]]}, parameters=None)
        function = mcp.log_likelihood(tied, visits([(0, 1), (2, 1)]))
        assert function.names == ("onset.intercept",)
        assert function({"death.intercept": 0.0}) == pytest.approx(-4)
        assert jax.grad(function)({"onset.intercept": 0.0})["onset.intercept"] == pytest.approx(-4)

    def test_unknown_or_absent_names_are_errors(self, x64):
        function = mcp.log_likelihood(ILLNESS.updated(parameters=None), visits([(0, 1), (2, 1)]))
        with pytest.raises(mcp.InputError, match=r"Did you mean 'onset\.intercept'"):
            function({"onset.intercpt": 0.0})
        with pytest.raises(mcp.InputError, match=r"no value for death\.intercept"):
            function({"onset.intercept": 0.0})

    def test_refuses_32_bit(self):
        with pytest.raises(RuntimeError, match="jax_enable_x64"):
            mcp.log_likelihood(ILLNESS, visits([(0, 1), (2, 1)]))()


class TestTransitionProbabilities:
    def test_match_the_forward_equations(self, x64):
        for model, person, times in [(CYCLE, {"x": 0.7}, (0.0, 7.0)), (SIX, {"prs": 1.0}, (40.0, 90.0))]:
            ours = mcp.transition_probabilities(model, person)({}, *times)
            np.testing.assert_allclose(ours, Oracle(model).probabilities(*times, person), atol=2e-7)

    def test_constant_hazards_are_one_exponential(self, x64):
        expected = scipy.linalg.expm(Oracle(PHASES).generator(0, {}) * 30)
        np.testing.assert_allclose(mcp.transition_probabilities(PHASES)({}, 1, 31), expected, atol=1e-11)

    @pytest.mark.slow
    def test_derivative_in_time_is_the_forward_equation(self, x64):
        function, ends = mcp.transition_probabilities(SIX, {"prs": 0}), jnp.array([55.0, 80.0])
        slopes = jax.jit(jax.vmap(jax.jacrev(lambda end: function({}, 50.0, end))))(ends)
        for end, slope in zip(ends, slopes, strict=True):
            expected = function({}, 50.0, end) @ Oracle(SIX).generator(float(end), {"prs": 0})
            np.testing.assert_allclose(slope, expected, atol=1e-7)

    @pytest.mark.slow
    def test_hessian_is_the_closed_form(self, x64):
        function = mcp.transition_probabilities(ILLNESS)
        curvature = jax.hessian(lambda value: function({"onset.intercept": value}, 0, 2)[0, 0])(0.0)
        assert curvature == pytest.approx(np.exp(-2.2) * (4 - 2))

    def test_covariates_must_be_known_and_complete(self):
        with pytest.raises(mcp.InputError, match="Did you mean 'prs'"):
            mcp.transition_probabilities(SIX, {"pr": 1})
        with pytest.raises(mcp.InputError, match="value for the covariate 'prs'"):
            mcp.transition_probabilities(SIX)
        with pytest.raises(mcp.InputError, match="Use a saved fit"):
            mcp.transition_probabilities(survival_model(covariates="center(x)"), {"x": 3})


def test_a_dataframe_is_left_as_it_was():
    table = SIX_VISITS.copy()
    loglik(SIX, table, 3)
    pd.testing.assert_frame_equal(table, SIX_VISITS)

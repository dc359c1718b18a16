"""The optimisation core, on problems that have nothing to do with disease."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from msmcanprog.base.errors import InputError
from msmcanprog.optimize.minimize import SearchSettings, minimize
from msmcanprog.optimize.objective import Coordinates, Evaluation


class JaxObjective:
    """Any JAX function from a vector to a scalar, as an objective."""

    def __init__(self, function):
        self._value_and_gradient = jax.jit(jax.value_and_grad(function))
        self._hessian = jax.jit(jax.hessian(function))

    def evaluate(self, values, basis):
        with jax.enable_x64(True):
            value, gradient = self._value_and_gradient(values)
        return Evaluation(float(value), np.asarray(gradient) @ basis)

    def hessian(self, values, basis):
        with jax.enable_x64(True):
            return basis.T @ np.asarray(self._hessian(values)) @ basis


def solve(function, start, positive=(), **settings):
    names = "abcd"[: len(start)]
    coordinates = Coordinates(np.array(start, float), np.eye(len(start)), np.array([n in positive for n in names]))
    return minimize(JaxObjective(function), list(names), coordinates, SearchSettings(**settings))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("optimizer", ["newton", "optax", "jaxopt"])
def test_every_optimiser_finds_the_valley_floor(optimizer):
    optimum = solve(rosenbrock, [-1.2, 1], optimizer=optimizer)
    assert optimum.status == "converged"
    np.testing.assert_allclose(optimum.values, 1, atol=1e-4)
    np.testing.assert_allclose(optimum.covariance, np.linalg.inv([[802, -400], [-400, 200]]), rtol=1e-2)


def test_an_optax_transformation_of_ones_own():
    optimum = solve(lambda x: jnp.sum((x - 3) ** 2), [0, 1], optimizer=optax.adam(0.1))
    assert optimum.converged
    np.testing.assert_allclose(optimum.values, 3, atol=1e-4)


def test_a_positive_parameter_has_its_own_scales_covariance():
    optimum = solve(lambda x: 900 * x[0] - 9 * jnp.log(x[0]), [1.0], positive="a")
    assert optimum.values[0] == pytest.approx(0.01, rel=1e-4)
    assert optimum.covariance[0, 0] == pytest.approx(0.01**2 / 9, rel=1e-3)


def test_leaves_a_saddle():
    optimum = solve(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0])
    assert optimum.status == "converged"
    assert abs(optimum.values[1]) == pytest.approx(1, abs=1e-4)


def test_restarts_when_the_start_is_not_finite():
    assert solve(lambda x: x[0] - 2 * jnp.log(x[0]), [0.0]).values[0] == pytest.approx(2, abs=1e-3)
    with pytest.raises(InputError, match="not finite at any starting point"):
        solve(lambda x: jnp.log(-1 - x[0] ** 2), [0.0])


def test_more_starts_find_the_better_optimum_and_say_there_are_two():
    def double_well(x):
        return 30 * (x[0] ** 2 - 0.25) ** 2 + x[0]

    assert solve(double_well, [0.4]).values[0] > 0
    best = solve(double_well, [0.4], starts=12)
    assert best.values[0] < 0
    assert "more than one optimum" in best.messages[0]


@pytest.mark.parametrize("ridge", [lambda a, b: a + 2 * b, lambda a, b: jnp.exp(a) + jnp.exp(b)])
def test_names_what_cannot_be_separated_and_keeps_the_rest(ridge):
    optimum = solve(lambda x: 500 * (ridge(x[0], x[1]) - 3) ** 2 + 2 * (x[2] - 1) ** 2, [0.1, 0.5, 0])
    assert optimum.status == "not_identified"
    assert "cannot separate a, b:" in optimum.messages[0]
    assert optimum.usable.tolist() == [False, False, True]
    assert optimum.covariance[2, 2] == pytest.approx(0.25)


def test_the_far_end_of_a_ridge_is_no_boundary():
    objective = JaxObjective(lambda x: 500 * (jnp.exp(x[0]) + jnp.exp(x[1]) - 2) ** 2)
    coordinates = Coordinates(np.zeros(2), np.eye(2), np.zeros(2, bool))
    assert minimize(objective, ["a", "b"], coordinates, first=np.array([0.7, -30])).status == "not_identified"


def test_tells_boundaries_from_parameters_with_no_effect():
    optimum = solve(lambda x: 5 * jnp.exp(x[0]) + jnp.exp(-x[1]) + 0 * x[2] + x[3] ** 2, [0, 0, 0, 1])
    assert optimum.notes == {"a": "boundary", "b": "boundary", "c": "not identified"}
    text = " ".join(optimum.messages)
    assert "a to -infinity" in text
    assert "b to +infinity" in text
    assert "nothing about c." in text


def test_a_positive_parameter_can_head_to_zero():
    optimum = solve(lambda x: (x[0] + 1) ** 2, [1.0], positive="a")
    assert optimum.status == "boundary"
    assert "a to 0" in optimum.messages[0]


def test_running_out_of_iterations_says_so():
    optimum = solve(rosenbrock, [-3, -4], max_iterations=2)
    assert not optimum.converged
    assert "used up its 2 iterations" in optimum.messages[0]

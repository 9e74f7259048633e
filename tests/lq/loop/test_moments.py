import numpy as np
import pytest
from lq.problems import OSCILLATOR, X0, random_data, relative
from numpy.testing import assert_allclose
from scipy.linalg import expm

import riccati_sde as rs


@pytest.mark.parametrize("n", [3, 25])
def test_against_the_exponential_of_the_kronecker_form(n):
    data, rng = random_data(5, n, level=0.5), np.random.default_rng(0)
    K, x0 = rng.standard_normal((2, n)) / n, rng.standard_normal(n)
    result = rs.lq.moments(data.plant(), K, x0, (0, 1), covariance=data.G, times=[0.5, 1])
    F = data.A - data.B @ K
    operator = np.kron(F, np.eye(n)) + np.kron(np.eye(n), F)
    operator += sum(np.kron(G, G) for G in data.C - data.D @ K)
    mean = expm(F / 2) @ x0
    second = (expm(operator / 2) @ (data.G + np.outer(x0, x0)).ravel()).reshape(n, n)
    assert relative(result.x_mean[0], mean) < 1e-8
    assert relative(result.x_covariance[0], second - np.outer(mean, mean)) < 1e-8
    assert "cost" not in result


def test_ornstein_uhlenbeck():
    plant = rs.lq.Plant(0, 1, additive_noise=[3], drift_offset=4)
    result = rs.lq.moments(plant, 2, 0, (1, 3))
    elapsed = result.time.values - 1
    assert_allclose(result.x_mean[:, 0], 2 * -np.expm1(-2 * elapsed), rtol=1e-9)
    assert_allclose(result.x_covariance[:, 0, 0], 9 / 4 * -np.expm1(-4 * elapsed), rtol=1e-9)


def test_a_tiny_variance_is_not_lost_beside_the_mean():
    result = rs.lq.moments(rs.lq.Plant(0, 1, state_noise=[1e-9]), None, 1, (0, 1))
    assert_allclose(result.x_covariance[-1], 1e-18, rtol=1e-8)


def test_the_regulator_costs_its_riccati_solution():
    data = OSCILLATOR
    K, S, _ = rs.lq.lqr(data.plant(), data.Q, data.R, data.N)
    cost = rs.lq.moments(data.plant(), K, X0, (0, 60), Q=data.Q, R=data.R, N=data.N).cost
    assert_allclose(cost, X0 @ S @ X0, rtol=1e-9)


def test_overflow_is_an_error_with_its_time():
    with pytest.raises(ValueError, match=r"overflow at t = 3\.4"):
        rs.lq.moments(rs.lq.Plant(0, 1, state_noise=[10]), None, 1, (0, 10))

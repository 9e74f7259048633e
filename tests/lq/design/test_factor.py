import math

import numpy as np
import pytest
from lq.problems import OSCILLATOR, backward, heston, heston_logs, reference_P, relative
from numpy.testing import assert_allclose

import riccati_sde as rs

TIMES = np.linspace(0, 1, 5)


def test_weights_scaled_by_a_geometric_factor():
    data, growth, loadings = OSCILLATOR, 0.1, np.array([0.4, -0.2, 0.3])
    factor = rs.lq.Factor(lambda t, y: growth * y, lambda t, y: loadings * y, 1)
    weights = {name: lambda t, y, M=M: y * M for name, M in data.weights().items()}
    policy = data.policy(factor=factor, times=TIMES, **weights)
    # Girsanov's theorem moves the factor into the drift.
    A = data.A + np.tensordot(loadings[:2], data.C, 1) + growth / 2 * np.eye(2)
    exact = reference_P(data._replace(A=A, B=data.B + np.tensordot(loadings[:2], data.D, 1)), TIMES)
    assert relative(policy.P / policy.factor, exact[:, None]) < 1e-6
    martingale = loadings[:, None, None] * exact[:, None, None]
    assert relative(policy.martingale / policy.factor, martingale) < 1e-6
    assert policy.attrs["error_estimate"] < 1e-5
    assert 1 in policy.factor


@pytest.mark.parametrize(
    "market",
    [
        pytest.param((2, 0.04, 0.3, -0.7, 2, 0.04), id="feller"),
        pytest.param((1, 0.04, 1.0, -0.7, 2, 0.04), id="no-feller"),
        pytest.param((2, 0.04, 0.5, 0.4, 0.5, 0.0), id="from-zero"),
        pytest.param((2, 0.04, 0.0, 0.0, 2, 0.09), id="deterministic"),
    ],
)
def test_hestons_opportunity_process(market):
    plant, factor = heston(*market)
    policy = rs.lq.finite_horizon(plant, 0, 0, (0, 1), terminal=1, factor=factor, times=TIMES)
    level, slope = heston_logs(*market[:-1], TIMES).T
    exact = level[:, None] + np.outer(slope, policy.factor)
    assert_allclose(np.log(policy.P[..., 0, 0]), exact, rtol=1e-5, atol=1e-12)
    gain = market[4] + market[2] * market[3] * slope
    assert relative(policy.K[..., 0, 0], gain[:, None]) < 1e-5


def test_an_opportunity_process_that_reaches_zero_gives_the_time():
    plant, factor = heston(0.5, 0.04, 1, -0.9, 1, 0.01)
    with pytest.raises(rs.lq.IllPosedError) as caught:
        rs.lq.finite_horizon(plant, 0, 0, (0, 2), terminal=1, factor=factor, times=[0], tol=1e-2)
    # The slope of log L solves s' = 1 + 1.3 s + 0.31 s^2.
    root = np.sqrt(1.3**2 - 4 * 0.31)
    assert_allclose(2 - caught.value.time, np.log((1.3 + root) / (1.3 - root)) / root, rtol=1e-2)


def test_a_gaussian_factor_in_A_with_a_drift_that_varies():
    # Without control P = E exp(2 integral of y), which is exponential-affine.
    factor = rs.lq.Factor(lambda t, y: math.sin(3 * t) - y, [0.5], 0.2)
    plant = rs.lq.Plant(lambda t, y: y, 0)
    policy = rs.lq.finite_horizon(plant, 0, 1, (0, 1), terminal=1, factor=factor, times=TIMES)

    def rate(t, logs):
        return np.array([np.sin(3 * t) * logs[1] + logs[1] ** 2 / 8, 2 - logs[1]])

    level, slope = backward(rate, [0.0, 0.0], TIMES).T
    assert_allclose(
        policy.P[..., 0, 0], np.exp(level[:, None] + np.outer(slope, policy.factor)), 1e-5
    )


def test_tracking_a_factor_is_a_plant_with_one_more_state():
    factor = rs.lq.Factor(lambda t, y: -y, [0.3, 0.4], 0.5)
    plant = rs.lq.Plant(-0.5, 1, state_noise=[0.3], additive_noise=[0.2])
    policy = rs.lq.finite_horizon(
        plant, 2, 1, (0, 1), terminal=1, reference=lambda t, y: y, factor=factor, times=TIMES
    )
    joint = rs.lq.Plant(
        np.diag([-0.5, -1]),
        [1, 0],
        state_noise=[np.diag([0.3, 0])],
        additive_noise=[[0.2, 0.3], [0, 0.4]],
    )
    gap = np.array([[1, -1], [-1, 1]])
    exact = rs.lq.finite_horizon(joint, 2 * gap, 1, (0, 1), terminal=gap, times=TIMES)
    y = policy.factor.values
    feedforward = exact.feedforward.values - np.outer(exact.K[:, 0, 1], y)
    constant = np.outer(exact.P[:, 1, 1], y**2) + 2 * np.outer(exact.value_linear[:, 1], y)
    assert relative(policy.feedforward[..., 0], feedforward) < 1e-5
    assert relative(policy.value_constant, constant + exact.value_constant.values[:, None]) < 1e-5


def test_a_factor_between_two_walls():
    factor = rs.lq.Factor(lambda t, y: 0.5 - y, lambda t, y: math.sqrt(y * (1 - y)), 0.3)
    policy = rs.lq.finite_horizon(rs.lq.Plant(0, 0), lambda t, y: y, 1, (0, 1), factor=factor)
    y = policy.factor.values
    assert (y[0], y[-1]) == (0, 1)
    assert_allclose(policy.P[0, :, 0, 0], 0.5 + (y - 0.5) * (1 - np.exp(-1)), rtol=1e-5)


def test_the_grid_covers_what_is_asked_and_where_the_factor_goes():
    plant = rs.lq.Plant(lambda t, y: -y / 100, 1)
    factor = rs.lq.Factor(lambda t, y: 3 * y, 0, 1, cover=(0.5, 1))
    y = rs.lq.finite_horizon(plant, 1, 1, (0, 1), factor=factor, times=[0]).factor
    assert y[0] <= 0.5
    assert y[-1] >= np.exp(3)


def test_a_jump_in_a_coefficient_is_reported():
    factor = rs.lq.Factor(0, 1, 0.1)
    with pytest.warns(rs.SolverWarning, match="not smooth"):
        policy = rs.lq.finite_horizon(
            rs.lq.Plant(0, 0), lambda t, y: 1 + (y > 0), 1, (0, 1), factor=factor, times=[0]
        )
    assert 1e-5 < policy.attrs["error_estimate"] < 0.1


def test_functions_need_not_take_arrays():
    def on_numbers(t, y):
        return [[0, 1], [math.tanh(y) - 1, -0.25]]

    def on_arrays(t, y):
        return OSCILLATOR.A + np.tanh(y) * np.array([[0, 0], [1, 0]])

    options = {"factor": rs.lq.Factor(0, [0, 0, 0.3], 0), "times": [0], **OSCILLATOR.weights()}
    first, second = (
        rs.lq.finite_horizon(OSCILLATOR.plant(A=A), t_span=(0, 0.5), **options).P
        for A in (on_numbers, on_arrays)
    )
    assert relative(first, second) < 1e-7

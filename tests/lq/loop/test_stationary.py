"""The settled moments, and the margin."""

import control
import numpy as np
import pytest
from lq.problems import discrete_data, kronecker, relative
from numpy.testing import assert_allclose

import riccati_sde as rs

lq = rs.lq
both_time_bases = pytest.mark.parametrize("dt", [0, 0.5])


@both_time_bases
@pytest.mark.parametrize("n", [3, 26])
def test_without_multiplicative_noise_it_is_lyapunov_s_equation(dt, n):
    data = discrete_data(0, n, n // 2 + 1)
    plant = lq.Plant(data.A, data.B, disturbance=data.G, dt=dt)
    K, S, _ = lq.lqr(plant, data.Q, data.R, data.N)
    settled = lq.stationary(plant, K, Q=data.Q, R=data.R, N=data.N)
    exact = (control.dlyap if dt else control.lyap)(data.A - data.B @ K, (data.G + data.G.T) / 2)
    assert relative(settled.x_covariance, exact) < 1e-11
    assert relative(settled.u_covariance, K @ exact @ K.T) < 1e-11
    assert_allclose(settled.cost, np.vdot(S, data.G), rtol=1e-11)
    assert lq.noise_margin(plant, K) == np.inf
    assert "cost" not in lq.stationary(plant, K)


@both_time_bases
def test_it_is_where_the_moments_end(dt):
    data = discrete_data(1)
    plant = data.plant(
        drift_offset=[1, 2, 3], additive_noise=[[1, 0, -1]], disturbance=data.G, dt=dt
    )
    K, weights = lq.lqr(plant, data.Q, data.R)[0], {"Q": data.Q, "R": data.R, "N": data.N}
    settled = lq.stationary(plant, K, **weights)
    early, late = (lq.moments(plant, K, np.zeros(3), (0, end), **weights) for end in (100, 200))
    assert relative(settled.x_mean, late.x_mean[-1]) < 1e-10
    assert relative(settled.x_covariance, late.x_covariance[-1]) < 1e-10
    assert_allclose(settled.cost, (late.cost - early.cost) / 100 * (dt or 1), rtol=1e-10)


@both_time_bases
def test_integral_action_removes_the_offset(dt):
    plant = lq.Plant(lambda t: 0.5, 1, drift_offset=3, control_noise=[0.1], states="x", dt=dt)
    assert lq.moments(
        plant.with_integral_action(1), None, [0, 0], (0, 1)
    ).state.values.tolist() == ["x", "integral[0]"]
    plant = lq.Plant(0.5, 1, drift_offset=3, control_noise=[0.1], dt=dt)
    K = lq.lqr(plant, np.eye(2), 1, integral_action=1)[0]
    settled = lq.stationary(plant.with_integral_action(1), K)
    assert abs(settled.x_mean[0]) < 1e-14 < settled.x_covariance[0, 0]


@both_time_bases
@pytest.mark.parametrize("n", [3, 26])
def test_at_the_margin_the_kronecker_matrix_is_on_the_edge(dt, n):
    data = discrete_data(2, n, n // 2 + 1)
    K = lq.lqr(data.plant(dt=dt), data.Q, data.R)[0]
    margin = lq.noise_margin(data.plant(dt=dt), K)
    operator = kronecker(data.A - data.B @ K, margin * (data.C - data.D @ K), dt)
    assert np.linalg.eigvals(operator).real.max() == pytest.approx(float(dt > 0), abs=1e-9)


def test_margins_of_zero_and_infinity_and_loops_that_do_not_settle():
    assert lq.noise_margin(lq.Plant(1, 1, state_noise=[1])) == 0
    assert lq.noise_margin(lq.Plant(-1, 1, state_noise=[2])) == pytest.approx(0.5**0.5)
    assert lq.noise_margin(lq.Plant(-np.eye(3), np.ones(3), state_noise=[np.eye(3, k=1)])) == np.inf
    with pytest.raises(ValueError, match="not stable in mean square: its rate is 2,"):
        lq.stationary(lq.Plant(-1, 1, state_noise=[2]))
    with pytest.raises(TypeError, match="drift_offset must be constant"):
        lq.stationary(lq.Plant(-1, 1, drift_offset=np.sin))
    with pytest.raises(ValueError, match="disturbance must be positive semidefinite"):
        lq.Plant(-1, 1, disturbance=-1)

import numpy as np
import pytest
from lq.problems import (
    OSCILLATOR,
    X0,
    backward,
    random_data,
    reference_P,
    relative,
    riccati_map,
    value,
)
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq

import riccati_sde as rs

TIMES = np.linspace(0, 2, 9)


@pytest.mark.parametrize(
    ("n", "noises", "method"), [(3, 0, "lift"), (3, 2, "adaptive"), (25, 1, "adaptive")]
)
def test_against_an_ode_solver(n, noises, method):
    data = random_data(0, n, noises=noises)
    policy = data.policy((0, 2), times=TIMES)
    exact = reference_P(data, TIMES)
    assert policy.attrs["method"] == method
    assert relative(policy.P, exact) < 1e-8
    assert relative(policy.K, [riccati_map(data, P)[1] for P in exact]) < 1e-8


def test_every_coefficient_may_vary():
    base = random_data(1)

    def at(t):
        return type(base)(*(M * (1 + 0.1 * np.sin(3 * t + k)) for k, M in enumerate(base)))

    plant = rs.lq.Plant(
        lambda t: at(t).A,
        lambda t: at(t).B,
        state_noise=[lambda t: at(t).C[0], lambda t: at(t).C[1]],
        control_noise=[lambda t: at(t).D[0], lambda t: at(t).D[1]],
    )
    weights = {name: lambda t, name=name: at(t).weights()[name] for name in base.weights()}
    policy = rs.lq.finite_horizon(plant, t_span=(0, 2), times=TIMES, **weights)
    exact = backward(lambda t, P: riccati_map(at(t), P)[0], at(2).G, TIMES)
    assert relative(policy.P, exact) < 1e-8


def test_a_short_pulse_in_a_weight_is_seen():
    policy = rs.lq.finite_horizon(rs.lq.Plant(0, 0), lambda t: 0.61 < t < 0.62, 1, (0, 1))
    assert_allclose(policy.P[0], 0.01, rtol=1e-8)


@pytest.mark.parametrize("noises", [0, 2])
def test_drift_additive_noise_and_tracking(noises):
    data = OSCILLATOR._replace(C=OSCILLATOR.C[:noises], D=OSCILLATOR.D[:noises])
    A, B, C, D, Q, R, N, G = data
    b, s, r = np.array([0.3, -1]), np.array([[0.2, 0.5], [0, 0.3]]), np.array([2, 0.5])

    def rate(t, value):
        P, p = value[:2, :2], value[:2, 2]
        dP, K = riccati_map(data, P)
        slope = B.T @ p - N.T @ r + sum(d.T @ P @ e for d, e in zip(D, s, strict=False))
        dp = A.T @ p + P @ b - Q @ r - K.T @ slope
        dp += sum(c.T @ P @ e for c, e in zip(C, s, strict=False))
        curvature = R + sum(d.T @ P @ d for d in D)
        dc = 2 * p @ b + np.trace(s @ P @ s.T) + r @ Q @ r - slope**2 / curvature
        return np.block([[dP, dp[:, None]], [dp, dc]])

    final = np.block([[G, -(G @ r)[:, None]], [-G @ r, r @ G @ r]])
    exact = backward(rate, final, TIMES)
    plant = data.plant(additive_noise=list(s), drift_offset=b)
    policy = rs.lq.finite_horizon(plant, t_span=(0, 2), reference=r, times=TIMES, **data.weights())
    assert relative(policy.value_linear, exact[:, :2, 2]) < 1e-8
    assert relative(policy.value_constant, exact[:, 2, 2]) < 1e-8


def test_the_value_is_the_cost_of_the_policy_and_no_change_lowers_it():
    plant = OSCILLATOR.plant(additive_noise=[[0.2, 0.5]], drift_offset=lambda t: [0, t])
    cost = OSCILLATOR.weights() | {"reference": lambda t: [np.sin(t), 0], "t_span": (0, 2)}
    policy = rs.lq.finite_horizon(plant, **cost)
    assert_allclose(rs.lq.moments(plant, policy, X0, **cost).cost, value(policy, X0), rtol=1e-8)
    for change in ({"K": 0.95 * policy.K}, {"feedforward": 1.05 * policy.feedforward}):
        worse = rs.lq.moments(plant, policy.assign(change), X0, **cost).cost
        assert worse > value(policy, X0) * (1 + 1e-5)


def test_negative_R_is_solved_exactly_down_to_its_limit():
    plant = rs.lq.Plant(0, 1, control_noise=[1])
    limit = -brentq(lambda r: r - np.log(r) - 2, 0.1, 0.9)
    assert limit == pytest.approx(-0.158594, abs=5e-7)
    for R, tol in [(-0.1, 1e-8), (-0.158593, 1e-6)]:
        exact = brentq(lambda P, R=R: R * (1 / P - 1) - np.log(P) - 1, -R, 1, xtol=1e-15)
        policy = rs.lq.finite_horizon(plant, 0, R, (0, 1), terminal=1, tol=tol)
        assert_allclose(policy.P[0], exact, rtol=tol)
    for R in (-0.158595, -0.5, -1.5):
        with pytest.raises(rs.lq.IllPosedError, match="not positive definite at t = ") as caught:
            rs.lq.finite_horizon(plant, 0, R, (0, 1), terminal=1)
        assert_allclose(caught.value.time, min(2 + R + np.log(-R), 1) if R > -1 else 1, atol=1e-6)


def test_a_tiny_P_keeps_its_digits_when_R_is_zero():
    plant = rs.lq.Plant(0, 5, control_noise=[1], additive_noise=[None, 1])
    policy = rs.lq.finite_horizon(plant, 0, 0, (0, 2), terminal=1)
    assert_allclose(policy.P[:, 0, 0], np.exp(-25 * (2 - policy.time)), rtol=1e-8)


def test_a_missed_tolerance_gives_a_warning():
    with pytest.warns(rs.SolverWarning, match="estimated relative error"):
        OSCILLATOR.policy(tol=1e-17)


@pytest.mark.parametrize("n", [1, 2])
def test_an_escape_gives_its_time(n):
    # P = -tan(T - t) I; with two states its determinant never changes sign.
    plant, identity = rs.lq.Plant(np.zeros((n, n)), np.eye(n)), np.eye(n)
    policy = rs.lq.finite_horizon(plant, -identity, identity, (0, 1.5))
    assert_allclose(policy.P[0], -np.tan(1.5) * identity, rtol=1e-9)
    with pytest.raises(rs.lq.IllPosedError, match=r"escapes to infinity at t = 8\.429") as caught:
        rs.lq.finite_horizon(plant, -identity, identity, (0, 10), times=[0, 10])
    assert_allclose(caught.value.time, 10 - np.pi / 2, rtol=1e-7)


@pytest.mark.parametrize(("n", "level"), [(6, 0), (6, 0.3), (25, 0.05)])
def test_a_long_stiff_horizon_reaches_the_algebraic_solution(n, level):
    data = random_data(4, n, noises=1, level=level)
    data = data._replace(A=data.A - np.diag(np.geomspace(1, 1e6, n)))
    P = data.policy((0, 100), times=[0], tol=1e-4).P[0].values
    if level:
        exact = rs.lq.lqr(data.plant(), data.Q, data.R, data.N)[1]
    else:
        exact = solve_continuous_are(data.A, data.B, data.Q, data.R, s=data.N)
    assert relative(P, exact) < 1e-8


def test_default_times_resolve_a_thin_layer_at_the_end():
    plant = rs.lq.Plant(0, 1)
    policy = rs.lq.finite_horizon(plant, 0, 1, (0, 1), terminal=1e5)
    assert_allclose(policy.K[:, 0, 0], 1 / (1e-5 + 1 - policy.time), rtol=1e-8)
    cost = rs.lq.moments(plant, policy, 1, (0, 1), R=1, terminal=1e5).cost
    assert_allclose(cost, 1 / (1 + 1e-5), rtol=1e-8)


@pytest.mark.parametrize("states", [2, 25])
def test_regimes_against_the_coupled_equations(states):
    generator = np.array([[-1, 1], [3, -3]])
    data = [random_data(k, states, noises=1) for k in range(2)]
    plant = rs.lq.Plant(
        lambda t, y: data[y].A,
        lambda t, y: data[y].B,
        state_noise=[lambda t, y: data[y].C[0]],
        control_noise=[lambda t, y: data[y].D[0]],
    )
    weights = {name: lambda t, y, name=name: data[y].weights()[name] for name in data[0].weights()}
    factor, times = rs.lq.Regimes(generator), TIMES[:3]
    policy = rs.lq.finite_horizon(plant, t_span=(0, 0.5), times=times, factor=factor, **weights)

    def rate(t, P):
        return np.tensordot(generator, P, 1) + [riccati_map(data[k], P[k])[0] for k in range(2)]

    assert policy.P.dims == ("time", "factor", "state", "state_col")
    assert relative(policy.P, backward(rate, [d.G for d in data], times)) < 1e-8

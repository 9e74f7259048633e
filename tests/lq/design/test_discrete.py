"""Designs in discrete time, against python-control, SciPy and equations written out here."""

from fractions import Fraction

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lq.problems import (
    OSCILLATOR,
    X0,
    discrete_data,
    discrete_map,
    discrete_radius,
    relative,
    value,
)
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

import riccati_sde as rs

lq = rs.lq


@pytest.mark.parametrize("n", [1, 3, 30])
def test_without_noise_it_is_dlqr(n):
    data = discrete_data(n, n=n)
    system = control.ss(1.5 * data.A, data.B, np.eye(n), 0, 0.1)
    K, S, E = lq.lqr(system, data.Q, data.R, data.N)
    expected = control.dlqr(system, data.Q, data.R, data.N)
    assert relative(K, expected[0]) < 1e-10
    assert relative(S, expected[1]) < 1e-10
    assert_allclose(np.sort(np.abs(E)), np.sort(np.abs(expected[2])), rtol=1e-5)
    assert_allclose(lq.mean_square_rate(system, K), 2 * np.log(np.abs(E).max()) / 0.1)


@pytest.mark.parametrize(("n", "m"), [(2, 1), (6, 3), (26, 8)])
def test_residual_and_stability_with_noise(n, m):
    data = discrete_data(1, n, m, noises=3)
    K, S, _ = lq.lqr(data.plant(dt=0.5), data.Q, data.R, data.N)
    assert relative(discrete_map(data, S)[0], S) < 1e-13
    assert relative(discrete_map(data, S)[1], K) < 1e-12
    rate = np.log(discrete_radius(data, K)) / 0.5
    assert rate < 0
    assert_allclose(lq.mean_square_rate(data.plant(dt=0.5), K), rate, rtol=1e-8)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_integral_action_and_discount_are_python_control_s(dt):
    data, C, Q = discrete_data(0), [[1, 0, 2]], np.diag([1, 2, 3, 4])
    system = control.ss(data.A, data.B, np.eye(3), 0, dt)
    found, expected = (
        f(system, Q, data.R, integral_action=np.array(C)) for f in (lq.lqr, control.lqr)
    )
    assert relative(found[0], expected[0]) < 1e-10
    assert relative(found[1], expected[1]) < 1e-10

    factor = np.exp(-0.7 * dt / 2)
    A, B = (factor * data.A, factor * data.B) if dt else (data.A - 0.35 * np.eye(3), data.B)
    K, _, E = lq.lqr(system, data.Q, data.R, discount=0.7)
    assert relative(K, control.lqr(control.ss(A, B, np.eye(3), 0, dt), data.Q, data.R)[0]) < 1e-10
    assert_allclose(E.sum(), np.trace(data.A - data.B @ K))


@pytest.mark.parametrize("dt", [0, 0.25])
def test_a_discounted_cost_is_that_of_fading_weights(dt):
    data = discrete_data(2)
    plant = data.plant(dt=dt)
    S = lq.lqr(plant, data.Q, data.R, discount=2)[1]
    fading = {"Q": lambda t: np.exp(-2 * t) * data.Q, "R": lambda t: np.exp(-2 * t) * data.R}
    assert relative(lq.finite_horizon(plant, t_span=(0, 15), times=[0], **fading).P[0], S) < 1e-8


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


REFLECTION = np.eye(3) - 2 / 3
# Problems of the kinds that trouble solvers: A, B, Q, R.
HARD = {
    "R is zero": ([[2, -1], [1, 0]], [[1], [0]], np.diag([0, 1]), [[0]]),
    "R is singular": (
        [[0, 1], [0, -1]],
        [[1, 0], [2, 1]],
        np.array([[-4, -4], [-4, 7]]) / 11,
        [[9, 3], [3, 1]],
    ),
    "A is nilpotent": ([[0, 1], [0, 0]], [[0], [1]], [[1, 2], [2, 4]], [[1]]),
    "a long shift": (np.eye(9, k=1), np.eye(9)[:, -1:], np.eye(9), [[1e-12]]),
    "a huge entry": ([[0, 1e7], [0, 0]], [[0], [1]], np.eye(2), [[1]]),
    "dear input": ([[4, 3], [-4.5, -3.5]], [[1], [-1]], [[9, 6], [6, 4]], [[1e6]]),
    "large weights": (
        REFLECTION @ np.diag([0, 1, 3]) @ REFLECTION,
        np.eye(3),
        1e6 * np.eye(3),
        1e6 * np.eye(3),
    ),
    "a slow pole": (
        np.eye(4, k=-1) + np.diag([1 - 1e-8, 0, 0, 0]),
        [[1e-8], [0], [0], [0]],
        np.diag([0, 0, 0, 1]),
        [[0.25]],
    ),
    "near 1 and -1": (np.diag([1, -1]), [[1], [1]], 1e-14 * np.eye(2), [[1]]),
    "a faint oscillator": (rotation(1), [[0], [1e-7]], np.eye(2), [[1]]),
    "no weight": (np.diag([2, 0.5]), [[1], [1]], np.zeros((2, 2)), [[1]]),
}


def exact_error(A, B, Q, R, S):
    """One step of Newton's method from S, with its residual in rational arithmetic."""
    K = np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)
    A, B, Q, R, X, K = map(np.vectorize(Fraction, otypes=[object]), (A, B, Q, R, S, K))
    F = A - B @ K
    residual = (F.T @ X @ F + Q + K.T @ R @ K - X).astype(float)
    operator = (np.eye(F.size, dtype=object) - np.kron(F.T, F.T)).astype(float)
    return np.abs(np.linalg.solve(operator, residual.ravel())).max() / np.abs(S).max()


@pytest.mark.parametrize("name", HARD)
def test_hard_cases_are_right_to_rounding(name):
    A, B, Q, R = (np.array(M, float) for M in HARD[name])
    _, S, E = lq.lqr(lq.Plant(A, B, dt=True), Q, R)
    assert np.abs(E).max() < 1
    assert exact_error(A, B, Q, R, S) < 1e-15
    assert relative(S, solve_discrete_are(A, B, Q, R)) < 1e-1


def test_a_dead_beat_loop():
    plant = lq.Plant([[1, 1], [0, 1]], [0, 1], dt=1)
    K, S, _ = lq.lqr(plant, np.diag([1, 0]), 0)
    assert_allclose(K, [[1, 2]])
    assert_allclose(S, [[2, 1], [1, 1]])
    assert lq.mean_square_rate(plant, [1, 2]) == -np.inf


def test_costs_without_a_minimum_are_refused():
    with pytest.raises(lq.IllPosedError, match="not detectable"):
        lq.lqr(lq.Plant([[1, 1], [0, 1]], [0, 1], dt=1), np.diag([0, 1]), 1)
    with pytest.raises(lq.IllPosedError, match=r"R \+ B'SB \+ sum D'SD is not positive"):
        lq.lqr(lq.Plant(0.5, [[1, 1]], dt=1), 1, np.zeros((2, 2)))
    with pytest.raises(lq.NotStabilizableError, match="pole at -1"):
        lq.lqr(lq.Plant(np.diag([-1, 2]), [0, 1], dt=1), np.eye(2), 1)
    # P = 1, 0 and then -1 back from the end, where R + P is no longer positive.
    with pytest.raises(lq.IllPosedError, match=r"not positive definite at t = 1\b") as caught:
        lq.finite_horizon(lq.Plant(0, 1, dt=0.5), -1, 0.5, (0, 2), terminal=1)
    assert caught.value.time == 1


@given(st.integers(0, 10**6), st.floats(0, 0.8), st.floats(-1, 0.5), st.floats(-1, 0.5))
def test_any_problem_is_solved_or_refused_as_the_recursion_says(seed, level, shift_Q, shift_R):
    data = discrete_data(seed, level=level)
    data = data._replace(Q=data.Q + shift_Q * np.eye(3), R=data.R + shift_R * np.eye(2))
    try:
        K, S, _ = lq.lqr(data.plant(dt=1), data.Q, data.R, data.N)
    except (lq.IllPosedError, lq.NotStabilizableError):
        try:  # From above, the recursion would fall to the solution if there were one.
            P = lq.finite_horizon(
                data.plant(dt=1), data.Q, data.R, (0, 300), N=data.N, terminal=1e4 * np.eye(3)
            ).P
        except lq.IllPosedError:
            return
        assert relative(P[0], P[1]) > 1e-6
        return
    assert discrete_radius(data, K) < 1
    assert relative(discrete_map(data, S)[0], S) < 1e-10


def lossy(A, B, p):
    return lq.Plant(A, p * B, control_noise=[np.sqrt(p * (1 - p)) * B], dt=1)


@pytest.mark.parametrize("poles", [[2], [1.2, -1.1, 0.5], [1.05, 1.1, 1, 0.3]])
@pytest.mark.parametrize("distance", [1e-3, 1e-6])
def test_lost_packets_on_both_sides_of_the_threshold(poles, distance):
    n = len(poles)
    A, B = np.diag(poles) + np.eye(n, k=1), np.eye(n)[:, -1:]
    threshold = 1 - 1 / np.prod(np.maximum(np.abs(poles), 1)) ** 2
    if 1 in poles and distance < 1e-3:
        distance = 1e-4  # A pole on the circle is stabilised for nothing only in the limit.
    plant = lossy(A, B, threshold + distance)
    K = lq.lqr(plant, np.eye(n), 1)[0]
    assert -10 * distance / (1 - threshold) < lq.mean_square_rate(plant, K) < 0
    with pytest.raises(lq.NotStabilizableError, match=r"scaled by less than 0\.99"):
        lq.lqr(lossy(A, B, threshold - distance), np.eye(n), 1)


def test_a_finite_horizon_is_the_recursion():
    data = discrete_data(3)
    plant = data.plant(A=lambda t: data.A * (1 + t), dt=0.1)
    policy = lq.finite_horizon(plant, t_span=(0.2, 0.9), **data.weights())
    assert policy.attrs["dt"] == 0.1
    assert_allclose(policy.time, 0.2 + 0.1 * np.arange(8))
    P = data.G
    for k in range(6, -1, -1):
        P, K = discrete_map(data._replace(A=data.A * (1.2 + 0.1 * k)), P)
        assert relative(policy.P[k], P) < 1e-13
        assert relative(policy.K[k], K) < 1e-13
    some = lq.finite_horizon(plant, t_span=(0.2, 0.9), times=[0.3, 0.9], **data.weights())
    assert_allclose(some.P, policy.P[[1, -1]])


@pytest.mark.parametrize("dt", [0, 0.25])
def test_tracking_with_offsets_and_a_disturbance_costs_its_value_and_no_less(dt):
    plant = OSCILLATOR.plant(
        additive_noise=[[0.2, 0.5]], drift_offset=[0, 1], disturbance=OSCILLATOR.G, dt=dt
    )
    for reference in ([1, 0], lambda t: [np.sin(t), 0]):
        cost = OSCILLATOR.weights() | {"reference": reference, "t_span": (0, 2)}
        policy = lq.finite_horizon(plant, **cost)
        assert_allclose(lq.moments(plant, policy, X0, **cost).cost, value(policy, X0), rtol=1e-8)
    for change in ({"K": 0.95 * policy.K}, {"feedforward": 1.05 * policy.feedforward}):
        assert lq.moments(plant, policy.assign(change), X0, **cost).cost > value(policy, X0) * (
            1 + 1e-5
        )


def test_mixed_time_bases_and_broken_spans_are_named():
    plant, flowing = lq.Plant(0.5, 1, dt=0.1), lq.Plant(0.5, 1)
    policy, span = lq.finite_horizon(plant, 1, 1, (0, 1)), (0, 1)
    for attempt, message in [
        (lambda: lq.finite_horizon(plant, 1, 1, (0, 1.05)), "whole number of samples"),
        (lambda: lq.moments(plant, 0, 1, span, times=[0.25]), "times must lie on the samples"),
        (lambda: lq.simulate(plant, 0, 1, span, save=[0.25]), "save must lie on the samples"),
        (lambda: lq.simulate(plant, 0, 1, span, steps=20), "exactly its 10 samples"),
        (lambda: lq.simulate(plant, 0, 1, span, tol=0.1), "exactly its 10 samples"),
        (lambda: lq.moments(flowing, policy, 1, span), "policy is discrete, with dt = 0.1"),
        (
            lambda: lq.moments(plant, lq.finite_horizon(flowing, 1, 1, span), 1, span),
            "policy is continuous",
        ),
        (lambda: lq.moments(plant, policy.isel(time=[0, 5, 10]), 1, span), "every sample"),
        (lambda: lq.lqr(plant, 1, 1, dt=0.2), "discrete already"),
        (lambda: plant.sample(0.2), "needs a continuous plant"),
        (lambda: flowing.sample(0), "dt must be positive"),
        (lambda: lq.Plant(0, 1, dt=-1), "dt must be 0, a positive"),
        (lambda: lq.lqr(plant, 1, 1, discount=-1), "discount must be"),
        (lambda: lq.lqr(plant, 1, 1, factor=lq.Regimes(0)), "plant is discrete.*generator"),
        (lambda: lq.lqr(flowing, 1, 1, factor=lq.Regimes(transition=1)), "plant is continuous"),
        (
            lambda: lq.finite_horizon(plant, 1, 1, span, factor=lq.Factor(0, 1, 0)),
            "plant is discrete",
        ),
        (lambda: lq.Regimes(transition=[[0.9, 0.2], [0.1, 0.8]]), "row must sum to one.*transpose"),
        (lambda: lq.Regimes(), "got neither"),
        (lambda: lq.finite_horizon(plant, 1, 1, (0, 1e12)), "GB"),
        (lambda: lq.moments(plant, 1, 1, (0, 1e12)), "GB"),
        (lambda: lq.simulate(plant, 1, 1, (0, 1e8), paths=1000), "GB"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            attempt()


@pytest.mark.parametrize("dt", [True, 0.5])
def test_what_is_handed_back_keeps_dt_and_the_labels(dt):
    system = control.ss(
        [[1, 1], [0, 1]], [[0], [1]], np.eye(2), 0, dt, states=["p", "v"], inputs="f"
    )
    K = lq.lqr(system, np.eye(2), 1)[0]
    loop = lq.closed_loop(system, K)
    assert loop.dt == dt and type(loop.dt) is type(dt)
    assert loop.output_labels == ["p", "v", "f"]
    run = lq.simulate(system, K, X0, (0, 4))
    assert run.attrs["dt"] == dt
    expected = control.initial_response(loop, np.arange(0, 4.1, float(dt)), X0).outputs
    response = lq.time_response(run)
    assert_allclose(np.vstack([response.states, response.inputs]), expected, atol=1e-14)
    assert lq.Plant.from_control(system).with_integral_action([1, 0]).dt == dt

"""Stiff, badly scaled and lightly damped plants."""

import control
import mpmath
import numpy as np
import pytest
from lq.problems import (
    COMPLEIB,
    Data,
    backward,
    exact_newton_step,
    exact_rate_is_below,
    random_data,
    relative,
    riccati_map,
)
from numpy.testing import assert_allclose
from scipy.linalg import matrix_balance, solve_continuous_are

import riccati_sde as rs

lq, s, W = rs.lq, control.tf("s"), 2000 * np.pi
needs_compleib = pytest.mark.skipif(
    not COMPLEIB.is_dir(), reason="COMPleib is not beside the checkout"
)


def load(name):
    with np.load(COMPLEIB / f"{name}.npz") as data:
        return data["A"], data["B"]


def low_pass(w, damping):
    return w**2 / (s**2 + 2 * damping * w * s + w**2)


@needs_compleib
@pytest.mark.parametrize("name", sorted(path.stem for path in COMPLEIB.glob("*.npz")) or ["none"])
def test_compleib(name):
    A, B = load(name)
    n, m = B.shape
    for level in (0, 1e-2) if n > 60 else (0, 1e-3, 1e-2):
        plant, D = lq.Plant(A, B, control_noise=[level * B]), level * B
        if name == "REA4":
            with pytest.raises(lq.NotStabilizableError, match=r"pole at 0\.6065"):
                lq.lqr(plant, np.eye(n), np.eye(m))
            continue
        K, S, _ = lq.lqr(plant, np.eye(n), np.eye(m))
        residual = riccati_map(Data(A, B, [0 * A], [D], np.eye(n), np.eye(m), 0 * B, None), S)[0]
        assert np.linalg.norm(residual) < 1e-11 * (np.linalg.norm(A.T @ S) + np.sqrt(n))
        rate = lq.mean_square_rate(plant, K)
        assert rate < 0
        if n <= 12:
            F, G = A - B @ K, D @ K
            operator = np.kron(F, np.eye(n)) + np.kron(np.eye(n), F) + np.kron(G, G)
            assert_allclose(rate, np.linalg.eigvals(matrix_balance(operator)[0]).real.max(), 1e-6)


@needs_compleib
def test_the_boeing_767_at_flutter():
    A, B = load("AC10")
    plant, Q, R = lq.Plant(A, B, control_noise=[1e-3 * B]), np.eye(55), np.eye(2)
    K, S, _ = lq.lqr(plant, Q, R)
    assert S.trace() == pytest.approx(572865.76, abs=0.01)
    assert lq.mean_square_rate(plant, K) == pytest.approx(-0.1735368, abs=1e-7)
    usual = B.T @ solve_continuous_are(A, B, Q, R)
    assert lq.mean_square_rate(plant, usual) == pytest.approx(-0.1735369, abs=1e-7)


@needs_compleib
@pytest.mark.parametrize("name", ["CM1", "PAS"])
def test_a_finite_horizon_on_a_flexible_and_on_a_stiff_plant(name):
    A, B = load(name)
    n, times = len(A), np.linspace(0, 1, 3)
    data = Data(A, B, [0.01 * np.eye(n)], [0.01 * B], np.eye(n), np.eye(1), 0 * B, 0 * A)
    for case in (data, data._replace(D=[0 * B])):
        exact = backward(lambda t, P, case=case: riccati_map(case, P)[0], case.G, times)
        assert relative(case.policy(times=times).P, exact) < 1e-8


@pytest.mark.parametrize(
    ("system", "weighs_output", "level"),
    [
        (low_pass(W, 0.02) * low_pass(2 * W, 0.7) * 1e3 / (s**2 - 2500), True, 0),
        (low_pass(W, 0.02) * low_pass(2 * W, 0.7) / s**2, True, 0),
        (low_pass(W, 0.02) * low_pass(2 * W, 0.7) / s**2, True, 0.01),
        (low_pass(1e5, 0.002) * low_pass(1, 0.02) * 30 / (s - 30), True, 0.01),
        (low_pass(1e5, 0.7) * low_pass(3e4, 0.02) / s, False, 0.001),  # a rate of about 1e-19
        (low_pass(23.4, 1) * 8e3 / (s + 8e3) * 209 / (s - 209) / (s + 23.4), False, 0.001),
    ],
)
def test_transfer_functions_in_si_units_against_mpmath(system, weighs_output, level):
    A, B, C, _ = control.ssdata(system)
    plant, Q = (
        lq.Plant(A, B, control_noise=[level * B]),
        C.T @ C if weighs_output else np.eye(len(A)),
    )
    K, S, _ = lq.lqr(plant, Q, 1)
    exact_S, exact_K = exact_newton_step(A, B, level * B, Q, K)
    sizes = np.sqrt(exact_S.diagonal())
    assert np.abs((S - exact_S) / np.outer(sizes, sizes)).max() < 1e-12
    assert relative(K / sizes, exact_K / sizes) < 1e-10
    rate = lq.mean_square_rate(plant, K)
    assert exact_rate_is_below(rate * (1 - 1e-6), A, B, level * B, K)
    assert not exact_rate_is_below(rate * (1 + 1e-6), A, B, level * B, K)


def test_a_magnetic_bearing_has_its_known_gain():
    system = control.ss(low_pass(W, 0.02) * low_pass(2 * W, 0.7) * 1e3 / (s**2 - 2500))
    K = lq.lqr(system, system.C.T @ system.C, 1)[0]
    assert K[0, 0] == pytest.approx(101.907926, abs=1e-6)
    assert lq.mean_square_rate(system, K) == pytest.approx(-101.9079, abs=1e-4)


def test_the_rate_of_repeated_poles_and_of_the_edge():
    chain = lq.Plant(np.eye(5, k=1), np.eye(5)[-1])
    assert lq.mean_square_rate(chain, [1, 5, 10, 10, 5]) == pytest.approx(-2, rel=1e-8)
    assert lq.mean_square_rate(chain) == 0
    for n in (3, 20):
        stiffness = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
        masses = np.block([[0 * stiffness, np.eye(n)], [-stiffness, 0 * stiffness]])
        assert lq.mean_square_rate(lq.Plant(masses, np.ones(2 * n))) == 0


def test_large_unstabilisable_plants_are_refused_with_the_reason():
    data = random_data(0, 100, 25, noises=1, level=2.0)
    with pytest.raises(lq.NotStabilizableError, match=r"scaled by less than 0\.\d"):
        lq.lqr(data.plant(), data.Q, data.R)
    A, B = data.A.copy(), data.B.copy()
    A[-1], A[-1, -1], B[-1] = 0, 0.25, 0
    turn = np.linalg.qr(data.C[0])[0]
    with pytest.raises(lq.NotStabilizableError, match=r"pole at 0\.25"):
        lq.lqr(lq.Plant(turn @ A @ turn.T, turn @ B), data.Q, data.R)


def test_where_float64_is_too_short_it_says_so():
    # One input reaches 40 distinct unstable poles, but S has a condition far beyond 1e16.
    plant = lq.Plant(np.diag(np.linspace(1, 2, 40)), np.ones(40))
    with pytest.raises(lq.UndecidedError, match=r"Could not decide.*Rescale"):
        lq.lqr(plant, np.eye(40), 1)


@pytest.mark.parametrize("level", [0, 0.05])
def test_thousands_of_periods_of_a_lightly_damped_mode(level):
    A, G = np.array([[0, 1], [-W * W, -2e-3 * W]]), level * np.array([[0, 0], [W, 0]])
    found = lq.moments(lq.Plant(A, [0, 1], state_noise=[G]), None, [1e-3, 0], (0, 1)).isel(time=-1)
    assert_allclose(found.x_mean, [1.86742765e-6, 3.68618090e-5], rtol=1e-8)
    with mpmath.workdps(40):
        operator = np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + np.kron(G, G)
        second = mpmath.expm(mpmath.matrix(operator))[:, 0] * mpmath.mpf(1e-3) ** 2
        mean = mpmath.expm(mpmath.matrix(A))[:, 0] * 1e-3
        exact = [float(second[3 * i] - mean[i] ** 2) for i in range(2)]
    assert_allclose(found.x_covariance.values.diagonal(), exact, rtol=1e-8, atol=1e-40)

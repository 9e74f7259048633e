import os
import re
from fractions import Fraction
from pathlib import Path

import control
import numpy as np
import pytest
from lq.problems import OSCILLATOR, kronecker_rate, random_data, relative, riccati_map
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

import riccati_sde as rs

CAREX = Path(os.environ.get("CAREX", Path(__file__).resolve().parents[4] / "shared" / "carex"))
CAREX_SIZES = {1: 6, 2: 8, 3: 2, 4: 3}
CAREX_NAMES = [f"{group}_{k + 1}" for group, size in CAREX_SIZES.items() for k in range(size)]


@pytest.mark.parametrize("n", [1, 3, 12])
def test_without_noise_it_is_python_control(n):
    data = random_data(n, n=n)
    K, S, E = rs.lq.lqr(rs.lq.Plant(data.A, data.B), data.Q, data.R, data.N)
    expected = control.lqr(data.A, data.B, data.Q, data.R, data.N)
    assert relative(K, expected[0]) < 1e-10
    assert relative(S, expected[1]) < 1e-10
    assert_allclose(np.sort_complex(E), np.sort_complex(expected[2]), rtol=1e-6)


def exact_residual(A, B, Q, R, X):
    """The residual in rational arithmetic, so that its own rounding decides nothing."""
    if len(A) > 10:
        A, B, Q, R, X = (M.astype(np.longdouble) for M in (A, B, Q, R, X))
        lift = np.asarray
    else:
        lift = np.vectorize(Fraction, otypes=[object])
        A, B, Q, R, X = map(lift, (A, B, Q, R, X))
    cross = B.T @ X
    K = lift(np.linalg.solve(R.astype(float), cross.astype(float)))
    # This form is stationary in K, so the rounding of K enters only squared.
    residual = A.T @ X + X @ A + Q - cross.T @ K - K.T @ cross + K.T @ R @ K
    return np.linalg.norm(residual.astype(float))


@pytest.mark.skipif(not CAREX.is_dir(), reason="the CAREX data are not beside the checkout")
@pytest.mark.parametrize("name", CAREX_NAMES)
def test_carex(name):
    data = dict(np.load(CAREX / f"carex_{name}.npz"))
    A, B, Q, R = (data[key] for key in "ABQR")
    if name == "2_5":  # Its only candidate leaves poles on the imaginary axis.
        with pytest.raises(rs.lq.IllPosedError, match="no stabilising solution"):
            rs.lq.lqr(rs.lq.Plant(A, B), Q, R)
        return
    _, S, E = rs.lq.lqr(rs.lq.Plant(A, B), Q, R)
    assert E.real.max() < 0
    if "X" in data:
        assert relative(S, data["X"]) < 1e-13
    else:
        theirs = solve_continuous_are(A, B, Q, R)
        assert exact_residual(A, B, Q, R, S) <= exact_residual(A, B, Q, R, theirs)


@pytest.mark.parametrize(("n", "m"), [(2, 1), (6, 3), (26, 8)])
def test_residual_and_stability_with_noise(n, m):
    data = random_data(1, n, m, noises=3)
    K, S, E = rs.lq.lqr(data.plant(), data.Q, data.R, data.N)
    residual, gain = riccati_map(data, S)
    assert np.abs(residual).max() < 1e-12 * np.abs(S).max()
    assert relative(K, gain) < 1e-12
    assert np.array_equal(S, S.T)
    assert_allclose(E.sum(), np.trace(data.A - data.B @ K))
    rate = kronecker_rate(data, K)
    assert rate < 0
    assert_allclose(rs.lq.mean_square_rate(data.plant(), K), rate, rtol=1e-7)


def test_blocked_lyapunov_solves_agree_with_the_equation():
    data = random_data(2, n=101, m=30, noises=1)
    S = rs.lq.lqr(data.plant(), data.Q, data.R, data.N)[1]
    assert np.abs(riccati_map(data, S)[0]).max() < 1e-12 * np.abs(S).max()
    assert np.linalg.eigvalsh(S)[0] > 0


def test_it_stabilises_where_the_noise_free_gain_does_not():
    a, d, r = 0.4, 1.0, 0.01
    plant = rs.lq.Plant(a, 1, control_noise=[d])
    assert rs.lq.mean_square_rate(plant, control.lqr(a, 1, 1, r)[0]) > 0
    K, S, _ = rs.lq.lqr(plant, 1, r)
    exact = np.roots([2 * a * d**2 - 1, 2 * a * r + d**2, r]).max()
    assert_allclose(S, exact, rtol=1e-13)
    assert_allclose(rs.lq.mean_square_rate(plant, K), 2 * (a - K.item()) + (d * K.item()) ** 2)
    assert rs.lq.mean_square_rate(plant, K) < 0


def test_the_edge_of_stabilisability():
    # The least rate is 2a - 1/d^2, so with d = 1 the edge is at a = 1/2.
    inside = rs.lq.Plant(0.49999, 1, control_noise=[1])
    assert rs.lq.mean_square_rate(inside, rs.lq.lqr(inside, 1, 1)[0]) < 0
    with pytest.raises(rs.lq.NotStabilizableError, match=r"scaled by less than 0\.9999"):
        rs.lq.lqr(rs.lq.Plant(0.50001, 1, control_noise=[1]), 1, 1)
    with pytest.raises(rs.lq.NotStabilizableError, match=r"scaled by less than 0\.5\b"):
        rs.lq.lqr(rs.lq.Plant(2, 1, control_noise=[1]), 1, 1)


def test_the_noise_level_in_the_refusal_is_where_the_cost_stops_settling():
    data = random_data(330)._replace(Q=np.eye(3), R=np.eye(2), N=np.zeros((3, 2)))
    with pytest.raises(rs.lq.NotStabilizableError) as caught:
        rs.lq.lqr(data.plant(), data.Q, data.R)
    limit = float(re.search(r"less than (\S+)\.", str(caught.value))[1])
    for share in (0.95, 1.05):
        scaled = data._replace(C=share * limit * data.C, D=share * limit * data.D)
        K = scaled.policy((0, 100), times=[0], tol=1e-4).K[0].values
        assert (kronecker_rate(scaled, K) < 0) == (share < 1)


def test_an_unreachable_pole_is_named():
    with pytest.raises(rs.lq.NotStabilizableError, match="pole at 2"):
        rs.lq.lqr(rs.lq.Plant(np.diag([2, 3]), [0, 1]), np.eye(2), 1)


def test_noise_that_cancels_can_be_the_only_way_to_stabilise():
    # Without B, only u = -x removes the noise that destabilises this plant.
    plant = rs.lq.Plant(-0.1, 0, state_noise=[2], control_noise=[2])
    assert rs.lq.mean_square_rate(plant) == pytest.approx(3.8)
    assert rs.lq.mean_square_rate(plant, rs.lq.lqr(plant, 1, 1)[0]) < 0


@pytest.mark.parametrize(("q", "r"), [(1, -0.05), (1, 0), (-0.2, 1)])
def test_indefinite_weights(q, r):
    a = -1
    K, S, _ = rs.lq.lqr(rs.lq.Plant(a, 1, control_noise=[1]), q, r)
    assert_allclose(S, np.roots([2 * a - 1, 2 * a * r + q, q * r]).max(), rtol=1e-12)
    assert 2 * (a - K) + K**2 < 0


@pytest.mark.parametrize(
    ("noise", "q", "r", "message"),
    [
        ([], -2, 1, "no stabilising solution"),
        ([], 1, 0, "R must be positive definite"),
        ([1], 1, -0.4, r"not positive definite|no stabilising solution"),
    ],
)
def test_a_cost_without_a_minimum_is_refused(noise, q, r, message):
    with pytest.raises(rs.lq.IllPosedError, match=message):
        rs.lq.lqr(rs.lq.Plant(-1, 1, control_noise=noise), q, r)


def test_an_unstable_mode_without_weight_is_still_stabilised():
    K, S, E = rs.lq.lqr(rs.lq.Plant(1, 1), 0, 1)
    assert_allclose([K.item(), S.item(), E.item()], [2, 2, -1])


def test_additive_terms_change_nothing():
    data = OSCILLATOR
    pushed = data.plant(additive_noise=[[1, 2]], drift_offset=[3, 4])
    assert_allclose(rs.lq.lqr(pushed, data.Q, 1)[0], rs.lq.lqr(data.plant(), data.Q, 1)[0])


@pytest.mark.parametrize("n", [3, 25])
def test_open_loop_rate(n):
    data = random_data(3, n, level=0.8)
    expected = kronecker_rate(data, np.zeros((2, n)))
    assert_allclose(rs.lq.mean_square_rate(data.plant()), expected, rtol=1e-7)


def test_rate_of_noise_that_only_feeds_forward():
    n = 30
    plant = rs.lq.Plant(-np.diag(np.arange(1, n + 1)), np.ones(n), state_noise=[np.eye(n, k=1)])
    assert_allclose(rs.lq.mean_square_rate(plant), -2, rtol=1e-7)

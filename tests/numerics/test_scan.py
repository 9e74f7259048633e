"""The scan and the driver on their own."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import riccati_sde as rs
from riccati_sde import lq
from riccati_sde._numerics import Signals, scan


def scanned(function, tol=1e-8):
    return scan(Signals(lambda t: function(t)[:, None]), (0.0, 1.0), tol)


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99))
def test_jumps_are_found_to_the_last_bit_and_kinks_nearly(jump, kink):
    found = scanned(lambda t: np.sin(3 * t) + 0.5 * (t >= jump) + np.abs(t - kink))
    assert found.jumps.tolist() == [jump]
    assert np.abs(found.edges - kink).min() < 1e-9
    assert len(found.edges) < 25


def test_a_small_jump_on_a_steep_slope_is_found():
    assert scanned(lambda t: np.exp(5 * t) + 0.01 * (t >= 0.7123)).jumps.tolist() == [0.7123]


def test_a_smooth_function_has_no_breaks():
    for function in (lambda t: np.sin(300 * t**2), lambda t: np.tanh((t - 0.3) / 1e-6)):
        assert not len(scanned(function).breaks)


@pytest.mark.slow
def test_a_function_in_single_precision_is_not_taken_for_rough():
    def weight(t):
        return np.float32(2 + np.sin(3 * t))

    assert len(scanned(weight).edges) < 1000
    policy = lq.finite_horizon(lq.Plant(0, 0), weight, 1, (0, 1))
    assert_allclose(policy.P[0], 2 + (1 - np.cos(3)) / 3, 1e-7)


def test_an_entry_that_is_only_rounding_is_no_feature():
    calls = []

    def weight(t):
        calls.append(t)
        turn = np.array([[np.cos(t), np.sin(t)], [-np.sin(t), np.cos(t)]])
        return turn * [1 + t] @ (0.7 * turn).T

    policy = lq.finite_horizon(lq.Plant(np.zeros((2, 2)), [0, 0]), weight, 1, (0, 1))
    assert_allclose(policy.P[0], 1.05 * np.eye(2), atol=1e-12)
    assert len(calls) < 4000


def test_a_constant_problem_pays_for_no_scan(monkeypatch):
    monkeypatch.setattr("riccati_sde._numerics.functions._scan.Mixtures", None)
    plant, chain = (
        lq.Plant(lambda t, y: y - 1, 1, control_noise=[0.1]),
        rs.Regimes([[-1, 1], [1, -1]]),
    )
    assert lq.finite_horizon(plant, 1, 1, (0, 1), factor=chain).P[0].min() > 0
    assert lq.moments(plant, 1, 1, (0, 1), factor=chain, Q=1).cost > 0
    assert lq.simulate(plant, 1, 1, (0, 1), factor=chain, steps=9, Q=1).cost > 0
    assert rs.solve(rs.LinearSDE(1, [0.1], calculus="ito"), 1, (0, 1), tol=1e-3).steps > 0


@pytest.mark.parametrize("options", [{"steps": 4}, {"tol": 1e-7}], ids=["steps", "tol"])
def test_a_sparse_function_of_time_takes_linear_memory(options):
    n = 6000
    L = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    start, equation = 2 + np.sin(np.arange(n)), rs.LinearSDE(lambda t: t * L)
    rs.solve(equation, start, (0, 1), steps=1)  # Compiling takes memory too.
    tracemalloc.start()
    run = rs.solve(equation, start, (0, 1), save="end", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(run.y[0, 0], expm_multiply(L / 2, start), 1e-7)
    assert peak < 8 * n**2 / 5


@pytest.mark.parametrize("n", [2, 30])
def test_a_jacobian_from_a_stiff_spell_is_not_used_after_it(n):
    # The states are held at zero early on, and then drift with their load.
    stiffness = rs.Curve([0, 0.3, 0.31, 1], [np.diag(np.full(n, -k)) for k in (1e9, 1e9, 0, 0)])
    run = rs.solve(rs.LinearSDE(stiffness, drift_offset=np.ones(n)), np.ones(n), (0, 1), tol=1e-7)
    found = lq.moments(
        lq.Plant(stiffness, np.ones(n), drift_offset=np.ones(n)), None, np.ones(n), (0, 1)
    )
    assert_allclose([run.y[0, -1], found.x_mean[-1]], 0.69 + np.sqrt(np.pi / 2e11), 1e-7)


def test_a_pulse_in_the_forcing_is_not_hidden_by_a_stiff_matrix():
    n = 40
    drift, push = -np.diag(np.append(1e-9, np.full(n - 1, 1e9))), np.eye(n)[0]
    drift[0, 1] = 1e9
    equation = rs.LinearSDE(drift, drift_offset=lambda t: push * 100.0 * (0.41 <= t < 0.42))
    assert_allclose(rs.solve(equation, push, (0, 1), tol=1e-6, save="end").y[0, 0, 0], 2, 1e-6)

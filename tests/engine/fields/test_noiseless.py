"""Fields without noise under tol, against closed forms and SciPy."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import riccati_sde as rs


def robertson(t, y):
    slow, fast = -0.04 * y[:, 0] + 1e4 * y[:, 1] * y[:, 2], 3e7 * y[:, 1] ** 2
    return np.stack([slow, -slow - fast, fast], axis=1)


def lorenz(t, y):
    a, b, c = y.T
    return np.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], axis=1)


def van_der_pol(t, y):
    return np.stack([y[:, 1], 1000 * (1 - y[:, 0] ** 2) * y[:, 1] - y[:, 0]], axis=1)


@pytest.mark.parametrize("method", ["auto", "radau", "lie"])
def test_growth_meets_tol_though_the_lie_step_halves_itself(method):
    run = rs.solve(rs.SDE(lambda t, y: y), 1, (0, 10), tol=1e-8, method=method)
    assert_allclose(run.y[0, -1], np.exp(10), 1e-8)


@pytest.mark.parametrize(
    ("drift", "start", "times", "method"),
    [
        (robertson, [1, 0, 0], [1e-3, 1, 1e5], "LSODA"),
        (van_der_pol, [2, 0], [500, 1000], "LSODA"),
        (lorenz, [1, 1, 1], [5, 12], "DOP853"),
        (lambda t, y: -abs(y) + np.cos(3 * t), [0.5], [2, 6], "DOP853"),
    ],
)
def test_hard_equations_agree_with_scipy(drift, start, times, method):
    span, tight = (0, times[-1]), {"rtol": 1e-12, "atol": 1e-20, "first_step": 1e-9}
    exact = solve_ivp(lambda t, y: drift(t, y[None])[0], span, start, method, times, **tight)
    run = rs.solve(rs.SDE(drift), start, span, tol=1e-6, save=times)
    assert run.method == "radau"
    assert_allclose(run.y[0], exact.y.T, 1e-6)


def test_every_start_meets_tol():
    first = np.where(np.arange(1500) == 1234, 1e3, np.linspace(0, 1, 1500))
    starts = xr.DataArray(first, dims="path")
    run = rs.solve(rs.SDE(lambda t, y: -(y**3)), starts, (0, 2), tol=1e-8, save="end")
    assert_allclose(run.y[:, 0], first / np.sqrt(1 + 4 * first**2), 1e-8)


def test_a_complex_matrix_runs_backward():
    start = np.array([[1, 2j], [0.5, 0]])
    run = rs.solve(rs.SDE(lambda t, y: 1j * t * abs(y) ** 2 * y), start, (2, 0), tol=1e-9, paths=2)
    assert (run.time[0], run.time[-1]) == (2, 0)
    assert_allclose(run.y[1, -1], start * np.exp(-2j * abs(start) ** 2), 1e-8)


def test_an_error_that_chaos_amplifies_is_refused():
    with pytest.raises(ValueError, match="rounding, which this equation amplifies"):
        rs.solve(rs.SDE(lorenz), [1, 1, 1], (0, 35), tol=1e-11, save="end")

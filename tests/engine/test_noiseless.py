"""Adaptive steps without noise, against closed forms and SciPy."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from problems import Field, end_state, quietly, random_matrices
from scipy import sparse, special
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import riccati_sde as rs


def by_scipy(rate, start, end, method="Radau", **options):
    start = np.asarray(start)
    run = solve_ivp(
        lambda t, y: np.ravel(rate(t, y.reshape(start.shape))), (0, end), start.ravel(), method,
        rtol=1e-10, atol=1e-13, **options,
    )  # fmt: skip
    return run.y[:, -1].reshape(start.shape)


def gaussian(t):
    return np.exp(-(((t - 613.3) / 0.1) ** 2) / 2) / (0.1 * np.sqrt(2 * np.pi))


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
@pytest.mark.parametrize(
    ("equation", "start", "end", "exact"),
    [
        (rs.RiccatiSDE(Field(A=-1e4, D=lambda t: 1e4 * (2 + np.sin(t)))), 1, 10, 1.20665391),
        (rs.RiccatiSDE(Field(A=-1e9, D=2e9)), 0, 10, np.sqrt(2)),
        (rs.RiccatiSDE(Field(A=-1e4, D=lambda t: 1e4)), -1 - 1e-9, 1, 1),
        (rs.LinearSDE(lambda t: -0.1 * t**-0.9), 1, 1, np.exp(-1)),
        (rs.LinearSDE(0, drift_offset=gaussian), 0, 1000, 1),
        (rs.LinearSDE(0, drift_offset=lambda t: 1e-3 + gaussian(t)), 1, 1000, 3),
        (rs.LinearSDE(lambda t: 50j * t, drift_offset=0), 1, 1, np.exp(25j)),
        (rs.RiccatiSDE(Field(A=lambda t: 1, D=1)), 0.1j, 3, np.tan(3 + np.arctan(0.1j))),
        (rs.LinearSDE(lambda t: np.interp(t, np.arange(21), np.arange(21) % 2)), 1, 20, np.exp(10)),
        (rs.LinearSDE(20, drift_offset=lambda t: np.cos(t) - 20 * np.sin(t)), 0, 0.8, np.sin(0.8)),
    ],
)
def test_hard_scalar_equations_meet_the_tolerance(equation, start, end, exact, tol):
    result = quietly(rs.solve, equation, start, (0, end), tol=tol, save="end")
    error = abs(result["u" if "u" in result else "y"].item() / exact - 1)
    assert error < max(min(tol, 3 * result.estimated_error), 1e-8)
    assert (result.method, result.steps < 300) == ("radau", True)


def test_a_fast_oscillation_is_the_airy_function():
    times, equation = np.geomspace(1e-3, 60, 200), rs.LinearSDE(lambda t: [[0, 1], [-t, 0]])
    Ai, slope = special.airy(-np.append(0, times))[:2]
    result = rs.solve(equation, [Ai[0], -slope[0]], (0, 60), tol=1e-8, save=times)
    np.testing.assert_allclose(result.y[0, :, 0], Ai[1:], atol=1e-8)
    assert result.steps < 250


@pytest.mark.parametrize("size", [1, 2, 4, 6])
def test_poles_are_passed_counted_and_timed(size):
    rates = np.maximum(np.arange(size), 1.0)  # The first pole is double.
    turn = np.linalg.qr(random_matrices(0, 1, size)[0]).Q
    field = Field(A=lambda t: 2 * t * np.eye(size), D=lambda t: 2 * t * turn * rates**2 @ turn.T)
    with pytest.warns(rs.SolverWarning, match="passed through a pole"):
        result = rs.solve(rs.RiccatiSDE(field), np.zeros((size, size)), (0, 3**0.5), tol=1e-8)
    exact = turn * rates * np.tan(3 * rates) @ turn.T
    np.testing.assert_allclose(result.u[0, -1], exact, atol=1e-8 * abs(exact).max())
    assert result.poles.item() == np.floor(3 * rates / np.pi + 0.5).sum()
    assert result.first_pole.item() == pytest.approx(np.sqrt(np.pi / 2 / rates.max()), rel=1e-8)


@given(st.integers(0, 1000), st.sampled_from([(1, 2), (2, 2), (3, 2), (6, 5)]), st.booleans())
def test_random_riccati_equations_equal_their_lift(seed, shape, is_complex):
    rng, (rows, cols) = np.random.default_rng(seed), shape
    lifts = rng.standard_normal((2, rows + cols, rows + cols)) / np.sqrt(rows)
    lifts = lifts + 1j * rng.standard_normal(lifts.shape) / 3 if is_complex else lifts

    def lift(t):
        return lifts[0] + np.sin(2 * t) * lifts[1]

    field = Field(
        A=lambda t: -lift(t)[rows:, :rows], B=lambda t: lift(t)[:rows, :rows],
        C=lambda t: -lift(t)[rows:, rows:], D=lambda t: lift(t)[:rows, rows:],
    )  # fmt: skip
    start = rng.standard_normal(shape)
    frame = np.vstack([start, np.eye(cols)]).astype(lifts.dtype)
    frame = by_scipy(lambda t, y: lift(t) @ y, frame, 2, "DOP853")
    exact = frame[:rows] @ np.linalg.inv(frame[rows:])
    adaptive, even = (
        quietly(rs.solve, rs.RiccatiSDE(field), start, (0, 2), **options)
        for options in ({"tol": 1e-6}, {"steps": 200})
    )
    np.testing.assert_allclose(adaptive.u[0, -1], exact, atol=1e-6 * abs(exact).max())
    assert adaptive.poles == even.poles


@pytest.mark.parametrize("n", [3, 8])
def test_a_stiff_matrix_equation_reaches_the_algebraic_solution(n):
    A, identity = random_matrices(1, 1, n)[0] - np.diag(np.geomspace(1, 1e7, n)), np.eye(n)
    field = Field(A=-identity, B=A.T, C=A, D=lambda t: (1 + np.exp(-t)) * identity)
    u = end_state(rs.RiccatiSDE(field), np.zeros((n, n)), (0, 40), tol=1e-6)[0]
    np.testing.assert_allclose(
        u, solve_continuous_are(A, identity, identity, identity), rtol=1e-5, atol=1e-15
    )


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
@pytest.mark.parametrize("factor", [1, 1 + 0.5j])
def test_a_forced_heat_equation_follows_its_modes(kind, factor):
    n, x = 70, np.arange(1, 71) / 71
    heat = factor * 71**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    rates, modes = np.linalg.eig(heat)
    load = np.column_stack([x, x**2])
    equation = rs.LinearSDE(kind(heat), drift_offset=lambda t: np.exp(t) * load)
    response = (np.e - np.exp(rates)) / (1 - rates)
    exact = modes @ (response[:, None] * np.linalg.solve(modes, load))
    np.testing.assert_allclose(end_state(equation, 0 * load, tol=1e-7)[0], exact, rtol=1e-7)


@pytest.mark.parametrize("paths", [3, 40])
def test_each_start_is_followed_at_the_same_times(paths):
    starts = xr.DataArray(np.linspace(1, 2, paths), dims="path")
    result = rs.solve(rs.RiccatiSDE(Field(A=lambda t: -t)), starts, (0, 3), tol=1e-6)
    np.testing.assert_allclose(result.u, 1 / (1 / starts + result.time**2 / 2), rtol=2e-5)


@pytest.mark.parametrize("diffusions", [(), [0.1 * np.eye(2)]])
def test_a_state_that_only_rounding_feeds_counts_as_zero(diffusions):
    def drift(t):
        return [[-t, 0], [(np.exp(t) * np.exp(-t) - 1), -1]]

    equation = rs.LinearSDE(drift, diffusions, calculus="stratonovich")
    result = rs.solve(equation, [1, 0], (0, 2), tol=1e-6, seed=1, save="end")
    np.testing.assert_allclose(
        result.y[0, 0], [np.exp(-2 + result.W.values.sum() / 10), 0], 1e-6, 1e-14
    )
    assert result.steps < 100


def test_the_method_can_be_named_and_says_what_it_needs():
    assert rs.solve(rs.LinearSDE(1), 1, (0, 1), tol=1e-9, method="Radau").y[0, -1] == pytest.approx(
        np.e
    )
    with pytest.raises(ValueError, match="chooses its own steps"):
        rs.solve(rs.LinearSDE(1), 1, (0, 1), steps=4, method="radau")
    with pytest.raises(ValueError, match="without diffusions"):
        rs.solve(rs.LinearSDE(1, diffusion_offsets=1), 1, (0, 1), tol=0.1, method="radau")
    with pytest.raises(ValueError, match="overflow or fail"):
        rs.solve(rs.LinearSDE(lambda t: 1000 + t), 1, (0, 1), tol=1e-3)

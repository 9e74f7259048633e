"""Grids of one's own, and backward spans."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from problems import D0, D1, LINEAR, PRICE, RICCATI, TANGENT, Y0, Field, end_state, quietly
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import riccati_sde as rs

# y = (W, its time integral), which shows both integrals of every step.
INTEGRATED = rs.LinearSDE([[0, 0], [1, 0]], diffusion_offsets=[[1, 0]])
# y[2] = J_01
AREA = rs.LinearSDE(
    None, [None, [[0, 0, 0], [0, 0, 0], [1, 0, 0]]], diffusion_offsets=[[1, 0, 0], [0, 1, 0]]
)
GRIDS = {
    "logarithmic": np.append(0, np.geomspace(1e-30, 2, 12)),
    "round": np.array([0, 0.25, 0.5, 0.625, 2]),
    "far from zero": 1e6 + np.array([0, 0.1, 0.1001, 0.7, np.pi]),
    "negative": np.array([-3, -1e-3, 0, 0.3]),
}


def on(times, equation=INTEGRATED, start=(0, 0), **options):
    return rs.solve(equation, start, (times[0], times[-1]), steps=times, **options)


@pytest.mark.parametrize("name", GRIDS)
def test_the_law_of_the_noise_on_any_grid(name):
    times = GRIDS[name]
    result, h = on(times, paths=20_000, seed=1), np.diff(times)
    np.testing.assert_array_equal(result.time, times)
    W, integral = np.moveaxis(result.y.values, -1, 0)
    H = np.diff(integral) / h - (W[:, 1:] + W[:, :-1]) / 2
    normals = np.hstack([np.diff(W) / np.sqrt(h), H / np.sqrt(h / 12)])
    np.testing.assert_allclose(normals.T @ normals / len(W), np.eye(2 * len(h)), atol=0.04)


@given(st.lists(st.integers(1, 999), min_size=3, max_size=8, unique=True))
def test_every_uneven_grid_and_every_power_of_two_share_one_path(thousandths):
    times = np.union1d(np.array(thousandths) / 1000, [0, 0.125, 0.5, 1])
    fine, coarse = on(times, seed=5, paths=3), on(np.array([0, 0.125, 1]), seed=5, paths=3)
    even = rs.solve(INTEGRATED, [0, 0], (0, 1), steps=8, seed=5, paths=3)
    for other in (coarse, even, on(np.delete(times, 1), seed=5, paths=3)):
        shared = np.intersect1d(other.time, times)
        np.testing.assert_allclose(other.y.sel(time=shared), fine.y.sel(time=shared), atol=1e-13)


@pytest.mark.parametrize("times", [np.linspace(0, 1, 13), np.linspace(0, 1, 13, dtype="f")])
def test_equal_steps_replay_the_paths_of_a_count(times):
    listed, counted = (rs.solve(LINEAR, Y0, (0, 1), steps=n, seed=1) for n in (times, 12))
    np.testing.assert_array_equal(listed.y, counted.y)


@pytest.mark.parametrize("areas", ["sampled", "conditional"])
def test_the_law_of_the_area_on_an_uneven_grid(areas):
    noise = rs.Brownian(2, (0, 1), 8, paths=20_000, seed=2, areas=areas)
    for options in ({"noise": noise}, {"paths": 20_000, "seed": 2}):
        y = on(np.array([0, 0.3, 1]), AREA, [0, 0, 0], order=1, **options).y.values[:, -1]
        area = y[:, 2] - y[:, 0] * y[:, 1] / 2
        assert np.mean(np.cos(2 * area)) == pytest.approx(1 / np.cosh(1), abs=0.02)


def test_one_brownian_gives_its_own_areas_to_an_uneven_grid():
    noise = rs.Brownian(2, (0, 2), 24, paths=5, seed=2)
    listed = on(np.array([0.5, 0.75, 1.5]), AREA, [0, 0, 0], noise=noise)
    np.testing.assert_allclose(
        listed.y[:, -1], end_state(AREA, [0, 0, 0], (0.5, 1.5), noise=noise), atol=1e-13
    )


def test_an_observed_path_on_a_grid_of_ones_own():
    times = np.linspace(0, 1, 11)
    noise = rs.ObservedPath(times, np.sin(5 * times))
    y = on(times[[0, 1, 7, 10]], noise=noise).y[0, -1]
    np.testing.assert_allclose(y, [np.sin(5), np.trapezoid(np.sin(5 * times), times)], rtol=1e-13)
    with pytest.raises(ValueError, match=r"steps, with this noise, must lie on the grid"):
        on([0, 0.25, 1], noise=noise)


@pytest.mark.parametrize("method", ["auto", "neumann", "runge-kutta"])
def test_a_scheme_converges_on_a_graded_grid(method):
    times = np.linspace(0, 1, 65) ** 2
    exact = end_state(RICCATI, np.eye(2), steps=1024, seed=3, paths=50)
    u = end_state(RICCATI, np.eye(2), steps=times, seed=3, paths=50, method=method)
    assert np.nanmedian(abs(u - exact).max(axis=(1, 2))) < 4e-3


def test_a_lazy_run_on_a_grid_of_ones_own():
    options = {"equation": PRICE, "start": 1, "seed": 1, "paths": 40, "save": [0.7 + 1e6]}
    eager, lazy = (on(GRIDS["far from zero"], chunks=n, **options) for n in (None, 7))
    xr.testing.assert_identical(lazy.compute(), eager)


@pytest.mark.parametrize(
    "steps", [[0, 0.5], [0.1, 1], [0, 0.6, 0.4, 1], [0, 0.5, 0.5, 1], [1, 0], [10], [[0, 1]]]
)
def test_bad_grids_are_named(steps):
    with pytest.raises(ValueError, match="steps"):
        rs.solve(PRICE, 1, (0, 1), steps=steps)


def test_a_labelled_path_is_read_by_name():
    times, W = [0.0, 1.0, 3.0], np.arange(9.0).reshape(3, 3)
    for given_W in (
        xr.DataArray(W.T, dims=("asset", "time")),
        xr.DataArray(W.T, dims=("noise", "date")),
        pd.DataFrame(W, index=times),
        pd.DataFrame(W.T, index=list("abc"), columns=times),
    ):
        np.testing.assert_array_equal(rs.ObservedPath(times, given_W).W, W[None])
    by_path = xr.DataArray(W, dims=("time", "path"))
    np.testing.assert_array_equal(rs.ObservedPath(times, by_path).W, W.T[..., None])
    with pytest.raises(ValueError, match="another order"):
        rs.ObservedPath(times, pd.Series([3, 2, 0], times[::-1]))


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 200},
        {"steps": 200, "method": "runge-kutta"},
        {"steps": np.linspace(5, 0, 201)},
        {"steps": 5 * np.linspace(0, 1, 301) ** 1.5, "save": [0, 5]},
        {"tol": 1e-6, "save": [5, 2.5, 0]},
    ],
)
def test_the_riccati_equation_of_control_runs_backward(options):
    def A(t):
        return D1 * (1 + t / 5)

    def rate(t, P):
        P = P.reshape(2, 2)
        return (P @ P - A(t).T @ P - P @ A(t) - np.eye(2)).ravel()

    field = Field(A=np.eye(2), B=lambda t: -A(t).T, C=lambda t: -A(t), D=-np.eye(2))
    result = rs.solve(rs.RiccatiSDE(field), np.zeros((2, 2)), (5, 0), **options)
    exact = solve_ivp(rate, (5, 0), np.zeros(4), rtol=1e-11, atol=1e-12).y[:, -1]
    assert result.time.values[[0, -1]].tolist() == [5, 0]
    np.testing.assert_allclose(result.u.sel(time=0).values.ravel(), exact, rtol=2e-4)


def test_a_backward_run_speaks_of_the_users_times():
    result = quietly(rs.solve, TANGENT, np.zeros((2, 2)), (1, -2), steps=3)
    assert (result.poles.item(), result.first_pole.item()) == (2, pytest.approx(1 - np.pi / 2))
    y = end_state(rs.LinearSDE(D0), Y0, (3, 1), steps=1)[0]
    np.testing.assert_allclose(y, expm(-2 * D0) @ Y0)
    with pytest.raises(ValueError, match=r"but 0\.25 does not"):
        rs.solve(rs.LinearSDE(1), 1, (1, 0), steps=10, save=[0.25])
    with pytest.raises(ValueError, match=r"t_span must have start < end where there is noise"):
        rs.solve(PRICE, 1, (1, 0), steps=10)

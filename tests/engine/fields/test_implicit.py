"""Stiff drifts, and drifts that grow faster than linearly."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from references import slope
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import riccati_sde as rs

DOUBLE_WELL = rs.SDE(lambda t, y: y - y**3, [0.5])
END = {"seed": 1, "save": "end"}


def van_der_pol(t, y, mu=100):
    return np.stack([y[:, 1], mu * (1 - y[:, 0] ** 2) * y[:, 1] - y[:, 0]], axis=1)


def by_scipy(drift, start, end):
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-14}
    return solve_ivp(lambda t, y: drift(t, y[None])[0], (0, end), start, **options).y[:, -1]


def test_without_noise_the_order_is_two():
    def drift(t, y):
        return np.stack([-y[:, 0] + np.sin(y[:, 1] + t), -1e5 * (y[:, 1] - y[:, 0] ** 2)], axis=1)

    steps, exact = [16, 32, 64, 128], by_scipy(drift, [1, 1], 1)
    runs = (rs.solve(rs.SDE(drift), [1, 1], (0, 1), steps=n, method="implicit") for n in steps)
    errors = [abs(run.y.values[0, -1, 0] - exact[0]) for run in runs]
    assert slope(steps, errors) == pytest.approx(2, abs=0.15)


def test_auto_follows_van_der_pol_through_its_jumps():
    run = rs.solve(rs.SDE(van_der_pol, [[0, 1e-3]]), [2, 0], (0, 120), steps=1200, paths=8, **END)
    assert run.method == "implicit"
    assert_allclose(run.y[:, 0, 0], by_scipy(van_der_pol, [2, 0], 120)[0], 0.01)


@pytest.mark.parametrize("shape", ["ring", "shuffled", "dense", "complex"])
def test_a_stiff_linear_drift_follows_its_exponential_whatever_couples_it(shape):
    n, generator = 24, np.random.default_rng(1)
    A = 300 * (np.roll(np.eye(n), 1, 0) + 0.9 * np.roll(np.eye(n), -1, 0) - 1.9 * np.eye(n))
    order = generator.permutation(n)
    A = {"shuffled": A[order][:, order], "dense": A - 0.01, "complex": A + 1j * np.eye(n)}.get(
        shape, A
    )
    start = 1 + generator.random(n)
    run = rs.solve(rs.SDE(lambda t, y: y @ A.T), start, (0, 1), steps=100, method="implicit")
    assert_allclose(run.y[0, -1], expm(A) @ start, 1e-4)


def test_allen_cahn_agrees_with_short_explicit_steps_on_the_same_noise():
    def drift(t, u):
        return 40 * (np.roll(u, 1, 1) + np.roll(u, -1, 1) - 2 * u) + u - u**3

    noise, start = rs.Brownian(64, (0, 1), 512, paths=4, seed=1), np.sin(np.arange(64) / 10.2)
    runs = [
        rs.solve(rs.SDE(drift, diagonal=0.1), start, (0, 1), steps=n, noise=noise, save="end")
        for n in (32, 512)
    ]
    assert [run.method for run in runs] == ["implicit", "runge-kutta"]
    assert float((runs[0].y - runs[1].y).std()) < 0.01


def test_auto_keeps_every_path_of_a_cubic_drift_on_long_steps():
    weights = [quad(lambda y, k=k: y**k * np.exp(4 * y**2 - 2 * y**4), -5, 5)[0] for k in (0, 2)]
    run = rs.solve(DOUBLE_WELL, 1, (0, 40), steps=40, paths=1000, **END)
    assert run.method == "implicit"
    assert float((run.y**2).mean()) == pytest.approx(weights[1] / weights[0], abs=0.06)
    assert rs.solve(DOUBLE_WELL, 1, (0, 40), steps=400, **END).method == "runge-kutta"


def test_one_far_start_among_many_is_kept():
    starts = xr.DataArray(np.where(np.arange(500) == 77, 100.0, 1.0), dims="path")
    assert abs(rs.solve(DOUBLE_WELL, starts, (0, 1), steps=50, **END).y).max() < 2.5


def test_a_path_does_not_depend_on_the_others():
    equation = rs.SDE(lambda t, y: van_der_pol(t, y, 20), [[0, 0.3]])
    few, many = (
        rs.solve(equation, [0.5, 0], (0, 3), steps=60, paths=n, method="implicit", **END)
        for n in (3, 40)
    )
    assert_allclose(few.y, many.y[:3], 1e-11)


def test_a_path_that_has_diverged_but_is_finite_is_flagged():
    with pytest.warns(rs.SolverWarning, match="diverged"):
        run = rs.solve(DOUBLE_WELL, 1, (0, 100), steps=1, paths=500, method="runge-kutta", **END)
    assert run.failed.mean() > 0.5
    assert not (abs(run.y) > 100).any()


def test_true_growth_is_not_taken_for_divergence():
    run = rs.solve(rs.SDE(lambda t, y: 30 * y, [0.1]), 1, (0, 1), steps=1000, paths=4, **END)
    assert_allclose(run.y, np.exp(30), 0.1)


def test_a_path_that_truly_explodes_fails_alone():
    starts = xr.DataArray([[0.1, 0], [5, 0], [0.2, 0]], dims=("path", "state"))
    with pytest.warns(rs.SolverWarning, match="1 of 3 paths failed"):
        run = rs.solve(rs.SDE(lambda t, y: y * y), starts, (0, 1), steps=50, method="implicit")
    assert_allclose(run.y[:, -1, 0], [1 / 9, np.nan, 1 / 4], 1e-4)


def test_damping_that_the_equation_does_not_have_is_warned_of():
    with pytest.warns(rs.SolverWarning, match="leave out most of their variance"):
        rs.solve(rs.SDE(lambda t, y: -2000 * y, 20), 0, (0, 1), steps=20, paths=32, seed=1)
    spring = rs.SDE(lambda t, y: y @ np.array([[0, -100], [100, 0]]))
    with pytest.warns(rs.SolverWarning, match="too long for an oscillation"):
        rs.solve(spring, [1, 0], (0, 1), steps=20, method="implicit")


def test_a_stiff_root_keeps_its_mean_and_its_domain():
    equation = rs.SDE(
        lambda t, y: np.stack([0.04 - y[:, 0], 1e4 * (y[:, 0] - y[:, 1])], axis=1),
        [lambda t, y: np.sqrt(y) * [0.4, 0]],
        calculus="ito",
        domain="positive",
    )
    run = rs.solve(equation, [0.04, 1], (0, 1), steps=25, paths=2000, **END)
    assert run.method == "implicit" and run.y.min() >= 0
    assert_allclose(run.y.mean("path")[0], 0.04, 0, 0.004)


def test_a_linear_equation_is_told_what_to_take():
    with pytest.raises(ValueError, match="'implicit' needs an SDE"):
        rs.solve(rs.LinearSDE(-1), 1, (0, 1), steps=2, method="implicit")


@pytest.mark.parametrize("noises", [[], [lambda t, y: 1e-3 * y]])
def test_a_domain_does_not_hide_a_stiff_drift(noises):
    equation = rs.SDE(lambda t, y: 500 * y * (1 - y), noises, calculus="ito", domain="positive")
    run = rs.solve(equation, 1e-3, (0, 0.2), steps=10, seed=1)
    assert_allclose(run.y[0], 1 / (1 + 999 * np.exp(-500 * run.time)), 0.01)


def test_a_domain_does_not_hide_a_drift_that_becomes_stiff():
    def drift(t, y):
        return np.stack([1 + 0 * y[:, 0], (1 + 200 * y[:, 0] ** 4) * (0.7 - y[:, 1])], axis=1)

    equation = rs.SDE(drift, [[1e-6, 0]], domain=([-np.inf, 0], [np.inf, 1]))
    assert_allclose(rs.solve(equation, [0, 0], (0, 2), steps=100, **END).y[0, 0], [2, 0.7], 1e-3)


def test_the_noise_of_a_far_start_is_read_where_the_drift_leads():
    equation = rs.SDE(lambda t, y: y - y**3, [lambda t, y: y], calculus="stratonovich")
    run = rs.solve(equation, 1e4, (0, 0.25), steps=32, paths=200, seed=1)
    growth = np.exp(run.W[..., 0] + run.time)
    exact = growth[:, -1] / np.sqrt(1e-8 + 2 * (growth**2).integrate("time"))
    assert_allclose(run.y[:, -1], exact, 0.15)


@pytest.mark.parametrize("domain", [None, "positive"])
def test_a_trace_of_a_species_is_followed_on_long_steps(domain):
    def robertson(t, y):
        slow, fast = -0.04 * y[:, 0] + 1e4 * y[:, 1] * y[:, 2], 3e7 * y[:, 1] ** 2
        return np.stack([slow, -slow - fast, fast], axis=1)

    run = rs.solve(rs.SDE(robertson, domain=domain), [1, 0, 0], (0, 1e5), steps=200)
    assert_allclose(run.y[0, -1], by_scipy(robertson, [1, 0, 0], 1e5), 1e-3)


def test_grids_that_both_overshoot_the_domain_do_not_pass_for_converged():
    equation = rs.SDE(
        lambda t, y: -y * y, [lambda t, y: 1e-4 * y], calculus="ito", domain="positive"
    )
    assert_allclose(rs.solve(equation, 1, (0, 100), tol=1e-2, paths=8, **END).y, 1 / 101, 0.03)

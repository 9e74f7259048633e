"""Exact steps for additive noise, against the Lyapunov equation."""

import numpy as np
import pytest
import xarray as xr
from problems import D0, D1, D2, PRICE, Field, end_state, random_matrices
from scipy import sparse
from scipy.linalg import expm, solve_continuous_lyapunov

import riccati_sde as rs


def assert_law(samples, mean, covariance):
    """Hold the mean and the covariance to five standard errors, entry by entry."""
    scale, bound = np.sqrt(np.diag(covariance)), 5 / np.sqrt(len(samples))
    deviations = (samples.reshape(len(samples), -1) - mean) / scale
    assert abs(deviations.mean(axis=0)).max() < bound
    found = deviations.T @ deviations / len(samples)
    assert abs(found - covariance / scale / scale[:, None]).max() < np.sqrt(2) * bound


def law_at(t, A, b, G, start):
    flow, stationary = expm(t * A), solve_continuous_lyapunov(A, -G @ G.T)
    rest = -np.linalg.solve(A, b)
    return rest + flow @ (start - rest), stationary - flow @ stationary @ flow.T


@pytest.mark.parametrize("options", [{"steps": 50}, {"tol": 1e-2}, {"steps": [0, 1e-7, 0.3, 1]}])
@pytest.mark.parametrize(("rate", "noise"), [(5e5, 1e3), (200, 20), (5e7, 1e4)])
def test_auto_gets_the_variance_of_a_stiff_process(rate, noise, options):
    equation = rs.LinearSDE(-rate, diffusion_offsets=[noise])
    result = rs.solve(equation, 0, (0, 1), paths=20_000, seed=1, save="end", **options)
    assert_law(result.y.values, 0, np.eye(1))


@pytest.mark.parametrize("fastest", [1, 30, 1e6])
def test_the_law_with_offsets_and_many_rates(fastest):
    A = random_matrices(3, 1, 5)[0] - np.diag(np.geomspace(1, fastest, 5)) - np.eye(5)
    G, b, start = random_matrices(4, 1, 5)[0][:, :3], np.arange(5.0), np.ones(5)
    equation = rs.LinearSDE(A, drift_offset=b, diffusion_offsets=G.T)
    y = end_state(equation, start, (0, 2), steps=2, paths=40_000, seed=1, method="exact")
    assert_law(y, *law_at(2, A, b, G, start))


def test_the_noise_is_the_seeds_own_and_the_steps_converge_to_its_path():
    equation = rs.LinearSDE(D0 - 3 * D1, diffusion_offsets=D2)
    options = {"paths": 200, "seed": 2}
    fine = rs.solve(equation, [1, 1], (0, 1), steps=1024, **options)
    runs = [rs.solve(equation, [1, 1], (0, 1), steps=n, method="exact", **options) for n in (4, 16)]
    np.testing.assert_allclose(runs[0].W, fine.W[:, ::256], atol=1e-13)
    coarse, finer = (float(np.sqrt(((r.y - fine.y).isel(time=-1) ** 2).mean())) for r in runs)
    assert np.log2(coarse / finer) / 2 == pytest.approx(2, abs=0.15)
    assert fine.method == "magnus-sharp"


def test_a_matrix_state_that_is_multiplied_from_both_sides():
    B, C = -40 * np.eye(3) + 9 * random_matrices(1, 1, 3)[0], 5 * D1
    D, G = np.arange(6.0).reshape(3, 2), np.arange(12.0).reshape(2, 3, 2) - 4
    equation = rs.RiccatiSDE(Field(B=B, C=C, D=D), [Field(D=g) for g in G])
    result = rs.solve(equation, D, (0, 0.1), steps=1, paths=30_000, seed=1)
    A = np.kron(B, np.eye(2)) + np.kron(np.eye(3), C.T)
    assert_law(result.u.values[:, -1], *law_at(0.1, A, D.ravel(), G.reshape(2, 6).T, D.ravel()))
    assert (result.method, result.poles.max()) == ("exact", 0)


def test_a_complex_process():
    equation = rs.LinearSDE(-50 + 300j, drift_offset=100j, diffusion_offsets=[10])
    y = end_state(equation, 1, steps=3, paths=30_000, seed=1)
    A, G = np.array([[-50, -300], [300, -50]]), np.array([[10], [0]])
    assert_law(np.column_stack([y.real, y.imag]), *law_at(1, A, [0, 100], G, [1, 0]))


@pytest.mark.parametrize("options", [{"steps": 7}, {"tol": 1e-3}])
def test_a_forcing_that_varies(options):
    equation = rs.LinearSDE(-1e3, drift_offset=lambda t: 1e3 * np.cos(t), diffusion_offsets=1e-6)
    y = end_state(equation, 1, (0, 3), paths=5000, seed=1, **options)
    assert_law(y, (1e6 * np.cos(3) + 1e3 * np.sin(3)) / (1e6 + 1), np.eye(1) * 1e-12 / 2e3)


def test_a_heat_equation_in_white_noise():
    n = 200
    heat = (n + 1) ** 2 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    G = np.sqrt(n + 1) * np.eye(n)
    y = end_state(rs.LinearSDE(heat, diffusion_offsets=G), np.zeros(n), steps=2, paths=2000, seed=1)
    assert_law(y, *law_at(1, heat.toarray(), np.zeros(n), G, np.zeros(n)))


def test_slow_modes_keep_their_digits_beside_very_fast_ones():
    equation = rs.LinearSDE(np.diag([-1e12, -1]), diffusion_offsets=[[1, 0]])
    assert end_state(equation, [1, 1], steps=1)[0, 1] == pytest.approx(np.exp(-1), rel=1e-12)


def test_a_run_that_goes_on_draws_new_remainders():
    equation, noise = (
        rs.LinearSDE(-1e3, diffusion_offsets=1),
        rs.Brownian(1, (0, 2), 2, paths=5000, seed=1),
    )
    first = end_state(equation, 0, (0, 1), noise=noise)
    second = end_state(equation, xr.DataArray(first, dims="path"), (1, 2), noise=noise)
    np.testing.assert_allclose(second, end_state(equation, 0, (0, 2), noise=noise), rtol=1e-12)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.06


def test_chunks_threads_and_the_closed_loop():
    plant, options = rs.lq.Plant(0, 1, additive_noise=[100]), {"steps": 5, "paths": 9000, "seed": 1}
    eager, lazy = (rs.lq.simulate(plant, 5e3, 0, (0, 1), chunks=n, **options) for n in (None, 999))
    xr.testing.assert_identical(lazy.compute(), eager)
    assert_law(eager.x.values[:, -1], 0, np.eye(1))


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        (PRICE, {}, "the noise depends on the state"),
        (rs.LinearSDE(np.cos, diffusion_offsets=1), {}, "drift is a function of t"),
        (rs.RiccatiSDE(Field(A=1), [Field(D=1)]), {}, "quadratic"),
        (
            rs.LinearSDE(1, diffusion_offsets=1),
            {"noise": rs.ObservedPath([0, 1], [0, 1])},
            "Observed",
        ),
    ],
)
def test_what_has_no_exact_step_is_refused(equation, options, message):
    with pytest.raises(ValueError, match=f'method "exact".*{message}'):
        rs.solve(equation, 1, (0, 1), steps=1, method="exact", **options)


def test_compare_names_a_reference_that_has_not_converged():
    stiff = rs.LinearSDE(-5e4, diffusion_offsets=[300])
    singular = rs.LinearSDE(lambda t: -0.1 * t**-0.9)
    for equation in (stiff, singular):
        with pytest.warns(rs.SolverWarning, match=r"reference \(magnus.*128 steps\) has not conv"):
            rs.compare(
                equation, 1, (0, 1), methods=[("magnus", 0.5)], steps=[4, 8], paths=50, seed=1
            )

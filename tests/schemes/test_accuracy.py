"""Error constants, exact solutions and invariants."""

import numpy as np
import pytest
from problems import (
    D0,
    D1,
    D2,
    PRICE,
    RICCATI,
    SCHEMES,
    Field,
    commuting_matrices,
    end_state,
    quietly,
    random_matrices,
)  # fmt: skip
from references import linear_flow, norms, relative_error, slope
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import riccati_sde as rs

# The median error of u at 16, 64 and 128 steps, and the L2 error of (U; V) at 128, from an
# independent implementation.
EXPECTED_ERRORS = {
    ("neumann", 1): ([5.8e-2, 1.5e-2, 7.6e-3], 2.5e-1),
    ("magnus", 1): ([3.9e-2, 9.6e-3, 4.8e-3], 4.0e-2),
    ("runge-kutta", 1.5): ([1.2e-2], None),
    ("neumann", 1.5): ([6.5e-3, 8.5e-4, 3.0e-4], 3.7e-3),
    ("magnus", 1.5): ([3.2e-3, 4.0e-4, 1.4e-4], 1.8e-3),
    ("magnus-sharp", 1.5): ([1.8e-3, 2.2e-4, 7.6e-5], 9.4e-4),
}


@pytest.mark.parametrize(("method", "order"), EXPECTED_ERRORS)
def test_error_table_of_the_papers_riccati_example(method, order):
    medians, frame_error = EXPECTED_ERRORS[method, order]
    options = {"methods": [(method, order)], "paths": 4000, "seed": 1}
    steps = [16, 64, 128][: len(medians)]
    study = quietly(rs.compare, RICCATI, np.eye(2), (0, 1), steps=steps, error="median", **options)
    assert study.error.values[0] == pytest.approx(medians, rel=0.15)
    if frame_error:
        study = rs.compare(RICCATI.lift(), np.vstack([np.eye(2)] * 2), (0, 1), steps=128, **options)
        assert study.error.item() == pytest.approx(frame_error, rel=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_magnus_beats_neumann_at_each_order_on_commuting_systems(seed):
    size = 2 + seed % 3
    drift, diffusions = random_matrices(seed, 1, size)[0], commuting_matrices(seed + 9, 2, size)
    equation = rs.LinearSDE(drift, diffusions, calculus="stratonovich")
    study = rs.compare(
        equation, np.ones(size), (0, 1), methods=SCHEMES, steps=32, paths=1000, seed=0
    )
    error = study.error.isel(steps=0).to_series()
    for order in ("0.5", "1", "1.5"):
        assert error[f"magnus {order}"] < error[f"neumann {order}"]
    assert error["magnus-sharp 1.5"] < error["magnus 1.5"]


@pytest.mark.parametrize(("method", "order"), SCHEMES)
def test_one_step_along_a_shrinking_polygon_leaves_the_right_power(method, order):
    matrices = random_matrices(1, 4, 3)
    corners = np.random.default_rng(0).standard_normal((4, 3))
    times = np.linspace(0, 1, 3 * 1024 + 1)  # Fine, so that nothing is left to expectation.
    W = np.column_stack([np.interp(times, np.linspace(0, 1, 4), c) for c in corners.T])
    equation = rs.LinearSDE(matrices[0], matrices[1:], calculus="stratonovich")
    residuals, sizes = [], np.array([0.02, 0.01])
    for e in sizes:
        exact = linear_flow(matrices, np.ones(3), e**2 * times[::64], e * W[None, ::64])
        options = {"noise": rs.ObservedPath(e**2 * times, e * W), "method": method, "order": order}
        residuals.append(
            norms(end_state(equation, np.ones(3), (0, e**2), steps=1, **options) - exact)
        )
    assert slope(1 / sizes, np.ravel(residuals)) == pytest.approx(2 * order + 1, abs=0.2)


def test_two_sided_example_is_solved_exactly():
    equation = rs.RiccatiSDE(None, [Field(B=D1), Field(C=D2)], calculus="stratonovich")
    result = rs.solve(equation, np.eye(2), (0, 1), steps=7, paths=50, seed=1, save="end")
    W = result.W.values[:, 0, :, None, None]
    assert relative_error(result.u.values[:, 0], expm(D1 * W[:, 0]) @ expm(D2 * W[:, 1])) < 1e-13


def test_geometric_brownian_motion_is_exact_and_positive():
    result = rs.solve(PRICE, 100, (0, 1), steps=4, paths=400_000, seed=1, save="end")
    np.testing.assert_allclose(result.y, 100 * np.exp(0.01 + 0.2 * result.W[..., 0]), rtol=1e-14)
    assert result.y.mean() == pytest.approx(103.045, abs=4 * 20.8 / np.sqrt(400_000))


def test_a_liftable_ito_equation_follows_its_own_law():
    # du = (u - u^2) dt + 0.4 u dW (Ito) has u = X / (1/u0 + integral of X), with X geometric.
    equation = rs.RiccatiSDE(Field(A=-1, B=1), [Field(B=0.1, C=0.3)], calculus="ito")
    result = rs.solve(equation, 0.5, (0, 1), steps=4096, paths=20, seed=1)
    X = np.exp((1 - 0.08) * result.time + 0.4 * result.W[..., 0]).T.values
    assert result.method == "magnus-sharp"
    np.testing.assert_allclose(result.u[:, -1], X[:, -1] / (2 + np.trapezoid(X) / 4096), rtol=1e-4)


@pytest.mark.parametrize("order", [0.5, 1, 1.5])
def test_auto_keeps_rotations_orthogonal(order):
    generators = [a - a.T for a in random_matrices(1, 4, 3)]
    equation = rs.LinearSDE(generators[0], generators[1:], calculus="stratonovich")
    y = end_state(equation, np.eye(3), (0, 5), steps=50, paths=20, seed=1, order=order)
    assert abs(y @ y.swapaxes(1, 2) - np.eye(3)).max() < 1e-13


@pytest.mark.parametrize("method", ["auto", "magnus"])
def test_without_noise_varying_coefficients_reach_order_four(method):
    def A(t):
        return -np.eye(2) + 0.3 * np.sin(3 * t) * D1

    def velocity(t, u):
        u = u.reshape(2, 2)
        return (u @ A(t) @ u + t * D2 @ u + D0).ravel()

    exact = solve_ivp(velocity, (0, 2), np.eye(2).ravel(), "DOP853", rtol=1e-13, atol=1e-13).y[
        :, -1
    ]
    equation, steps = rs.RiccatiSDE(Field(A=A, B=lambda t: t * D2, D=D0)), [16, 32, 64]
    ends = [end_state(equation, np.eye(2), (0, 2), steps=n, method=method) for n in steps]
    errors = [np.linalg.norm(end.ravel() - exact) for end in ends]
    assert slope(steps, errors) == pytest.approx(4, abs=0.15)
    assert rs.analyze(equation).order == 4


@pytest.mark.parametrize(("method", "order"), SCHEMES)
def test_offsets_give_the_ornstein_uhlenbeck_process(method, order):
    equation = rs.LinearSDE(-2, drift_offset=lambda t: 3 * t, diffusion_offsets=[lambda t: 1 + t])
    fine = rs.solve(equation, 1, (0, 1), steps=8192, paths=30, seed=1)
    middles = fine.time.values[1:] - 0.5 / 8192
    noise = np.diff(fine.W.values[..., 0]) @ (np.exp(2 * middles - 2) * (1 + middles))
    exact = np.exp(-2) + 0.75 * (1 + np.exp(-2)) + noise
    y = end_state(equation, 1, steps=128, paths=30, seed=1, method=method, order=order)
    assert abs(y - exact).max() < (1e-3 if order == 1.5 else 4e-2)


@pytest.mark.parametrize(("method", "order"), [s for s in SCHEMES if s[1] == 1.5])
def test_complex_equations_equal_the_flow(method, order):
    a = [
        x + 1j * y for x, y in zip(random_matrices(1, 2, 2), random_matrices(2, 2, 2), strict=True)
    ]
    equation = rs.LinearSDE(a[0], a[1:], calculus="stratonovich")
    result = rs.solve(equation, [1, 2], (0, 1), steps=2048, paths=8, seed=1, method=method)
    exact = linear_flow(a, np.array([1.0, 2.0]), result.time.values, result.W.values)
    assert relative_error(result.y.values[:, -1], exact) < 1e-3
    assert (result.y.dtype, result.W.dtype, result.time.dtype) == (complex, float, float)
    riccati = rs.RiccatiSDE(Field(A=1j, D=1j))
    u = end_state(riccati, 0, steps=512, method=method, order=order)
    assert u == pytest.approx(np.tan(1j), abs=1e-5)


def test_sampled_areas_give_the_exact_second_moment():
    # The area of the noises changes E[y y'] at first order in the step.
    a = [0.8 * np.array([[0, 1.0], [0, 0]]), 0.8 * np.array([[0, 0], [1.0, 0]])]
    equation = rs.LinearSDE(None, a, calculus="ito")
    y = end_state(equation, [1, 0], steps=4, paths=400_000, seed=1)
    exact = expm(sum(np.kron(b, b) for b in a)) @ [1, 0, 0, 0]
    products = np.einsum("pi,pj->pij", y, y).reshape(-1, 4)
    assert (abs(products.mean(axis=0) - exact) < 4 * products.std(axis=0) / np.sqrt(len(y))).all()

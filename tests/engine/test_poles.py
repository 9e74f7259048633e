import numpy as np
import pytest
from problems import RICCATI, TANGENT, Field, end_state, quietly, random_matrices
from scipy.linalg import expm, solve_continuous_are

import riccati_sde as rs


@pytest.mark.parametrize("steps", [1, 7, 100])
def test_double_poles_are_passed_counted_and_timed(steps):
    with pytest.warns(rs.SolverWarning, match="1 of 1 paths passed through a pole") as caught:
        result = rs.solve(TANGENT, np.zeros((2, 2)), (0, 10), steps=steps)
    np.testing.assert_allclose(result.u[0, -1], np.tan(10) * np.eye(2), atol=1e-13)
    assert (result.poles.item(), result.failed.item()) == (6, False)
    assert result.first_pole.item() == pytest.approx(np.pi / 2, abs=1e-12)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("size", [1, 3, 5, 14])
def test_poles_in_any_size(size):
    angles = np.linspace(-1, 1.2, size)
    rotation = np.linalg.qr(random_matrices(1, 1, size)[0]).Q
    equation = rs.RiccatiSDE(Field(A=np.eye(size), D=np.eye(size)))
    result = quietly(rs.solve, equation, rotation * np.tan(angles) @ rotation.T, (0, 8), steps=3)
    np.testing.assert_allclose(
        result.u[0, -1], rotation * np.tan(angles + 8) @ rotation.T, atol=1e-10
    )
    assert result.poles.item() == np.floor((angles + 8) / np.pi + 0.5).sum()
    assert result.first_pole.item() == pytest.approx(np.pi / 2 - angles.max())


@pytest.mark.parametrize("method", ["magnus", "neumann"])
def test_a_pole_on_a_grid_time_is_counted_once_and_flagged_if_saved(method):
    equation, options = rs.RiccatiSDE(Field(A=1)), {"steps": 8, "method": method}
    passed = quietly(rs.solve, equation, 1, (0, 2), save="end", **options)
    assert (passed.poles.item(), passed.failed.item()) == (1, False)
    assert (passed.u.item(), passed.first_pole.item()) == pytest.approx((-1, 1))
    on_it = quietly(rs.solve, equation, 1, (0, 2), **options)
    assert on_it.failed.item() or abs(on_it.u.sel(time=1)) > 1e14


def test_a_pole_just_after_the_start_is_found():
    result = quietly(rs.solve, rs.RiccatiSDE(Field(A=1)), 1e9, (0, 1), steps=1)
    assert result.first_pole.item() == pytest.approx(1e-9, rel=1e-5)


def test_complex_solutions_pass_beside_a_pole_or_through_it():
    equation = rs.RiccatiSDE(Field(A=1, D=1))
    beside = rs.solve(equation, 0.01j, (0, 3), steps=5)
    assert beside.u[0, -1].item() == pytest.approx(np.tan(3 + np.arctan(0.01j)))
    assert quietly(rs.solve, equation, 0j, (0, 3), steps=5).poles.item() == 1


def test_random_poles_agree_with_the_sign_changes_of_the_determinant():
    options = {"steps": 256, "paths": 3000, "seed": 1}
    result = quietly(rs.solve, RICCATI, np.eye(2), (0, 2), save="end", **options)
    frames = rs.solve(RICCATI.lift(), np.vstack([np.eye(2)] * 2), (0, 2), **options)
    determinant = np.linalg.det(frames.y.values[:, :, 2:])
    changes = determinant[:, 1:] * determinant[:, :-1] < 0
    crossed = changes.any(axis=1)
    assert crossed.sum() > 100
    np.testing.assert_array_equal(result.poles, changes.sum(axis=1))
    np.testing.assert_array_equal(
        result.first_pole[crossed] // (2 / 256), changes[crossed].argmax(1)
    )
    assert result.first_pole[~crossed].isnull().all()


def test_a_great_many_poles_are_all_counted():
    result = quietly(rs.solve, TANGENT, np.zeros((2, 2)), (0, 1000), steps=2, paths=20)
    assert (result.poles == 2 * int(1000 / np.pi + 0.5)).all()


def test_a_direct_scheme_flags_the_paths_that_it_loses_and_keeps_the_others():
    options = {"steps": 256, "paths": 4000, "seed": 2, "save": [0.25, 1]}
    lifted = quietly(rs.solve, RICCATI, np.eye(2), (0, 1), **options)
    with pytest.warns(rs.SolverWarning, match="paths failed and hold NaN"):
        direct = rs.solve(RICCATI, np.eye(2), (0, 1), method="runge-kutta", **options)
    assert direct.failed[lifted.poles > 0].all()
    assert 0 < direct.failed.sum() < 20
    np.testing.assert_array_equal(direct.u.isnull().any(["time", "row", "col"]), direct.failed)
    assert direct.u.sel(time=0.25).notnull().all()
    assert abs(direct.u - lifted.u).median() < 1e-4


def test_overflow_of_a_linear_equation_is_flagged():
    with pytest.warns(rs.SolverWarning, match="overflowed"):
        result = rs.solve(rs.LinearSDE(1000), 1, (0, 1), steps=10)
    assert result.failed.item()
    assert result.y[0, 5].item() == pytest.approx(np.exp(500))
    assert np.isnan(result.y[0, -1])


@pytest.mark.parametrize("steps", [40, 1])
def test_a_stiff_equation_reaches_the_algebraic_solution(steps):
    basis = np.eye(4) + 0.3 * random_matrices(1, 1, 4)[0]
    A = basis * [-3000, -100, -1, 0.5] @ np.linalg.inv(basis)
    B = np.random.default_rng(2).standard_normal((4, 2))
    equation = rs.RiccatiSDE(Field(A=-B @ B.T, B=A.T, C=A, D=np.eye(4)))
    result = rs.solve(equation, np.zeros((4, 4)), (0, 40), steps=steps, save="end")
    exact = solve_continuous_are(A, B, np.eye(4), np.eye(2))
    assert np.linalg.norm(result.u[0, 0] - exact) < 1e-10 * np.linalg.norm(exact)
    assert result.poles.item() == 0


def test_a_long_noisy_run_keeps_its_rank():
    drift = Field(A=-np.eye(2), B=np.diag([3.0, 0.2]), C=np.diag([3.0, 0.2]), D=np.eye(2))
    equation = rs.RiccatiSDE(drift, [Field(B=0.01 * np.eye(2))], calculus="stratonovich")
    u = end_state(equation, np.eye(2), (0, 2000), steps=20_000, paths=4, seed=1)
    settled = np.diag([3 + np.sqrt(10), 0.2 + np.sqrt(1.04)])
    np.testing.assert_allclose(u, np.broadcast_to(settled, u.shape), atol=0.1)


def test_growth_without_a_quadratic_term_stays_accurate():
    B, C = random_matrices(1, 2, 3)
    equation = rs.RiccatiSDE(Field(B=B + 2 * np.eye(3), C=C))
    exact = np.exp(80) * expm(40 * B) @ expm(40 * C)
    u = end_state(equation, np.eye(3), (0, 40), steps=10)[0]
    assert np.linalg.norm(u - exact) < 1e-10 * np.linalg.norm(exact)


def test_poles_driven_by_the_noise_say_that_their_count_is_low():
    equation = rs.RiccatiSDE(None, [Field(A=1)], calculus="stratonovich")  # u = 1 / (1 - W)
    with pytest.warns(rs.SolverWarning, match="counts are too low"):
        result = rs.solve(equation, 1, (0, 1), steps=16, paths=200, seed=1)
    np.testing.assert_array_equal(result.poles > 0, result.W.max(["time", "noise"]) > 1)


def test_runge_kutta_flags_a_path_before_quadratic_noise_throws_it_across_zero():
    equation = rs.RiccatiSDE(None, [Field(A=1)], calculus="ito")  # u stays positive.
    result = quietly(rs.solve, equation, 1, (0, 1), steps=256, paths=5000, seed=1, save="end")
    assert result.u.min() > 0
    assert result.failed.mean() < 0.15

"""The exponential's action, through noise-free and single-matrix equations that have it as flow."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import Field, end_state, random_matrices
from scipy.linalg import expm

import riccati_sde as rs


def precise_expm(a):
    """SciPy's expm is off by up to 3e-13 on these matrices, which is more than we allow."""
    halvings = max(0, int(np.ceil(np.log2(np.linalg.norm(a, 2)))))
    small, result = a.astype(np.longdouble) / 2**halvings, np.eye(len(a))
    for k in range(24, 0, -1):
        result = np.eye(len(a)) + small @ result / k
    return np.linalg.matrix_power(result, 2**halvings).astype(float)


@settings(max_examples=150)
@given(
    size=st.sampled_from([1, 2, 3, 4, 5, 9, 30]),
    cols=st.sampled_from([1, 2, 5, 7]),
    log_norm=st.floats(-9, 2.3),
    seed=st.integers(0, 1000),
)
def test_any_size_and_norm_is_exact_to_rounding(size, cols, log_norm, seed):
    a = random_matrices(seed, 1, size)[0]
    a *= 10**log_norm / np.linalg.norm(a, 2)
    y = np.random.default_rng(seed).standard_normal((size, cols))
    error = np.linalg.norm(end_state(rs.LinearSDE(a), y, steps=1)[0] - precise_expm(a) @ y)
    assert error < 2e-14 * max(1, 10**log_norm) * np.linalg.norm(expm(a)) * np.linalg.norm(y)


@pytest.mark.parametrize("size", [2, 4, 7, 32])
def test_paths_with_very_different_norms_share_a_block(size):
    a = random_matrices(1, 1, size, 4 / np.sqrt(size))[0]
    equation = rs.LinearSDE(None, [a - a.T], calculus="stratonovich")
    result = rs.solve(equation, np.eye(size), (0, 1), steps=1, paths=21, seed=1, save="end")
    np.testing.assert_allclose(result.y[:, 0], expm(result.W.values * (a - a.T)), atol=1e-13)


def test_a_huge_linear_step_is_quick_and_right():
    a = np.array([[-1e12, 1e12, 0], [0, -1e12, 1e12], [0, 0, 0]])
    np.testing.assert_allclose(end_state(rs.LinearSDE(a), [5, 7, 1], steps=1), [[1, 1, 1]])


def test_tiny_entries_keep_their_relative_accuracy():
    y = end_state(rs.LinearSDE([[-1, 1e-30], [1e30, -2]]), [0, 1], steps=3)[0]
    np.testing.assert_allclose(y, expm([[-1, 1], [1, -2]])[:, 1] * [1e-30, 1], rtol=1e-13)


def test_an_absurdly_stiff_riccati_step_is_refused_at_once():
    with pytest.raises(ValueError, match="time constants"):
        rs.solve(rs.RiccatiSDE(Field(A=-1, B=-1e12, D=1)), 0, (0, 1), steps=1)

"""Coefficients that change faster than the steps can follow."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import D0, D1, Y0, end_state
from scipy import sparse
from scipy.linalg import expm

import riccati_sde as rs


def pulse(start, end, height):
    return lambda t: height * (start <= t < end)


@pytest.mark.parametrize(
    ("equation", "end", "steps", "words"),
    [
        (rs.LinearSDE(-1e3, drift_offset=lambda t: 1e3 * np.cos(t)), 3, 10, "75 times as many"),
        (rs.LinearSDE(lambda t: np.cos(2 * np.pi * t), [0.1], calculus="ito"), 20, 20, "too fast"),
        (rs.LinearSDE(-1, drift_offset=lambda t: np.cos(100 * np.pi * t)), 10, 100, "too fast"),
        (rs.RiccatiSDE(rs.RiccatiField(D=lambda t: 1j * np.sin(50 * t))), 1, 5, "too fast"),
        (rs.LinearSDE(pulse(0.06, 2, 1)), 1, 16, r"jumps at t = 0\.06,.*steps=50 would fit"),
    ],
)
def test_steps_that_cannot_follow_give_a_warning(equation, end, steps, words):
    with pytest.warns(rs.SolverWarning, match=words):
        rs.solve(equation, 1, (0, end), steps=steps, seed=1)


def test_the_advised_steps_and_order_one_half_both_follow_a_stiff_forcing():
    equation = rs.LinearSDE(-1e3, drift_offset=lambda t: 1e3 * np.cos(t))
    exact = (1e6 * np.cos(3) + 1e3 * np.sin(3)) / (1e6 + 1)
    assert rs.solve(equation, 1, (0, 3), steps=800).y[0, -1] == pytest.approx(exact, abs=1e-4)
    assert rs.solve(equation, 1, (0, 3), steps=30, order=0.5).y[0, -1] == pytest.approx(exact, 1e-2)


@pytest.mark.parametrize(
    ("forcing", "rate", "end", "exact"),
    [
        (pulse(0.5, 0.51, 100), 1, 1, 100 * (np.exp(-0.49) - np.exp(-0.5))),
        (pulse(37.2, 37.3, 10), 0.01, 100, 1000 * (np.exp(-0.627) - np.exp(-0.628))),
        (lambda t: t + 1e-2 * (t > 0.06), 0, 1, 0.5 + 0.0094),
        (lambda t: 500 * np.exp(-((1000 * (t - 0.41)) ** 2)), 0, 1, np.sqrt(np.pi) / 2),
    ],
)
def test_a_tolerance_is_met_across_jumps_and_pulses(forcing, rate, end, exact):
    result = rs.solve(rs.LinearSDE(-rate, drift_offset=forcing), 0, (0, end), tol=1e-6, save="end")
    assert result.y.item() == pytest.approx(exact, abs=1.5e-6)


@pytest.mark.parametrize("diffusions", [(), [0.3]])
def test_a_jump_that_fits_no_equal_steps_becomes_a_node(diffusions):
    equation = rs.LinearSDE(pulse(0.5**0.5, 2, 1), diffusions, calculus="stratonovich")
    result = rs.solve(equation, 1, (0, 1), tol=1e-8, save="end", seed=1)
    assert result.y.item() == pytest.approx(
        np.exp(1 - 0.5**0.5 + 0.3 * result.W.values.sum()), rel=1e-12
    )


def test_a_jump_in_a_sparse_coefficient_is_found():
    equation = rs.LinearSDE(lambda t: (t > 0.3) * sparse.eye_array(70))
    assert end_state(equation, np.ones(70), tol=1e-8) == pytest.approx(np.exp(0.7))


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=40), st.integers(1, 3))
def test_jumps_on_the_grid_are_exact_and_give_no_warning(levels, steps_per_level):
    count = len(levels)
    equation = rs.LinearSDE(lambda t: D0 + levels[min(int(t * count), count - 1)] * D1)
    exact = Y0
    for level in levels:
        exact = expm((D0 + level * D1) / count) @ exact
    result = rs.solve(equation, Y0, (0, 1), steps=count * steps_per_level)
    np.testing.assert_allclose(result.y[0, -1], exact, atol=1e-12)


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda t: expm(t * D1) @ expm(-t * D1),
        lambda t: np.float32(D0 * (1 + 1e-4 * t)),
        lambda t: abs(t - 0.37) * D0,
        lambda t: np.sqrt(t) * D0,
    ],
)
@pytest.mark.parametrize("options", [{"steps": 8}, {"steps": 1000}, {"tol": 1e-6}])
def test_rounding_and_kinks_are_no_jumps(coefficient, options):
    assert "warning" not in rs.solve(rs.LinearSDE(coefficient), Y0, (0, 1), **options).attrs

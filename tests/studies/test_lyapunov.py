import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special

import riccati_sde as rs
from riccati_sde.studies import lyapunov_exponents

TURN = np.array([[0.0, -1], [1, 0]])
DRIFT = np.array([[0.3, 1, 0], [-0.5, -0.2, 0.7], [0.1, 0, -1]])
NOISES = [np.array([[0.4, 0, 0.5], [0, -0.3, 0], [0.2, 0, 0]]), np.eye(3, k=1) * 0.6]


def assert_within_errors(found, expected):
    assert (abs(found.exponents - expected) < 4 * found.standard_error).all()


def rotated(a, b, noise):
    """Return an equation whose angle has a von Mises law, and its exponents."""
    equation = rs.LinearSDE(np.diag([a, b]), [noise * TURN], calculus="stratonovich")
    sharpness = (a - b) / (2 * noise**2)
    gap = (a - b) / 2 * special.i1(sharpness) / special.i0(sharpness)
    return equation, (a + b) / 2 + np.array([gap, -gap])


@pytest.mark.parametrize(("calculus", "exponent"), [("ito", -1), ("stratonovich", 1)])
def test_scalar_equation_on_a_span_that_would_overflow(calculus, exponent):
    equation = rs.LinearSDE(1, [2], calculus=calculus)
    found = lyapunov_exponents(equation, (0, 1e5), steps=1000, paths=200, seed=1)
    assert_within_errors(found, exponent)
    assert found.standard_error.item() == pytest.approx(2 / np.sqrt(2e7), rel=0.2)


def test_rotating_noise_against_the_bessel_functions():
    equation, expected = rotated(1, -2, 1.2)
    found = lyapunov_exponents(equation, (0, 1e4), steps=100_000, paths=16, seed=2)
    assert_within_errors(found, expected)
    assert found.standard_error.max() < 5e-3
    top = lyapunov_exponents(equation, (0, 1e3), steps=10_000, paths=16, seed=2, count=1)
    assert_within_errors(top, expected[:1])


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_sum_is_the_trace_formula_on_the_seeds_own_paths(calculus):
    equation = rs.LinearSDE(DRIFT, NOISES, calculus=calculus, drift_offset=[1, 2, 3])
    options = {"steps": 3001, "paths": 8, "seed": 3}
    found = lyapunov_exponents(equation, (0, 300), **options)
    W = rs.solve(rs.LinearSDE(0, diffusion_offsets=[1, 1]), 0, (0, 300), **options).W[:, -1].values
    drift = DRIFT - (calculus == "ito") * sum(a @ a for a in NOISES) / 2
    expected = np.trace(drift) + W.mean(axis=0) @ [np.trace(a) for a in NOISES] / 300
    assert found.exponents.sum() == pytest.approx(expected, abs=1e-10)
    assert (np.diff(found.exponents) < 0).all()


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_without_noise_they_are_the_real_parts_of_the_eigenvalues(kind):
    basis = np.random.default_rng(0).normal(size=(6, 6))
    rates = np.array([2, 0, -1, -3, -40, -900.0])
    equation = rs.LinearSDE(kind(basis * rates @ np.linalg.inv(basis)))
    found = lyapunov_exponents(equation, (0, 200), steps=20, paths=1, seed=1)
    np.testing.assert_allclose(found.exponents, rates, atol=1e-8)


def test_complex_and_varying_coefficients():
    def drift(t):
        return np.array([[-1 + 3j + np.cos(t), 1], [0, 0.5 - 1j]])

    equation = rs.LinearSDE(drift, [np.diag([1j, 0.5])], calculus="ito")
    found = lyapunov_exponents(equation, (0, 200 * np.pi), steps=4000, paths=16, seed=1)
    np.testing.assert_allclose(found.exponents, [0.375, -0.5], atol=0.015)


@settings(max_examples=5)
@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3), st.integers(-6, 6))
def test_units_do_not_matter(powers, time_power):
    def exponents(scale, unit):
        def convert(a):
            return scale[:, None] * a / scale

        noises = [convert(a) / np.sqrt(unit) for a in NOISES]
        equation = rs.LinearSDE(convert(DRIFT) / unit, noises, calculus="ito")
        found = lyapunov_exponents(equation, (0, 200 * unit), steps=1000, paths=8, seed=1)
        return found.exponents * unit

    scaled = exponents(10.0 ** np.array(powers), 10.0**time_power)
    np.testing.assert_allclose(scaled, exponents(np.ones(3), 1), atol=5e-3)


@pytest.mark.parametrize("paths", [1, 10])
def test_standard_error_is_the_spread_between_seeds(paths):
    equation, expected = rotated(1, -2, 1.2)
    options = {"steps": 2000, "paths": paths, "count": 1}
    runs = [lyapunov_exponents(equation, (0, 200), seed=seed, **options) for seed in range(40)]
    misses = [((run.exponents - expected[0]) / run.standard_error).item() for run in runs]
    assert 0.7 < np.sqrt(np.mean(np.square(misses))) < 1.5


@pytest.mark.parametrize(("count", "gap"), [(None, 0), (1, 0), (None, 0.03)])
def test_the_bias_of_close_exponents_is_reported_and_within_the_error(count, gap):
    rates = np.array([-0.01, -0.01 - gap])
    equation = rs.LinearSDE(np.diag(rates), [np.diag([1, -1])], calculus="stratonovich")
    with pytest.warns(rs.SolverWarning, match="too close to tell apart"):
        found = lyapunov_exponents(equation, (0, 1000), steps=1000, paths=64, seed=1, count=count)
    assert (abs(found.exponents - rates[:count]) < 2 * found.standard_error).all()


def test_equal_exponents_of_a_rotation_are_no_cause_for_a_warning():
    equation = rs.LinearSDE([[-0.2, 1], [-3, -0.2]], [0.5 * np.eye(2)], calculus="stratonovich")
    assert_within_errors(lyapunov_exponents(equation, (0, 1e3), steps=1000, paths=64, seed=1), -0.2)


@pytest.mark.parametrize("steps", [7, 100, 160])
def test_periods_of_unequal_lengths_add_nothing_to_the_error(steps):
    found = lyapunov_exponents(rs.LinearSDE(-0.9), (0, 10), steps=steps, paths=1, seed=1)
    assert found.exponents.item() == pytest.approx(-0.9, abs=1e-13)
    assert found.standard_error.item() < 1e-13


def test_long_steps_and_unsettled_exponents_are_announced():
    with pytest.warns(rs.SolverWarning, match="steps bias an exponent"):
        found = lyapunov_exponents(rotated(1, -2, 1.2)[0], (0, 1e4), steps=5000, paths=32, seed=1)
    assert "bias" in found.warning
    with pytest.warns(rs.SolverWarning, match="has not settled"):
        lyapunov_exponents(rs.LinearSDE(lambda t: t / 50), (0, 100), steps=100, paths=8, seed=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"equation": rs.RiccatiSDE(rs.RiccatiField(A=1))}, "must be a LinearSDE"),
        ({"equation": rs.LinearSDE(-1e12)}, "time constants"),
        ({"count": 4}, "count"),
        ({"count": 0}, "count"),
        ({"steps": 2.5}, "steps"),
        ({"paths": 0}, "paths"),
        ({"t_span": (1, 0)}, "t_span"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"equation": rs.LinearSDE(DRIFT), "t_span": (0, 9), "steps": 9, "paths": 1, "seed": 1}
    with pytest.raises((ValueError, TypeError), match=message):
        lyapunov_exponents(**given | change)

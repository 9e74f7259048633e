"""tol is relative to each entry's own size, and nothing depends on the units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import A0, C0, D0, D1, D2, Field, end_state, quietly
from scipy import sparse
from scipy.integrate import quad
from scipy.linalg import expm

import riccati_sde as rs

CHAIN = np.array([[-1.0, 0, 0], [1, -2, 0], [0, 1, 0]])


def in_units(name, rows, cols, time):
    """Return an equation and a start for the state rows * u / cols, at the time t * `time`."""

    def scaled(a, left, right, power=1.0):
        factor = left[:, None] / right / time**power
        return (lambda t: a(t / time) * factor) if callable(a) else a * factor

    def field(power=1.0, **blocks):
        sides = {"A": (cols, rows), "B": (rows, rows), "C": (cols, cols), "D": (rows, cols)}
        return Field(**{k: scaled(a, *sides[k], power) for k, a in blocks.items()})

    if name == "chain":
        rows, one = np.append(rows, cols[0]), np.ones(1)
        equation = rs.LinearSDE(
            scaled(lambda t: CHAIN * (1 + np.sin(3 * t) / 2), rows, rows),
            diffusion_offsets=[scaled(np.array([[0.3], [0], [0]]), rows, one, 0.5)],
        )
        return equation, rows * [1, 0, 0], rows
    if name == "general":
        noises = [scaled(a / 2, rows, rows, 0.5) for a in (D1, D2)]
        return rs.LinearSDE(scaled(D0, rows, rows), noises, calculus="ito"), rows, rows
    drift, noises = {
        "paper": (field(A=A0, C=C0, D=3 * D0), [field(0.5, D=D1), field(0.5, D=D2)]),
        "from rest": (field(B=-D0, C=D1, D=lambda t: np.cos(t) * D2), [field(0.5, D=D1)]),
        "poles": (field(A=np.eye(2), D=lambda t: (4 + t) * np.eye(2) + D1), []),
    }[name]
    units = rows[:, None] / cols
    return rs.RiccatiSDE(drift, noises), units * np.eye(2) * (name == "paper"), units


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"steps": 3}], ids=str)
@pytest.mark.parametrize("name", ["chain", "general", "paper", "from rest", "poles"])
@settings(max_examples=4)
@given(st.lists(st.floats(-9, 9), min_size=4, max_size=4), st.floats(-6, 6))
def test_steps_verdicts_and_values_follow_the_units(name, options, powers, time_power):
    def solve(rows, cols, time):
        equation, start, units = in_units(name, rows, cols, time)
        result = quietly(rs.solve, equation, start, (0, 2 * time), paths=20, seed=1, **options)
        return result, result["u" if "u" in result else "y"].values[:, -1] / units

    (plain, expected), scales = solve(np.ones(2), np.ones(2), 1), 10 ** np.array(powers)
    result, values = solve(scales[:2], scales[2:], 10**time_power)
    for verdict in ("steps", "method", "reason", "warning"):
        assert result.attrs.get(verdict) == plain.attrs.get(verdict)
    np.testing.assert_array_equal(result.get("poles", 0), plain.get("poles", 0))
    np.testing.assert_allclose(values, expected, rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "magnus"])
@pytest.mark.parametrize(
    ("equation", "start", "end", "exact"),
    [
        (rs.LinearSDE(lambda t: -1 / (1 + t)), 5e-9, 99, 5e-11),
        (rs.RiccatiSDE(Field(A=lambda t: -np.exp(-t) / 1e8)), 4e8, 20, 4e8 / (5 - 4 * np.exp(-20))),
        (
            rs.LinearSDE(lambda t: -t * (1 + np.sin(t))),
            1,
            9,
            np.exp(-40.5 - np.sin(9) + 9 * np.cos(9)),
        ),
        (rs.LinearSDE(lambda t: np.diag([0, -1 / (1 + t)])), [1e6, 1e-6], 99, [1e6, 1e-8]),
    ],
)
def test_small_large_and_mixed_solutions_meet_a_relative_tolerance(
    equation, start, end, exact, method
):
    value = end_state(equation, start, (0, end), tol=1e-4, method=method)[0]
    np.testing.assert_allclose(value, exact, rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "magnus"])
@pytest.mark.parametrize(
    ("equation", "start", "end", "size"),
    [
        (rs.LinearSDE(lambda t: -t), 0, 5, 0),
        (rs.LinearSDE(lambda t: -1e6 * (1 + t)), 1, 5, 1e-30),
        (rs.LinearSDE(0, drift_offset=lambda t: np.sin(t) ** 3), 0, 2 * np.pi, 1),
        (
            rs.LinearSDE([[0, 0], [1, 0]], drift_offset=lambda t: [np.cos(t), -np.sin(t)]),
            [0, 0],
            np.pi,
            1,
        ),
    ],
    ids=["zero", "decayed", "crossing", "cancelled"],
)
def test_solutions_that_end_at_zero_finish(equation, start, end, size, method):
    result = rs.solve(equation, start, (0, end), tol=1e-6, method=method, save="end")
    assert abs(result.y).max() <= 1e-6 * size
    assert result.steps < (100 if method == "auto" else 20_000)


def test_a_solution_that_ends_on_a_pole_finishes():
    equation = rs.RiccatiSDE(Field(A=lambda t: 2 * t, D=lambda t: 2 * t))
    assert not abs(end_state(equation, 0, (0, np.sqrt(np.pi / 2)), tol=1e-6)) < 1e8


def test_an_entry_that_a_tiny_coupling_feeds_keeps_its_digits():
    units = np.array([1, 1e-9, 1e-18])
    y = end_state(rs.LinearSDE(CHAIN * units[:, None] / units * 1e-6), [1, 0, 0], steps=1)[0]
    np.testing.assert_allclose(y / units, [np.exp(-1e-6), 1e-6, 5e-13], rtol=3e-6)


def test_a_stiff_sparse_equation_in_scattered_units():
    n, units = 100, 10 ** np.random.default_rng(0).uniform(-9, 9, 100)
    heat = n**2 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    scaled = sparse.diags_array(units) @ heat @ sparse.diags_array(1 / units)
    y = end_state(rs.LinearSDE(scaled), units, (0, 0.1), steps=2)[0]
    np.testing.assert_allclose(y / units, expm(0.1 * heat.toarray()).sum(axis=1), rtol=1e-8)


def bump(t):
    return np.exp(-(((t - 613.3) / 0.1) ** 2) / 2) / (0.1 * np.sqrt(2 * np.pi))


@pytest.mark.parametrize(
    ("drift", "end", "area", "most_steps"),
    [
        (bump, 1000, 1, 200),
        (lambda t: -0.1 * t**-0.9, 1, -1, 500),
        (lambda t: abs(t - 0.3) ** -0.5 / 3, 1, 2 * (0.3**0.5 + 0.7**0.5) / 3, 300),
        (lambda t: np.tanh(1e5 * (t - 0.37)), 1, 0.26, 100),
    ],
    ids=["pulse", "singular start", "singular inside", "thin layer"],
)
def test_noisy_paths_share_a_graded_grid_on_the_seeds_tree(drift, end, area, most_steps):
    equation = rs.LinearSDE(drift, [end**-0.5], calculus="stratonovich")
    result = rs.solve(equation, 1, (0, end), tol=1e-4, paths=30, seed=4)
    W = rs.solve(rs.LinearSDE(0, diffusion_offsets=1), 0, (0, end), steps=2, paths=30, seed=4).y
    exact = np.exp(area + W[:, -1] / np.sqrt(end))
    error = abs(result.y[:, -1] / exact - 1).max()
    assert error < min(1e-4, 3 * result.estimated_error)
    assert result.steps < most_steps


def test_a_graded_grid_with_areas_converges_on_the_callers_brownian():
    equation = rs.LinearSDE(
        lambda t: 2 * D0 * bump(612.9 + 10 * t), [D1 / 2, D2 / 2], calculus="ito"
    )
    noise = rs.Brownian(2, (0, 1), 3000, paths=50, seed=1)
    result = rs.solve(equation, [1, 1], (0, 1), tol=2e-3, noise=noise)
    fine = end_state(equation, [1, 1], noise=noise)
    error = np.sqrt(((result.y.values[:, -1] - fine) ** 2).mean(0) / (fine**2).mean(0)).max()
    assert 1e-4 < error < 3e-3
    assert np.ptp(np.diff(result.time)) > 0.01


def test_logarithmic_times_are_saved_each_to_its_own_size():
    times = np.geomspace(1e-8, 3, 12)
    equation = rs.LinearSDE([[0, 0], [1, -1]], diffusion_offsets=[[1, 0]])
    result = rs.solve(equation, [0, 0], (0, 3), tol=1e-2, save=times, paths=4000, seed=1)
    variances = [quad(lambda s: np.expm1(-s) ** 2, 0, t, epsabs=0)[0] for t in times]
    np.testing.assert_array_equal(result.time, times)
    np.testing.assert_allclose(result.y.var("path"), np.column_stack([times, variances]), rtol=0.08)


def test_what_float64_cannot_resolve_is_refused():
    with pytest.raises(ValueError, match=r"singular coefficient.*tol=\d\.\de-0[12] can be reached"):
        rs.solve(rs.LinearSDE(lambda t: -0.1 * (1 - t) ** -0.9), 1, (0, 1), tol=1e-4)


@pytest.mark.parametrize(
    ("equation", "end", "steps"),
    [
        (rs.LinearSDE(-1, drift_offset=lambda t: np.cos(2 * np.pi * 5000 * t)), 1, 1000),
        (rs.LinearSDE(-1, drift_offset=lambda t: np.cos(2 * np.pi * 40_000 * t)), 1, 40_000),
        (rs.LinearSDE(lambda t: t + 0.05 * np.cos(2 * np.pi * 600 * t)), 1, 600),
        (rs.LinearSDE(0, drift_offset=bump), 1000, 1000),
        (rs.LinearSDE(lambda t: -0.1 * t**-0.9), 1, 100),
    ],
    ids=["fast", "faster", "ripple", "pulse", "singular"],
)
def test_any_number_of_steps_that_misses_a_coefficient_warns(equation, end, steps):
    with pytest.warns(rs.SolverWarning, match="changes too fast"):
        rs.solve(equation, 1, (0, end), steps=steps, save="end")


def test_steps_that_follow_a_pulse_do_not_warn():
    assert end_state(
        rs.LinearSDE(0, drift_offset=bump), 0, (0, 1000), steps=20_000
    ) == pytest.approx(1)
    assert "warning" not in rs.solve(rs.LinearSDE(bump), 1, (600, 620), steps=400).attrs

import numpy as np
import pytest
import xarray as xr
from problems import D0, D1, D3, LINEAR, PRICE, RICCATI, SCHEMES, Y0, end_state
from references import linear_flow, signature, slope, typical_error, wiener_path

import riccati_sde as rs
from riccati_sde.kernels._blocks import LANES, from_blocks
from riccati_sde.noise._integrals import Request, area, triple

REQUEST = Request(3, [triple(0, 1, 2), triple(1, 0, 2), triple(0, 0, 1)], order=1.5)


def one_step_integrals(times, W):
    grid = rs.ObservedPath(times, W)._grid((0.0, 1.0), 1)
    blocks = range(-(-len(W) // LANES))
    rows = from_blocks(grid.integrals(REQUEST, blocks, range(1), np.zeros(1, int)))[: len(W), 0]
    return {name: rows[:, n] for name, n in REQUEST.position.items()}


def iterated(integrals):
    """Return J_12, J_10 and J_123, numbering the noises from 1."""
    a, b, c = (integrals["W", i] for i in range(3))
    J12, J23 = a * b / 2 + integrals[area(0, 1)], b * c / 2 + integrals[area(1, 2)]
    J123 = integrals[triple(0, 1, 2)] + (a * J23 + J12 * c) / 2 - a * b * c / 3
    return J12, integrals["H", 0] + a / 2, J123


def test_integrals_equal_those_of_the_polygon():
    times = np.sort(np.r_[0, np.random.default_rng(0).random(9), 1])
    W = wiener_path(1, 5, 10, 3)[1]
    J12, J10, J123 = iterated(one_step_integrals(times, W))
    _, second, third = signature(W)
    np.testing.assert_allclose(J12, second[:, 0, 1], atol=1e-14)
    np.testing.assert_allclose(J10, np.trapezoid(W[..., 0], times), atol=1e-14)
    np.testing.assert_allclose(J123, third[:, 0, 1, 2], atol=1e-14)


def test_a_repeated_index_gets_the_mean_of_what_lies_between_the_observations():
    times, W = wiener_path(2, 4000, 256, 3)
    fine, coarse = (one_step_integrals(times[::n], W[:, ::n])[triple(0, 0, 1)] for n in (1, 256))
    assert np.mean(coarse * W[:, -1, 1]) == pytest.approx(np.mean(fine * W[:, -1, 1]), abs=0.01)
    assert np.mean(coarse * W[:, -1, 1]) > 0.07


def test_rates_of_the_quadrature_lemma():
    times, W = wiener_path(3, 1000, 2048, 3)
    third = signature(W[:200])[2]
    exact = iterated(one_step_integrals(times, W))
    np.testing.assert_allclose(exact[2][:200], third[:, 0, 1, 2], atol=1e-12)
    counts = np.array([4, 16, 64])
    coarse = (iterated(one_step_integrals(times[::n], W[:, ::n])) for n in 2048 // counts)
    errors = np.array([np.std(np.subtract(values, exact), axis=1) for values in coarse])
    assert [slope(counts, e) for e in errors.T] == pytest.approx([0.5, 1, 0.5], abs=0.06)
    assert errors[0, :2] == pytest.approx([1 / np.sqrt(4 * 4), 1 / np.sqrt(12) / 4], rel=0.1)


@pytest.mark.parametrize(("method", "order"), [s for s in SCHEMES if s[1] == 1.5])
def test_uneven_times_keep_the_order(method, order):
    even, W = wiener_path(4, 128, 8192, 2)
    times = even + 0.1 * np.sin(2 * np.pi * even)
    W = np.cumsum(np.diff(W, axis=1, prepend=0) * np.sqrt(np.gradient(times) * 8192)[:, None], 1)
    reference, steps = linear_flow([D0, D1, D3], Y0, times, W), [32, 128, 256]
    options = {"noise": rs.ObservedPath(times, W), "method": method}
    equation = rs.LinearSDE(D0, [D1, D3], calculus="stratonovich")
    errors = [typical_error(end_state(equation, Y0, steps=n, **options), reference) for n in steps]
    assert slope(steps, errors) == pytest.approx(order, abs=0.15)


def test_data_too_coarse_for_the_order_asked_gives_a_warning():
    noise = rs.ObservedPath(*wiener_path(1, 2, 256, 2))
    with pytest.warns(rs.SolverWarning, match="too coarse for order 1.5 with 64 steps"):
        assert rs.solve(RICCATI, np.eye(2), (0, 1), noise=noise, steps=64, order=1.5).order == 1
    assert rs.solve(RICCATI, np.eye(2), (0, 1), noise=noise, steps=32, order=1.5).order == 1.5
    assert rs.solve(LINEAR, Y0, (0, 1), noise=noise, steps=16, order=1).order == 1
    by_default = rs.solve(LINEAR, Y0, (0, 1), noise=noise)
    assert (by_default.order, by_default.steps) == (0.5, 256)
    assert "too coarse" in by_default.reason


def test_layouts_of_the_data():
    times, W = wiener_path(1, 1, 8, 1)
    labelled = xr.DataArray(W.T + 5, dims=("noise", "time", "path"))
    for given in (W, W[0], W[0, :, 0].tolist(), labelled):
        result = rs.solve(PRICE, 1, (0, 1), noise=rs.ObservedPath(times, given))
        np.testing.assert_allclose(result.y[0], np.exp(0.01 * times + 0.2 * W[0, :, 0]))


@pytest.mark.parametrize(
    ("times", "W", "message"),
    [
        ([0, 1, 1], [0, 1, 2], "times must be a strictly increasing"),
        ([0, 1, 2], [1, 2], "not increments"),
        ([0, 1, 2], [0, np.nan, 1], "W must be finite"),
    ],
)
def test_bad_data_is_refused(times, W, message):
    with pytest.raises(ValueError, match=message):
        rs.ObservedPath(times, W)

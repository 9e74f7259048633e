"""Curves, and tables over time, at every entry point."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import riccati_sde as rs
from riccati_sde import lq

TIMES = np.array([0, 0.2, 0.5, 0.6, 1.0])
VALUES = np.random.default_rng(0).standard_normal((5, 2, 3))


def test_the_three_interpolations_are_numpys_and_scipys():
    t = np.linspace(0, 1, 23)
    assert_allclose(rs.Curve(TIMES, VALUES)(t)[:, 1, 2], np.interp(t, TIMES, VALUES[:, 1, 2]))
    assert_allclose(rs.Curve(TIMES, VALUES, "Cubic")(t), CubicSpline(TIMES, VALUES)(t))
    held = rs.Curve(TIMES, VALUES, "hold")
    assert_array_equal(held([0, 0.1999, 0.2, 0.99, 1, 7]), VALUES[[0, 0, 1, 3, 4, 4]])
    assert rs.Curve([0, 1], [1j, 2])(0.5) == 1 + 0.5j


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("dt", [0.1, 1 / 3, 1 / 252])
def test_a_held_value_starts_on_its_sample_however_the_knots_were_computed(kind, dt):
    for knots in (np.arange(30) * dt, np.cumsum(np.full(30, dt)) - dt):
        load = rs.Curve(knots.astype(kind), np.arange(30), "hold")
        found = lq.moments(lq.Plant(0, 1, drift_offset=load, dt=dt), None, 0, (0, 30 * dt))
        assert_array_equal(found.x_mean[1:, 0], np.arange(30))


def test_a_curve_is_a_value():
    values = VALUES.copy()
    curve = rs.Curve(TIMES, values)
    values[:] = 0
    assert_array_equal(pickle.loads(pickle.dumps(curve)).values, VALUES)
    assert repr(curve) == "<Curve: 5 knots from t = 0 to 1, linear, values of shape (2, 3)>"
    with pytest.raises(ValueError, match="read-only"):
        curve.times[0] = 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 1], [1, 2, 3]), "times must increase strictly"),
        (([0], [1]), "times must be a vector of at least 2"),
        (([0, 1, 2], np.ones((2, 3))), "time first.*transpose"),
        (([0, 1], [1, np.nan]), "values must be finite"),
        (([0, 1], [1, 2], "step"), "'linear', 'cubic', 'hold'"),
        ((pd.date_range("2024-01-01", periods=2), [1, 2]), "For dates"),
        (([0, 1], pd.Series([1, 2], [1.0, 0.0])), "another order"),
    ],
)
def test_bad_tables_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rs.Curve(*arguments)


def test_nothing_is_extrapolated():
    short = rs.Curve([0, 0.5], [1, 2])
    with pytest.raises(ValueError, match=r"Q has knots from t = 0 to 0\.5, but is needed at t = "):
        lq.finite_horizon(lq.Plant(0, 1), short, 1, (0, 1))
    with pytest.raises(ValueError, match="drift has knots"):
        rs.solve(rs.LinearSDE(short), 1, (-1, 0.5), steps=3)


def test_labels_of_a_table_are_read_by_name():
    names, plant_B = ["position", "speed"], np.array([[0.0, 2.0], [1.0, 0.0]])
    gains = np.array([[[1, 2], [3, 4]], [[2, 0], [1, 5]]])
    coords = {"time": [0, 1], "input": ["a", "b"], "state": names}
    table = xr.DataArray(gains, coords, list(coords)).transpose("state", "time", "input")
    plant = lq.Plant(-np.eye(2), plant_B, states=names, inputs=["a", "b"])
    plain = lq.moments(plant, lambda t: (1 - t) * gains[0] + t * gains[1], [1, 0], (0, 1))
    assert_allclose(lq.moments(plant, table, [1, 0], (0, 1)).x_mean, plain.x_mean, atol=1e-9)
    with pytest.raises(ValueError, match="Reorder it"):
        lq.moments(plant, table.sel(state=names[::-1]), [1, 0], (0, 1))

    path = pd.DataFrame({"speed": [0, 1.0], "position": [1, 3.0]}, pd.Index([0, 1.0], name="time"))
    for reference in (path, rs.Curve(path.index, path)):
        with pytest.raises(ValueError, match="Reorder it"):
            lq.finite_horizon(plant, np.eye(2), np.eye(2), (0, 1), reference=reference)
    ours, theirs = (
        lq.finite_horizon(plant, np.eye(2), np.eye(2), (0, 1), reference=r, times=[0]).feedforward
        for r in (path[names], lambda t: [1 + 2 * t, t])
    )
    assert_allclose(ours, theirs)


def test_a_table_of_noises_and_one_noise_over_time():
    sizes = xr.DataArray([[1.0, 0.0], [1.0, 2.0]], {"time": [0, 1]}, ["time", "noise"])
    for noises, variance in ((sizes, 1 + 4 / 3), (sizes.isel(noise=1), 4 / 3)):
        found = lq.moments(lq.Plant(0, 1, additive_noise=noises), None, 0, (0, 1))
        assert_allclose(found.x_covariance[-1], variance)
        run = rs.solve(
            rs.LinearSDE(0, diffusion_offsets=noises), 0, (0, 1), steps=4, paths=9999, seed=1
        )
        assert_allclose(run.y[:, -1].var(), variance, 0.05)


def test_a_weight_is_checked_at_every_knot():
    weights = np.array([np.eye(2), [[1, 1], [0, 1]], np.eye(2)])
    with pytest.raises(ValueError, match=r"Q\(t=.*must be symmetric"):
        lq.finite_horizon(lq.Plant(np.eye(2), [0, 1]), rs.Curve([0, 0.5, 1], weights), 1, (0, 1))


def test_lazy_paths_are_the_eager_ones():
    plant = lq.Plant(rs.Curve(TIMES, -TIMES), 1, disturbance=rs.Curve([0, 0.5], [1, 2], "hold"))
    options = {"steps": 20, "paths": 40, "seed": 1, "Q": rs.Curve(TIMES, 1 + TIMES)}
    eager = lq.simulate(plant, 1, 1, (0, 1), **options)
    xr.testing.assert_allclose(lq.simulate(plant, 1, 1, (0, 1), chunks=16, **options), eager)


@given(st.integers(0, 10**6), st.integers(2, 300), st.sampled_from(["linear", "cubic", "hold"]))
def test_any_table_is_integrated_exactly(seed, count, interpolation):
    random = np.random.default_rng(seed)
    times, values = np.cumsum(random.exponential(size=count) ** 2 + 1e-3), 1 + random.random(count)
    exact = {
        "linear": np.trapezoid(values, times),
        "cubic": CubicSpline(times, values).integrate(times[0], times[-1]),
        "hold": values[:-1] @ np.diff(times),
    }[interpolation]
    curve, span = rs.Curve(times, values, interpolation), times[[0, -1]]
    run = rs.solve(rs.LinearSDE(0, drift_offset=curve), 0, span, tol=1e-9, save="end")
    policy = lq.finite_horizon(lq.Plant(0, 0), curve, 1, span, times=span)
    assert_allclose([run.y.item(), policy.P[0].item()], exact, 1e-8)

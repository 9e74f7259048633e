"""Fields that are written wrongly, or that misbehave."""

import math

import numpy as np
import pytest
import xarray as xr
from problems import D0, end_state

import riccati_sde as rs


def solve(field, start=(1.0, 2.0), **options):
    return rs.solve(rs.SDE(field), start, (0, 1), **{"steps": 8, **options})


@pytest.mark.parametrize("paths", [1, 2, 11])
@pytest.mark.parametrize(
    ("field", "start"),
    [
        (lambda t, y: np.array([y[1], -y[0]]), [1, 2]),
        (lambda t, y: D0 @ y, [1, 2]),
        (lambda t, y: math.sin(y), 1),
        (lambda t, y: 1.0 if y > 0 else -1.0, 1),
        (lambda t, y: y.T @ y, np.eye(2)),
    ],
)
def test_field_for_a_single_path_is_named(field, start, paths):
    with pytest.raises(ValueError, match="drift only handles a single path"):
        solve(field, start, paths=paths)


@pytest.mark.parametrize(
    "field",
    [
        lambda t, y: y / np.linalg.norm(y),
        lambda t, y: y.mean(axis=0) - y,
        lambda t, y: y[0],
        lambda t, y: y[::-1],
        lambda t, y: np.random.default_rng().random(y.shape),
    ],
)
def test_field_that_mixes_paths_is_named(field):
    with pytest.raises(ValueError, match="drift mixes paths"):
        solve(field)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rs.SDE(lambda y: y), TypeError, r"f\(t, y\)"),
        (lambda: rs.SDE(np.sin), TypeError, r"f\(t, y\)"),
        (lambda: rs.SDE(lambda y, t: y), TypeError, "time last"),
        (lambda: rs.SDE(None, domain="sphere"), ValueError, "'positive'"),
        (lambda: solve(lambda t, y: y[:, :1]), ValueError, "must return numbers of shape"),
        (lambda: solve(lambda t, y: None), ValueError, "must return numbers"),
        (lambda: solve(lambda t, y: np.log(-y)), ValueError, "finite at initial"),
        (lambda: solve(lambda t, y: y * np.sqrt(0.6 - t)), ValueError, "drift at t = 0.6"),
        (lambda: solve(None, method="magnus"), ValueError, "needs a LinearSDE"),
        (lambda: rs.analyze(rs.SDE(None)), TypeError, "initial="),
        (lambda: end_state(rs.SDE(None, lambda t, y: y), 1, steps=2), ValueError, "calculus"),
        (lambda: end_state(rs.SDE(None, 1), 1, (1, 0), steps=2), ValueError, "noise's future"),
        (
            lambda: end_state(rs.SDE(None, lambda t, y: y[..., None] * D0), [1, 1], steps=2),
            ValueError,
            "one function for each noise",
        ),
    ],
)
def test_slips_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_field_may_overwrite_its_argument_or_reuse_its_result():
    buffers = {}

    def field(t, y):
        y *= -1
        buffers.setdefault(y.shape, np.empty(y.shape))[...] = y
        return buffers[y.shape]

    np.testing.assert_allclose(solve(field).y[0, -1], np.exp(-1) * np.array([1, 2]), rtol=1e-5)


def test_field_in_single_precision():
    equation = rs.SDE(None, lambda t, y: np.float32(y / 2), calculus="ito")
    run = rs.solve(equation, 1, (0, 1), steps=16, paths=50, seed=1, method="lie")
    np.testing.assert_allclose(run.y, np.exp(run.W[..., 0] / 2 - run.time / 8), rtol=1e-3)


def test_lazy_runs_keep_the_values_that_their_fields_closed_over():
    runs = [solve(lambda t, y: a * y, 1, chunks=1) for a in (-1, 1)]  # noqa: B023
    assert [float(run.y[0, -1]) for run in runs] == pytest.approx(np.exp([-1, 1]), 1e-5)


def test_failed_paths_are_flagged_and_never_reach_a_field():
    def root(t, y):
        assert np.isfinite(y).all()
        return np.sqrt(y)

    with pytest.warns(rs.SolverWarning, match='domain="positive"'):
        run = rs.solve(rs.SDE(0.1, root, calculus="ito"), 0.2, (0, 1), steps=50, paths=99, seed=1)
    assert 0 < run.failed.sum() < 99 and (run.failed == run.y[:, -1].isnull()).all()


def test_blow_up_fails_its_own_path():
    starts = xr.DataArray([0.5, 2.0], dims="path")
    with pytest.warns(rs.SolverWarning, match="1 of 2 paths failed"):
        run = solve(lambda t, y: y**2, starts)
    assert run.y[0, -1] == pytest.approx(1, 1e-4)


@pytest.mark.parametrize("method", ["runge-kutta", "lie", "euler-maruyama"])
def test_steps_too_long_for_a_stiff_drift_warn(method):
    with pytest.warns(rs.SolverWarning, match="steps are long"):
        rs.solve(rs.SDE(lambda t, y: -200 * y, 20), 0, (0, 1), steps=20, method=method, seed=1)


def test_forcing_too_fast_for_the_steps_warns():
    with pytest.warns(rs.SolverWarning, match="changes too fast"):
        solve(lambda t, y: np.cos(2000 * np.pi * t) - y, steps=100, method="euler-maruyama")


def test_noise_that_stops_commuting_far_away_warns():
    """The trial paths follow a fast decay in steps that are cut short, and never get so far."""
    noises = [
        lambda t, y: np.array([0, 1, 0]),
        lambda t, y: np.outer((y[:, 0] > 5) * y[:, 1], [0, 0, 1]),
    ]
    equation = rs.SDE(lambda t, y: y * [1, -500, 0] * [2, 1, 1], noises)
    with pytest.warns(rs.SolverWarning, match="taken for 'additive'"):
        rs.solve(equation, [1, 0, 0], (0, 1), steps=1000, paths=4, seed=1)


@pytest.mark.parametrize("method", ["auto", "lie", "milstein"])
def test_noise_that_the_trial_paths_miss_still_has_its_law(method):
    equation = rs.SDE(None, lambda t, y: 4 * y * (0.5 < t < 0.53), calculus="stratonovich")
    y = end_state(equation, 1, steps=400, paths=4000, seed=1, method=method)
    assert np.log(y).mean() == pytest.approx(0, abs=0.05)  # In Ito's sense it would be -0.24.


def test_a_failed_first_path_spares_the_others():
    starts = xr.DataArray([50.0, 0.1], dims="path")
    y = end_state(rs.SDE(lambda t, y: y**3, 0.01), starts, steps=50, seed=1)
    assert np.isnan(y[0]) and y[1] == pytest.approx(0.1, abs=0.04)

import tracemalloc

import numpy as np
import pytest
from problems import D0, D1, D2, D3, LINEAR, PRICE, RICCATI, SCHEMES, Y0, Field, quietly
from scipy.linalg import expm

import riccati_sde as rs

MILD = rs.LinearSDE(D0, [0.5 * D1, D3], calculus="stratonovich")


def test_fitted_orders_in_mean_square():
    study = rs.compare(MILD, Y0, (0, 1), methods=SCHEMES, steps=[32, 64, 256], paths=400, seed=1)
    assert study.fitted_order.values == pytest.approx([order for _, order in SCHEMES], abs=0.15)
    assert study.error.dims == study.seconds.dims == ("scheme", "steps")
    assert ((study.error_low < study.error) & (study.error < study.error_high)).all()
    assert (study.seconds > 0).all()
    assert study.measure == "l2"


def test_conditional_areas_and_step_counts_that_are_not_doubled():
    options = {"methods": [("magnus", 1), ("magnus", 1.5)], "paths": 200, "seed": 1}
    for areas in ("conditional", "sampled"):
        study = rs.compare(MILD, Y0, (0, 1), steps=[6, 10, 30], areas=areas, **options)
        assert study.fitted_order.values == pytest.approx([1, 1.5], abs=0.2)


def test_the_default_error_shows_a_slope_in_spite_of_poles():
    options = {"methods": "auto", "steps": [16, 64, 256], "paths": 2000, "seed": 1}
    study = rs.compare(RICCATI, np.eye(2), (0, 2), **options)
    assert study.measure == "subspace"
    assert study.fitted_order.item() == pytest.approx(1.5, abs=0.1)


def test_an_exact_solution_replaces_the_reference():
    equation = rs.RiccatiSDE(None, [Field(B=D1), Field(C=D2)], calculus="stratonovich")

    def exact(t, W):
        return expm(W[:, 0, None, None] * D1) @ expm(W[:, 1, None, None] * D2)

    options = {"methods": ["magnus", "runge-kutta"], "steps": [10, 16], "paths": 50, "seed": 1}
    study = rs.compare(equation, np.eye(2), (0, 1), exact=exact, **options)
    assert study.error.sel(scheme="magnus 1.5").max() < 1e-10
    assert study.error.sel(scheme="runge-kutta 1.5").min() > 1e-3
    with pytest.raises(ValueError, match=r"exact\(t, W\) must have shape \(50, 2, 2\)"):
        rs.compare(equation, np.eye(2), (0, 1), exact=lambda t, W: np.eye(2), **options)


def test_a_users_scheme_gets_the_same_integrals_as_ours():
    def milstein(t, h, y, integrals):
        a, W = np.array([D1, D2]), integrals.W
        J = W[:, :, None] * W[:, None, :] / 2 + integrals.A
        second = np.einsum("pij,jab,ibc,pc->pa", J, a, a, y)
        return y + h * y @ D0.T + np.einsum("pi,iab,pb->pa", W, a, y) + second

    methods = [milstein, ("mine", milstein), ("neumann", 1)]
    study = rs.compare(LINEAR, Y0, (0, 1), methods=methods, steps=[8, 16], paths=30, seed=1)
    assert study.scheme.values.tolist() == ["milstein", "mine", "neumann 1"]
    np.testing.assert_allclose(study.error[0], study.error[2], rtol=1e-10)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ([], "at least one scheme"),
        (["magnus", ("magnus", 1.5)], "none twice"),
        ([1.5], "Each entry of methods"),
        ([("magnus", 3)], "order must be one of"),
        ([lambda t, h, y, integrals: y[0]], r"must return the next state.*shape \(1, 2\)"),
    ],
)
def test_bad_methods_are_refused(methods, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rs.compare(LINEAR, Y0, (0, 1), methods=methods, steps=4)


def test_failed_paths_are_counted_and_announced():
    options = {"methods": ["magnus", "runge-kutta"], "steps": 64, "paths": 500, "seed": 1}
    with pytest.warns(rs.SolverWarning, match="paths of a run failed.*left out"):
        study = rs.compare(RICCATI, np.eye(2), (0, 2), **options)
    direct = quietly(
        rs.solve, RICCATI, np.eye(2), (0, 2), steps=64, paths=500, seed=1, method="runge-kutta"
    )
    assert study.failed.values.ravel().tolist() == [0, direct.failed.sum()]
    assert np.isfinite(study.error).all()


def test_a_scheme_that_loses_every_path_has_no_error_and_no_order():
    methods = [("broken", lambda t, h, y, integrals: y * np.nan)]
    for error, expected in (("l2", np.nan), ("median", np.inf)):
        study = quietly(
            rs.compare, PRICE, 1, (0, 1), methods=methods, steps=[2, 4], paths=9, error=error
        )
        np.testing.assert_array_equal(study.error, expected)
        assert study.fitted_order.isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equation", "error"), [(RICCATI, "subspace"), (RICCATI, "median"), (MILD, "l2")]
)
def test_confidence_intervals_cover_at_their_stated_rate(equation, error):
    def study(paths, seed):
        options = {"methods": "auto", "steps": 4, "paths": paths, "seed": seed, "error": error}
        return rs.compare(equation, np.eye(2), (0, 0.5), **options)

    truth = study(100_000, 10**6).error.item()
    repeats = [study(400, seed) for seed in range(200)]
    coverage = np.mean([s.error_low.item() < truth < s.error_high.item() for s in repeats])
    assert 0.84 <= coverage <= 0.96


def test_memory_does_not_grow_with_the_reference_grid():
    peaks = []
    for steps in (1024, 1024, 8192):
        tracemalloc.start()
        rs.compare(RICCATI, np.eye(2), (0, 1), methods="auto", steps=steps, paths=16, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_an_exact_scheme_has_no_fitted_order():
    study = rs.compare(PRICE, 100, (0, 1), methods=["magnus"], steps=[4, 16], paths=50, seed=1)
    assert np.isnan(study.fitted_order.item())

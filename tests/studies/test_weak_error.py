import numpy as np
import pytest
import xarray as xr
from problems import D0, D1, D2, Field, quietly

import riccati_sde as rs

MU, SIGMA = 0.8, 0.3
GROWTH = rs.LinearSDE(MU, [SIGMA], calculus="ito")
EULER = ("neumann", 0.5)


def weak(functional, steps=(4, 8), paths=2000, seed=1, methods=(EULER,), **options):
    return rs.compare(
        GROWTH, 1, (0, 1), methods=list(methods), steps=steps, paths=paths, seed=seed,
        error="weak", functional=functional, **options,
    )  # fmt: skip


def eulers_error_in_the_square(steps):
    h = 1 / np.asarray(steps)
    return np.exp(2 * MU + SIGMA**2) - ((1 + MU * h) ** 2 + SIGMA**2 * h) ** steps


def test_eulers_weak_error_is_that_of_its_moment_recursion():
    study = weak(np.square, steps=[16, 32, 64], paths=20_000)
    np.testing.assert_allclose(study.error[0], eulers_error_in_the_square(study.steps), rtol=0.03)
    assert study.fitted_order.item() == pytest.approx(1, abs=0.07)
    assert study.measure == "weak" and study.order.isnull().all()
    assert rs.plot.convergence(study).get_ylabel() == "weak error"


def test_intervals_cover_at_their_stated_rate():
    repeats = [weak(np.square, steps=4, paths=1000, seed=seed) for seed in range(200)]
    truth = eulers_error_in_the_square(4)
    assert (
        0.84 <= np.mean([s.error_low.item() < truth < s.error_high.item() for s in repeats]) < 0.96
    )


def test_an_error_that_sampling_noise_hides_is_announced_and_not_fitted():
    martingale = rs.LinearSDE(0, [0.5], calculus="ito")  # Euler's mean is exact.
    with pytest.warns(rs.SolverWarning, match="noise hides the weak error of neumann 0.5 at 4, 8"):
        study = rs.compare(
            martingale, 1, (0, 1), methods=[EULER], steps=[4, 8], paths=500, seed=1,
            functional=lambda y: y,
        )  # fmt: skip
    assert np.isnan(study.fitted_order.item()) and "not converged" not in study.warning


def test_an_exact_scheme_or_no_noise_gives_no_warning():
    assert weak(np.square, methods=["magnus"]).error.max() < 1e-12
    study = rs.compare(
        rs.LinearSDE(-1), 1, (0, 1), methods=[EULER], steps=[4], functional=lambda y: y
    )
    assert study.error.item() == pytest.approx(np.exp(-1) - 0.75**4)


def test_the_functional_sees_the_users_shape_and_cannot_spoil_the_states():
    equation = rs.LinearSDE(D0 + 2 * np.eye(2), [0.2 * D1, 0.2 * D2], calculus="ito")

    def spoiling(y):
        assert y.shape[1:] == (2, 2)
        trace = np.trace(y, axis1=1, axis2=2)
        y[:] = 0
        return trace

    options = {"methods": [EULER], "steps": [4, 8], "paths": 4000, "seed": 1}
    study = rs.compare(equation, np.eye(2), (0, 1), functional=spoiling, **options)
    rates = np.linalg.eigvals(D0 + 2 * np.eye(2))
    wanted = [abs(np.sum(np.exp(rates) - (1 + rates / n) ** n)) for n in (4, 8)]
    np.testing.assert_allclose(study.error[0], wanted, rtol=0.03)


def test_an_exact_solution_and_an_indicator_serve_too():
    def exact(t, W):
        return np.exp((MU - SIGMA**2 / 2) * t + SIGMA * W[:, 0])

    first, second = weak(lambda y: y > 2), weak(lambda y: y > 2, exact=exact)
    xr.testing.assert_allclose(first.error, second.error)


def test_paths_without_a_finite_functional_count_as_failed():
    with pytest.warns(rs.SolverWarning, match="gave no finite functional"):
        study = weak(lambda y: np.where(y < 4, y, np.inf))
    assert study.failed.min() > 0 and np.isfinite(study.error).all()


@pytest.mark.parametrize("functional", [np.mean, lambda y: 1j * y, lambda y: y[:, None], None])
def test_a_functional_that_does_not_fit_is_refused(functional):
    with pytest.raises((ValueError, TypeError), match="functional"):
        weak(functional)


def test_a_functional_is_refused_with_a_strong_error():
    with pytest.raises(ValueError, match='belongs to error="weak"'):
        rs.compare(GROWTH, 1, (0, 1), methods="auto", steps=4, error="l2", functional=abs)


def test_the_subspace_error_does_not_depend_on_extreme_units():
    def study(unit):
        equation = rs.RiccatiSDE(Field(A=-1 / unit, D=unit), [Field(D=0.5 * unit)])
        options = {"methods": "auto", "steps": [4, 16, 64], "paths": 200, "seed": 1}
        return quietly(rs.compare, equation, 2 * unit, (0, 1), **options)

    large, small = study(1e9), study(1e-9)
    np.testing.assert_allclose(large.error, small.error, rtol=1e-5)
    assert large.fitted_order.item() == pytest.approx(study(1).fitted_order.item(), abs=0.05)

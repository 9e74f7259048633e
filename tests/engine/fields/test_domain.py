"""domain="positive", against the Laplace transforms of the square-root and Wishart processes."""

import numpy as np
import pytest
from problems import end_state, quietly

import riccati_sde as rs

METHODS = ["euler-maruyama", "milstein", "runge-kutta", "lie"]


def checked_root(y):
    assert (y >= 0).all()
    return np.sqrt(y)


def square_root_process(inflow, calculus="ito"):
    inflow -= (calculus == "stratonovich") / 4
    return rs.SDE(
        lambda t, y: inflow - y, lambda t, y: checked_root(y), calculus=calculus, domain="positive"
    )


def laplace(u, start, inflow):
    """E exp(-u y) at t = 1, for dy = (inflow - y) dt + sqrt(y) dW."""
    spread = 1 + u * (1 - np.exp(-1)) / 2
    return spread ** (-2 * inflow) * np.exp(-u * start * np.exp(-1) / spread)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("method", METHODS)
def test_law_is_right_where_fellers_condition_fails_tenfold(method, calculus):
    options = {"steps": 128, "paths": 30_000, "seed": 1, "method": method}
    y = end_state(square_root_process(0.05, calculus), 0.05, **options)
    assert y.min() == 0
    for u in (2, 10):
        assert np.exp(-u * y).mean() == pytest.approx(laplace(u, 0.05, 0.05), abs=0.006)


def test_clipping_would_be_far_off():
    y, rng = np.full(30_000, 0.05), np.random.default_rng(1)
    for _ in range(128):
        y = np.maximum(y + (0.05 - y) / 128 + np.sqrt(y / 128) * rng.standard_normal(len(y)), 0)
    assert np.exp(-10 * y).mean() < laplace(10, 0.05, 0.05) - 0.04


def test_order_stays_away_from_the_boundary_and_falls_at_it():
    options = {"methods": "auto", "steps": [32, 64, 128], "paths": 300, "seed": 1}
    far = rs.compare(square_root_process(6), 6, (0, 1), **options)
    near = quietly(rs.compare, square_root_process(0.1), 0.1, (0, 1), **options)
    assert far.fitted_order > 1.35 and near.fitted_order < 0.8
    assert "falls" in rs.analyze(square_root_process(0.1), initial=1).reason


def wishart(degrees, n=2):
    def noise(i, j, t, X):
        half = np.zeros_like(X)
        half[:, :, j] = np.linalg.cholesky(X)[:, :, i]  # It raises outside the domain.
        return half + half.mT

    noises = [lambda t, X, i=i, j=j: noise(i, j, t, X) for i in range(n) for j in range(n)]
    return rs.SDE(degrees * np.eye(n), noises, calculus="ito", domain="positive")


@pytest.mark.parametrize("method", ["auto", "euler-maruyama"])
def test_law_of_a_wishart_process_that_reaches_the_boundary(method):
    start, U = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[0.6, -0.2], [-0.2, 0.4]])
    X = end_state(wishart(1.2), start, steps=50, paths=8000, seed=1, method=method)
    spread = np.eye(2) + 2 * U
    truth = np.linalg.det(spread) ** -0.6 * np.exp(-np.trace(start @ np.linalg.solve(spread, U)))
    least = np.linalg.eigvalsh(X)[:, 0]
    assert (X.mT == X).all() and least.min() >= 0 and (least < 1e-9).mean() > 0.1
    assert np.exp(-(U * X).sum(axis=(1, 2))).mean() == pytest.approx(truth, abs=0.01)


def test_start_on_the_boundary():
    y = end_state(square_root_process(0.2), 0, steps=64, paths=20_000, seed=1)
    assert np.exp(-5 * y).mean() == pytest.approx(laplace(5, 0, 0.2), abs=0.008)


@pytest.mark.parametrize(
    ("equation", "start", "message"),
    [
        (square_root_process(1), -0.1, "must not be negative"),
        (wishart(3), [[1, 2], [2, 1]], "semidefinite"),
        (wishart(3), [[1, 0.1], [0, 1]], "initial must be symmetric"),
        (rs.SDE([[0, 1], [0, 0]], domain="positive"), np.eye(2), "drift must be symmetric"),
    ],
)
def test_what_lies_outside_is_refused(equation, start, message):
    with pytest.raises(ValueError, match=message):
        rs.solve(equation, start, (0, 1), steps=4)


@pytest.mark.parametrize("fields", [(-1.0, ()), (0.0, [1.0])])
def test_equation_that_leaves_the_domain_warns(fields):
    with pytest.warns(rs.SolverWarning, match="leads out"):
        run = rs.solve(rs.SDE(*fields, domain="positive"), 0.1, (0, 1), steps=20, paths=40, seed=1)
    assert run.y.min() == 0

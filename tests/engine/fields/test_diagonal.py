"""A noise for each entry, and large states."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import slope

import riccati_sde as rs

END = {"seed": 1, "save": "end"}


def one_by_one(diagonal, shape):
    masks = np.eye(np.prod(shape)).reshape(-1, *shape)
    return [lambda t, y, mask=mask: mask * diagonal(t, y) for mask in masks]


@pytest.mark.parametrize(
    ("method", "order"),
    [("euler-maruyama", 0.5), ("milstein", 1), ("implicit", 1), ("runge-kutta", 1.5)],
)
def test_prices_with_a_common_factor_have_the_order_of_each_method(method, order):
    sigma = np.linspace(0.3, 0.8, 20)
    equation = rs.SDE(
        lambda t, y: 0.1 * y,
        [lambda t, y: 0.4 * y],
        diagonal=lambda t, y: sigma * y,
        calculus="ito",
    )
    steps, errors = [16, 32, 64, 128], []
    for n in steps:
        run = rs.solve(equation, np.ones(20), (0, 1), steps=n, paths=100, method=method, **END)
        W = run.W.values[:, 0]
        exact = np.exp(0.02 - sigma**2 / 2 + 0.4 * W[:, :1] + sigma * W[:, 1:])
        errors.append(np.sqrt(np.mean((run.y.values[:, 0] / exact - 1) ** 2)))
    # These fields commute with the drift too, so Runge-Kutta does better than it claims.
    most = order + (0.5 if method == "runge-kutta" else 0.15)
    assert order - 0.15 < slope(steps, errors) < most


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("method", ["auto", "milstein", "lie"])
@pytest.mark.parametrize("diagonal", [lambda t, y: np.cos(y + t), lambda t, y: np.cos(y.mT)])
def test_it_is_the_list_of_its_noises(diagonal, method, calculus):
    start, run = np.array([[0.1, 0.5], [0.9, -0.4]]), {"steps": 16, "paths": 5, "method": method}
    found, listed = (
        rs.solve(rs.SDE(lambda t, y: -y, calculus=calculus, **noise), start, (0, 1), **run, **END)
        for noise in ({"diagonal": diagonal}, {"diffusions": one_by_one(diagonal, (2, 2))})
    )
    assert_allclose(found.W, listed.W)
    assert_allclose(found.y, listed.y, 0, 1e-4)


@pytest.mark.parametrize("method", ["auto", "lie", "implicit"])
@pytest.mark.parametrize(("calculus", "rate"), [("ito", 0), ("stratonovich", 0.18 + 0.15)])
def test_many_coupled_noises_have_the_right_mean_at_order_one_half(method, calculus, rate):
    equation = rs.SDE(
        None, diagonal=lambda t, y: 0.6 * y + 0.5 * np.roll(y, 1, 1), calculus=calculus
    )
    run = rs.solve(equation, np.ones(30), (0, 1), steps=64, paths=1000, method=method, **END)
    assert run.order == 0.5
    assert float(run.y.mean()) == pytest.approx(np.exp(rate), abs=0.04)
    with pytest.raises(ValueError, match="Levy area for each pair"):
        rs.solve(equation, np.ones(30), (0, 1), steps=4, method="milstein")


def test_many_square_roots_stay_positive():
    equation = rs.SDE(
        lambda t, v: 0.04 - v, diagonal=lambda t, v: np.sqrt(v), calculus="ito", domain="positive"
    )
    v = rs.solve(equation, np.full(100, 0.04), (0, 1), steps=200, paths=200, **END).y
    assert v.min() == 0
    assert float(v.mean()) == pytest.approx(0.04, abs=0.004)


def test_a_large_state_takes_some_tens_of_copies():
    start, equation = np.ones(200_000), rs.SDE(lambda t, y: -y, [lambda t, y: y], calculus="ito")
    rs.solve(equation, start[:3], (0, 0.1), steps=4, **END)
    tracemalloc.start()
    run = rs.solve(equation, start, (0, 0.1), steps=4, **END)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 64 * start.nbytes
    assert_allclose(run.y, np.exp(-0.15 + run.W.item()), 2e-3)

import numpy as np
import pytest
import xarray as xr
from hedging.cases import BASIS, HESTON, ROUGH
from hedging.references import call, heston_fourier
from numpy.testing import assert_allclose, assert_array_equal

import riccati_sde as rs
from riccati_sde.hedging import BlackScholes, Heston, frontier, simulate


def assert_mean(samples, exact):
    samples = np.asarray(samples)
    assert abs(samples.mean() - exact) < 3.5 * samples.std() / np.sqrt(samples.size)


def test_geometric_brownian_motion_is_the_engines_on_the_same_seed():
    options = {"steps": 4, "paths": 100_000, "seed": 1}
    prices = simulate(BlackScholes(100, 0.03, 0.2), 1, **options).prices[..., 0]
    assert (prices > 0).all()
    assert_mean(prices[:, -1], 103.045)
    equation = rs.LinearSDE(0.03, [0.2], calculus="ito")
    assert_allclose(prices, rs.solve(equation, 100, (0, 1), **options).y, rtol=1e-10)


def test_log_returns_have_the_markets_covariance():
    end = simulate(BASIS, 2.0, steps=2, paths=100_000, seed=2).prices[:, -1]
    assert_allclose(np.cov(np.log(end).T), [[0.18, 0.084], [0.084, 0.08]], rtol=0.02)


def test_heston_paths_have_the_right_law_when_feller_fails():
    market = Heston(100, 0.04, 0.5, 0.04, 1.0, -0.7, 0.0, rate=0.02)
    paths = simulate(market, 1.0, steps=4, paths=30_000, seed=3)
    assert paths.prices.min() > 0
    assert paths.variances.min() == 0
    end = paths.isel(time=-1)
    assert_mean(end.variances, 0.04)
    assert_mean((end.variances - 0.04) ** 2, 0.04 * -np.expm1(-1))
    assert_mean(end.prices, 100 * np.exp(0.02))
    assert_mean(np.exp(-0.02) * call(105)(end.prices), heston_fourier(market, call, 105, 1.0)[0])


def test_the_frontiers_allocation_reaches_its_mean_and_deviation():
    result = frontier(HESTON, 1.0, 100, 110).isel(target=0)
    prices = simulate(HESTON, 1.0, steps=100, paths=20_000, seed=4).prices[..., 0]
    discounted = (prices * np.exp(-0.03 * prices.time)).values
    wealth, goal = 100.0, float(result.goal) * np.exp(-0.03)
    for k, feedback in enumerate(result.feedback.values[:-1, 0]):
        wealth += feedback * (goal - wealth) * (discounted[:, k + 1] / discounted[:, k] - 1)
    assert_mean(wealth * np.exp(0.03), 110)
    assert_mean((wealth * np.exp(0.03) - 110) ** 2, float(result["std"]) ** 2)


def test_a_path_depends_on_the_seed_and_its_number_alone():
    whole = simulate(ROUGH, 1.0, steps=10, paths=70, seed=5)
    assert_allclose(whole.time, np.linspace(0, 1, 11))
    for options in ({"threads": 1}, {"chunks": 16}, {"save": "end"}, {"save": [0.5, 1]}):
        part = simulate(ROUGH, 1.0, steps=10, paths=40, seed=5, **options).compute()
        xr.testing.assert_allclose(part, whole.isel(path=slice(40)).sel(time=part.time))
    assert_array_equal(
        simulate(ROUGH, 1.0, steps=20, paths=70, seed=5).prices[:, ::2], whole.prices
    )


def test_too_many_prices_are_refused_at_once():
    with pytest.raises(ValueError, match=r"GB.*save=.*chunks="):
        simulate(BASIS, 1.0, steps=10**4, paths=10**7)

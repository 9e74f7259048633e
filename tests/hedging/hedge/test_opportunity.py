"""The closed forms of the opportunity process, against the control problem that defines it."""

import numpy as np
import pytest
from hedging.cases import HESTON, ROUGH
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import riccati_sde as rs
from riccati_sde.hedging import BlackScholes, Heston, frontier

HALF = np.sqrt(0.5)


def test_black_scholes_is_a_plant_with_control_noise():
    excess, root = np.array([0.04, 0.08]), np.array([[0.15, 0.0], [0.09, 0.28]])
    volatility = np.linalg.norm(root, axis=1)
    correlation = root[0] @ root[1] / volatility.prod()
    market = BlackScholes([50, 20], excess + 0.03, volatility, correlation=correlation, rate=0.03)
    plant = rs.lq.Plant(0, excess[None], control_noise=[column[None] for column in root.T])
    policy = rs.lq.finite_horizon(plant, 0, np.zeros((2, 2)), (0, 5), terminal=1, tol=1e-10)
    found = frontier(market, 5, 0, 1)
    assert_allclose(found.opportunity, policy.P[0].item(), rtol=1e-8)
    assert_allclose(found.feedback[0], policy.K[0].values.ravel(), rtol=1e-8)


@pytest.mark.parametrize("market", [HESTON, ROUGH], ids=["mild", "rough"])
def test_heston_is_a_plant_with_a_factor(market):
    rho = market.correlation
    loadings = market.vol_of_vol * np.array([rho, np.sqrt(1 - rho**2)])
    variance = rs.Factor(
        lambda t, v: market.kappa * (market.theta - v),
        lambda t, v: loadings * np.sqrt(v),
        market.variance,
    )
    # The control is the amount times sqrt(v), which keeps the problem regular at v = 0.
    plant = rs.lq.Plant(0, lambda t, v: market.risk_premium * np.sqrt(v), control_noise=[1])
    policy = rs.lq.finite_horizon(plant, 0, 0, (0, 1), terminal=1, factor=variance, tol=1e-6)
    start = policy.isel(time=0).sel(factor=market.variance).squeeze()
    found = frontier(market, 1, 0, 1)
    assert_allclose(found.opportunity, start.P, rtol=1e-6)
    assert_allclose(found.feedback[0], start.K / np.sqrt(market.variance), rtol=1e-4)


@pytest.mark.parametrize(
    ("kappa", "sigma", "rho", "premium", "maturity"),
    [
        pytest.param(2, 0.4, -HALF, 2, 3, id="linear"),
        pytest.param(0.5, 1, -HALF, 2, 1, id="linear-and-growing"),
        pytest.param(2 * HALF, 1, -HALF, 1, 2, id="linear-without-reversion"),
        pytest.param(2 * HALF + 1e-9, 1, -HALF + 1e-10, 1, 2, id="nearly-so"),
        pytest.param(0.2, 1, -0.5, 2, 10, id="negative-reversion"),
        pytest.param(3, 1, -0.9, 2, 1, id="complex-roots"),
        pytest.param(0.5, 1, -0.9, 2, 0.785, id="near-the-escape"),
        pytest.param(2, 0.4, 0.3, 1e-6, 1, id="tiny-premium"),
        pytest.param(2, 0.4, 0.3, 2, 1e-7, id="tiny-maturity"),
        pytest.param(300, 1e-6, 0.3, 2, 10, id="stiff"),
    ],
)
def test_heston_follows_its_riccati_equation(kappa, sigma, rho, premium, maturity):
    a, b = sigma**2 * (0.5 - rho**2), kappa + 2 * rho * sigma * premium

    def rates(left, k):
        return [kappa * 0.05 * k[1], a * k[1] ** 2 - b * k[1] - premium**2]

    k = solve_ivp(rates, (0, maturity), [0, 0], "DOP853", rtol=1e-13, atol=1e-30).y[:, -1]
    found = frontier(Heston(100, 0.04, kappa, 0.05, sigma, rho, premium), maturity, 0, 1)
    assert_allclose(found["std"], np.expm1(-k @ [1, 0.04]) ** -0.5, rtol=1e-9)
    assert_allclose(found.feedback[0], premium + rho * sigma * k[1], rtol=1e-9)

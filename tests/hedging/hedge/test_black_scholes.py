import numpy as np
import pytest
from hedging.cases import BASIS, BASIS_TERMS, COMPLETE, assert_within_estimate, hedge_of
from hedging.references import basis_risk, black, call, digital
from numpy.testing import assert_allclose

from riccati_sde import SolverWarning
from riccati_sde.hedging import BlackScholes, mean_variance, position


@pytest.mark.parametrize("kind", [call, digital])
def test_complete_market_gives_black_scholes_and_no_error(kind):
    hedge = hedge_of(COMPLETE, kind)
    value, slope = np.exp(-0.05) * np.array(black(kind, 100 * np.exp(0.05), 100, 0.2))
    assert_within_estimate(hedge, "price", value, rtol=1e-6)
    assert_allclose([hedge.shares[0], hedge.delta[0]], slope / 100, rtol=1e-6)
    assert hedge.error == 0
    assert_allclose(hedge.opportunity_process, np.exp(-(0.15**2) * (1 - hedge.time)), rtol=1e-10)


@pytest.mark.parametrize("kind", [call, digital])
@pytest.mark.parametrize("time", [0.0, 0.37, 0.996])
def test_position_is_the_black_scholes_delta_at_any_time(kind, time):
    left = 1 - time
    prices = 100 * np.exp(0.2 * np.sqrt(left) * np.linspace(-3, 3, 41))
    exact = black(kind, prices * np.exp(0.05 * left), 100, 0.2 * np.sqrt(left))
    value, slope = np.exp(-0.05 * left) * np.array(exact)
    held = position(hedge_of(COMPLETE, kind), time, prices, value)
    assert_allclose(held.value, value, atol=2e-5 * value.max())
    assert_allclose(held.shares[:, 0] * prices, slope, atol=3e-5 * slope.max())
    assert_allclose(held.cash + held.shares[:, 0] * prices, value, atol=1e-12)


def test_linear_claim_with_basis_risk_is_duffie_richardson():
    T, capital, sharpe = 2.0, 90.0, 0.35
    hedge = mean_variance(BASIS, lambda S: S[..., 0], T, capital=capital)
    growth = 0.08 - 0.7 * 0.3 * sharpe
    price = 100 * np.exp((growth - 0.03) * T)
    ahead, behind = 2 * 0.08 + 0.3**2, 2 * growth - sharpe**2
    least = 30**2 * (1 - 0.7**2) * (np.exp(ahead * T) - np.exp(behind * T)) / (ahead - behind)
    error = least + np.exp((0.06 - sharpe**2) * T) * (capital - price) ** 2
    assert_within_estimate(hedge, "price", price, rtol=1e-9)
    assert_within_estimate(hedge, "error", error, rtol=1e-7)
    assert_allclose(hedge.least_error, least, rtol=1e-7)

    def shares(value, wealth, proxy):
        return [0, (0.7 * 0.3 * value + sharpe * (value - wealth)) / 0.2 / proxy]

    assert_allclose(hedge.shares, shares(price, capital, 50), rtol=1e-8)
    later = position(hedge, 0.8, [130, 44], 150)
    assert_allclose(later.shares, shares(130 * np.exp((growth - 0.03) * 1.2), 150, 44), rtol=1e-6)


@pytest.mark.parametrize("kind", [call, digital])
def test_basis_risk_matches_quadrature(kind):
    price, error = basis_risk(kind, 100, 1.0, **BASIS_TERMS)
    assert_within_estimate(hedge_of(BASIS, kind), "price", price, rtol=1e-6)
    assert_within_estimate(hedge_of(BASIS, kind), "error", error, rtol=1e-5)


def product_as_one_asset(market, powers):
    """Return the terms of references.basis_risk for the asset prod(S ** powers)."""
    covariance = market.correlation * np.outer(market.volatility, market.volatility)
    held, variance = market.tradable, powers @ covariance @ powers
    proxy = np.linalg.solve(covariance[np.ix_(held, held)], (covariance @ powers)[held])
    tracked = np.sqrt(proxy @ (covariance @ powers)[held])
    return {
        "spot": np.prod(market.spot**powers),
        "drift": powers @ (market.drift - market.volatility**2 / 2) + variance / 2,
        "volatility": np.sqrt(variance),
        "sharpe": proxy @ (market.drift - market.rate)[held] / tracked,
        "correlation": tracked / np.sqrt(variance),
        "rate": market.rate,
    }


@pytest.mark.parametrize(
    ("kind", "powers", "tol", "rtol"),
    [
        (call, [1, -1], 1e-3, 1e-5),
        (digital, [1, 1], 3e-3, 1e-3),
        (call, [0.5, 0.3, 0.2], 3e-3, 1e-3),
    ],
)
def test_claim_on_several_assets_matches_its_one_asset_form(kind, powers, tol, rtol):
    n, powers = len(powers), np.array(powers)
    market = BlackScholes(
        [100, 50, 80][:n],
        [0.08, 0.1, 0.02][:n],
        [0.3, 0.2, 0.25][:n],
        correlation=0.5,
        rate=0.03,
        tradable=[False, True, False][:n],
    )
    terms = product_as_one_asset(market, powers)
    strike = 1.05 * terms["spot"]
    hedge = mean_variance(
        market, lambda S: kind(strike)(np.exp(np.log(S) @ powers[:, None])), 1, tol=tol
    )
    price, error = basis_risk(kind, strike, 1.0, **terms)
    assert_within_estimate(hedge, "price", price, rtol=rtol)
    assert_within_estimate(hedge, "error", error, rtol=rtol)


def test_exchange_option_is_margrabes():
    market = BlackScholes([100, 95], [0.1, 0.02], [0.3, 0.2], correlation=-0.4, rate=0.04)
    hedge = mean_variance(market, lambda S: np.maximum(S[..., 0] - S[..., 1], 0), 1.0)
    price, slope = black(call, 100, 95, np.sqrt(0.09 + 0.04 + 2 * 0.4 * 0.06))
    assert_within_estimate(hedge, "price", price, rtol=1e-6)
    assert_allclose(hedge.shares, [slope / 100, (price - slope) / 95], rtol=1e-5)
    assert hedge.error == 0
    price, slope = black(call, 110, 120, np.sqrt(0.178 * 0.25))
    later = position(hedge, 0.75, [110, 120], price)
    assert_allclose(later.shares, [slope / 110, (price - slope) / 120], rtol=1e-4)


def test_fifty_assets_may_hedge_a_claim_on_one():
    tradable = np.arange(50) != 7
    volatility = np.linspace(0.15, 0.4, 50)
    market = BlackScholes(np.full(50, 100), 0.04, volatility, correlation=0.4, tradable=tradable)
    hedge = mean_variance(market, call(100, asset=7), 1.0)
    terms = product_as_one_asset(market, 1.0 * ~tradable)
    assert_within_estimate(hedge, "price", basis_risk(call, 100, 1.0, **terms)[0], rtol=1e-6)
    assert hedge.shares[7] == 0


def test_a_perfect_proxy_leaves_no_error():
    market = BlackScholes(
        [100, 50], [0.06, 0.04], [0.3, 0.2], correlation=1, tradable=[False, True]
    )
    hedge = mean_variance(market, call(100), 1.0)
    assert_allclose(hedge.price, black(call, 100, 100, 0.3)[0], rtol=1e-6)
    assert hedge.error < 1e-12


def test_a_claim_on_four_assets_is_refused():
    with pytest.raises(ValueError, match="payoff may depend on at most 3 assets"):
        mean_variance(BlackScholes([1, 1, 1, 1], 0.05, 0.2), lambda S: S.max(axis=-1), 1.0)


def test_a_payoff_without_a_variance_is_refused():
    with pytest.raises(ValueError, match="payoff"):
        mean_variance(COMPLETE, lambda S: np.exp(np.log(S[..., 0] / 100) ** 2 * 8), 1.0)


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(SolverWarning, match="may be off by .* against tol=1e-12"):
        mean_variance(COMPLETE, digital(101), 1.0, tol=1e-12)


def test_position_warns_beyond_the_table_and_on_top_of_a_jump():
    hedge = hedge_of(COMPLETE, digital)
    with pytest.warns(SolverWarning, match="1 of 2 states lie beyond"):
        assert position(hedge, 0.5, [100, 1e5], 0.5).outside.values.tolist() == [False, True]
    with pytest.warns(SolverWarning, match="too near a kink or jump"):
        position(hedge, 1 - 1e-6, 100.01, 0.5)

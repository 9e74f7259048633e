import warnings

import numpy as np
import pytest
from hedging.cases import BASIS, HESTON, hedge_of
from hedging.references import call, digital
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from riccati_sde import SolverWarning
from riccati_sde.hedging import BlackScholes, Heston, backtest, mean_variance, position

few = settings(max_examples=5)
scales = st.floats(-6, 6).map(lambda power: 10**power)
kinds = st.sampled_from([call, digital])


def basis(spot=(100, 50), clock=1.0):
    drift, volatility = BASIS.drift / clock, BASIS.volatility / clock**0.5
    return BlackScholes(
        spot, drift, volatility, correlation=0.7, rate=0.03 / clock, tradable=[False, True]
    )


def assert_same(hedge, other, *, money=1.0, shares=1.0):
    assert_allclose(hedge.price, money * other.price, rtol=1e-5)
    assert_allclose(hedge.error, money**2 * other.error, rtol=1e-4)
    assert_allclose(hedge.opportunity, other.opportunity, rtol=1e-6)
    assert_allclose(hedge.shares, shares * other.shares, rtol=1e-5)


@few
# With a century as the unit of time, rates look like percentages.
@pytest.mark.filterwarnings("ignore:In this market .* Parameters are fractions")
@given(kinds, scales, scales, scales)
def test_units_of_price_payoff_and_time_change_nothing(kind, price, money, clock):
    market = basis(price * BASIS.spot, clock)
    hedge = mean_variance(market, lambda S: money * kind(100)(S / price), clock)
    assert_same(hedge, hedge_of(BASIS, kind), money=money, shares=money / price)


@settings(max_examples=2)
@given(scales, scales)
def test_units_change_nothing_in_a_heston_market(price, clock):
    variance, kappa, theta, vol_of_vol, rate = np.array([0.04, 2, 0.05, 0.4, 0.03]) / clock
    market = Heston(100 * price, variance, kappa, theta, vol_of_vol, -0.7, 2, rate=rate)
    assert_same(mean_variance(market, call(100 * price), clock), hedge_of(HESTON), money=price)


@few
@given(kinds, st.floats(-1e3, 1e3))
def test_cash_in_the_payoff_changes_only_the_price(kind, cash):
    hedge = mean_variance(BASIS, lambda S: kind(100)(S) + cash, 1.0)
    assert_same(hedge.assign(price=hedge.price - cash * np.exp(-0.03)), hedge_of(BASIS, kind))


@few
@given(st.permutations(range(3)), st.floats(-0.5, 0.5))
def test_the_order_of_assets_and_an_idle_asset_change_nothing(order, link):
    correlation = np.array([[1, 0.7, link], [0.7, 1, 0], [link, 0, 1]])[np.ix_(order, order)]
    table = np.array([[100, 50, 7], [0.08, 0.1, 0.3], [0.3, 0.2, 0.5]])[:, order]
    tradable = np.array(order) == 1
    market = BlackScholes(*table, correlation=correlation, rate=0.03, tradable=tradable)
    hedge = mean_variance(market, call(100, order.index(0)), 1.0)
    assert_same(hedge.isel(asset=[order.index(0), order.index(1)]), hedge_of(BASIS))


@few
@given(kinds, st.floats(0.01, 0.9), st.floats(80, 130), st.floats(-20, 40))
def test_a_hedge_made_later_continues_the_first(kind, time, price, wealth):
    later = mean_variance(basis([price, 45]), kind(100), 1 - time, capital=wealth)
    held = position(hedge_of(BASIS, kind), time, [price, 45], wealth)
    assert_allclose(held.value, later.price, rtol=1e-4)
    assert_allclose(held.shares, later.shares, rtol=1e-4, atol=1e-5)


@settings(max_examples=8)
@given(kinds, st.floats(1e-3, 3), st.floats(1e-4, 30), st.floats(-1, 1), st.floats(-2, 2))
def test_no_market_gives_a_silent_nan(kind, volatility, maturity, correlation, moneyness):
    market = BlackScholes(
        [1, 1], 0.05, [volatility, 0.2], correlation=correlation, tradable=[False, True]
    )
    payoff = kind(np.exp(moneyness))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolverWarning)
        try:
            hedge = mean_variance(market, payoff, maturity)
        except ValueError as error:
            assert "standard deviations out" in str(error)
            assert volatility**2 * maturity > 25
            return
        result = backtest(hedge, payoff, steps=3, paths=10, seed=0)
    assert all(np.isfinite(array).all() for array in [*hedge.values(), *result.values()])
    assert hedge.error >= 0
    assert hedge.price >= -hedge.price_accuracy

"""Trading on dates, dividends, fees and savings plans."""

import numpy as np
import pytest
from hedging.cases import BASIS, COMPLETE, HESTON, assert_within_estimate, hedge_of
from hedging.path_references import hedge_by_quadrature
from hedging.references import black, call, digital, heston_fourier
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from riccati_sde.hedging import (
    BlackScholes,
    FactorMarket,
    Heston,
    backtest,
    frontier,
    mean_variance,
    position,
    simulate,
)
from riccati_sde.lq import Regimes

CALL = call(100)
PAYING = BlackScholes(100, 0.12, 0.25, rate=0.04, dividend=0.03)
STORMY = FactorMarket(100, [0.1, -0.05], [0.15, 0.35], Regimes([[-1, 1], [3, -3]]), dividend=0.02)


def assert_predicted(result, deviations=3.5):
    ours = result.sel(strategy="mean-variance")
    assert abs(ours.mean_squared_error - ours.predicted_error) < deviations * ours.standard_error


@pytest.mark.parametrize("kind", [call, digital])
@pytest.mark.parametrize("dates", [[0], [0, 0.25, 0.5, 0.75], [0, 0.05, 0.6, 0.9, 0.97]])
def test_hedge_on_dates_is_the_regression_by_quadrature(kind, dates):
    hedge = mean_variance(PAYING, kind(105), 1.0, dates=dates)
    price, error, shares, L = hedge_by_quadrature(PAYING, kind(105), [105], np.append(dates, 1))
    for name, value in {"price": price, "error": error, "opportunity": L}.items():
        assert_within_estimate(hedge, name, value, rtol=1e-3, slack=1e-7)
    assert hedge.shares.item() == pytest.approx(shares, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dates", [1, 4, 12, 52])
@pytest.mark.parametrize("market", [PAYING, BASIS, HESTON, STORMY], ids=["bs", "2", "heston", "y"])
def test_predicted_error_is_the_backtests(market, dates):
    hedge = mean_variance(market, CALL, 1.0, dates=dates, tol=1e-2)
    result = backtest(hedge, CALL, paths=10_000, seed=dates)
    assert_predicted(result)
    assert result.mean_squared_error[0] < result.mean_squared_error[2]


@pytest.mark.parametrize("market", [BASIS, HESTON], ids=["basis", "heston"])
def test_error_tends_to_that_of_continuous_trading(market):
    coarse, fine = (mean_variance(market, CALL, 1.0, dates=n).error.item() for n in (64, 128))
    assert coarse > fine > hedge_of(market).error
    assert 2 * fine - coarse == pytest.approx(hedge_of(market).error.item(), rel=0.02)


def test_position_holds_what_the_backtest_trades():
    hedge, prices = mean_variance(PAYING, CALL, 1.0, dates=[0, 0.3]), [100, 111, 104]
    wealth = hedge.price.item()
    for t, span, now, then in zip([0, 0.3], [0.3, 0.7], prices, prices[1:], strict=False):
        held = position(hedge, t, now, wealth)
        wealth = held.cash * np.exp(0.04 * span) + held.shares[0] * then * np.exp(0.03 * span)
    result = backtest(hedge, CALL, prices=prices, times=[0, 0.3, 1])
    assert result.pnl[0, 0] == pytest.approx(wealth - 4)
    with pytest.raises(ValueError, match=r"trading dates.*nearest is 0\.3"):
        position(hedge, 0.4, 100, 10)


@pytest.mark.parametrize(
    ("dates", "message"),
    [(0, "at least 1"), ([0.1, 0.5], "start at 0"), ([0, 0.5, 0.2], "increase"), ([0, 2], "unit")],
)
def test_bad_dates_are_named(dates, message):
    with pytest.raises(ValueError, match=f"dates.*{message}"):
        mean_variance(COMPLETE, CALL, 1.0, dates=dates)


@settings(max_examples=8)
@given(st.floats(-0.03, 0.1), st.floats(70, 140), st.floats(0.1, 3))
def test_dividend_in_the_closed_form(dividend, strike, T):
    hedge = mean_variance(
        BlackScholes(100, 0.1, 0.3, rate=0.04, dividend=dividend), call(strike), T
    )
    value, slope = black(call, 100 * np.exp((0.04 - dividend) * T), strike, 0.3 * np.sqrt(T))
    assert_allclose(
        [hedge.price, 100 * hedge.shares[0]], np.exp(-0.04 * T) * np.array([value, slope]), 1e-4
    )
    assert hedge.opportunity == pytest.approx(np.exp(-T * ((0.06 + dividend) / 0.3) ** 2))


def test_dividend_in_hestons_price_paths_and_backtest():
    market = Heston(100, 0.04, 2.0, 0.05, 0.4, -0.7, 2.0, rate=0.03, dividend=0.05)
    price = heston_fourier(HESTON, call, 100, 1.0, spot=100 * np.exp(-0.05))[0]
    assert_within_estimate(mean_variance(market, CALL, 1.0), "price", price, rtol=1e-5, slack=1e-8)
    ours, plain = (simulate(m, 1.0, steps=4, paths=5, seed=1).prices for m in (market, HESTON))
    assert_allclose(ours, plain * np.exp(-0.05 * plain.time))
    assert_predicted(backtest(mean_variance(market, CALL, 1, dates=6), CALL, paths=10_000, seed=1))


def test_fees_are_charged_on_every_trade():
    market = BlackScholes(100, 0.05, 0.2)
    hedge, prices = mean_variance(market, CALL, 1.0, dates=2), [100, 110, 120]
    free, paid = (
        backtest(hedge, CALL, prices=prices, fee=fee).sel(strategy="delta") for fee in (0, 0.01)
    )
    first, second = hedge.delta.item(), position(hedge, 0.5, 110, 0).delta.item()
    turnover = 100 * first + 110 * (second - first) + 120 * second
    assert_allclose([paid.turnover, 100 * paid.fees, 100 * (free.pnl - paid.pnl)], turnover)
    with pytest.raises(ValueError, match="fee must be a fraction"):
        backtest(hedge, CALL, prices=prices, fee=10)


def test_savings_plan_reaches_its_mean_and_spread():
    market, h = BlackScholes(100, 0.08, 0.2, rate=0.02, dividend=0.01), 0.5
    plan = frontier(market, 5, 20, 90, dates=10, contribution=10).squeeze()
    S = simulate(market, 5, steps=10, paths=100_000, seed=1).prices.values[..., 0]
    wealth = 20.0
    for k in range(10):
        left = np.exp(-0.02 * (5 - k * h))
        held = plan.feedback.values[k] * (plan.goal.item() * left - wealth - 500 * (1 - left))
        if k == 0:
            assert held == pytest.approx(plan.allocation.item())
        wealth = (wealth - held) * np.exp(0.02 * h) + 500 * np.expm1(0.02 * h)
        wealth = wealth + held * S[:, k + 1] / S[:, k] * np.exp(0.01 * h)
    assert wealth.mean() == pytest.approx(90, abs=0.15)
    assert wealth.std() == pytest.approx(plan["std"].item(), rel=0.03)


@pytest.mark.parametrize("market", [BASIS, HESTON, STORMY], ids=["basis", "heston", "regimes"])
def test_frontier_on_dates_tends_to_the_continuous_one(market):
    few, many, limit = (
        frontier(market, 2, 100, 120, dates=n)["std"].item() for n in (160, 320, None)
    )
    assert 2 * many - few == pytest.approx(limit, rel=1e-3) and few != many

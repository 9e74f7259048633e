import numpy as np
import pytest
from hedging.cases import BASIS, COMPLETE, HESTON
from hedging.references import cerny_kallsen
from numpy.testing import assert_allclose

from riccati_sde import SolverWarning
from riccati_sde.hedging import BlackScholes, Heston, frontier, mean_variance


@pytest.mark.parametrize("drift", [0.12, 0.0600001, -0.5])
def test_one_stock_gives_the_zhou_li_frontier(drift):
    rate, volatility, T, means = 0.06, 0.15, 2.0, np.array([1.0, 1.2, 1.5])
    result = frontier(BlackScholes(40, drift, volatility, rate=rate), T, 1.0, means)
    squared_sharpe, bank = ((drift - rate) / volatility) ** 2 * T, np.exp(rate * T)
    std = np.abs(means - bank) / np.sqrt(np.expm1(squared_sharpe))
    goal = bank - (means - bank) / np.expm1(-squared_sharpe)
    assert_allclose(result["std"], std, rtol=1e-9)
    assert (abs(result["std"] - std) <= result.std_accuracy).all()
    assert_allclose(result.goal, goal, rtol=1e-9)
    allocation = (drift - rate) / volatility**2 * (goal / bank - 1)
    assert_allclose(result.allocation[:, 0], allocation, rtol=1e-9)
    assert_allclose(result.cash, 1 - allocation, rtol=1e-9)
    assert result.efficient.values.tolist() == [False, True, True]


def test_several_stocks_are_held_in_the_tangency_mix():
    market = BlackScholes(
        [1, 2, 3], [0.05, 0.09, 0.07], [0.1, 0.3, 0.2], correlation=0.3, rate=0.02
    )
    result = frontier(market, 3.0, 100, 130)
    covariance = market.correlation * np.outer(market.volatility, market.volatility)
    excess = market.drift - 0.02
    ratios = covariance @ result.allocation.values[0] / excess
    assert_allclose(ratios, ratios[0])
    assert_allclose(result.opportunity, np.exp(-3 * excess @ np.linalg.inv(covariance) @ excess))


def test_an_asset_that_is_not_tradable_changes_nothing():
    result = frontier(BASIS, 1.0, 100, 110)
    alone = frontier(BlackScholes(50, 0.1, 0.2, rate=0.03), 1.0, 100, 110)
    assert_allclose(result["std"], alone["std"])
    assert_allclose(result.allocation[0], [0, alone.allocation.item()])


def test_heston_frontier_follows_from_the_closed_form():
    L = np.exp(np.dot(cerny_kallsen(HESTON, 1.0), [1, HESTON.variance]))
    result = frontier(HESTON, 1.0, 100, 120)
    miss = abs(result["std"].item() - (120 - 100 * np.exp(0.03)) * np.sqrt(L / (1 - L)))
    assert miss <= result.std_accuracy.item() < 1e-4


def test_the_frontier_portfolio_is_the_hedge_of_its_goal():
    result = frontier(COMPLETE, 1.0, 100, 115).isel(target=0)
    goal = float(result.goal)
    hedge = mean_variance(COMPLETE, lambda S: np.full(len(S), goal), 1.0, capital=100)
    assert_allclose(hedge.error, result["std"] ** 2 + (goal - 115) ** 2)
    assert_allclose(hedge.shares * 100, result.allocation)


@pytest.mark.parametrize(
    "market",
    [BlackScholes(1, 0.03, 0.2, rate=0.03), Heston(1, 0.04, 1, 0.04, 0.3, 0, 0, rate=0.03)],
)
def test_without_a_risk_premium_only_the_bank_is_on_the_frontier(market):
    result = frontier(market, 1.0, 100, 100 * np.exp(0.03))
    assert (result["std"].item(), result.allocation.item(), result.cash.item()) == (0, 0, 100)
    with pytest.raises(ValueError, match=r"means must be 103\.045"):
        frontier(market, 1.0, 100, 110)


def test_a_tiny_premium_keeps_its_relative_accuracy():
    result = frontier(Heston(1, 0.04, 1, 0.04, 0.3, 0, 1e-4), 1.0, 100, 110)
    assert_allclose(result["std"], 10 / (1e-4 * 0.2), rtol=1e-9)


def test_a_premium_too_small_to_resolve_warns():
    with pytest.warns(SolverWarning, match="frontier may be off"):
        frontier(Heston(1, 0.04, 1, 0.04, 0.3, 0, 1e-5), 1.0, 100, 110, dates=4)

import numpy as np
import pytest
from hedging.cases import HESTON, ROUGH, assert_within_estimate, hedge_of
from hedging.path_references import (
    mean_reverting_sharpe,
    regime_call,
    regime_error_of_square,
    regime_hedge,
)
from hedging.references import black, call
from numpy.testing import assert_allclose

from riccati_sde.hedging import FactorMarket, backtest, frontier, mean_variance, position, simulate
from riccati_sde.lq import Factor, Regimes

CALL = call(100)
GENERATOR = np.array([[-1.0, 0.7, 0.3], [2, -3, 1], [0, 4, -4]])
EXCESS, VOLATILITY = np.array([0.08, 0.02, -0.1]), np.array([0.12, 0.25, 0.4])
REVERTING = Factor(lambda t, y: 1.5 * (0.3 - y), 0.4, 0.2)


def as_factor_market(m):
    variance = Factor(
        lambda t, v: m.kappa * (m.theta - v), lambda t, v: m.vol_of_vol * np.sqrt(v), m.variance
    )
    return FactorMarket(
        m.spot,
        lambda t, v: m.rate + m.risk_premium * v,
        lambda t, v: np.sqrt(v),
        variance,
        correlation=m.correlation,
        rate=m.rate,
    )


@pytest.mark.parametrize("heston", [HESTON, ROUGH], ids=["mild", "rough"])
def test_heston_written_as_a_factor_market(heston):
    ours, theirs = mean_variance(as_factor_market(heston), CALL, 1.0), hedge_of(heston)
    for name in ("price", "error", "opportunity", "shares"):
        assert_allclose(ours[name], theirs[name], rtol=1e-3)
    held = position(ours, 0.4, 108, 14, factor=0.07), position(theirs, 0.4, 108, 14, variance=0.07)
    assert_allclose(*(h.shares for h in held), rtol=2e-3)


@pytest.mark.parametrize("rho", [-0.6, 0.5])
def test_mean_reverting_sharpe_ratio_follows_its_riccati_equations(rho):
    market = FactorMarket(
        100, lambda t, y: 0.01 + 0.2 * y, 0.2, REVERTING, correlation=rho, rate=0.01
    )
    k = mean_reverting_sharpe(1.5, 0.3, 0.4, rho, 2.0)
    L, hedge = np.exp(k @ [1, 0.2, 0.04]), mean_variance(market, CALL, 2.0)
    assert_within_estimate(hedge, "opportunity", L, rtol=1e-4, slack=1e-7)
    # The volatility is constant, so the call is replicated.
    price = np.exp(-0.02) * black(call, 100 * np.exp(0.02), 100, 0.2 * np.sqrt(2))[0]
    assert hedge.price == pytest.approx(price, rel=1e-4) and hedge.error < 1e-4
    plan = frontier(market, 2.0, 0, 1).squeeze()
    feedback = (0.2 + rho * 0.4 * (k[1] + 0.4 * k[2])) / 0.2
    assert plan.allocation == pytest.approx(feedback / (1 - L) * np.exp(-0.02), rel=1e-3)


@pytest.mark.parametrize("start", [0, 2])
def test_regimes_follow_a_matrix_exponential(start):
    market = FactorMarket(100, EXCESS, VOLATILITY, Regimes(GENERATOR, start))
    terms, hedge = (GENERATOR, EXCESS, VOLATILITY, 1.5), mean_variance(market, CALL, 1.5)
    assert hedge.opportunity == pytest.approx(regime_hedge(*terms, np.array(0.0))[0][start], 1e-6)
    assert_within_estimate(
        hedge, "price", regime_call(*terms, 100, 100)[start], rtol=1e-4, slack=1e-7
    )
    square = mean_variance(market, lambda S: (S[..., 0] / 100) ** 2, 1.5)
    assert_within_estimate(square, "error", regime_error_of_square(*terms, start), rtol=1e-3)


def test_volatility_that_jumps_in_time():
    market = FactorMarket(100, 0.05, lambda t, y: 0.1 if t < 0.37 else 0.3, REVERTING)
    price = black(call, 100, 100, np.sqrt(0.37 * 0.01 + 0.63 * 0.09))[0]
    assert_within_estimate(mean_variance(market, CALL, 1.0), "price", price, rtol=1e-4, slack=1e-7)


def test_simulated_and_own_paths_agree_with_the_prediction():
    volatility = lambda t, y: 0.15 * np.exp(y) * (1 + t / 4)  # noqa: E731
    market = FactorMarket(100, 0.07, volatility, REVERTING, correlation=-0.5, dividend=0.02)
    hedge = mean_variance(market, CALL, 1.0, dates=8, tol=1e-2)
    paths = simulate(market, 1.0, steps=8, paths=20_000, seed=1)
    own = backtest(hedge, CALL, prices=paths.prices, factors=paths.factors)
    assert_allclose(own.pnl, backtest(hedge, CALL, paths=20_000, seed=1).pnl, atol=1e-6)
    assert abs(own.mean_squared_error[0] - hedge.error) < 3.5 * own.standard_error[0]


def test_a_seed_keeps_its_paths_where_the_middle_of_a_step_lies_between_two_cells():
    volatility = lambda t, y: 0.15 * np.exp(y) * (1 + t / 4)  # noqa: E731
    market = FactorMarket(100, 0.07, volatility, REVERTING, correlation=-0.5)
    final = simulate(market, 0.7, steps=7, paths=2, seed=3).prices[:, -1, 0]
    assert_allclose(final, [78.09532730452156, 93.73330072439434], rtol=1e-11)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0.05, lambda y: y, REVERTING), {}, "two arguments"),
        ((0.05, -0.2, REVERTING), {}, "volatility must be positive"),
        ((0.05, [0.1, 0.2], Regimes(GENERATOR)), {}, "an entry for each"),
        ((0.05, 0.2, Regimes(GENERATOR)), {"correlation": 0.5}, "correlation must be 0"),
        ((0.05, 0.2, Factor(0, [1, 1], 0)), {}, "one noise"),
        ((0.05, 0.2, None), {}, "factor must be"),
    ],
)
def test_bad_markets_are_refused(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FactorMarket(100, *arguments, **options)

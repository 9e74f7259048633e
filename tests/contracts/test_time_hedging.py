"""A FactorMarket is the same problem in every call, whatever its coefficients do in time."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from contracts.enrolment import TIME
from contracts.hard_functions import HARD, each_hard_function
from hedging.cases import assert_within_estimate
from hedging.references import black, call
from numpy.testing import assert_allclose, assert_array_equal

import riccati_sde as rs
from riccati_sde.hedging import (
    BlackScholes,
    FactorMarket,
    Heston,
    PathClaim,
    backtest,
    frontier,
    mean_variance,
    plot_pnl,
    position,
    simulate,
)

TIME.excuse("Its parameters are constants.", BlackScholes, Heston)
TIME.excuse("It draws a finished backtest.", plot_pnl)

CALL = call(100)
ONE_REGIME = rs.Regimes([[0.0]])
GENERATOR = np.array([[-1.0, 1], [3, -3]])
RATE, EXCESS = 0.02, 0.05
BY_NAME = {hard.name: hard for hard in HARD}
from_time_zero = each_hard_function(lambda hard: hard.span[0] == 0)
of_each_kind = each_hard_function(
    lambda hard: hard.name in ("pulse", "bell", "singular-start", "held-curve")
)


def variance(hard, f):
    """A table is linear in the volatility, and any other function in the variance."""
    if hard.table is None:
        return 0.02 + 0.03 * f
    return (0.15 + _table_scale(hard) * f) ** 2


def _table_scale(hard):
    return 0.2 / np.sqrt(max(hard.table[1]))


@cache
def total_variance(name, begin=0.0, end=1.0):
    hard = BY_NAME[name]
    return hard.flow(lambda s, f, y: [variance(hard, f)], 0, begin, end).item()


@cache
def squared_sharpe(name):
    hard = BY_NAME[name]
    return hard.flow(lambda s, f, y: [EXCESS**2 / variance(hard, f)], 0).item()


def market_of(hard):
    """Return a lognormal market, whose parameters are in the units of the function's span."""
    T = hard.length
    volatility = hard.given(0.15 / T**0.5, _table_scale(hard) / T**0.5) if hard.table else None
    if volatility is None:
        volatility = lambda t, y: np.sqrt(variance(hard, hard.f(t / T)) / T)  # noqa: E731
    return FactorMarket(100, (RATE + EXCESS) / T, volatility, ONE_REGIME, rate=RATE / T)


@cache
def hedge_of(name):
    return mean_variance(market_of(BY_NAME[name]), CALL, BY_NAME[name].length)


def black_scholes(hard, share, spot):
    """Return the call's value and its slope in log S."""
    growth, deviation = np.exp(RATE * (1 - share)), np.sqrt(total_variance(hard.name, share))
    return np.array(black(call, spot * growth, 100, deviation)) / growth


def of_time_and_factor(hard, base, scale):
    given = hard.given(base, scale)
    return given if hard.table else lambda t, y: given(t)


@TIME.enrols(FactorMarket, mean_variance)
@from_time_zero
def test_the_price_is_that_of_the_integrated_variance(hard):
    hedge = hedge_of(hard.name)
    assert_within_estimate(hedge, "price", black_scholes(hard, 0.0, 100)[0], rtol=1e-6)
    assert_within_estimate(hedge, "opportunity", np.exp(-squared_sharpe(hard.name)), rtol=1e-9)


@TIME.enrols(position)
@from_time_zero
def test_the_position_is_right_before_at_and_after_each_event(hard):
    for share in (0.001, 0.2999, 0.3, 0.3141, 0.3147, 0.4321, 0.600002, 0.6118, 0.6123, 0.7, 0.9):
        value, slope = black_scholes(hard, share, 103)
        held = position(hedge_of(hard.name), share * hard.length, 103, value - 5, factor=0)
        feedback = EXCESS / variance(hard, hard.f(share + 1e-13))
        assert_allclose(held.value, value, rtol=2e-4)
        assert_allclose(held.shares, (slope + 5 * feedback) / 103, rtol=1e-3)


@TIME.enrols(frontier)
@from_time_zero
def test_the_frontier_is_that_of_the_integrated_sharpe_ratio(hard):
    found = frontier(market_of(hard), hard.length, 0, 1)
    exact = np.expm1(squared_sharpe(hard.name)) ** -0.5
    assert abs(found["std"].item() - exact) <= found.std_accuracy.item() <= 1e-4 * exact


@from_time_zero
def test_the_frontier_on_dates_follows_the_drift(hard):
    T = hard.length
    market = FactorMarket(100, of_time_and_factor(hard, 0, 0.1 / T), 0.2 / T**0.5, ONE_REGIME)
    growth = np.exp([0.1 * hard.integral(k / 10, (k + 1) / 10) for k in range(10)])
    L = np.prod(1 - (growth - 1) ** 2 / ((growth - 1) ** 2 + growth**2 * np.expm1(0.004)))
    assert_allclose(frontier(market, T, 0, 1, dates=10).opportunity, L, rtol=1e-5)


@of_each_kind
def test_the_hedge_of_a_square_on_dates_follows_each_period(hard):
    """Returns are independent, so the value of S^2 is S^2 times a factor for each period."""
    price = 1.0
    for k in range(5):
        v = total_variance(hard.name, k / 5, (k + 1) / 5)
        m1, m2, m3 = (np.exp(n * EXCESS / 5 + n * (n - 1) * v / 2) for n in (1, 2, 3))
        price *= m2 - (m1 - 1) * (m3 - m1 * m2) / (m2 - m1**2)
    hedge = mean_variance(market_of(hard), lambda S: (S[..., 0] / 100) ** 2, 1.0, dates=5)
    assert_within_estimate(hedge, "price", price * np.exp(RATE), rtol=1e-5)


@TIME.enrols(PathClaim)
@each_hard_function(lambda hard: hard.name in ("pulse", "jump-after-sample", "linear-curve"))
def test_a_geometric_asian_has_its_closed_form(hard):
    fixings = np.array([0.3, 0.7, 1.0])
    spent = np.array([total_variance(hard.name, 0.0, t) for t in fixings])
    spread = np.minimum.outer(spent, spent).mean()
    forward = 100 * np.exp(np.mean(RATE * fixings - spent / 2) + spread / 2)
    price = np.exp(-RATE) * black(call, forward, 100, np.sqrt(spread))[0]
    claim = PathClaim(lambda S, a: (a - 100).clip(0), "geometric-mean", fixings)
    assert_within_estimate(mean_variance(market_of(hard), claim, 1.0), "price", price, rtol=1e-4)


@TIME.enrols(simulate)
@from_time_zero
def test_simulated_steps_have_the_integrated_variance(hard):
    """With the same seed, each step of a steady market shows the normal number that it drew."""
    T, options = hard.length, {"steps": 160, "paths": 3, "seed": 1}
    steady = FactorMarket(100, 0.5 / T, T**-0.5, ONE_REGIME)
    moves, normals = (
        np.diff(np.log(simulate(market, T, **options).prices.values[..., 0]))
        for market in (market_of(hard), steady)
    )
    variances = np.square((moves[0] - moves[1]) / (normals[0] - normals[1])) / 160
    exact = [total_variance(hard.name, k / 10, (k + 1) / 10) for k in range(10)]
    assert_allclose(variances.reshape(10, -1).sum(axis=1), exact, rtol=1e-2)


@TIME.enrols(backtest)
@from_time_zero
def test_a_backtest_trades_on_the_simulated_paths(hard):
    hedge, options = hedge_of(hard.name), {"steps": 10, "paths": 4000, "seed": 2}
    run, paths = backtest(hedge, CALL, **options), simulate(market_of(hard), hard.length, **options)
    assert_allclose(run.payoff, CALL(paths.prices.values[:, -1]), atol=1e-9)
    mean = black(call, 100 * np.exp(RATE + EXCESS), 100, np.sqrt(total_variance(hard.name)))[0]
    assert abs(run.payoff.mean() - mean) < 3.5 * run.payoff.std() / np.sqrt(4000)


@of_each_kind
def test_two_regimes_follow_their_linear_equations(hard):
    """The claim is exp(2 x). L, L V and the real-world mean of exp(4 x) each solve a linear ODE."""

    def variances(f):
        return np.array([0.04, 0.02 + 0.03 * f])

    def backward(s, f, y):
        base = GENERATOR - np.diag(EXCESS**2 / variances(f))
        L, LV, error = y.reshape(3, 2)
        gained = (GENERATOR * (LV / L - (LV / L)[:, None]) ** 2) @ L
        fourth = GENERATOR + np.diag(4 * EXCESS + 6 * variances(f))
        return -np.concatenate([base @ L, base @ LV + variances(f) * LV, fourth @ error + gained])

    L, LV, error = hard.flow(backward, [1, 1, 1, 1, 0, 0], 1.0, 0.0)[::2]
    volatility = lambda t, y: np.sqrt(variances(hard.f(t))[y])  # noqa: E731
    market = FactorMarket(100, EXCESS, volatility, rs.Regimes(GENERATOR))
    hedge = mean_variance(market, lambda S: (S[..., 0] / 100) ** 2, 1.0)
    assert_within_estimate(hedge, "opportunity", L, rtol=1e-8)
    assert_within_estimate(hedge, "price", LV / L, rtol=1e-5)
    assert_within_estimate(hedge, "error", error, rtol=1e-3)


@pytest.mark.slow
@each_hard_function(lambda hard: hard.name in ("pulse", "singular-start", "linear-curve"))
def test_a_factor_follows_its_own_diffusion(hard):
    """With sigma = 0.2 exp(y) and dy = c(t) dB, the log contract is worth sigma^2 g(t) / 2."""
    diffusion = lambda t, y: np.sqrt(variance(hard, hard.f(t)))  # noqa: E731
    if hard.table:
        diffusion = hard.given(0.15, _table_scale(hard))
    market = FactorMarket(100, 0, lambda t, y: 0.2 * np.exp(y), rs.Factor(0, diffusion, 0))

    def backward(s, f, y):
        (g, error), spread = y, variance(hard, f)
        return [-1 - 2 * spread * g, -8 * spread * error - spread * (0.04 * g) ** 2]

    g, error = hard.flow(backward, [0, 0], 1.0, 0.0)
    hedge = mean_variance(market, lambda S: np.log(S[..., 0] / 100), 1.0, tol=1e-2)
    assert_within_estimate(hedge, "price", -0.02 * g, rtol=1e-4)
    assert_within_estimate(hedge, "error", error, rtol=1e-3)
    spread = simulate(market, 1.0, steps=1, paths=4000, seed=1).factors[:, -1].var()
    assert_allclose(spread, total_variance(hard.name), rtol=0.08)


def test_a_pulse_in_the_volatility_alone_is_hardly_correlated_with_the_factor():
    hard = BY_NAME["pulse"]
    volatility = lambda t, y: np.sqrt(variance(hard, hard.f(t)))  # noqa: E731
    market = FactorMarket(100, 0, volatility, rs.Factor(0, 1, 0), correlation=0.9)
    end = simulate(market, 1.0, steps=1, paths=20_000, seed=1).isel(time=-1, asset=0)
    covariance = 0.9 * (0.999 * np.sqrt(0.02) + 0.001 * np.sqrt(30.02))
    assert_allclose(np.cov(np.log(end.prices), end.factors)[0, 1], covariance, atol=5e-3)


@pytest.mark.parametrize(("years", "day", "price"), [(2, 400, 11.9235), (10, 2401, 25.1150)])
def test_an_event_of_one_day_is_priced(years, day, price):
    def volatility(t, y):
        return np.sqrt(0.04 + 3.65 * (day <= 365 * t < day + 1))

    hedge = mean_variance(FactorMarket(100, 0.05, volatility, ONE_REGIME), CALL, years)
    assert_allclose(hedge.price, price, atol=5e-5)


def test_a_stored_hedge_values_the_call_on_the_day_that_volatility_falls(tmp_path):
    market = FactorMarket(100, 0.05, lambda t, y: 0.4 if t < 0.3 else 0.15, ONE_REGIME, rate=0.03)
    mean_variance(market, CALL, 1.0).to_netcdf(tmp_path / "hedge.nc")
    hedge = xr.load_dataset(tmp_path / "hedge.nc")
    for time in (0.3 - 1e-6, 0.3, 3 * 0.1, 0.3 + 1e-6):
        assert_allclose(position(hedge, time, 100, 6, factor=0).value, 6.0595, atol=1e-4)


def test_a_curve_may_have_a_column_for_each_regime():
    curve = rs.Curve([0, 0.5], [[0.05, 0.1], [0.0, 0.2]], "hold")
    found, wanted = (
        frontier(FactorMarket(100, drift, [0.2, 0.3], rs.Regimes(GENERATOR)), 1.0, 0, 1)
        for drift in (curve, lambda t, y: curve(t)[y])
    )
    assert_allclose(found.feedback, wanted.feedback, atol=1e-8)


@pytest.mark.parametrize(
    ("drift", "volatility", "message"),
    [
        (0.05, lambda t, y: 0.2 / t**0.5, "cannot be integrated near t = 0"),
        (lambda t, y: 0.05 / t**0.5, 0.2, "opportunity process seems to vanish"),
        (0.05, rs.Curve([0, 0.5], [0.2, 0.3]), "volatility has knots from t = 0 to 0.5"),
        (0.05, rs.Curve([0, 1], [0.2, -0.3]), "volatility must be positive"),
        (0.05, lambda t, y: 0.2 if t < 0.6 else np.nan, r"volatility\(t=0.6"),
    ],
)
def test_a_coefficient_that_has_no_answer_is_refused(drift, volatility, message):
    with pytest.raises(ValueError, match=message):
        mean_variance(FactorMarket(100, drift, volatility, ONE_REGIME), CALL, 1.0)


def test_a_function_is_scanned_afresh_in_each_call_unless_it_is_constant():
    level, calls = [0.2], []

    def constant(t, y):
        calls.append(y)
        return 0.2

    frontier(FactorMarket(100, 0.05, constant, ONE_REGIME), 1.0, 0, 1)
    assert len(calls) < 20
    market = FactorMarket(100, 0.05, lambda t, y: level[0] + 0 * t, ONE_REGIME)
    for level[0] in (0.2, 0.4):
        assert_allclose(frontier(market, 1.0, 0, 1).opportunity, np.exp(-((0.05 / level[0]) ** 2)))


@pytest.mark.parametrize(("maturity", "steps"), [(1.0, 10), (0.7, 7), (0.9, 30)])
def test_dates_align_in_every_result(maturity, steps):
    market = Heston(100, 0.04, 2, 0.05, 0.4, -0.7, 2)
    paths = simulate(market, maturity, steps=steps, seed=1)
    assert paths.sel(time=0.3).prices.shape == (1, 1)
    hedge = mean_variance(BlackScholes(100, 0.08, 0.2), CALL, maturity, dates=steps)
    assert_array_equal(hedge.dates, paths.time[:-1])
    assert_array_equal(frontier(market, maturity, 0, 1, dates=steps).time, hedge.dates)
    for prices in (paths.prices, paths.prices.values[0, :, 0]):
        assert_array_equal(backtest(hedge, CALL, prices=prices).time, paths.time)

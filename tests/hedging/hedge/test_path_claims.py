import numpy as np
import pytest
from hedging.cases import BASIS, HESTON, assert_within_estimate, hedge_of
from hedging.path_references import (
    arithmetic_asian,
    barrier_by_quadrature,
    geometric_asian,
    hedge_by_quadrature,
    spitzer,
)
from hedging.references import black, call, digital
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from riccati_sde.hedging import (
    BlackScholes,
    FactorMarket,
    PathClaim,
    backtest,
    mean_variance,
    position,
    simulate,
)
from riccati_sde.lq import Regimes

CALL, MONTHS = call(100), np.arange(1, 13) / 12
MARKET = BlackScholes(100, 0.09, 0.25, rate=0.04, dividend=0.01)
REGIMES = FactorMarket(100, 0.06, [0.15, 0.35], Regimes([[-1, 1], [3, -3]]))
ASIAN = PathClaim(lambda S, a: np.maximum(a - 100, 0), "mean", 12)


def knock_out(fixings):
    return PathClaim(lambda S, a: CALL(S) * (a < 130), "maximum", fixings)


@pytest.mark.parametrize("kind", [call, digital])
@pytest.mark.parametrize("fixings", [MONTHS, np.array([0, 0.1, 0.45, 0.8])], ids=["even", "early"])
def test_geometric_asian_has_its_closed_form(kind, fixings):
    claim = PathClaim(lambda S, a: kind(102)(a[:, None]), "geometric-mean", fixings)
    hedge = mean_variance(MARKET, claim, 1.0)
    known = [100.0] if fixings[0] == 0 else []
    price, slope = geometric_asian(MARKET, kind, 102, fixings, 1.0, history=known)
    assert_within_estimate(hedge, "price", price, rtol=1e-3)
    assert hedge.shares.item() == pytest.approx(slope / 100, rel=1e-3) and hedge.error == 0
    history = np.linspace(100, 106, (fixings <= 0.4).sum())
    value, slope = geometric_asian(MARKET, kind, 102, fixings, 1.0, 0.4, 104, history)
    held = position(hedge, 0.4, 104, value, history=history)
    assert_allclose([held.value, held.shares[0]], [value, slope / 104], rtol=2e-3)


@pytest.mark.parametrize("count", [3, 12, 52])
def test_barriers_agree_with_repeated_quadrature(count):
    fixings = np.arange(1, count + 1) / count
    down = PathClaim(lambda S, a: CALL(S) * (a > 92), "minimum", count)
    for claim, alive in ((knock_out(count), lambda S: S < 130), (down, lambda S: S > 92)):
        price = barrier_by_quadrature(MARKET, CALL, [92, 100, 130], alive, fixings)
        assert_within_estimate(mean_variance(MARKET, claim, 1.0), "price", price, rtol=1e-3)


def test_barrier_hedged_on_its_fixings_is_the_regression():
    hedge = mean_variance(MARKET, knock_out(6), 1.0, dates=6)
    terms = MARKET, CALL, [100, 130], np.linspace(0, 1, 7), lambda S: S < 130
    price, error, shares, _ = hedge_by_quadrature(*terms)
    assert_within_estimate(hedge, "price", price, rtol=1e-3)
    assert_within_estimate(hedge, "error", error, rtol=1e-3)
    assert hedge.shares.item() == pytest.approx(shares, abs=1e-4)


@pytest.mark.parametrize(("statistic", "side"), [("maximum", 1), ("minimum", -1)])
def test_extremes_obey_spitzers_identity(statistic, side):
    hedge = mean_variance(MARKET, PathClaim(lambda S, a: a, statistic, np.append(0, MONTHS)), 1.0)
    assert_within_estimate(hedge, "price", spitzer(MARKET, 12, 1.0, side), rtol=1e-4)


def test_arithmetic_asian_agrees_with_simulation():
    price, spread = arithmetic_asian(MARKET, 100, MONTHS, 400_000)
    assert spread < 1e-3 and abs(mean_variance(MARKET, ASIAN, 1.0).price - price) < 4 * spread


def test_digital_on_an_arithmetic_mean_that_is_fixed_early():
    def chance(z):  # that the second price makes up for the first
        first = 100 * np.exp((0.03 - 0.25**2 / 2) * 0.3 + 0.25 * np.sqrt(0.3) * z)
        needed = max(210 - first, 1e-9)
        return norm.pdf(z) * black(digital, first * np.exp(0.012), needed, 0.25 * np.sqrt(0.4))[0]

    hedge = mean_variance(MARKET, PathClaim(lambda S, a: a > 105, "mean", [0.3, 0.7]), 1.0)
    assert_within_estimate(hedge, "price", np.exp(-0.04) * quad(chance, -9, 9)[0], rtol=1e-3)


@pytest.mark.parametrize("market", [MARKET, REGIMES], ids=["black-scholes", "regimes"])
def test_knock_in_and_knock_out_add_up(market):
    knock_in = PathClaim(lambda S, a: CALL(S) * (a >= 130), "maximum", 4)
    parts = [mean_variance(market, claim, 1.0) for claim in (knock_in, knock_out(4))]
    for name in ("price", "shares"):
        assert_allclose(parts[0][name] + parts[1][name], hedge_of(market)[name], rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "claim", [PathClaim(ASIAN.payoff, "mean", 4), knock_out(4)], ids=["a", "b"]
)
def test_predicted_error_under_heston_is_the_backtests(claim):
    hedge = mean_variance(HESTON, claim, 1.0, dates=6, tol=1e-2)
    result = backtest(hedge, claim, paths=30_000, seed=1)
    assert abs(result.mean_squared_error[0] - hedge.error) < 3.5 * result.standard_error[0]


@pytest.mark.slow
def test_continuous_error_is_the_limit_of_backtests():
    claim = PathClaim(ASIAN.payoff, "mean", 4)
    hedge = mean_variance(HESTON, claim, 1.0, tol=1e-2)
    coarse, fine = (backtest(hedge, claim, steps=n, paths=8000, seed=1) for n in (64, 128))
    limit = 2 * fine.mean_squared_error[0] - coarse.mean_squared_error[0]
    assert abs(limit - hedge.error) < 4 * fine.standard_error[0]


@pytest.mark.parametrize("dates", [None, 24])
def test_both_forms_of_backtest_agree(dates):
    hedge = mean_variance(MARKET, ASIAN, 1.0, dates=dates)
    prices = simulate(MARKET, 1.0, steps=24, paths=50, seed=1).prices
    own = backtest(hedge, ASIAN, prices=prices)
    assert_allclose(own.pnl, backtest(hedge, ASIAN, steps=24, paths=50, seed=1).pnl, atol=1e-8)
    assert_allclose(own.payoff, (prices.values[:, 2::2, 0].mean(axis=1) - 100).clip(0))


def test_slips_name_their_cause():
    hedge = mean_variance(MARKET, knock_out(4), 1.0, tol=1e-2)
    for attempt, message in [
        (lambda: knock_out([0.5, 0.2]), "fixings must increase"),
        (lambda: knock_out([-0.5, 0.2]), "fixings must lie between"),
        (lambda: mean_variance(MARKET, knock_out([0.5, 2]), 1), "fixings must lie between"),
        (lambda: PathClaim(CALL, "median", 4), "statistic must be one of"),
        (lambda: mean_variance(MARKET, PathClaim(CALL, "mean", 4), 1), r"takes \(S, a\)"),
        (lambda: mean_variance(BASIS, ASIAN, 1), "one asset"),
        (lambda: position(hedge, 0.6, 100, 1, history=[100]), "history.* 2 fixing"),
        (lambda: position(hedge, 0.6, 100, 1), "history"),
        (lambda: backtest(hedge, knock_out(4), prices=[100, 101, 99, 98]), "fixings"),
        (lambda: backtest(hedge, knock_out(5), steps=20), "the one that the hedge was made for"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()

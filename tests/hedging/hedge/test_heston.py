import numpy as np
import pytest
from hedging.cases import HESTON, ROUGH, assert_within_estimate, hedge_of
from hedging.references import (
    black,
    call,
    cerny_kallsen,
    digital,
    heston_error_by_differences,
    heston_fourier,
)
from numpy.testing import assert_allclose

from riccati_sde.hedging import Heston, frontier, mean_variance, position
from riccati_sde.lq import IllPosedError


@pytest.mark.parametrize("market", [HESTON, ROUGH])
def test_opportunity_process_is_cerny_kallsens_at_all_times_and_variances(market):
    hedge = hedge_of(market).sel(time=slice(0, 0.999))
    level, slope = cerny_kallsen(market, 1 - hedge.time.values)
    exact = level[:, None] + np.outer(slope, hedge.variance)
    assert_allclose(np.log(hedge.opportunity_process), exact, rtol=1e-3)
    start = np.exp(level[0] + slope[0] * market.variance)
    assert_within_estimate(hedge, "opportunity", start, rtol=1e-7)
    tilt = market.correlation * market.vol_of_vol * slope
    assert_allclose(hedge.feedback[:, 0], market.risk_premium + tilt, rtol=1e-6)


@pytest.mark.parametrize(
    ("market", "maturity"),
    [
        (Heston(100, 0.04, 2, 0.04, 0.3, -0.5, 0.01), 0.1),
        (Heston(100, 0.0, 0.5, 0.04, 1.0, 0.6, -1.5), 4),
        (Heston(100, 0.3, 15, 0.02, 0.05, -1.0, 4.0), 2),
    ],
)
def test_log_opportunity_is_accurate_relative_to_its_size(market, maturity):
    exact = np.dot(cerny_kallsen(market, maturity), [1, market.variance])
    assert_allclose(np.log(frontier(market, maturity, 1, 2).opportunity), exact, rtol=1e-5)


@pytest.mark.parametrize("kind", [call, digital])
@pytest.mark.parametrize("market", [HESTON, ROUGH])
def test_price_and_shares_match_lewis_integral(market, kind):
    hedge = hedge_of(market, kind)
    price, slope, vega = heston_fourier(market, kind, 100, 1.0)
    assert_within_estimate(hedge, "price", price, rtol=1e-6)
    tracking = slope + market.correlation * market.vol_of_vol * vega
    assert_allclose([hedge.delta[0], hedge.shares[0]], [slope / 100, tracking / 100], rtol=1e-6)


@pytest.mark.parametrize(("time", "spot", "variance"), [(0.3, 80, 0.15), (0.9, 103, 0.01)])
def test_position_matches_lewis_integral_later_on(time, spot, variance):
    value, slope, vega = heston_fourier(HESTON, call, 100, 1 - time, spot=spot, variance=variance)
    feedback = 2 - 0.28 * cerny_kallsen(HESTON, 1 - time)[1]
    held = position(hedge_of(HESTON), time, spot, 4.0, variance=variance)
    assert_allclose(held.value, value, rtol=1e-4)
    assert_allclose(held.shares * spot, slope - 0.28 * vega + feedback * (value - 4), rtol=1e-4)


@pytest.mark.parametrize("market", [HESTON, ROUGH])
def test_error_of_a_call_matches_finite_differences(market):
    coarse, fine = (heston_error_by_differences(market, call, 100, 1.0, n) for n in (30, 60))
    assert_allclose(hedge_of(market).error, (4 * fine - coarse) / 3, rtol=1e-4)


def test_error_of_a_jump_matches_finite_differences():
    # At a jump the differences converge at an order between 1 and 2.
    coarse, fine = (heston_error_by_differences(HESTON, digital, 100, 1.0, n) for n in (30, 60))
    assert (4 * fine - coarse) / 3 < hedge_of(HESTON, digital).error < 2 * fine - coarse


def test_error_of_a_jump_is_within_its_estimate_when_feller_fails():
    finer = mean_variance(ROUGH, digital(100), 1.0, tol=1e-4)
    assert_within_estimate(hedge_of(ROUGH, digital), "error", float(finer.error), rtol=1e-3)


def test_a_steady_variance_gives_black_scholes():
    hedge = mean_variance(Heston(100, 0.04, 1, 0.04, 1e-6, 0.3, 1.5, rate=0.02), call(110), 2.0)
    price = np.exp(-0.04) * black(call, 100 * np.exp(0.04), 110, np.sqrt(0.08))[0]
    assert_allclose(hedge.price, price, rtol=1e-5)
    assert 0 < hedge.error < 1e-9


def test_a_forward_is_hedged_exactly():
    hedge = mean_variance(HESTON, lambda S: 2 * S[..., 0] - 50, 1.0)
    assert_allclose([hedge.price, hedge.shares[0]], [200 - 50 * np.exp(-0.03), 2], rtol=1e-10)
    assert hedge.error < 1e-20


def test_log_contract_has_its_closed_form():
    kappa, theta, sigma, rho, start = 2.0, 0.05, 0.4, -0.5, 0.03
    market = Heston(100, start, kappa, theta, sigma, rho, 0.0)
    hedge = mean_variance(market, lambda S: np.log(S[..., 0] / 100), 1.0)
    t, weights = np.polynomial.legendre.leggauss(20)
    t, weights = (t + 1) / 2, weights / 2
    mean = theta + (start - theta) * np.exp(-kappa * t)
    vega = np.expm1(-kappa * (1 - t)) / (2 * kappa)
    assert_within_estimate(hedge, "price", -weights @ mean / 2, rtol=1e-6)
    error = sigma**2 * (1 - rho**2) * weights @ (mean * vega**2)
    assert_within_estimate(hedge, "error", error, rtol=1e-5)


def test_a_horizon_past_the_escape_of_the_opportunity_process_is_refused():
    market = Heston(100, 0.04, 0.5, 0.04, 1.0, -0.9, 2.0)
    with pytest.raises(IllPosedError, match=r"maturity must be below 0\.79"):
        mean_variance(market, call(100), 1.0)
    assert cerny_kallsen(market, 0.79)[1] < -100 < 100 < cerny_kallsen(market, 0.8)[1]


def test_a_payoff_with_infinite_variance_is_refused():
    with pytest.raises(ValueError, match=r"payoff grows like S\^3.* infinite"):
        mean_variance(Heston(100, 0.04, 1, 0.04, 1.0, 0.5, 0.5), lambda S: S[..., 0] ** 3, 3.0)


@pytest.mark.slow
def test_steps_too_fine_for_the_first_grids_are_not_overlooked():
    # The first three grids see a straight line, and agree on an error below 1e-6.
    hedge = mean_variance(HESTON, lambda S: np.floor(S[..., 0]), 1.0, tol=0.5)
    assert hedge.error > 1e-5

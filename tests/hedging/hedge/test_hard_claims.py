"""Claims and markets that once got a wrong price, or a wrong estimate of its error."""

import numpy as np
import pytest
from hedging.cases import HESTON, assert_within_estimate
from hedging.references import black, call, heston_fourier
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from riccati_sde import SolverWarning
from riccati_sde.hedging import BlackScholes, Heston, frontier, mean_variance, simulate

WILD = Heston(100, 0.04, 2, 0.04, 1, 0, 0)


def power_price(market, p, T):
    def field(_, y):
        linear = market.correlation * market.vol_of_vol * p - market.kappa
        slope = market.vol_of_vol**2 / 2 * y[1] ** 2 + linear * y[1] + p * (p - 1) / 2
        return [market.kappa * market.theta * y[1], slope]

    A, B = solve_ivp(field, (0, T), [0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    return 100.0**p * np.exp(A + B * market.variance)


@pytest.mark.slow
@pytest.mark.parametrize("power", [2, 1.5, -1])
def test_powers_under_a_large_vol_of_vol(power):
    assert power_price(WILD, 2, 1) == pytest.approx(10_429.6819)
    hedge = mean_variance(WILD, lambda S: S[..., 0] ** power, 1.0)
    assert_within_estimate(hedge, "price", power_price(WILD, power, 1), rtol=1e-5, slack=1e-9)
    assert hedge.error > 0


@pytest.mark.parametrize("dates", [None, 4])
def test_payoff_of_infinite_variance_is_refused(dates):
    with pytest.raises(ValueError, match=r"variance.*infinite"):
        mean_variance(WILD, lambda S: S[..., 0] ** 3, 2.0, dates=dates)


def test_vectorize_does_not_cut_payments_to_integers():
    market, vectorized = BlackScholes(5, 0.05, 0.2), np.vectorize(lambda s: max(s - 5.5, 0))
    price = black(call, 5, 5.5, 0.2)[0]
    assert mean_variance(market, vectorized, 1.0).price == pytest.approx(price, rel=1e-5)
    with pytest.raises(ValueError, match="otypes"):
        mean_variance(market, lambda S: vectorized(S[..., 0]), 1.0)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(0.3, 4), st.floats(0.2, 1.2), st.floats(-0.9, 0.2), st.floats(0.25, 10))
def test_price_accuracy_covers_the_fourier_price(kappa, vol_of_vol, rho, T):
    market = Heston(100, 0.05, kappa, 0.06, vol_of_vol, rho, 0, rate=0.02)
    hedge = mean_variance(market, lambda S: (110 - S[..., 0]).clip(0), T, tol=1e-2)
    price = heston_fourier(market, call, 110, T)[0] - 100 + 110 * np.exp(-0.02 * T)
    assert_within_estimate(hedge, "price", price, rtol=1e-3, slack=1e-7)


@pytest.mark.parametrize("days", [90, 252, 365])
def test_maturity_in_days_warns(days):
    market = BlackScholes(100, 0.001, 0.2)
    for attempt in (
        lambda: mean_variance(market, call(100), days),
        lambda: frontier(market, days, 1, 2),
        lambda: simulate(HESTON, days, steps=1, seed=1),
    ):
        with pytest.warns(SolverWarning, match="looks like days"):
            attempt()

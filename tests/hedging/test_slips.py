"""Mistakes that would give a plausible number, and sound input that must not warn."""

import numpy as np
import pandas as pd
import pytest
from hedging.cases import BASIS, COMPLETE, HESTON, hedge_of
from hedging.references import call
from numpy.testing import assert_allclose

from riccati_sde import SolverWarning
from riccati_sde.hedging import BlackScholes, Heston, backtest, frontier, mean_variance, simulate

CALL = call(100)
DATES = pd.to_datetime(["2024-01-02", "2024-02-01", "2024-07-01", "2024-12-31", "2025-01-02"])
PRICES = [100, 108, 97, 104, 113]


@pytest.mark.parametrize(
    "payoff",
    [
        lambda S: np.maximum(S[:, 0] / S[0, 0] - 1, 0),
        lambda S: np.maximum(S[:, 0] - S[:, 0].mean(), 0),
        lambda S: S[:, 0].max() - S[:, 0],
        lambda S: CALL(S) * (np.minimum.accumulate(S[:, 0]) > 70),
        lambda S: CALL(S) * np.random.default_rng().random(len(S)),
    ],
    ids=["return", "asian", "lookback", "barrier", "random"],
)
def test_a_payoff_that_reads_its_rows_as_a_path_is_refused(payoff):
    with pytest.raises(ValueError, match="each row of S alone"):
        mean_variance(COMPLETE, payoff, 1.0)


@pytest.mark.parametrize("market", [BASIS, HESTON])
def test_a_butterfly_between_the_samples_warns(market):
    with pytest.warns(SolverWarning, match="zero at every price on the grid"):
        mean_variance(market, lambda S: np.maximum(1e-6 - abs(S[:, 0] - 103), 0), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("market", "strike"), [(BASIS, 150), (BASIS, 1000), (HESTON, 112), (HESTON, 120), (HESTON, 150)]
)
def test_a_worthless_call_does_not_warn(market, strike):
    assert abs(mean_variance(market, call(strike), 1 / 52).price) < 1e-6


@pytest.mark.parametrize("strike", [100, 250])
def test_a_claim_in_small_units_is_not_taken_for_worthless(strike):
    with pytest.warns(SolverWarning, match="may be off by"):
        mean_variance(COMPLETE, lambda S: 1e-20 * (S[:, 0] > strike), 1.0, tol=1e-9)


@pytest.mark.parametrize(
    ("market", "message"),
    [
        (BlackScholes(100, 0.08, 20), "volatility reaches 2000%"),
        (BlackScholes(100, 8, 0.2, rate=3), "drift reaches 800% and rate reaches 300%"),
        (Heston(100, 4, 2, 5, 0.4, -0.7, 0), "variance reaches 400% and theta"),
    ],
)
def test_percentages_warn(market, message):
    with pytest.warns(SolverWarning, match=message):
        mean_variance(market, CALL, 0.01)
    with pytest.warns(SolverWarning, match=message):
        simulate(market, 0.01, steps=2)
    with pytest.warns(SolverWarning, match=message):
        frontier(market, 0.01, 0, 0)


@pytest.mark.filterwarnings("ignore:P has an estimated")
def test_an_exploding_variance_is_not_blamed_on_the_payoff():
    with pytest.raises(ValueError, match="vol_of_vol and risk_premium"):
        mean_variance(Heston(100, 0.04, 2, 0.05, 40, -0.7, 2), CALL, 1.0)


def test_volatilities_in_place_of_variances_warn():
    with pytest.warns(SolverWarning, match="variances start at 0.2"):
        backtest(hedge_of(HESTON), CALL, prices=PRICES, variances=[0.2] * 5)


@pytest.mark.parametrize(
    "options",
    [
        {"prices": pd.Series(PRICES, DATES.strftime("%Y%m%d").astype(int))},
        {"prices": pd.Series(PRICES, DATES.strftime("%Y%m%d"))},
        {"prices": PRICES, "times": DATES},
        {"prices": PRICES, "times": DATES.values},
        {"prices": PRICES, "times": DATES.to_period("D")},
        {"prices": PRICES, "times": pd.Series(DATES.tz_localize("UTC"))},
    ],
)
def test_dates_in_other_forms_set_the_same_spacing(options):
    result = backtest(hedge_of(COMPLETE), CALL, **options)
    assert_allclose(result.time, (DATES - DATES[0]).days / 366)

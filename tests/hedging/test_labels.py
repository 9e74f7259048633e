"""Labels and dates are read by name, and no unit changes a hedge."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hedging.cases import COMPLETE, HESTON, hedge_of
from hedging.references import call
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import quietly

import riccati_sde as rs
from riccati_sde.hedging import BlackScholes, PathClaim, backtest, mean_variance, position

CALL, PRICES = call(100), [100.0, 108, 113]
PAIR = BlackScholes(pd.Series({"A": 100, "B": 80}), [0.06, 0.1], [0.3, 0.2], correlation=0.5)
DAYS = pd.to_datetime(["2023-01-01", "2023-07-01", "2024-01-01"])


def test_parameters_are_matched_by_any_label():
    spot, drift = pd.Series({7203: 100, 6758: 80}), pd.Series({6758: 0.15, 7203: 0.06})
    assert BlackScholes(spot, drift, [0.3, 0.25]).drift.tolist() == [0.06, 0.15]
    with pytest.raises(ValueError, match="drift"):
        BlackScholes(spot, pd.Series({6758: 0.15, 1: 0.06}), [0.3, 0.25])


def test_prices_under_a_two_level_header():
    hedge = hedge_of(PAIR)
    row = pd.Series({("Close", "B"): 80, ("Close", "A"): 100})
    assert_allclose(position(hedge, 0.5, row, 9).shares, position(hedge, 0.5, [100, 80], 9).shares)
    frame = pd.DataFrame({("Close", "B"): [80, 70, 75], ("Close", "A"): PRICES}, DAYS)
    plain = backtest(hedge, CALL, prices=frame.values[:, ::-1], times=DAYS)
    assert_allclose(backtest(hedge, CALL, prices=frame).pnl, plain.pnl)


def test_series_are_aligned_on_their_index():
    hedge, prices = hedge_of(HESTON), pd.Series({"x": 90.0, "y": 110.0})
    wealth, variance = pd.Series({"y": 14, "x": 3}), pd.Series({"y": 0.09, "x": 0.02})
    plain = position(hedge, 0.5, [90, 110], [3, 14], variance=[0.02, 0.09])
    assert_allclose(position(hedge, 0.5, prices, wealth, variance=variance).shares, plain.shares)
    levels = pd.Series([0.04, 0.02, 0.08], DAYS)
    forward, backward = (
        backtest(hedge, CALL, prices=pd.Series(PRICES, DAYS), variances=v).pnl
        for v in (levels, levels[::-1])
    )
    assert_allclose(forward, backward)


def test_newest_date_first_never_trades_backward():
    series = pd.Series(PRICES, DAYS)[::-1]
    with pytest.raises(ValueError, match="sort_index"):
        backtest(hedge_of(COMPLETE), CALL, prices=series, times=[0, 0.5, 1])


def test_dates_that_do_not_fit_the_maturity_warn():
    hedge = mean_variance(COMPLETE, CALL, 1 / 252)
    week = pd.Series([100, 100.5, 99.8, 100.2, 101], pd.bdate_range("2024-03-04", periods=5))
    with pytest.warns(rs.SolverWarning, match="maturity"):
        backtest(hedge, CALL, prices=week)


@pytest.mark.parametrize(
    "times",
    [
        list(DAYS),
        [datetime.date(d.year, d.month, d.day) for d in DAYS],
        ["2023-01-01", "2023-07-01", "2024-01-01"],
        DAYS.values.astype("datetime64[M]"),
        DAYS.to_period("D"),
        xr.DataArray(PRICES, {"time": DAYS.tz_localize("Asia/Tokyo")}).time,
    ],
    ids=["timestamps", "dates", "text", "months", "periods", "zoned"],
)
def test_every_kind_of_date_is_read_alike(times):
    plain = backtest(hedge_of(COMPLETE), CALL, prices=PRICES, times=[0, 181 / 365, 1])
    assert_allclose(backtest(hedge_of(COMPLETE), CALL, prices=PRICES, times=times).pnl, plain.pnl)


def test_a_gap_is_named_by_its_date_and_a_mask_is_kept():
    with pytest.raises(ValueError, match="2023-07-01"):
        backtest(hedge_of(COMPLETE), CALL, prices=pd.Series([100, np.nan, 113], DAYS))
    with pytest.raises(ValueError, match="masked"):
        backtest(hedge_of(COMPLETE), CALL, prices=[np.ma.masked_values([100, 999, 113], 999)])


@settings(max_examples=5)
@given(st.integers(-9, 9), st.integers(-6, 6), st.sampled_from(["plain", "dates", "path"]))
def test_units_of_money_and_time_change_nothing(money_power, time_power, kind):
    def hedge(unit, T):
        market = BlackScholes(100 * unit, 0.08 / T, 0.2 / np.sqrt(T), rate=0.03 / T)
        claim = call(100 * unit)
        if kind == "path":
            claim = PathClaim(lambda S, a: (a - 100 * unit).clip(0), "mean", 3)
        found = quietly(mean_variance, market, claim, T, dates=None if kind == "plain" else 3)
        return [found.price / unit, found.error / unit**2, found.shares[0]]

    assert_allclose(hedge(10.0**money_power, 10.0**time_power), hedge(1, 1), rtol=1e-4)

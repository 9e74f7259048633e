import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hedging.cases import BASIS, COMPLETE, HESTON, ROUGH, hedge_of
from hedging.references import black, call
from numpy.testing import assert_allclose

from riccati_sde import SolverWarning
from riccati_sde.hedging import BlackScholes, backtest, mean_variance, simulate

CALL = call(100)


def best(result, name="mean_squared_error"):
    return float(result[name].sel(strategy="mean-variance"))


def test_error_in_a_complete_market_falls_as_one_over_the_steps():
    steps = [8, 32, 128]
    runs = [backtest(hedge_of(COMPLETE), CALL, steps=n, paths=4000, seed=1) for n in steps]
    slope = np.polyfit(np.log(steps), np.log([best(run) for run in runs]), 1)[0]
    assert abs(slope + 1) < 0.08


@pytest.mark.parametrize("market", [BASIS, HESTON, ROUGH])
def test_error_tends_to_the_prediction_and_beats_the_delta_hedge(market):
    coarse, fine = (
        backtest(hedge_of(market), CALL, steps=n, paths=20_000, seed=2) for n in (4, 64)
    )
    predicted = float(fine.predicted_error)
    # What is left at 64 dates falls as 1 / steps, so the two runs extrapolate to the limit.
    limit = best(fine) - (best(coarse) - best(fine)) / 15
    assert abs(limit - predicted) < 3 * best(fine, "standard_error") < 0.12 * predicted
    assert best(coarse) - predicted > 2 * abs(best(fine) - predicted)
    squares = fine.pnl**2
    gain = squares.sel(strategy="delta") - squares.sel(strategy="mean-variance")
    assert gain.mean() > 5 * gain.std() / np.sqrt(gain.size)
    assert squares.sel(strategy="none").mean() > 2 * squares.sel(strategy="delta").mean()


def test_error_from_too_little_capital_is_predicted_too():
    hedge = mean_variance(BASIS, CALL, 1.0, capital=-20)
    result = backtest(hedge, CALL, steps=32, paths=20_000, seed=3)
    assert hedge.error > 4 * hedge.least_error
    assert abs(best(result) - hedge.error) < 3 * best(result, "standard_error")


def test_ledger_matches_one_kept_by_hand():
    times, prices = np.array([0, 0.1, 0.55, 0.8, 1]), np.array([100, 104, 91, 99, 108.0])
    result = backtest(hedge_of(COMPLETE), CALL, prices=prices, times=times).isel(path=0)
    capital = float(hedge_of(COMPLETE).price)
    wealth = [capital]
    for t, h, price, after in zip(times, np.diff(times), prices, prices[1:], strict=False):
        forward = price * np.exp(0.05 * (1 - t))
        shares = black(call, forward, 100, 0.2 * np.sqrt(1 - t))[1] / forward
        wealth.append(shares * after + (wealth[-1] - shares * price) * np.exp(0.05 * h))
    assert_allclose(result.wealth.sel(strategy="delta"), wealth, atol=1e-4)
    assert_allclose(result.pnl[1:], [wealth[-1] - 8, capital * np.exp(0.05) - 8], atol=1e-4)
    assert np.isinf(result.standard_error).all()


@pytest.mark.parametrize("market", [BASIS, ROUGH])
def test_simulated_paths_passed_as_prices_give_the_same_result(market):
    paths = simulate(market, 1.0, steps=6, paths=40, seed=4)
    own = backtest(hedge_of(market), CALL, prices=paths.prices, variances=paths.get("variances"))
    inside = backtest(hedge_of(market), CALL, steps=6, paths=40, seed=4)
    assert_allclose(own.pnl, inside.pnl, atol=1e-10)


def test_one_hedge_serves_threads_and_pickles_and_stays_unchanged():
    def run(hedge, threads=1):
        return backtest(hedge, CALL, steps=4, paths=200, seed=5, threads=threads)

    hedge = hedge_of(BASIS)
    copy = pickle.loads(pickle.dumps(hedge))
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(run, [hedge, hedge, copy], [1, 2, 1])
    for other in others:
        xr.testing.assert_identical(other, first)
    assert len(np.unique(first.pnl[:, 0])) == 200
    xr.testing.assert_identical(hedge, copy)


PRICES = np.array([100, 104, 91, 99, 108])
DATES = pd.date_range("2024-01-01", "2024-12-31", periods=5)


@pytest.mark.parametrize(
    "prices",
    [
        PRICES.tolist(),
        PRICES[:, None],
        PRICES[None].astype(np.float32),
        pd.Series(PRICES),
        pd.Series(PRICES, np.linspace(0, 1, 5)),
        pd.Series(PRICES, DATES),
        pd.Series(PRICES, DATES.tz_localize("UTC")),
        pd.Series(PRICES, DATES.astype(str)),
        pd.DataFrame({"close": PRICES}, DATES),
        xr.DataArray(PRICES, {"date": DATES}),
        xr.DataArray(PRICES[None], {"ticker": ["X"], "date": DATES}),
        xr.DataArray(PRICES[:, None], dims=("time", "path")),
    ],
)
def test_own_prices_in_any_container(prices):
    expected = backtest(hedge_of(COMPLETE), CALL, prices=PRICES.astype(float))
    xr.testing.assert_allclose(backtest(hedge_of(COMPLETE), CALL, prices=prices), expected)


def test_dates_set_the_spacing():
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 1, 4, 200, 365], "D")
    result = backtest(hedge_of(COMPLETE), CALL, prices=pd.Series(PRICES, dates))
    assert_allclose(result.time, np.array([0, 1, 4, 200, 365]) / 365)


def test_named_columns_are_matched_by_name():
    spot = pd.Series({"jet": 100, "oil": 50})
    market = BlackScholes(spot, 0.08, [0.3, 0.2], correlation=0.7, tradable=[False, True])
    hedge = mean_variance(market, CALL, 1.0)
    frame = pd.DataFrame({"oil": [50, 51, 47, 48, 55], "jet": PRICES})
    plain = backtest(hedge, CALL, prices=frame[["jet", "oil"]].values)
    xr.testing.assert_identical(backtest(hedge, CALL, prices=frame), plain)
    with pytest.raises(ValueError, match="prices must be labelled with the assets"):
        backtest(hedge, CALL, prices=frame.rename(columns={"oil": "gas"}))


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (1.1 * PRICES, "prices start at"),
        (pd.Series(PRICES, pd.date_range("2024-01-01", periods=5)), "were stretched"),
        ([100, 1e5, 100], "1 of 1 paths lie beyond"),
    ],
)
def test_prices_that_do_not_fit_the_hedge_warn(prices, message):
    with pytest.warns(SolverWarning, match=message):
        backtest(hedge_of(COMPLETE), CALL, prices=prices)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Pass steps= to simulate"),
        ({"prices": PRICES, "steps": 4}, "steps applies to a simulation"),
        ({"steps": 4, "times": [0, 1]}, "times applies only together with prices"),
        ({"steps": 4, "paths": 10**9}, "paths must be at most 10,000,000"),
        ({"prices": [100]}, "prices must hold at least two dates"),
        ({"prices": [100, np.nan, 90]}, "prices must be finite"),
        ({"prices": [0.01, -0.02]}, "prices must be positive"),
        ({"prices": np.ones((2, 3, 4))}, r"prices must have the axes \(path, time, asset\)"),
        ({"prices": pd.DataFrame(np.full((3, 3), 100))}, "prices must have a column for each"),
        ({"prices": xr.DataArray(np.ones((2, 3)), dims=("a", "b"))}, "dimension named 'time'"),
        ({"prices": pd.Series(PRICES, DATES[::-1])}, "strictly increasing time index"),
        ({"prices": pd.Series(PRICES, list("abcde"))}, "indexed by dates or numbers"),
        ({"prices": PRICES, "times": [0, 1]}, r"times must have shape \(5,\)"),
        ({"prices": PRICES, "times": range(5)}, "must run from 0 to the maturity 1"),
        ({"prices": PRICES, "times": [0, 0.5, 0.2, 0.7, 1]}, "times must increase"),
        ({"prices": PRICES, "variances": PRICES}, "variances applies to a Heston market only"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        backtest(hedge_of(COMPLETE), CALL, **options)


@pytest.mark.parametrize(
    ("variances", "message"),
    [
        (None, "variances is needed"),
        ([0.04] * 4, r"variances must have shape \(5,\)"),
        ([-0.04] * 5, "variances must not be negative"),
        (pd.Series(0.04, DATES + pd.Timedelta("1D")), "same time index"),
    ],
)
def test_heston_prices_need_their_variances(variances, message):
    with pytest.raises(ValueError, match=message):
        backtest(hedge_of(HESTON), CALL, prices=pd.Series(PRICES, DATES), variances=variances)


def test_another_payoff_is_refused():
    with pytest.raises(ValueError, match="payoff must be the one that the hedge was made for"):
        backtest(hedge_of(COMPLETE), call(101), steps=4)

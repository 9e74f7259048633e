from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hedging.cases import HESTON, hedge_of
from hedging.references import call
from numpy.testing import assert_allclose

from riccati_sde import __version__
from riccati_sde.hedging import (
    BlackScholes,
    FactorMarket,
    PathClaim,
    backtest,
    frontier,
    mean_variance,
    position,
    simulate,
)
from riccati_sde.lq import Regimes

CALL = call(100)
NAMED = BlackScholes(
    pd.Series({"jet fuel": 100, "crude": 50}),
    [0.08, 0.1],
    [0.3, 0.2],
    correlation=0.7,
    rate=0.03,
    tradable=[False, True],
)
STATES = {NAMED: {"prices": [110, 48]}, HESTON: {"prices": 110, "variance": 0.06}}


def stored(data, path, engine):
    if engine == "zarr":
        data.to_zarr(path)
    else:
        data.to_netcdf(path, engine=engine)
    return xr.load_dataset(path, engine=engine)


@pytest.mark.parametrize("engine", ["netcdf4", "scipy", "zarr"])
@pytest.mark.parametrize("market", STATES)
def test_every_result_round_trips_and_a_loaded_hedge_trades(market, engine, tmp_path):
    hedge, paths = hedge_of(market), simulate(market, 1.0, steps=4, paths=3, seed=2**100)
    own = {"prices": paths.prices, "variances": paths.get("variances")}
    results = [
        hedge,
        paths,
        backtest(hedge, CALL, **own),
        backtest(hedge, CALL, steps=4, seed=1),
        position(hedge, 0.5, wealth=[10, 20], **STATES[market]),
        position(hedge, 0.5, wealth=10, **STATES[market]),
        frontier(market, 1.0, 100, [100, 110]),
    ]
    loaded = [stored(data, tmp_path / str(k), engine) for k, data in enumerate(results)]
    for data, copy in zip(results, loaded, strict=True):
        xr.testing.assert_identical(copy, data)
        assert data.attrs["version"] == __version__
    own["prices"] = loaded[1].prices
    xr.testing.assert_identical(backtest(loaded[0], CALL, **own), results[2])


@pytest.mark.parametrize(("name", "market"), [("black_scholes", NAMED), ("heston", HESTON)])
def test_hedges_stored_in_format_1_still_work(name, market):
    """The files hold these two hedges with their tables thinned. They are never rewritten."""
    old = xr.load_dataset(Path(__file__).parent / "data" / f"{name}_format_1.nc")
    new = hedge_of(market)
    assert old.attrs["format_version"] == new.attrs["format_version"] == 1
    assert {key: old[key].dims for key in old.variables} == {k: new[k].dims for k in new.variables}
    shares = [position(hedge, 0.4, wealth=12, **STATES[market]).shares for hedge in (old, new)]
    assert_allclose(*shares, rtol=1e-3)
    errors = [backtest(h, CALL, steps=8, paths=200, seed=1).mean_squared_error for h in (old, new)]
    assert_allclose(*errors, rtol=1e-2)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda hedge: hedge.assign_attrs(format_version=2), "format_version 2.*Upgrade"),
        (lambda hedge: hedge.drop_vars("feedback"), "whole Dataset.*feedback"),
        (lambda hedge: hedge.isel(time=slice(3, None)), "cut, reordered or damaged"),
        (lambda hedge: hedge.isel(time=slice(20)), "cut, reordered or damaged"),
        (lambda hedge: hedge.isel(z0=slice(None, None, -1)), "cut, reordered or damaged"),
        (lambda hedge: hedge.assign(forward_value=hedge.forward_value * np.nan), "damaged"),
        (lambda hedge: hedge.isel(time=0), "hedge must be the whole Dataset"),
        (lambda hedge: hedge.isel(asset=0), "hedge must be the whole Dataset"),
        (lambda hedge: hedge.sortby("asset"), "hedge must be the whole Dataset"),
        (lambda hedge: hedge.price, "hedge must be the Dataset from mean_variance"),
    ],
)
def test_a_damaged_hedge_is_refused(damage, message):
    with pytest.raises((ValueError, TypeError), match=message):
        position(damage(hedge_of(NAMED)), 0.1, [100, 50], 10)


ASIAN = PathClaim(lambda S, a: (a - 100).clip(0), "mean", 2)
REGIMES = FactorMarket(100, 0.06, lambda t, y: 0.15 + 0.2 * y, Regimes([[-1, 1], [3, -3]]))
# The market, the claim, the dates and a state at time 0.5.
FORMAT_2 = {
    "dividend": (BlackScholes(100, 0.08, 0.2, dividend=0.03), CALL, None, {}),
    "asian": (REGIMES, ASIAN, 2, {"factor": 1, "history": [104]}),
    "regimes": (REGIMES, CALL, None, {"factor": 1}),
}


@pytest.mark.parametrize("name", FORMAT_2)
def test_hedges_stored_in_format_2_still_work(name, tmp_path):
    """The files hold these hedges at tol=0.1, the first thinned. They are never rewritten."""
    market, claim, dates, state = FORMAT_2[name]
    old = xr.load_dataset(Path(__file__).parent / "data" / f"{name}_format_2.nc")
    new = mean_variance(market, claim, 1.0, dates=dates)
    assert old.attrs["format_version"] == new.attrs["format_version"] == 2
    assert {key: old[key].dims for key in old.variables} == {k: new[k].dims for k in new.variables}
    for engine in ("netcdf4", "zarr"):
        xr.testing.assert_identical(stored(new, tmp_path / engine, engine), new)
    assert_allclose(*(position(h, 0.5, 104, 7, **state).shares for h in (old, new)), rtol=1e-3)
    errors = [backtest(h, claim, steps=2, paths=200, seed=1).mean_squared_error for h in (old, new)]
    assert_allclose(*errors, rtol=1e-2)


def test_a_damaged_hedge_on_dates_is_refused():
    hedge = xr.load_dataset(Path(__file__).parent / "data" / "asian_format_2.nc")
    for damaged in (hedge.isel(row_value=slice(1, None)), hedge.isel(time=[1, 0])):
        with pytest.raises(ValueError, match="cut, reordered or damaged"):
            backtest(damaged, ASIAN, seed=1)

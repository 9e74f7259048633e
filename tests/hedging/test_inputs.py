import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hedging.cases import BASIS, COMPLETE, HESTON, hedge_of
from hedging.references import call
from numpy.testing import assert_allclose, assert_array_equal

from riccati_sde.hedging import (
    BlackScholes,
    Heston,
    backtest,
    frontier,
    mean_variance,
    position,
    simulate,
)

CALL = call(100)


def read_only(value):
    array = np.array(value)
    array.flags.writeable = False
    return array


def labelled(value):
    return (pd.Series if np.ndim(value) < 2 else pd.DataFrame)(value)


CONTAINERS = {
    "list": lambda value: np.array(value).tolist(),
    "tuple": lambda value: tuple(value) if np.ndim(value) else value,
    "float32": np.float32,
    "fortran": lambda value: np.array(value, order="F"),
    "strided": lambda value: np.stack([value, value], axis=-1)[..., 0],
    "read-only": read_only,
    "DataArray": xr.DataArray,
    "pandas": lambda value: labelled(value) if np.ndim(value) else value,
}


def results_from(wrap):
    """Call each entry point with its numbers wrapped; float32 holds them all exactly."""
    given = []

    def w(value):
        given.append((wrap(value), copy.deepcopy(wrap(value))))
        return given[-1][0]

    correlation = w([[1, 0.5], [0.5, 1]])
    market = BlackScholes(
        w([100, 50]), w([0.125, 0]), w([0.25, 0.5]), correlation=correlation, rate=w(0)
    )
    heston = Heston(*map(w, (100, 0.0625, 2, 0.0625, 0.5, -0.5, 1)), rate=w(0))
    hedge = mean_variance(market, CALL, w(1), capital=w(8), tol=w(0.125))
    results = [
        hedge,
        position(hedge, w(0.5), w([[90, 50], [110, 45]]), w([3, 12])),
        position(hedge_of(HESTON), w(0.5), w([90, 110]), w(3), variance=w([0.125, 0.25])),
        backtest(hedge, CALL, prices=w([[100, 50], [90, 40], [120, 45]]), times=w([0, 0.25, 1])),
        backtest(hedge, CALL, steps=w(2), paths=w(3), seed=1),
        frontier(market, w(1), w(100), w([110, 120])),
        simulate(heston, w(1), steps=w(2), paths=w(3), seed=1),
    ]
    for used, original in given:
        assert_array_equal(used, original)
    return results


@pytest.fixture(scope="module")
def clean_results():
    return results_from(np.float64)


@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container_gives_what_clean_arrays_give(container, clean_results):
    for result, clean in zip(results_from(CONTAINERS[container]), clean_results, strict=True):
        xr.testing.assert_identical(result, clean)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_numpy_matrices_and_rounded_correlations_are_accepted():
    correlation = np.matrix([[1, 0.7 + 4e-16], [0.7, 1 - 1e-16]])
    market = BlackScholes(
        np.matrix([100, 50]), np.matrix([0.1, 0.2]).T, 0.2, correlation=correlation
    )
    assert_array_equal(market.drift, [0.1, 0.2])
    assert_array_equal(market.correlation, market.correlation.T)


def test_labels_are_matched_by_name():
    names = ["b", "c", "a"]
    correlation = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], names, names)
    market = BlackScholes(
        pd.Series({"a": 1, "b": 2, "c": 3}),
        pd.Series([0.2, 0.3, 0.1], names),
        0.2,
        correlation=correlation,
        tradable=pd.Series([True, True, False], names),
    )
    assert_array_equal(market.drift, [0.1, 0.2, 0.3])
    assert_array_equal(market.tradable, [False, True, True])
    assert_array_equal(market.correlation, correlation.loc[list("abc"), list("abc")])
    assert frontier(market, 1, 1, 2).allocation.sel(asset="a") == 0


def test_a_market_is_a_copy_that_cannot_change_and_pickles():
    spot = np.array([100.0, 50.0])
    market = BlackScholes(spot, 0.05, 0.2)
    spot[0] = 1
    assert_array_equal(pickle.loads(pickle.dumps(market)).spot, [100, 50])
    with pytest.raises(ValueError, match="read-only"):
        market.spot[0] = -1
    with pytest.raises(AttributeError):
        HESTON.kappa = -1


def in_place(S):
    S -= 100
    return S.clip(0)


@pytest.mark.parametrize(
    "payoff",
    [
        in_place,
        lambda S: np.maximum(S - 100, 0),
        lambda S: np.float32(CALL(S)),
        lambda S: np.where(S[:, 0] > 100, np.sqrt(S[:, 0] - 100) ** 2, 0),
    ],
)
def test_a_payoff_may_be_written_in_many_ways(payoff):
    assert_allclose(mean_variance(COMPLETE, payoff, 1).price, hedge_of(COMPLETE).price, rtol=1e-7)


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (100, "payoff must be a function"),
        (lambda S: max(S[..., 0] - 100, 0), "payoff failed .* use np.maximum"),
        (lambda S: S[..., 2], "payoff failed on prices of shape"),
        (lambda S: S[0], r"payoff must return shape .* Take asset i as S\[\.\.\., i\]"),
        (lambda S: np.maximum(S - 100, 0), "payoff must return shape"),
        (lambda S: 1.0, r"np\.full\(len\(S\), c\)"),
        (lambda S: 1e200 * S[..., 0], "payoff reaches .* would overflow"),
        (lambda S: 1j * S[..., 0], "payoff must return real numbers"),
        (lambda S: np.log(S[..., 0] - 20), "payoff must be finite .* got nan at S ="),
    ],
)
def test_a_bad_payoff_is_named(payoff, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mean_variance(BASIS, payoff, 1)


HESTON_ARGUMENTS = {
    "spot": 100,
    "variance": 0.04,
    "kappa": 2,
    "theta": 0.04,
    "vol_of_vol": 0.3,
    "correlation": -0.5,
    "risk_premium": 1,
    "rate": 0,
}
GOOD = {
    BlackScholes: {"spot": [1, 2], "drift": 0, "volatility": 0.2, "correlation": 0, "rate": 0},
    Heston: HESTON_ARGUMENTS,
    mean_variance: {"market": BASIS, "payoff": CALL, "maturity": 1, "capital": 1, "tol": 1},
    position: {"hedge": None, "time": 0.5, "prices": [100, 90], "wealth": 1, "variance": 0.04},
    backtest: {"hedge": None, "payoff": CALL, "steps": 2, "paths": 2, "seed": 1, "threads": 1},
    frontier: {"market": BASIS, "maturity": 1, "wealth": 1, "means": 2},
    simulate: {"market": HESTON, "maturity": 1, "steps": 2, "paths": 2, "seed": 1, "save": "all"},
}


def call_with(function, **changes):
    hedge = {"hedge": hedge_of(HESTON)} if "hedge" in GOOD[function] else {}
    return function(**GOOD[function] | hedge | changes)


@pytest.mark.parametrize("function", GOOD)
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1j, "x", [[1, 2], [3]], np.ones((3, 3, 3)), []])
def test_nonsense_in_any_argument_is_named(function, bad):
    for name in GOOD[function]:
        with pytest.raises((ValueError, TypeError), match=name):
            call_with(function, **{name: bad})


@pytest.mark.parametrize(
    ("function", "changes", "message"),
    [
        (BlackScholes, {"spot": [1, 0]}, "spot must be positive"),
        (BlackScholes, {"spot": pd.Series([1, 2], ["a", "a"])}, "spot must name each asset once"),
        (BlackScholes, {"drift": [0.1]}, "drift must be one number, or a vector"),
        (BlackScholes, {"volatility": 0}, "volatility must be positive"),
        (BlackScholes, {"volatility": np.eye(2)}, "volatility must be one number, or a vector"),
        (BlackScholes, {"correlation": 1.2}, "correlation must be positive semidefinite"),
        (BlackScholes, {"correlation": 1}, "correlation is singular on the tradable assets"),
        (BlackScholes, {"correlation": [[1, 0.2], [0.3, 1]]}, "correlation must be symmetric"),
        (BlackScholes, {"correlation": 0.04 * np.eye(2)}, "not a covariance"),
        (BlackScholes, {"tradable": [0, 1]}, "tradable must hold True or False"),
        (BlackScholes, {"tradable": False}, "tradable must be True for at least one"),
        (Heston, {"variance": -0.1}, "variance must not be negative"),
        (Heston, {"kappa": -1}, "kappa must be positive"),
        (Heston, {"correlation": -1.1}, r"correlation must lie in \[-1, 1\]"),
        (mean_variance, {"maturity": 0}, "maturity must be positive"),
        (mean_variance, {"market": BlackScholes(100, 8, 0.2)}, "Check their units"),
        (mean_variance, {"market": BlackScholes(100, 8, 20)}, "20% is 0.2"),
        (mean_variance, {"market": COMPLETE, "maturity": 2520}, "rate \\* maturity"),
        (position, {"time": 1}, r"time must lie in \[0, 1\)"),
        (position, {"wealth": [1, 2, 3]}, "must each give one state, or the same number"),
        (position, {"variance": None}, "variance is needed"),
        (frontier, {"maturity": -1}, "maturity must be positive"),
        *[
            (function, {name: value}, f"{name} must be a whole number")
            for function in (backtest, simulate)
            for name, value in [("steps", 0), ("steps", 2.5), ("paths", -1)]
        ],
        (simulate, {"save": [0.3]}, r"save must lie on the grid .*steps=70 would fit"),
    ],
)
def test_a_value_out_of_range_is_named(function, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call_with(function, **changes)


@pytest.mark.parametrize("function", [backtest, simulate])
@pytest.mark.parametrize(
    "seed", [7, 2**100, np.random.SeedSequence(7), np.random.default_rng(7), None]
)
def test_the_recorded_seed_replays_the_run(function, seed):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first = call_with(function, seed=seed)
    xr.testing.assert_identical(call_with(function, seed=first.attrs["seed"]), first)
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


def test_save_times_in_float32_are_put_on_the_grid():
    times = np.linspace(0, 1, 11)
    assert_allclose(simulate(HESTON, 1, steps=50, save=np.float32(times)).time, times, rtol=1e-15)


def test_import_loads_no_optional_library():
    code = (
        "import sys, riccati_sde.hedging; "
        "sys.exit(len({'control', 'matplotlib', 'dask'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

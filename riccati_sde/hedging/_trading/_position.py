"""What a hedge holds at one time."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, as_number, is_unlabelled, nearest_times, result, snapped
from ._axes import Observed, aligned, observed
from ._observations import as_prices, one_factor
from ._strategy import Strategy, note_on_states

_BLUR = 0.02  # The table may be off by this share of the amounts without a warning.


def position(
    hedge: xr.Dataset,
    time: float,
    prices: ArrayLike,
    wealth: ArrayLike,
    *,
    variance: ArrayLike | None = None,
    factor: ArrayLike | None = None,
    history: ArrayLike | None = None,
) -> xr.Dataset:
    r"""Return what the hedge holds at one time, in one state or in many.

    .. math:: \text{amounts} = \text{those tracking } V + \text{feedback} \cdot (V - \text{wealth})

    Parameters
    ----------
    hedge : xarray.Dataset
        From `mean_variance`, fresh or loaded from a file.
    time : float
        From 0 up to, but not including, the maturity; one of the hedge's `dates`, if it has any.
    prices : array_like, shape (assets,) or (points, assets)
        With one asset, also a number or shape (points,).
    wealth : float or array_like, shape (points,)
        What the hedging portfolio is worth at `time`.
    variance, factor : float or array_like, shape (points,)
        The current variance of a Heston market, or factor of a FactorMarket. They are two names
        for one argument.
    history : array_like, shape ([points,] fixings so far)
        For a PathClaim, the prices at the fixings up to and including `time`.

    Returns
    -------
    xarray.Dataset
        `shares` ([point,] asset) and `cash` to hold; the claim's `value` and its `delta`
        ([point,] asset); `shares_accuracy`, an estimate of the error from interpolation; and
        `outside`, true where the state lies beyond the stored table.

    Warns
    -----
    SolverWarning
        If a state lies beyond the table, or so near a kink or jump at maturity that the table
        blurs the shares by 2%. Beyond the table, the amounts at its edge are used.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> market = rs.hedging.BlackScholes(100, 0.08, 0.2)
    >>> hedge = rs.hedging.mean_variance(market, lambda S: (S[..., 0] - 100).clip(0), 1.0)
    >>> rs.hedging.position(hedge, 0.5, prices=110, wealth=12.2).shares.values.round(3)
    array([0.772])
    """
    strategy = Strategy(hedge)
    market, assets = strategy.market, strategy.market.assets
    time = _as_time(time, strategy)
    name, levels = one_factor(market, variance=variance, factor=factor)
    by_place = (
        ("asset", "point") if len(assets) > 1 or getattr(prices, "ndim", 0) > 1 else ("point",)
    )
    given = {"prices": observed(prices, "prices", ("point", "asset"), assets, by_place)}
    for key, value in {"wealth": wealth, name: levels}.items():
        if value is not None or key == "wealth":
            given[key] = observed(value, key, ("point",), assets[:0], ("point",))
    if history is not None:
        roles = ("point", "time", "asset")
        given["history"] = observed(history, "history", roles, assets, ("time", "point"))
    given = aligned(given, "point")
    state = {"prices": as_prices(given["prices"], market, ("point",))}
    state["wealth"] = given["wealth"].values[..., None]
    state["history"] = _statistic(given.get("history"), time, strategy)[..., None]
    for values in market.as_factor(None if levels is None else given[name].values, name):
        state[name] = values[..., None]
    shapes = {key: state[key].shape[:-1] for key in given}
    shape = max(shapes.values())
    if len(shape) > 1 or set(shapes.values()) - {(), shape}:
        raise ValueError(
            f"{', '.join(shapes)} must each give one state, or the same number of points; got "
            f"points of shape {shapes}."
        )
    S, X, a, *y = (np.atleast_2d(array + np.zeros((*shape, 1))) for array in state.values())
    states = np.hstack([np.log(S / strategy.spot), *y])
    quote = strategy.quote(time, states, a[:, 0])
    rough = strategy.quote(time, states, a[:, 0], strategy.table.thinned())
    amounts, second = (strategy.best_amounts(q, X[:, 0]) for q in (quote, rough))
    accuracy = np.abs(amounts - second)
    scale = np.abs(amounts).max(axis=1) + np.abs(strategy.fingerprint).mean()
    is_blurred = (accuracy.max(axis=1) > _BLUR * scale) & ~quote.outside
    held = result(
        {
            "shares": (("point", "asset"), amounts / S),
            "cash": ("point", X[:, 0] - amounts.sum(axis=1)),
            "value": ("point", quote.value),
            "delta": (("point", "asset"), quote.exposure / S),
            "shares_accuracy": (("point", "asset"), accuracy / S),
            "outside": ("point", quote.outside),
        },
        {"asset": assets, "time": time, **_point_labels(given)},
        notes=[note_on_states(quote.outside, "states"), _note_on_blur(is_blurred)],
    )
    return held if shape else held.isel(point=0, drop=True)


def _note_on_blur(is_blurred: Array) -> str | None:
    if not is_blurred.any():
        return None
    return (
        f"The shares may be off by more than {_BLUR:.0%} in {is_blurred.sum()} of "
        f"{is_blurred.size} states, too near a kink or jump of the payoff for the hedge's table; "
        "see shares_accuracy. Run mean_variance again for the time that is left."
    )


def _as_time(value: float, strategy: Strategy) -> float:
    """Return the time, or the trading date or fixing that it is but for rounding."""
    time, dates = as_number(value, "time"), strategy.table.dates
    if not 0 <= time < strategy.maturity:
        raise ValueError(
            f"time must lie in [0, {strategy.maturity:g}), before the maturity; got {time:g}."
        )
    if dates is None:
        marks = np.union1d(0.0, strategy.fixings[strategy.fixings < strategy.maturity])
        return snapped(np.array([time]), marks, strategy.slack).item()
    nearest = dates[nearest_times(np.array([time]), dates)].item()
    if abs(nearest - time) > strategy.slack:
        raise ValueError(
            f"time must be one of the hedge's trading dates, got {time:.7g}; the nearest is "
            f"{nearest:.7g}. Between dates the hedge keeps its shares."
        )
    return nearest


def _statistic(history: Observed | None, time: float, strategy: Strategy) -> Array:
    if not len(strategy.fixings):
        if history is not None:
            raise ValueError("history applies to the hedge of a PathClaim only; leave it out.")
        return np.ones(())
    prices, axes = history or (np.empty(0), {})
    prices = np.atleast_1d(prices[..., 0] if "asset" in axes else prices)
    done = strategy.fixings[strategy.fixings <= time]
    if prices.shape[-1] != len(done):
        raise ValueError(
            f"history must hold, on its last axis, the prices at the {len(done)} fixing(s) up to "
            f"and including time {time:g}; got {f'shape {prices.shape}' if history else None}."
        )
    if (prices <= 0).any():
        raise ValueError(f"history must hold positive prices, got {prices.min():g}.")
    return strategy.statistic.of(prices)


def _point_labels(given: dict[str, Observed]) -> dict[str, Array]:
    """Return the labels that set the order of the points, in a form that a file can hold."""
    index = next((array.axes["point"] for array in given.values() if "point" in array.axes), None)
    if index is None or is_unlabelled(index):
        return {}
    is_plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM"
    return {"point": index.to_numpy() if is_plain else np.array(list(map(str, index)))}

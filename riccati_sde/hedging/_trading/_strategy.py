"""A stored hedge as a function of time, state and wealth."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, as_array, as_number, result, stored_format
from ...kernels.hedging import interpolate_rows
from .._hedge import Payoff, Table, evaluate, stored_table
from .._markets import stored_market
from ._observations import as_prices

_BLUR = 0.02  # the share of the amounts by which the table may be off without a warning
_SAME, _NOTHING = 1e-6, 1e-9  # of a payment, which float32 passes, and of the largest one


class Quote(NamedTuple):
    """The claim at one time in many states, in money at that time."""

    value: Array  # (states,)
    exposure: Array  # (states, entries of a state)
    feedback: Array  # (assets,)
    outside: Array  # (states,)


class Strategy:
    """The result of `mean_variance`, checked and unpacked for fast look-ups."""

    def __init__(self, hedge: xr.Dataset) -> None:
        if not isinstance(hedge, xr.Dataset):
            raise TypeError(
                f"hedge must be the Dataset from mean_variance, got {type(hedge).__name__}."
            )
        stored_format(hedge, "hedge")
        try:
            self.market = stored_market(hedge)
            self.table = stored_table(hedge, self.market.factors)
            self.feedback = as_array(hedge["feedback"].transpose("time", "asset"), "hedge.feedback")
            self.capital, self.error = float(hedge["capital"]), float(hedge["error"])
            self.probes = as_array(hedge["probe_prices"].transpose("probe", "asset"), "hedge")
            self.fingerprint = as_array(hedge["probe_payoff"], "hedge.probe_payoff")
            self.maturity = float(hedge["maturity"])
            self.table.check(self.maturity)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"hedge must be the whole Dataset from mean_variance, unchanged: {error}"
            ) from error
        self.spot = np.atleast_1d(self.market.spot)
        self.tracking = self.market.tracking()

    def quote(self, time: float, states: Array, table: Table | None = None) -> Quote:
        value, exposure, outside = (table or self.table).look_up(time, states)
        discount = np.exp(-self.market.rate * (self.maturity - time))
        feedback = interpolate_rows(self.table.times, self.feedback, time)
        return Quote(discount * value, discount * exposure, feedback, outside)

    def best_amounts(self, quote: Quote, wealth: Array) -> Array:
        return quote.exposure @ self.tracking + np.outer(quote.value - wealth, quote.feedback)

    def delta_amounts(self, quote: Quote) -> Array:
        """Hold each delta, in the best proxy where the asset cannot be traded."""
        return quote.exposure[:, : len(self.spot)] @ self.tracking[: len(self.spot)]

    def check_payoff(self, payoff: Payoff) -> None:
        values = evaluate(payoff, self.probes)
        wrong = ~np.isclose(values, self.fingerprint, _SAME, _NOTHING * np.abs(values).max())
        if wrong.any():
            k = np.argmax(wrong)
            raise ValueError(
                f"payoff must be the one that the hedge was made for: at S = {self.probes[k]} "
                f"that paid {self.fingerprint[k]:g}, and this pays {values[k]:g}."
            )


def doubt_of_states(outside: Array, what: str) -> str:
    return bool(outside.any()) * (
        f"{outside.sum()} of {outside.size} {what} lie beyond the hedge's table, where the "
        "model gives them next to no chance; see `outside`. The amounts at the table's edge "
        "were used. Run mean_variance again from the current state."
    )


def position(
    hedge: xr.Dataset,
    time: float,
    prices: ArrayLike,
    wealth: ArrayLike,
    *,
    variance: ArrayLike | None = None,
) -> xr.Dataset:
    """Return what the hedge holds at one time, in one state or in many.

    Parameters
    ----------
    hedge : xarray.Dataset
        From `mean_variance`, fresh or loaded from a file.
    time : float
        From 0 up to, but not including, the maturity.
    prices : array_like, shape (assets,) or (points, assets)
        With one asset, also a number or shape (points,).
    wealth : float or array_like, shape (points,)
        What the hedging portfolio is worth at `time`.
    variance : float or array_like, shape (points,)
        The current variance, for a Heston market only.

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
        blurs it.
    """
    strategy = Strategy(hedge)
    market, time = strategy.market, as_number(time, "time")
    if not 0 <= time < strategy.maturity:
        raise ValueError(
            f"time must lie in [0, {strategy.maturity:g}), before the maturity; got {time:g}."
        )
    state = {
        "prices": as_prices(prices, market, ("point",)),
        "wealth": as_array(wealth, "wealth")[..., None],
    }
    for values in market.as_factor(variance, "variance"):
        state["variance"] = values[..., None]
    shapes = {name: array.shape[:-1] for name, array in state.items()}
    shape = max(shapes.values())
    if len(shape) > 1 or set(shapes.values()) - {(), shape}:
        raise ValueError(
            f"{', '.join(shapes)} must each give one state, or the same number of points; got "
            f"points of shape {shapes}."
        )
    S, X, *factor = (np.atleast_2d(a + np.zeros((*shape, 1))) for a in state.values())
    states = np.hstack([np.log(S / strategy.spot), *factor])
    quote, rough = (strategy.quote(time, states, t) for t in (None, strategy.table.thinned()))
    amounts, second = (strategy.best_amounts(q, X[:, 0]) for q in (quote, rough))
    doubt = np.abs(amounts - second)
    scale = np.abs(amounts).max(axis=1) + np.abs(strategy.fingerprint).mean()
    blurred = (doubt.max(axis=1) > _BLUR * scale) & ~quote.outside
    blur = bool(blurred.any()) * (
        f"The shares may be off by more than {_BLUR:.0%} in {blurred.sum()} of {blurred.size} "
        "states, too near a kink or jump of the payoff for the hedge's table; see "
        "shares_accuracy. Run mean_variance again for the time that is left."
    )
    held = result(
        {
            "shares": (("point", "asset"), amounts / S),
            "cash": ("point", X[:, 0] - amounts.sum(axis=1)),
            "value": ("point", quote.value),
            "delta": (("point", "asset"), quote.exposure[:, : len(strategy.spot)] / S),
            "shares_accuracy": (("point", "asset"), doubt / S),
            "outside": ("point", quote.outside),
        },
        {"asset": market.assets, "time": time},
        notes=[doubt_of_states(quote.outside, "states"), blur],
    )
    return held if shape else held.isel(point=0)

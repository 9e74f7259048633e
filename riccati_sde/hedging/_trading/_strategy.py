"""A stored hedge as a function of time, state and wealth."""

import numpy as np
import xarray as xr

from ..._base import Array, as_array, stored_format, time_slack
from .._claims import STATISTICS, Claim, PathClaim, Payoff, as_claim
from .._hedge import GridTable, Quote, RowTable, Table
from .._markets import stored_market

# Two payments agree within the first share of their size, which float32 passes, or within the
# second share of the largest payment.
_SAME, _NOTHING = 1e-6, 1e-9


class Strategy:
    """The result of `mean_variance`, checked and unpacked for fast look-ups."""

    def __init__(self, hedge: xr.Dataset) -> None:
        if not isinstance(hedge, xr.Dataset):
            raise TypeError(
                f"hedge must be the Dataset from mean_variance, got {type(hedge).__name__}."
            )
        version = stored_format(hedge, "hedge")
        if version == 1 and "forward_value" in hedge and "market_dividend" not in hedge:
            hedge = hedge.assign(market_dividend=0.0)
        try:
            self._unpack(hedge)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"hedge must be the whole Dataset from mean_variance, unchanged, in the layout of "
                f"its format_version {version}. Upgrade riccati_sde if a later release wrote it. "
                f"Reading it failed: {' '.join(str(error).split()):.200}"
            ) from error

    def _unpack(self, hedge: xr.Dataset) -> None:
        self.market = stored_market(hedge)
        self.spot, self.proxies = np.atleast_1d(self.market.spot), self.market.proxies()
        self.capital, self.error = float(hedge["capital"]), float(hedge["error"])
        self.maturity, factors = float(hedge["maturity"]), self.market.factors
        # A time that is this near to a date or a fixing stands for it.
        self.slack = float(time_slack((0, self.maturity)))
        self.probes = as_array(hedge["probe_prices"].transpose("probe", "asset"), "probe_prices")
        self.fingerprint = as_array(hedge["probe_payoff"], "probe_payoff")
        self.fixings, self.statistic_name = np.empty(0), ""
        if "probe_statistic" in hedge:
            self.fixings = as_array(hedge["fixings"], "fixings")
            self.statistic_name = hedge.attrs["statistic"]
            self.statistic = STATISTICS[self.statistic_name]
            self.probes = np.column_stack([self.probes, hedge["probe_statistic"]])
        self.table: Table
        if "row_values" in hedge:
            ends, profile = (
                np.append(self.fixings, self.maturity),
                self.market.profile(self.maturity),
            )
            self.table = RowTable.restored(hedge, factors, ends, profile)
        else:
            self.table = GridTable.restored(hedge, factors, self.maturity, self.market.tracking())

    def quote(
        self, time: float, states: Array, statistic: Array, table: Table | None = None
    ) -> Quote:
        """Return the claim in money at `time`."""
        quote = (table or self.table).quote(time, states, statistic)
        discount = np.exp(-self.market.rate * (self.maturity - time))
        return quote._replace(
            value=discount * quote.value,
            exposure=discount * quote.exposure,
            amounts=discount * quote.amounts,
        )

    @staticmethod
    def best_amounts(quote: Quote, wealth: Array) -> Array:
        return quote.amounts + (quote.value - wealth)[:, None] * quote.feedback

    def delta_amounts(self, quote: Quote) -> Array:
        """Hold each delta, in the best proxy where the asset cannot be traded."""
        return quote.exposure @ self.proxies

    def claim(self, payoff: Payoff | PathClaim) -> Claim:
        """Return the claim, if it is the one that the hedge was made for."""
        claim = as_claim(payoff, self.maturity, len(self.spot))
        is_alike = claim.name == self.statistic_name and claim.fixings.shape == self.fixings.shape
        if not (is_alike and np.allclose(claim.fixings, self.fixings, rtol=0, atol=self.slack)):
            raise ValueError(
                "payoff must be the one that the hedge was made for, "
                f"{_described(self.statistic_name, self.fixings)}; "
                f"got {_described(claim.name, claim.fixings)}."
            )
        values = claim.pay(self.probes)
        wrong = ~np.isclose(values, self.fingerprint, _SAME, _NOTHING * np.abs(values).max())
        if wrong.any():
            k = np.argmax(wrong)
            raise ValueError(
                f"payoff must be the one that the hedge was made for: at S = {self.probes[k]} "
                f"that paid {self.fingerprint[k]:g}, and this pays {values[k]:g}."
            )
        return claim


def _described(statistic: str, fixings: Array) -> str:
    if not statistic:
        return "a function of the final prices"
    return f"a PathClaim on the {statistic} at {np.array2string(fixings, threshold=6, precision=4)}"


def note_on_states(outside: Array, what: str) -> str | None:
    if not outside.any():
        return None
    return (
        f"{outside.sum()} of {outside.size} {what} lie beyond the hedge's table, where the "
        "model gives them next to no chance; see `outside`. The amounts at the table's edge "
        "were used. Run mean_variance again from the current state."
    )

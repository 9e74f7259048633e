"""The markets: one protocol, and one file for each."""

import xarray as xr

from ._affine import flow
from ._assets import in_asset_order, names_assets
from ._black_scholes import BlackScholes
from ._factor_market import FactorMarket, TabulatedMarket
from ._gaussian import GaussianTransition
from ._heston import Heston
from ._opportunity import require_found, require_variance_of_returns
from ._period_rule import PeriodRule
from ._protocol import Market, Profile, Traded, as_market
from ._transition import (
    Leg,
    Regression,
    TradingRule,
    Transition,
    error_in_time,
    invest,
    regress,
    steps_over,
)

# Operations on a Dataset may drop its attributes, so a stored market is known by a variable.
_STORED: dict[str, type[Traded]] = {
    "market_tradable": BlackScholes,
    "market_kappa": Heston,
    "market_coefficients": TabulatedMarket,
}


def stored_market(hedge: xr.Dataset) -> Traded:
    for variable, kind in _STORED.items():
        if variable in hedge:
            return kind.restored(hedge)
    raise KeyError("it holds no market")

"""The markets: one protocol, and one file for each."""

import xarray as xr

from ._affine import flow
from ._assets import asset_names, in_asset_order
from ._black_scholes import BlackScholes, square_root
from ._heston import Heston
from ._opportunity import Opportunity
from ._protocol import Market, as_market

__all__ = [
    "BlackScholes",
    "Heston",
    "Market",
    "Opportunity",
    "as_market",
    "asset_names",
    "flow",
    "in_asset_order",
    "square_root",
    "stored_market",
]


def stored_market(hedge: xr.Dataset) -> Market:
    # Operations on a Dataset may drop its attributes, so format 1 is known by its variables.
    return (Heston if "market_kappa" in hedge else BlackScholes).restored(hedge)

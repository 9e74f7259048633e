"""The markets."""

from ._affine import coefficients, escape_time, flow, log_moment
from ._models import (
    BlackScholes,
    Heston,
    Market,
    as_market,
    asset_names,
    assets_of,
    covariance,
    in_asset_order,
    log_deviation,
    market_variables,
    regression,
    square_root,
    stored_market,
    total_variance,
    tracking,
    warn_of_percent,
)

__all__ = [
    "BlackScholes",
    "Heston",
    "Market",
    "as_market",
    "asset_names",
    "assets_of",
    "coefficients",
    "covariance",
    "escape_time",
    "flow",
    "in_asset_order",
    "log_deviation",
    "log_moment",
    "market_variables",
    "regression",
    "square_root",
    "stored_market",
    "total_variance",
    "tracking",
    "warn_of_percent",
]

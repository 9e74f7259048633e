"""The user's own prices, variances and dates, as clean arrays."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, as_array, as_dates, plain_index
from .._markets import Market, asset_names, in_asset_order

_YEAR = np.timedelta64(31_557_600, "s")
_CALENDAR_SHARE, _LONG_WEEKEND = 0.05, 0.01  # by which dates may miss the maturity, in years
_SAME_TIME = 1e-6  # of the maturity; times that went through float32 are off by less


class Series(NamedTuple):
    times: Array  # (time,)
    prices: Array  # (path, time, asset)
    factors: list[Array]  # (path, time, 1) each
    doubt: str | None


def as_prices(value: ArrayLike, market: Market, leading: tuple[str, ...]) -> Array:
    """Return positive prices with the assets on the last axis, after at most `leading`."""
    assets = market.assets
    if isinstance(value, xr.DataArray) and "asset" in value.dims:
        value = value.transpose(..., "asset")
    array = as_array(value, "prices")
    if len(assets) == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if array.shape[-1:] != assets.shape or array.ndim > len(leading) + 1 or array.size == 0:
        raise ValueError(
            f"prices must have the axes ({', '.join(leading)}, asset), the first of them optional, "
            f"with the market's {len(assets)} asset(s) last; got shape {np.shape(value)}."
        )
    if array.min() <= 0:
        raise ValueError(f"prices must be positive, got {array.min():g}. Pass prices, not returns.")
    labels = asset_names(value) if len(assets) > 1 else None
    return in_asset_order(array, labels, assets, "prices")


def as_series(
    prices: ArrayLike,
    variances: ArrayLike | None,
    times: ArrayLike | None,
    market: Market,
    maturity: float,
) -> Series:
    """Return paths that run from time 0 to the maturity."""
    prices, variances = _time_last(prices, "prices"), _time_last(variances, "variances")
    array = as_prices(prices, market, ("path", "time"))
    if array.ndim < 2 or array.shape[-2] < 2:
        raise ValueError(
            "prices must hold at least two dates, time 0 and the maturity; got shape "
            f"{np.shape(prices)}."
        )
    labels = _time_labels(prices)
    # Labels say which axis is time, and a square table must not be read the other way round.
    if labels is not None and array.ndim != 2 + ("path" in getattr(prices, "dims", ())):
        raise ValueError(
            f"prices must have a column for each of the {array.shape[-1]} asset(s), got shape "
            f"{np.shape(prices)}. Put several paths on a first axis, named 'path' in a DataArray."
        )
    factors = market.as_factor(variances, "variances")
    for levels in factors:
        if levels.shape not in (array.shape[:-1], (*array.shape[:-1], 1)):
            raise ValueError(
                f"variances must have shape {array.shape[:-1]}, an entry for each of the prices; "
                f"got shape {levels.shape}."
            )
        other = _time_labels(variances)
        if labels is not None and other is not None and not np.array_equal(labels, other):
            raise ValueError("variances must have the same time index as prices; align them.")
    count, doubt = array.shape[-2], None
    if times is None:
        times, doubt = _stretched(np.arange(count) if labels is None else labels, maturity)
    elif (dates := plain_index(times)).dtype.kind in "Mm" and dates.shape == (count,):
        times, doubt = _stretched(dates, maturity)
    factors = [levels.reshape(-1, count, 1) for levels in factors]
    paths = array.reshape(-1, *array.shape[-2:])
    return Series(_checked_times(times, count, maturity), paths, factors, doubt)


def _time_last(value: Any, name: str) -> Any:
    """Put the dimensions of a DataArray in the order (path, time, asset)."""
    if not isinstance(value, xr.DataArray) or value.ndim < 2:
        return value
    if value.dims == tuple(f"dim_{axis}" for axis in range(value.ndim)) and not value.coords:
        return value.values
    dated = [dim for dim in value.dims if value[dim].dtype.kind == "M"]
    if "time" not in value.dims and len(dated) == 1:
        value = value.rename({dated[0]: "time"})
    if "time" not in value.dims:
        raise ValueError(f"{name} must have a dimension named 'time', got {value.dims}.")
    return value.transpose("path", "time", ..., missing_dims="ignore")


def _time_labels(value: object) -> Array | None:
    if isinstance(value, xr.DataArray):
        index = value.get_index("time" if "time" in value.dims else value.dims[0])
    elif hasattr(value, "axes"):
        index = value.axes[0]
    else:
        return None
    return plain_index(index)


def _stretched(labels: Array, maturity: float) -> tuple[Array, str]:
    """Floats are times already; dates and counts are stretched over the life of the claim."""
    if labels.dtype.kind == "f":
        return labels, ""
    labels = as_dates(labels, "prices")
    if not (labels[1:] > labels[:-1]).all():
        raise ValueError(
            "prices must have a strictly increasing time index; sort it, and drop repeated dates."
        )
    elapsed = labels - labels[0]
    years = elapsed[-1] / _YEAR if elapsed.dtype.kind == "m" else maturity
    doubt = bool(abs(years - maturity) > _CALENDAR_SHARE * maturity + _LONG_WEEKEND) * (
        f"The dates of prices span {years:.3g} years, and were stretched to "
        f"the maturity {maturity:g}. Cut the series to the life of the claim, or pass times=."
    )
    return maturity * (elapsed / elapsed[-1]), doubt


def _checked_times(value: ArrayLike | None, count: int, maturity: float) -> Array:
    times = as_array(value, "times")
    if times.shape != (count,):
        raise ValueError(f"times must have shape ({count},), as prices does; got {times.shape}.")
    if max(abs(times[0]), abs(times[-1] - maturity)) > _SAME_TIME * maturity:
        raise ValueError(
            f"times (by default the index of prices) must run from 0 to the maturity "
            f"{maturity:g}, got {times[0]:g} to {times[-1]:g}."
        )
    times[[0, -1]] = 0.0, maturity
    if (np.diff(times) <= 0).any():
        raise ValueError("times must increase strictly.")
    return times

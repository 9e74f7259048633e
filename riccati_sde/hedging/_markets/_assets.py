"""Arguments that have an entry for each asset."""

import numpy as np
import xarray as xr

from ..._base import Array


def asset_names(value: object, axis: int = -1) -> Array | None:
    """Return the text names along an axis of a Series, DataFrame or DataArray, if it has any."""
    if isinstance(value, xr.DataArray) and value.ndim:
        names = value[value.dims[axis]].values
    elif hasattr(value, "axes"):
        names = value.axes[axis]
    else:
        return None
    if len(names) and all(isinstance(label, str) for label in names):
        return np.array([str(label) for label in names])
    return None


def in_asset_order(array: Array, names: Array | None, assets: Array, name: str) -> Array:
    """Sort the last axis by name, where both the market and the argument name their assets."""
    if names is None or not isinstance(assets[0], str):
        return array
    if sorted(names) != sorted(assets):
        raise ValueError(
            f"{name} must be labelled with the assets {assets.tolist()}, got {names.tolist()}."
        )
    return array[..., [names.tolist().index(asset) for asset in assets]]

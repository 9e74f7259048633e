"""The user's arrays, with each axis found by its name, else by its labels, else by its place."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._base import Array, as_array, as_dates, indexed, is_unlabelled, order_of
from .._markets import in_asset_order, names_assets


class Observed(NamedTuple):
    """Finite numbers, and the labels of their axes in order; a plain array has none."""

    values: Array
    axes: dict[str, pd.Index]


def observed(
    value: object, name: str, roles: tuple[str, ...], assets: Array, by_place: tuple[str, ...]
) -> Observed:
    """Put the axes in the order of `roles`. Those that nothing identifies take `by_place`."""
    if isinstance(value, pd.Series) and value.index.nlevels > 1 and value.index.is_unique:
        # A long table, with a row for each date and asset.
        varying = sum(len(value.index.unique(k)) > 1 for k in range(value.index.nlevels))
        if varying > 1 and "time" in roles:
            value = xr.DataArray.from_series(value)
    table = indexed(value)
    if table is None or _is_bare(value):
        return Observed(as_array(value if table is None else table[0], name), {})
    array, indexes = table
    found = [index.name if index.name in roles else None for index in indexes]
    for n, index in enumerate(indexes):
        if found[n] is None and "asset" not in found and names_assets(index, assets):
            found[n] = "asset"
    for n, index in enumerate(indexes):
        is_free = found[n] is None and "time" in roles and "time" not in found
        if is_free and as_dates(index, name) is not None:
            found[n] = "time"
    if (
        isinstance(value, xr.DataArray)
        and value.ndim > 1
        and "path" in roles
        and "time" not in found
    ):
        raise ValueError(f"{name} must have a dimension named 'time', got {value.dims}.")
    free = [role for role in by_place if role not in found]
    if len(free) < found.count(None) or set(found) - {None, *roles}:
        raise ValueError(
            f"{name} must have at most the axes ({', '.join(roles)}), got shape {array.shape}."
        )
    # What is left of `by_place` goes to the axes that are left, both in the order of `roles`.
    spare = iter(sorted(free[: found.count(None)], key=roles.index))
    axes = {role or next(spare): index for role, index in zip(found, indexes, strict=True)}
    order = sorted(axes, key=roles.index)
    array = array.transpose([list(axes).index(role) for role in order])
    axes = {role: axes[role] for role in order}
    _require_no_gaps(array, axes, name)
    values = as_array(array, name)
    if "asset" in axes and values.shape[-1] == len(assets):
        values = in_asset_order(values, axes["asset"], assets, name)
    return Observed(values, axes)


def aligned(given: Mapping[str, Observed], role: str) -> dict[str, Observed]:
    """Return the arrays with this axis in the order of the first of them that labels it."""
    result = dict(given)
    labelled = [name for name, array in given.items() if role in array.axes]
    for name in labelled[1:]:
        (values, axes), wanted = given[name], given[labelled[0]].axes[role]
        order = order_of(*(_comparable(index, name) for index in (axes[role], wanted)))
        if order is None:
            raise ValueError(
                f"{name} must have the same {role} index as {labelled[0]}; align them."
            )
        values = values[(slice(None),) * list(axes).index(role) + (order,)]
        result[name] = Observed(values, axes | {role: axes[role][order]})
    return result


def _comparable(index: pd.Index, name: str) -> pd.Index:
    dates = as_dates(index, name)
    return index if dates is None else pd.Index(dates)


def _is_bare(value: object) -> bool:
    """Tell a DataArray that was made from an array, and given no names."""
    if not isinstance(value, xr.DataArray):
        return False
    return value.dims == tuple(f"dim_{n}" for n in range(value.ndim)) and not value.indexes


def _require_no_gaps(array: Array, axes: dict[str, pd.Index], name: str) -> None:
    gaps = np.argwhere(pd.isna(array) | (array == np.inf))
    if len(gaps) and not all(map(is_unlabelled, axes.values())):
        place = ", ".join(
            f"{role} {index[k]}" for (role, index), k in zip(axes.items(), gaps[0], strict=True)
        )
        raise ValueError(
            f"{name} must be finite, got {array[tuple(gaps[0])]} at "
            f"{place.replace(' 00:00:00', '')}. Drop that entry, or fill it."
        )

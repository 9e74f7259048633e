"""Arguments that have an entry for each asset, which are matched by their labels."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._base import Array, indexed, is_unlabelled, order_of


def asset_names(spot: ArrayLike, others: Mapping[str, ArrayLike | None]) -> Array:
    """Return the labels of `spot`. Without any, the `others` must agree on an order."""
    table, count = indexed(spot), np.size(spot)
    index = _flat(max(table[1], key=len)) if table and table[1] else pd.RangeIndex(count)
    if not index.is_unique:
        raise ValueError(f"spot must name each asset once, got {index.tolist()}.")
    if not is_unlabelled(index):
        return index.to_numpy(int) if index.dtype.kind in "iu" else np.array(list(map(str, index)))
    first: tuple[str, pd.Index] | None = None
    for name, value in others.items():
        for labels in map(_flat, (indexed(value) or (None, []))[1]):
            # The numbers of the assets need no partner.
            if len(labels) == count > 1 and set(labels) != set(range(count)):
                first = first or (name, labels)
                if not labels.equals(first[1]):
                    raise ValueError(
                        f"{name} has the labels {labels.tolist()} and {first[0]} has "
                        f"{first[1].tolist()}, but spot has none. Pass spot as a labelled Series, "
                        "and the others are matched to it."
                    )
    return np.arange(count)


def names_assets(index: pd.Index, assets: Array) -> bool:
    """Tell whether these are the labels of the assets, and not just 0, 1, ..."""
    return not is_unlabelled(index) and set(map(str, _flat(index))) == set(map(str, assets))


def in_asset_order(array: Array, index: pd.Index, assets: Array, name: str) -> Array:
    """Sort the last axis, whose labels are `index`. A single asset cannot be mistaken."""
    if len(assets) == 1:
        return array
    order = order_of(_flat(index), pd.Index(assets))
    if order is None:
        raise ValueError(
            f"{name} must be labelled with the assets {assets.tolist()}, got {index.tolist()}."
        )
    return array[..., order]


def _flat(index: pd.Index) -> pd.Index:
    """Join the levels of a label, as a file holds only plain ones."""
    if len(index) and isinstance(index[0], tuple):
        return pd.Index([" ".join(map(str, label)) for label in index])
    return index

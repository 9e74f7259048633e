"""Labelled input, which is read by name or refused, and labels that must stay plain text."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ._types import Array, Matrix

# The axes that a value should have, in order, each with its labels if it has any.
Axes: TypeAlias = Mapping[str, Sequence[Hashable] | None]
# The labels along some axis, each list with the name of the argument that carries it.
LabelLists: TypeAlias = list[tuple[str, list[Hashable]]]

TABLES = xr.DataArray, pd.Series, pd.DataFrame
# The dimensions of our own results. One of these in the wrong place is a slip, not a synonym.
_OUR_DIMS = frozenset(["path", "time", "noise", "state", "input", "output", "factor"])
MATRIX_DIMS = ("row", "col"), ("state", "state_col"), ("input", "input_col")


def by_name(value: Matrix, name: str, axes: Axes, *, reorder: bool = True) -> Matrix:
    """Return a DataArray, Series or DataFrame with its axes and its labels in the given order.

    An axis is found by its name, else by its labels, else by its place among those left. Labels
    in another order are put right, or with `reorder=False` refused. Anything else is returned
    as it is, and so are labels that have nothing in common with those expected.
    """
    if isinstance(value, pd.Series | pd.DataFrame):
        dims = [axis.name if axis.name in axes else f"dim_{n}" for n, axis in enumerate(value.axes)]
        dims = dims if len(set(dims)) == len(dims) else ["dim_0", "dim_1"]
        found = dict(zip(dims, map(_listed, value.axes), strict=True))
        array = value.to_numpy()
    elif isinstance(value, xr.DataArray):
        found = {dim: _listed(value.indexes.get(dim)) for dim in value.dims}
        array = value.values
    else:
        return value
    places = _places(found, name, axes)
    for n, (place, labels) in enumerate(zip(places, found.values(), strict=True)):
        wanted = list(axes.values())[place] if place < len(axes) else None
        if labels and wanted is not None and labels != list(wanted):
            array = _in_order(array, n, labels, list(wanted), name, reorder)
    return np.transpose(array, np.argsort(places))


def _listed(index: pd.Index | None) -> list[Hashable]:
    """Return the labels; those that pandas makes up are none."""
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return [] if index is None or is_default else index.tolist()


def _places(found: dict[Hashable, list[Hashable]], name: str, axes: Axes) -> list[int]:
    """Return the place among `axes` of each axis that was found."""
    names = list(axes)
    places = {dim: names.index(dim) for dim in found if dim in axes}  # type: ignore[arg-type]
    if strays := [dim for dim in found if dim in _OUR_DIMS and dim not in axes]:
        raise ValueError(
            f"{name} must be over ({', '.join(names)}), but has the dimension {strays[0]!r}. "
            "Select one entry of it with .sel, or rename it."
        )
    for first, second in MATRIX_DIMS:
        if set(found) == {first, second} and not places:
            places = {first: 0, second: 1}
    for dim, labels in found.items():
        fits = [
            n for n, ours in enumerate(axes.values()) if ours and _texts(ours) == _texts(labels)
        ]
        if dim not in places and len(fits) == 1 and fits[0] not in places.values():
            places[dim] = fits[0]
    free = (n for n in range(len(axes) + len(found)) if n not in places.values())
    return [places[dim] if dim in places else next(free) for dim in found]


def _texts(labels: Sequence[Hashable]) -> set[str]:
    return set(map(str, labels))


def _in_order(
    array: Matrix,
    axis: int,
    labels: list[Hashable],
    wanted: list[Hashable],
    name: str,
    reorder: bool,
) -> Matrix:
    theirs, ours = list(map(str, labels)), list(map(str, wanted))
    if theirs == ours or set(theirs).isdisjoint(ours):
        return array
    if sorted(theirs) != sorted(ours):
        raise ValueError(f"{name} has the labels {labels}, but must have {wanted}.")
    if not reorder:
        raise _misordered(name, labels, "the plant's", wanted)
    return array.take([theirs.index(label) for label in ours], axis=axis)


def indexed(value: object) -> tuple[Array, list[pd.Index]] | None:
    """Return the numbers of a DataArray, Series or DataFrame, and a named index for each axis.

    A level that never changes, such as "Close" above the tickers of a download, is left out.
    """
    if isinstance(value, pd.Series | pd.DataFrame):
        indexes = value.axes
        # Nullable columns mark a gap by pd.NA, which is no number.
        has_gaps = value.isna().to_numpy().any()
        array = value.to_numpy(object, na_value=np.nan) if has_gaps else value.to_numpy()
    elif isinstance(value, xr.DataArray):
        indexes, array = [value.get_index(dim) for dim in value.dims], value.values
    else:
        return None
    for n, index in enumerate(indexes):
        if index.nlevels > 1:
            steady = [k for k in range(index.nlevels) if len(index.unique(k)) == 1]
            indexes[n] = index.droplevel(steady[: index.nlevels - 1])
        if isinstance(value, xr.DataArray):
            indexes[n] = indexes[n].to_flat_index().rename(value.dims[n])
    return array, indexes


def is_unlabelled(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def order_of(labels: pd.Index, wanted: pd.Index) -> Array | slice | None:
    """Return what takes an axis with `labels` to the order of `wanted`; None if they differ.

    The numbers 0, 1, ... that pandas makes up give way to any other labels.
    """
    if labels.equals(wanted):
        return slice(None)
    for theirs, ours in [(labels, wanted), (labels.map(str), wanted.map(str))]:
        is_comparable = len(theirs) == len(ours) and theirs.is_unique and ours.is_unique
        if is_comparable and (order := theirs.get_indexer(ours)).min() >= 0:
            return order
    return slice(None) if is_unlabelled(labels) or is_unlabelled(wanted) else None


def label_lists(value: object, name: str) -> LabelLists:
    """Return the labels along each axis of a table, or of the tables in a list."""
    if isinstance(value, list | tuple):
        tables = (entry for entry in value if isinstance(entry, TABLES))
        return [labels for table in tables for labels in label_lists(table, name)]
    indexes: Sequence[pd.Index] = []
    if isinstance(value, xr.DataArray):
        indexes = [
            value.indexes[dim] for dim in value.dims if dim in value.indexes and dim != "path"
        ]
    elif isinstance(value, pd.Series | pd.DataFrame):
        indexes = value.axes
    return [(name, labels) for labels in map(_listed, indexes) if labels]


def require_one_order(lists: LabelLists) -> None:
    """Refuse axes that have the same labels in different orders."""
    first: dict[frozenset[Hashable], tuple[str, list[Hashable]]] = {}
    for name, labels in lists:
        owner, wanted = first.setdefault(frozenset(labels), (name, labels))
        if labels != wanted:
            raise _misordered(name, labels, "its rows'" if owner == name else f"{owner}'s", wanted)


def _misordered(
    name: str, labels: list[Hashable], whose: str, wanted: list[Hashable]
) -> ValueError:
    return ValueError(
        f"{name} has the labels {labels}, but {whose} order is {wanted}. Reorder it, with .sel or "
        ".loc."
    )


def plain_text(label: object) -> str:
    """Return a label that matplotlib prints as it is, and does not take for mathematics."""
    return str(label).replace("$", r"\$")

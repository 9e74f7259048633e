"""The forms that an equation's coefficients may take."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from .._base import CoefficientLike, Matrix, as_array, as_matrix
from .._numerics import is_over_time

_ALWAYS_DENSE = 64  # Up to this size, dense algebra is faster than sparse.


def check_dense(value: object, name: str) -> Matrix:
    return as_matrix(value, name, allow_complex=True)


def check_offset(value: object, name: str) -> Matrix:
    offset = as_array(value, name, allow_complex=True)
    return offset.reshape(-1, 1) if offset.ndim < 2 else check_dense(offset, name)


def check_square(value: Matrix, name: str) -> Matrix:
    if sparse.issparse(value) and value.ndim == 2 and max(value.shape) > _ALWAYS_DENSE:
        matrix = sparse.csr_array(value, copy=True)
        matrix.data = as_array(matrix.data, f"the stored entries of {name}", allow_complex=True)
    else:
        matrix = check_dense(value, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, got shape {matrix.shape}.")
    return matrix


def one_per_noise(value: Matrix, axes: int) -> list[CoefficientLike]:
    """Return the entries of a list over the noises; a lone entry with `axes` axes is wrapped."""
    if value is None:
        return []
    if callable(value) or sparse.issparse(value):
        return [value]
    if isinstance(value, xr.DataArray) and "noise" in value.dims:
        return list(value.transpose("noise", ...))
    if is_over_time(value):
        return [value]
    if isinstance(value, xr.DataArray | pd.Series | pd.DataFrame) and value.ndim == axes:
        return [value]
    if isinstance(value, xr.DataArray) and {"row", "col"} <= set(value.dims):
        value = value.transpose(..., "row", "col")
    if isinstance(value, xr.DataArray) and value.dims[:1] == ("state",) and value.ndim == 2:
        value = value.T
    if hasattr(value, "__array__"):
        value = value if np.ma.isMaskedArray(value) else np.asarray(value)
        if value.ndim == 0:
            return [value]
    if not isinstance(value, Iterable) or isinstance(value, str):
        return [value]
    entries = list(value)
    if entries and all(_axes(entry) == axes - 1 for entry in entries):
        return entries if axes == 2 and np.size(entries[0]) == 1 else [entries]
    return entries


def _axes(entry: CoefficientLike) -> int | None:
    if entry is None or callable(entry) or is_over_time(entry):
        return None
    if isinstance(entry, list | tuple) and entry:
        return 1 + (_axes(entry[0]) or 0)
    return int(np.ndim(entry))

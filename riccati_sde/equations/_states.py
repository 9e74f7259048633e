"""Initial values as users give them, and the real matrices that the kernels step."""

from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from .._inputs import Array, as_array
from ._equation import Equation, Shape


@dataclass(frozen=True)
class Initial:
    """`values` has shape (paths or 1, rows, cols); `given_shape` is one path's shape as passed."""

    values: Array
    given_shape: tuple[int, ...]
    paths: int | None
    labels: dict[str, Array] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return self.values.shape[1], self.values.shape[2]


def as_initial(value: Any, equation: Equation | None, time: float) -> Initial:
    per_path = isinstance(value, xr.DataArray) and "path" in value.dims
    if isinstance(value, xr.DataArray) and "paths" in value.dims:
        raise ValueError('initial has a dimension "paths"; for a start per path, name it "path".')
    values = as_array(
        value.transpose("path", ...) if per_path else value, "initial", allow_complex=True
    )
    values = values if per_path else values[None]
    given = values.shape[1:]
    if len(given) > 2 or values.size == 0:
        raise ValueError(
            f"initial must be a number, a vector or a matrix, got shape {given}. To give each "
            'path its own start, pass an xarray.DataArray with a "path" dimension.'
        )
    shape = (*given, 1, 1)[:2]
    wanted = shape if equation is None else equation._state_shape(time, (shape[0], shape[1]))
    if wanted != shape and not (
        len(given) == 1 and wanted == (1, given[0]) and equation and equation._is_riccati
    ):
        raise ValueError(
            f"initial must have {wanted[0]} rows and {wanted[1]} columns to fit the coefficients, "
            f"got shape {given}. Nothing is broadcast; to give each path its own start, pass an "
            'xarray.DataArray with a "path" dimension.'
        )
    labels = {"path": value["path"].values} if per_path and "path" in value.coords else {}
    return Initial(values.reshape(-1, *wanted), given, len(values) if per_path else None, labels)

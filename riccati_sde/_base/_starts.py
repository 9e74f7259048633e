"""Starting values: one for all paths, or one for each."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ._inputs import as_array
from ._results import as_labels
from ._shapes import Shaped
from ._types import Array

PER_PATH_ADVICE = 'give each path its own start, pass an xarray.DataArray with a "path" dimension.'
_RESULT_NAMES = (
    "time",
    "state",
    "input",
    "noise",
    "row",
    "col",
    "x",
    "u",
    "y",
    "W",
    "cost",
    "failed",
    "poles",
)


@dataclass(frozen=True)
class Starts:
    """`values` is over (path, row, col), with one path for all unless `paths` counts them.

    `given_shape` is that of one path's state in the result, and `labels` are its coordinates.
    """

    values: Array
    given_shape: tuple[int, ...]
    paths: int | None = None
    labels: dict[str, object] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    def sample(self, paths: int) -> "Starts":
        """Return the starts of so many paths, spread over those that were given."""
        if self.paths is None:
            return self
        spread = np.linspace(0, self.paths - 1, paths).round().astype(int)
        return replace(self, values=self.values[spread], paths=paths, labels={})


def as_starts(value: ArrayLike, name: str, *, states: int | None = None) -> Starts:
    """Read a number, a vector or a matrix; or with `states`, a real vector of so many entries."""
    per_path, labels = False, {}
    if isinstance(value, xr.DataArray):
        if "paths" in value.dims:
            raise ValueError(
                f'{name} has a dimension "paths"; for a start per path, name it "path".'
            )
        if per_path := "path" in value.dims:
            labels = _path_labels(value)
            value = value.transpose("path", ...)
        if "time" in value.dims:
            raise ValueError(
                f'{name} has a dimension "time". To go on from a result, select its end with '
                ".isel(time=-1)."
            )
    if isinstance(value, pd.DataFrame) and (value.index.name, value.columns.name) == ("col", "row"):
        value = value.T
    values = as_array(value, name, allow_complex=states is None)
    if states is not None and not per_path:
        values = Shaped((states,), "state")(values, name)
    values = values if per_path else values[None]
    given = values.shape[1:]
    if states is not None:
        if given != (states,) and (given, states) != ((), 1):
            raise ValueError(f"{name} must have {states} states on each path, got shape {given}.")
        given = (states,)
    if len(given) > 2 or values.size == 0:
        raise ValueError(
            f"{name} must be a number, a vector or a matrix, got shape {given}. To "
            + PER_PATH_ADVICE
        )
    matrices = values.reshape(len(values), *(*given, 1, 1)[:2])
    return Starts(matrices, given, len(values) if per_path else None, dict(labels))


def _path_labels(value: xr.DataArray) -> dict[str, object]:
    """Return the paths' coordinates. No file holds a stacked one, so its levels stand apart."""
    index = value.indexes.get("path")
    if not isinstance(index, pd.MultiIndex):
        return {} if index is None else {"path": as_labels(index)}
    labels: dict[str, object] = {}
    for n, level in enumerate(index.names):
        name = f"path_{level}" if level in _RESULT_NAMES else str(level)
        labels[name] = "path", as_labels(index.get_level_values(n))
    return labels

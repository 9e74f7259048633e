"""The one place where a result is built, with its format version and its single warning."""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ._inputs import as_count
from ._types import Array
from ._version import __version__
from ._warnings import warn

# The newest layout of each kind of result that is read back. A new layout gets the next number.
NEWEST_FORMAT = {"policy": 1, "discrete policy": 2, "design": 1, "hedge": 2}


def result(
    variables: Mapping[str, object],
    coords: Mapping[str, object] | None = None,
    attrs: Mapping[str, object] | None = None,
    notes: Iterable[str | None] = (),
    format_version: int = 1,
) -> xr.Dataset:
    """Return a Dataset that can be stored. The notes become one warning, whose text it keeps."""
    attrs = {**(attrs or {}), "version": __version__, "format_version": format_version}
    dataset = xr.Dataset(variables, {k: _storable(v) for k, v in (coords or {}).items()}, attrs)
    if warning := " ".join(dict.fromkeys(filter(None, notes))):
        dataset.attrs["warning"] = warning
        warn(warning)
    return dataset


def stored_format(dataset: xr.Dataset, kind: str) -> int:
    """Return the format version of a result that comes back as input, if it can be read."""
    version = as_count(dataset.attrs.get("format_version", 1), "format_version")
    if version > NEWEST_FORMAT[kind]:
        raise ValueError(
            f"The {kind} has format_version {version}, and this release reads up to "
            f"{NEWEST_FORMAT[kind]}. Upgrade riccati_sde."
        )
    return version


def as_labels(names: ArrayLike) -> Array:
    """Return a coordinate; all but numbers and dates become text that netCDF and Zarr define."""
    array = np.asarray(names)
    if array.dtype.kind not in "OUST":
        return array
    texts = [name.decode() if isinstance(name, bytes) else str(name) for name in array.flat]
    return np.array(texts, object).reshape(array.shape)


def _storable(coordinate: object) -> object:
    return as_labels(coordinate) if isinstance(coordinate, list | np.ndarray) else coordinate

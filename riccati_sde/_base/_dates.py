"""Dates, in whatever form they come."""

from contextlib import suppress
from typing import Any

import numpy as np

from ._types import Array


def plain_index(index: Any) -> Array:
    """Return an index, or a column of dates, as an array without periods or time zones."""
    if hasattr(index, "dt") and hasattr(index, "array"):
        index = index.array
    if hasattr(index, "to_timestamp") and not hasattr(index, "axes"):
        index = index.to_timestamp()
    return np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)


def as_dates(labels: Array, name: str) -> Array:
    """Return labels as datetime64, unless they are counts or spans of time."""
    labels = _from_compact_dates(labels)
    try:
        return labels.astype("datetime64[s]") if labels.dtype.kind in "OU" else labels
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be indexed by dates or numbers, got {labels[0]!r}; or pass times=."
        ) from error


def _from_compact_dates(labels: Array) -> Array:
    """Read 20240131 as a date: as a count, or a year, it is thousands away from the next one."""
    texts = [str(label) for label in labels]
    if all(len(text) == 8 and text.startswith(("19", "20")) for text in texts):
        with suppress(ValueError):
            return np.array([f"{t[:4]}-{t[4:6]}-{t[6:]}" for t in texts], "datetime64[s]")
    return labels

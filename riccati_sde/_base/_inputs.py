"""Checks that turn what users pass into clean values, or say what is wrong with it."""

import numbers
import unicodedata
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse

from ._labels import MATRIX_DIMS, label_lists, require_one_order
from ._types import Array, Matrix, Span

PLAIN_TYPES = frozenset([float, int, complex, np.float64, np.ndarray])  # They hide nothing.
_NOT_EVEN_ROUNDING = 0.5e-300  # as an imaginary part; NumPy reads a tol above 1 as a count of eps


def as_array(value: Matrix, name: str, *, allow_complex: bool = False) -> Array:
    """Return a finite, C-ordered float64 (or complex128) copy of `value`."""
    if type(value) not in PLAIN_TYPES:
        require_one_order(label_lists(value, name))
        value = _unwrapped(value, name)
    try:
        array = np.asarray(value)
        if array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
            array = np.real_if_close(array.astype(complex), tol=_NOT_EVEN_ROUNDING)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array; its rows differ.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {type(value).__name__} {value!r:.60}.")
    if array.dtype.kind == "c" and not allow_complex:
        raise TypeError(f"{name} must be real, got complex values.")
    array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    if not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        place = f" at index {index}" if index else ""
        raise ValueError(f"{name} must be finite, got {array[index]}{place}.")
    return array


def _unwrapped(value: Matrix, name: str) -> Matrix:
    """Return what NumPy can read without losing a mask or the meaning of an axis, at any depth."""
    if isinstance(value, (list, tuple)):  # A union of types would be built anew for each row.
        is_plain = PLAIN_TYPES.issuperset(map(type, value))
        return value if is_plain else [_unwrapped(entry, name) for entry in value]
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them.")
    if isinstance(value, xr.DataArray):
        for pair in MATRIX_DIMS:
            value = value.transpose(..., *pair) if set(pair) <= set(value.dims) else value
    return value.toarray() if sparse.issparse(value) else value


def as_matrix(value: object, name: str, *, allow_complex: bool = False) -> Array:
    """Return `value` as a matrix. One number is 1x1; a longer vector is ambiguous."""
    array = as_array(value, name, allow_complex=allow_complex)
    if array.ndim < 2 and array.size == 1:
        return array.reshape(1, 1)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"{name} must be a matrix with a row axis and a column axis, got shape "
            f"{array.shape}. Write a row as [[a, b]], a column as [[a], [b]], and a diagonal "
            "with np.diag."
        )
    return array


def as_number(value: object, name: str, *, positive: bool = False) -> float:
    """Return one finite real number."""
    array = as_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, got shape {array.shape}.")
    if positive and array.item() <= 0:
        raise ValueError(f"{name} must be positive, got {array.item():g}.")
    return float(array.item())


def as_count(value: object, name: str, *, minimum: int = 1, maximum: float = np.inf) -> int:
    """Return a whole number of at least `minimum`; 1e4 counts as one, 2.5 and True do not."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    expected = f"{name} must be a whole number of at least {minimum}, got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(expected)
    if value % 1 != 0 or value < minimum:
        raise ValueError(expected)
    if value > maximum:  # type: ignore[operator]
        raise ValueError(f"{name} must be at most {maximum:,}, got {value!r}.")
    return int(value)  # type: ignore[call-overload]


def as_span(value: object, name: str = "t_span", *, either_way: bool = False) -> Span:
    """Return (start, end) with start < end, or with `either_way` just different."""
    array = as_array(value, name)
    if array.shape != (2,):
        raise ValueError(f"{name} must be a pair (start, end), got shape {array.shape}.")
    start, end = array.tolist()
    if not 0 < (abs(end - start) if either_way else end - start) < np.inf:
        raise ValueError(f"{name} must have start < end, got ({start:g}, {end:g}).")
    return start, end


def as_word(value: object, name: str, valid: Sequence[str]) -> str:
    """Match `value` to one of `valid`, whatever its case, accents and separators."""
    if isinstance(value, str):
        letters = unicodedata.normalize("NFKD", value.strip().lower())
        word = "".join(c if c.isalnum() else "-" for c in letters if not unicodedata.combining(c))
        if word in valid:
            return word
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {', '.join(map(repr, valid))}; got {value!r}.")


def as_seed(value: object) -> int:
    """Return the integer that replays `value`; results record it as text, which is accepted."""
    if value is None:
        value = np.random.SeedSequence()
    if isinstance(value, np.random.SeedSequence):
        if not value.spawn_key and isinstance(value.entropy, int):
            return value.entropy
        return int.from_bytes(value.generate_state(4).astype("<u4").tobytes(), "little")
    if isinstance(value, np.random.Generator):
        return int.from_bytes(value.bytes(16), "little")
    if isinstance(value, str) and value.isdecimal():
        return int(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return as_count(value, "seed", minimum=0)
    raise TypeError(
        f"seed must be a non-negative integer, a SeedSequence, a Generator or None, got {value!r}."
    )

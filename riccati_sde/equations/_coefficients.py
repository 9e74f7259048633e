"""Coefficients as users give them: an array, or a function of time that returns one."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from .._inputs import Array, as_array, as_matrix
from ._matrices import Matrix

# Up to this size, dense algebra is faster than sparse.
_ALWAYS_DENSE = 64

Check = Callable[[Any, str], Matrix]


def check_dense(value: Any, name: str) -> Matrix:
    return as_matrix(value, name, allow_complex=True)


def check_offset(value: Any, name: str) -> Matrix:
    offset = as_array(value, name, allow_complex=True)
    return offset.reshape(-1, 1) if offset.ndim < 2 else check_dense(offset, name)


def check_square(value: Any, name: str) -> Matrix:
    if sparse.issparse(value) and value.ndim == 2 and max(value.shape) > _ALWAYS_DENSE:
        matrix = sparse.csr_array(value, copy=True)
        matrix.data = as_array(matrix.data, f"the stored entries of {name}", allow_complex=True)
    else:
        matrix = check_dense(value, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, got shape {matrix.shape}.")
    return matrix


def accept(value: Any, name: str, check: Check) -> Any:
    """Return None or a function as it is, and anything else as a checked, read-only copy."""
    if callable(value):
        _require_one_argument(value, name)
    if value is None or callable(value):
        return value
    matrix = check(value, name)
    if isinstance(matrix, np.ndarray):
        matrix.flags.writeable = False
    return matrix


def _require_one_argument(function: Callable[..., Any], name: str) -> None:
    try:
        inspect.signature(function).bind(0.0)
    except ValueError:  # Some compiled functions have no signature.
        pass
    except TypeError as error:
        raise TypeError(f"{name} must be an array or a function of t alone: {error}.") from None


def evaluate(coefficient: Any, times: Array | float, name: str, check: Check) -> Matrix | None:
    """Return a coefficient at one time, or as a stack over several; a constant stays as it is."""
    if not callable(coefficient):
        return coefficient
    if not isinstance(times, np.ndarray):
        return check(coefficient(times), f"{name} at t = {times:.6g}")
    # A function may return the same buffer every time.
    values = [_snapshot(coefficient(t)) for t in times.tolist()]
    first = _dense(check(values[0], f"{name} at t = {times[0]:.6g}"))
    try:
        return as_array(values, name, allow_complex=True).reshape(len(times), *first.shape)
    except (TypeError, ValueError):
        pass  # The slow way finds the time at fault.
    stack = []
    for t, value in zip(times, values, strict=True):
        stack.append(_dense(check(value, f"{name} at t = {t:.6g}")))
        if stack[-1].shape != first.shape:
            raise ValueError(
                f"{name} at t = {t:.6g} has shape {stack[-1].shape}, but shape {first.shape} at "
                f"t = {times[0]:.6g}. It must keep one shape."
            )
    return np.array(stack)


def _snapshot(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) or sparse.issparse(value) else value


def _dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def one_per_noise(value: Any, axes: int) -> list[Any]:
    """Return the entries of a list over the noises; a lone entry with `axes` axes is wrapped."""
    if value is None:
        return []
    if callable(value) or sparse.issparse(value):
        return [value]
    if hasattr(value, "__array__"):
        value = np.asarray(value)
        if value.ndim == 0:
            return [value]
    if not isinstance(value, Iterable) or isinstance(value, str):
        return [value]
    entries = list(value)
    if entries and all(_axes(entry) == axes - 1 for entry in entries):
        return entries if axes == 2 and np.size(entries[0]) == 1 else [entries]
    return entries


def _axes(entry: Any) -> int | None:
    if entry is None or callable(entry):
        return None
    if isinstance(entry, list | tuple) and entry:
        return 1 + (_axes(entry[0]) or 0)
    return int(np.ndim(entry))

"""One coefficient of a problem: an array, a function of t, or a function of (t, y)."""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from .._inputs import Array, as_array


class Coefficient:
    """A value whose shape, and symmetry if asked for, is checked whenever it is evaluated."""

    def __init__(
        self, value: Any, name: str, shape: tuple[int, ...], axes: str, *, symmetric: bool = False
    ) -> None:
        self.name, self.shape, self.axes, self.symmetric = name, shape, axes, symmetric
        self.function = value if callable(value) else None
        self.uses_factor = takes_factor(value)
        if self.function is None:
            self.value = self._checked(0 if value is None else value, name)

    @property
    def zero(self) -> bool:
        return self.function is None and not self.value.any()

    def at(self, t: float, y: Array | None = None) -> Array:
        """Return the value, with a leading axis over `y` if it depends on the factor."""
        if self.function is None:
            return self.value
        if y is None or not self.uses_factor:
            return self._checked(call(self.function, self.name, t), f"{self.name}(t={t:g})")
        values = self.unchecked(t, y)
        bad = ~np.isfinite(values).reshape(len(y), -1).all(axis=1)
        if self.symmetric and not bad.any():
            bad = _asymmetric(values)
        if bad.any():
            self._at_point(t, y[bad.argmax()])
        return (values + values.mT) / 2 if self.symmetric else values

    def unchecked(self, t: float, y: Array) -> Array:
        """Evaluate a function of (t, y) at every y, in one call if it can take an array."""
        assert self.function is not None
        with np.errstate(all="ignore"):
            if y.dtype.kind == "i":
                regimes, where = np.unique(y, return_inverse=True)
                return np.array([self._at_point(t, int(k)) for k in regimes])[where]
            # The two ends are evaluated alone: they settle the shape, and expose a function
            # that accepts an array but means something else by it.
            ends = [y.argmin(), y.argmax()]
            expected = np.array([self._at_point(t, y[k]) for k in ends])
            if y[ends[0]] == y[ends[1]]:
                return np.repeat(expected[:1], len(y), axis=0)
            for evaluate in (_all_at_once, _one_by_one):
                try:
                    values = evaluate(self.function, t, y).reshape(len(y), *self.shape)
                except Exception:
                    continue
                if np.allclose(values[ends], expected, rtol=1e-12, atol=0):
                    return values
            return np.array([self._at_point(t, point) for point in y])

    def uses_time(self, y: Array | None) -> bool:
        """Tell whether a table of values over `y` has to be rebuilt at each time."""
        if self.function is None or y is None or not self.uses_factor:
            return self.function is not None
        try:
            with np.errstate(all="ignore"):
                for point in y.tolist() if y.dtype.kind == "i" else y:
                    np.asarray(self.function(_NoTime(), point), dtype=float)
        except Exception:
            return True
        return False

    def _at_point(self, t: float, y: Any) -> Array:
        assert self.function is not None
        value = _evaluated(self.function, self.name, t, y)
        return self._checked(value, f"{self.name}(t={t:g}, y={y:g})")

    def _checked(self, value: Any, name: str) -> Array:
        array = as_array(value, name)
        if array.shape != self.shape:
            if array.ndim == 0 and array == 0:
                return np.zeros(self.shape)
            # A vector stands for a single row or column, and the reverse; nothing broadcasts.
            same_entries = array.squeeze().shape == tuple(k for k in self.shape if k != 1)
            if not same_entries or array.ndim > 2 or array.ndim == len(self.shape):
                raise ValueError(
                    f"{name} must have shape {self.shape}, over ({self.axes}); got {array.shape}."
                )
            array = array.reshape(self.shape)
        if not self.symmetric:
            return array
        if _asymmetric(array):
            raise ValueError(
                f"{name} must be symmetric, but differs from its transpose by "
                f"{np.abs(array - array.T).max():.3g}. Pass (M + M.T) / 2 if that is meant."
            )
        return (array + array.T) / 2


def as_state(x0: Any, n: int) -> Array:
    return Coefficient(as_array(x0, "x0"), "x0", (n,), "state").value


def as_starts(x0: Any, n: int) -> Any:
    """Return one start, or a DataArray over (path, state) if each path has its own."""
    if not isinstance(x0, xr.DataArray) or "path" not in x0.dims:
        return as_state(x0, n)
    starts = as_array(x0.transpose("path", ...), "x0")
    if starts.shape[1:] != (n,) and (starts.ndim, n) != (1, 1):
        raise ValueError(f"x0 must have {n} states on each path, got shape {starts.shape[1:]}.")
    return xr.DataArray(starts.reshape(-1, n), dims=("path", "state"))


def takes_factor(value: Any) -> bool:
    """Tell a function of (t, y) from a function of t by the arguments that it requires."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return False
    required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return len(required) >= 2


def call(value: Any, name: str, t: float, y: Any = None) -> Any:
    """Return what an array or a function of either kind stands for at one point."""
    if not callable(value):
        return value
    if not takes_factor(value):
        return _evaluated(value, name, t)
    if y is None:
        raise TypeError(
            f"{name} is a function of (t, y), but there is no factor y. Pass factor= to "
            "finite_horizon and simulate, or make it a function of t alone."
        )
    return _evaluated(value, name, t, y)


def _evaluated(function: Callable[..., Any], name: str, t: float, *y: Any) -> Any:
    """Call a user's function, and let whatever it raises say which one it was, and where."""
    try:
        return function(t, *y)
    except Exception as error:
        where = f"t={t:g}, y={y[0]:g}" if y else f"t={t:g}"
        hint = "" if y else " It receives the time alone; a function of a factor takes (t, y)."
        error.add_note(f"Raised by {name}({where}).{hint}")
        raise


class _NoTime:
    """Stands in for t, so that a function which makes any use of it fails."""

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("this function depends on time")

    __eq__ = __ne__ = __bool__ = __hash__ = __array__ = __repr__ = _refuse


def _asymmetric(matrices: Array) -> Array:
    # Loose enough for products formed in single precision, and blind to the units of a state.
    size = np.abs(matrices)
    root = np.sqrt(np.diagonal(size, axis1=-2, axis2=-1))
    allowed = 1e-6 * (size + root[..., None] * root[..., None, :])
    allowed += 1e-13 * size.max(axis=(-2, -1), keepdims=True)
    return (np.abs(matrices - matrices.mT) > allowed).any(axis=(-2, -1))


def _all_at_once(function: Callable[..., Any], t: float, y: Array) -> Array:
    def spread(value: Any) -> Array:
        if isinstance(value, list | tuple):
            return np.concatenate([spread(entry) for entry in value], axis=1)
        array = np.asarray(value).astype(float, casting="safe", copy=False)
        if array.ndim < 3:
            return np.broadcast_to(array.ravel(), (len(y), array.size))
        return array.reshape(len(y), -1)

    # Two spare axes let y multiply a matrix, as well as fill an entry of a nested list.
    return spread(function(t, y.reshape(-1, 1, 1).copy()))


def _one_by_one(function: Callable[..., Any], t: float, y: Array) -> Array:
    return np.array([function(t, point) for point in y]).astype(float, casting="safe")

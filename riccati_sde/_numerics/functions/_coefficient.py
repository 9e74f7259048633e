"""One coefficient of any problem: a constant, a function of t, or a function of (t, y)."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._base import TABLES, Array, CoefficientLike, Matrix, Shaped, as_array, is_asymmetric, warn
from ._arguments import Function, note_on_argument, require_one_argument, takes_factor, uses_time
from ._array_functions import ArrayFunction
from ._curve import Curve, as_function, labels_of

# Takes a value and its name, and returns a clean copy or raises.
Check: TypeAlias = Callable[[object, str], Matrix]

_SAME_VALUE = 1e-12  # An array of y may take another route through a function than a number does.
_NUMBERS, _SEQUENCES = (float, int), (list, tuple)  # A union of types is built anew in each test.
_FEW_VALUES = 16  # For up to so many values of y, a plain call for each is the quickest.


class Coefficient:
    """A value that passes `check` whenever it is evaluated.

    With a `Shaped` check, None is zero and the function may take a factor y. With any other,
    None stays None, and the function takes t alone.
    """

    def __init__(self, given: CoefficientLike, name: str, check: Check) -> None:
        self.name, self._check = name, check
        self._shaped = check if isinstance(check, Shaped) else None
        given = as_function(given, name)
        self.function: Function | None = given if callable(given) else None
        self.table = given if isinstance(given, ArrayFunction) else None
        self.uses_factor = self._shaped is not None and not self.table and takes_factor(given)
        self.value: Matrix = None
        if self.function is None and (given is not None or self._shaped):
            self.value = check(0 if given is None else given, name)
            if isinstance(self.value, np.ndarray):
                self.value.flags.writeable = False
        elif self.function is not None and not (self._shaped or self.table):
            require_one_argument(self.function, name)
        self.labels = labels_of(given, name)
        if self.function and not self.table and (note := note_on_argument(self.function, name)):
            warn(note)

    @property
    def given(self) -> Matrix:
        """The function, or the checked constant."""
        return self.value if self.function is None else self.function

    @property
    def zero(self) -> bool:
        return self.function is None and (self.value is None or not self.value.any())

    def at(self, t: float, y: Array | None = None) -> Matrix:
        """Return the value, with a leading axis over `y` if it depends on the factor."""
        if self.function is None:
            return self.value
        if y is None or not self.uses_factor:
            return self._check(self._raw(t), self._named(t))
        values, symmetric = self._over_factor(t, y), self._shaped and self._shaped.symmetric
        bad = ~np.isfinite(values).reshape(len(y), -1).all(axis=1)
        if symmetric and not bad.any():
            bad = is_asymmetric(values)
        if bad.any():
            self._at_point(t, y[bad.argmax()])
        return (values + values.mT) / 2 if symmetric else values

    def over(self, times: Array | float, y: Array | None = None) -> Matrix:
        """Return a dense stack over the times. A constant, or the value at one time, is not.

        With `y` there is a second axis for it, of length 1 if the factor plays no part.
        """
        if self.function is None or not isinstance(times, np.ndarray):
            return self.at(times, y)  # type: ignore[arg-type]
        if y is None:
            return self._stack(times)
        if not self.uses_factor:
            return self._stack(times)[:, None]
        if len(y) > _FEW_VALUES:
            return np.array([self.at(t, y) for t in times.tolist()])
        with np.errstate(all="ignore"):
            return np.stack([self._stack(times, point) for point in _points(y)], axis=1)

    def _stack(self, times: Array, *y: float) -> Array:
        values = self.table._over(times, self.name) if self.table else self._raw_over(times, *y)
        first = _dense(self._check(values[0], self._named(times[0], *y)))
        if not isinstance(values[0], TABLES):  # Labels must be read for each value.
            with suppress(TypeError, ValueError):  # The slow way below finds the time at fault.
                stack = as_array(values, self.name, allow_complex=not self._shaped)
                stack = stack.reshape(len(times), *first.shape)
                return self._shaped.check_all(stack) if self._shaped else stack
        checked = []
        for t, value in zip(times, values, strict=True):
            checked.append(_dense(self._check(value, self._named(t, *y))))
            if checked[-1].shape != first.shape:
                raise ValueError(
                    f"{self._named(t, *y)} has shape {checked[-1].shape}, but shape {first.shape} "
                    f"at t = {times[0]:.6g}. It must keep one shape."
                )
        return np.array(checked)

    def uses_time(self, y: Array | None) -> bool:
        """Tell whether a table of values over `y` has to be rebuilt at each time."""
        if self.function is None or y is None or not self.uses_factor:
            return self.function is not None
        return any(uses_time(self.function, p) for p in _points(y))

    def _named(self, t: float, *y: float) -> str:
        return f"{self.name}({_place(t, *y)})" if self._shaped else f"{self.name} at t = {t:.6g}"

    def _raw(self, t: float) -> object:
        assert self.function is not None
        if self.table:
            return self.table._over(np.array([t]), self.name)[0]
        if self.uses_factor:
            return call(self.function, self.name, t)
        return _evaluated(self.function, self.name, t)

    def _raw_over(self, times: Array, *y: float) -> list[Matrix]:
        function, values = self.function, []
        assert function is not None
        if self.uses_factor and not y:
            self._raw(times[0])  # It says that there is no factor.
        try:
            for t in times.tolist():
                value = function(t, *y) if y else function(t)
                # A scan spends most of its time here, so the usual kinds skip `_snapshot`.
                if type(value) is np.ndarray:
                    value = value.copy()
                elif not isinstance(value, float):
                    value = _snapshot(value)
                values.append(value)
        except Exception as error:
            _add_place(error, self.name, t, *y)
            raise
        return values

    def _at_point(self, t: float, y: float) -> Array:
        assert self.function is not None
        value = _evaluated(self.function, self.name, t, y)
        return self._check(value, self._named(t, y))

    def _over_factor(self, t: float, y: Array) -> Array:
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
                    values = evaluate(self.function, t, y).reshape(len(y), *expected.shape[1:])
                except Exception:
                    continue
                if np.allclose(values[ends], expected, rtol=_SAME_VALUE, atol=0):
                    return values
            return np.array([self._at_point(t, point) for point in y])


def call(value: CoefficientLike, name: str, t: float, y: float | None = None) -> Matrix:
    """Return what an array or a function of either kind stands for at one point, unchecked."""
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


def first_value(value: CoefficientLike, name: str, t: float, y: float | None = None) -> Matrix:
    """Return a value that shows a coefficient's shape and labels: as `call`, or a table's first."""
    value = as_function(value, name)
    return value._first_value if isinstance(value, Curve) else call(value, name, t, y)


def _evaluated(function: Function, name: str, t: float, *y: float) -> ArrayLike:
    """Call a user's function, and let whatever it raises say which one it was, and where."""
    try:
        return function(t, *y)
    except Exception as error:
        _add_place(error, name, t, *y)
        raise


def _add_place(error: Exception, name: str, t: float, *y: float) -> None:
    hint = "" if y else " It receives the time alone; a function of a factor takes (t, y)."
    error.add_note(f"Raised by {name}({_place(t, *y)}).{hint}")


def _place(t: float, *y: float) -> str:
    return f"t={t:g}, y={y[0]:g}" if y else f"t={t:g}"


def _points(y: Array) -> list[float]:
    """Return the values of a factor as a function gets them: regimes as plain integers."""
    return y.tolist() if y.dtype.kind == "i" else list(y)


def _snapshot(value: Matrix) -> Matrix:
    """Copy a value, since a function may fill and return the same container every time."""
    if isinstance(value, _SEQUENCES):
        return [entry if isinstance(entry, _NUMBERS) else _snapshot(entry) for entry in value]
    if isinstance(value, np.ndarray):
        return value.copy()
    return np.array(value) if isinstance(value, memoryview) else deepcopy(value)


def _dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _all_at_once(function: Function, t: float, y: Array) -> Array:
    def spread(value: object) -> Array:
        if isinstance(value, list | tuple):
            return np.concatenate([spread(entry) for entry in value], axis=1)
        array = np.asarray(value).astype(float, casting="safe", copy=False)
        if array.ndim < 3:
            return np.broadcast_to(array.ravel(), (len(y), array.size))
        return array.reshape(len(y), -1)

    # Two spare axes let y multiply a matrix, as well as fill an entry of a nested list.
    return spread(function(t, y.reshape(-1, 1, 1).copy()))


def _one_by_one(function: Function, t: float, y: Array) -> Array:
    return np.array([_snapshot(function(t, point)) for point in y]).astype(float, casting="safe")

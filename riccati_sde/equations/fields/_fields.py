"""A user's fields, called safely on many paths."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..._base import EPSILON, Array, Span, as_array
from ._domain import Domain
from ._sde import SDE

_NUDGE = 64  # times the root of the rounding; a derivative then loses about as much to either
_ALL_PATHS = (
    "Each field gets many paths at once, on the first axis of y: write y[:, 0] for y[0], "
    "y @ A.T for A @ y, np.stack([...], axis=1) for np.array([...]), and np.where for if."
)


@dataclass(frozen=True)
class Fields:
    """Field 0 is the drift, and field i the diffusion of noise i - 1. A diagonal noise comes last.

    States and values are over (entry, path), so that NumPy's inner loops run along the paths.
    `anchor` is a state at which the fields can be called, and `units` are the entries' sizes; both
    are over (entry, 1). `rounding` is the relative precision of the values. Times are clipped to
    the `window`, so that a step reads a jump at either of its ends on its own side.
    """

    equation: SDE
    shape: tuple[int, ...]
    anchor: Array
    units: Array
    domain: Domain | None
    direction: int
    rounding: float = EPSILON
    is_complex: bool = False
    window: Span = (-np.inf, np.inf)
    meter: Callable[[int], None] | None = None  # It is told the entries of each call.

    @property
    def nudge(self) -> float:
        """The share of a step's move that gives a derivative."""
        return _NUDGE * self.rounding**0.5

    @property
    def has_diagonal(self) -> bool:
        return self.equation._has_diagonal

    @property
    def count(self) -> int:
        """The number of fields, with the drift."""
        return len(self.equation._fields)

    @property
    def noises(self) -> int:
        """The number of Wiener processes."""
        return self.count - 2 + len(self.anchor) if self.has_diagonal else self.count - 1

    def by_field(self, weights: Array) -> Array | list[Array]:
        """Turn numbers over (noise, path) into a factor for each diffusion's value."""
        shared = self.count - 2
        return [*weights[:shared], weights[shared:]] if self.has_diagonal else weights

    def all(self, t: float, y: Array) -> list[Array]:
        return self.some(range(self.count), t, y)

    def diffusions(self, t: float, y: Array) -> list[Array]:
        return self.some(range(1, self.count), t, y)

    def one(self, k: int, t: float, y: Array) -> Array:
        return self.some([k], t, y)[0]

    def some(self, which: Iterable[int], t: float, y: Array) -> list[Array]:
        """Return the fields at the nearest states of the domain; NaN where a path has failed."""
        y = self.inside(y)
        lost = None if np.isfinite(y.sum()) else ~np.isfinite(y).all(axis=0)
        y = y if lost is None else np.where(lost, self.anchor, y)
        values = [self._value(k, t, y) for k in which]
        return values if lost is None else [np.where(lost, np.nan, value) for value in values]

    def inside(self, y: Array) -> Array:
        return self.domain.nearest(y) if self.domain else y

    def derivative(self, k: int, t: float, y: Array, value: Array, move: Array) -> Array:
        """Return the change of field k along a move of a step's size, to first order."""
        return (self.one(k, t, y + self.nudge * move) - value) / self.nudge

    def _value(self, k: int, t: float, y: Array) -> Array:
        if self.meter:
            self.meter(y.size)
        found = self.as_returned(k, t, y)
        if found.dtype.kind == "c" and not self.is_complex:
            raise TypeError(
                f"{self._place(k, t)} is complex, but was real at first. Pass a complex initial."
            )
        value, paths = np.empty(y.shape, self.anchor.dtype), y.shape[1]
        value[...] = found.reshape(paths if found.size == y.size else 1, -1).T
        return value if self.direction > 0 else -value

    def as_returned(self, k: int, t: float, y: Array) -> Array:
        """Call field k with a copy of the states, and check the shape of its value."""
        t = min(max(t, self.window[0]), self.window[1])
        # A product of matrices wants each of them in one piece, and y[:, 0] each entry.
        tile = y.T.copy() if len(self.shape) > 1 else y.copy().T
        field, states = self.equation._fields[k], tile.reshape(-1, *self.shape)
        try:
            found = field(self.direction * t + 0.0, states) if callable(field) else field
        except Exception as error:
            self._refuse_single_path(k, t, y, error)
            error.add_note(f"Raised by {self._place(k, t)}, for y of shape {states.shape}.")
            raise
        found = _numbers(found, self._place(k, t)) if type(found) is not np.ndarray else found
        allowed = states.shape, self.shape, (1, *self.shape), ()
        if found.shape not in allowed:
            self._refuse_single_path(k, t, y, None)
        if found.shape not in allowed or found.dtype.kind not in "biufc":
            is_all_noises = k > 0 and found.ndim > states.ndim
            advice = " Pass a list with one function for each noise." if is_all_noises else ""
            raise ValueError(
                f"{self._place(k, t)} must return numbers of shape {states.shape}, as y has with "
                f"its paths first; got {found.dtype} of shape {found.shape}.{advice}"
            )
        return found

    def _refuse_single_path(self, k: int, t: float, y: Array, cause: Exception | None) -> None:
        field = self.equation._fields[k]
        if not callable(field):
            return
        try:
            shapes = {
                np.shape(field(self.direction * t, one.reshape(self.shape)[()]))
                for one in y.T.copy()
            }
        except Exception:
            return
        if shapes <= {self.shape, ()}:
            raise ValueError(
                f"{self.equation._names[k]} only handles a single path. {_ALL_PATHS}"
            ) from cause

    def mixes_paths(self, k: int) -> ValueError:
        return ValueError(
            f"{self.equation._names[k]} mixes paths: its value on one path depends on the others, "
            "or differs from call to call. Give any sum, mean or norm an axis other than 0. "
            + _ALL_PATHS
        )

    def _place(self, k: int, t: float) -> str:
        return f"{self.equation._names[k]} at t = {self.direction * t + 0.0:.6g}"


def _numbers(value: object, name: str) -> Array:
    """Read what is not a plain array. A masked entry, like NaN, fails its own path alone."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value * 1.0, np.nan)
    try:
        return np.asarray(value)
    except ValueError:
        return as_array(value, name, allow_complex=True)

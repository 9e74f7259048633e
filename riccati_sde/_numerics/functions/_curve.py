"""Functions of time that are given as tables."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, PPoly

from ..._base import (
    EPSILON,
    TABLES,
    Array,
    LabelLists,
    Matrix,
    as_array,
    as_word,
    label_lists,
    precision_of,
    time_slack,
    without_summed_rounding,
)
from ._array_functions import ArrayFunction

_INTERPOLATIONS = "linear", "cubic", "hold"
# A held value starts so many roundings early, so that the knot 3 * 0.1 serves the sample at 0.3.
_EARLY = 2

_Value = TypeVar("_Value")


class Curve(ArrayFunction):
    r"""A function of t that is given by its values at some times, its knots.

    It goes wherever a function of t does. The solvers know the knots, so they miss no feature
    however short, and need not search for the kinks. Between two knots, a linear curve is

    .. math:: f(t) = f_k + \frac{t - t_k}{t_{k+1} - t_k}\, (f_{k+1} - f_k) .

    A DataArray with a `time` dimension, given as a coefficient, is a linear Curve. Nothing is
    extrapolated: the knots must cover the span, except that the last held value lasts for ever.

    Parameters
    ----------
    times : (time,) array_like
        Increasing numbers.
    values : (time, ...) array_like
        A number, a vector or a matrix for each time. Labels of the other axes are kept.
    interpolation : {"linear", "cubic", "hold"}
        "cubic" is SciPy's not-a-knot spline. With "hold", value k applies from ``times[k]`` on.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> ramp = rs.Curve([0, 1, 3], [0, 2, 2])
    >>> float(ramp(0.25))
    0.5
    >>> rs.solve(rs.LinearSDE(0, drift_offset=ramp), 0, (0, 3), tol=1e-9).y[0, -1].round(9).item()
    5.0
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, interpolation: str = "linear") -> None:
        self._interpolation = as_word(interpolation, "interpolation", _INTERPOLATIONS)
        self._times = _as_knots(times, least=1 if self._interpolation == "hold" else 2)
        self._table = _time_first(values, self._times)
        self._values = _as_values(values if self._table is None else self._table, self._times)
        self._precision = max(precision_of(times), EPSILON)
        self._knots = without_summed_rounding(self._times)
        self._slack = float(time_slack(tuple(self._knots[[0, -1]]), precision=self._precision))
        self._pieces = self._interpolant()
        for array in (self._times, self._values):
            array.flags.writeable = False

    @property
    def times(self) -> Array:
        """The knots."""
        return self._times

    @property
    def values(self) -> Array:
        """The values at the knots, with time first."""
        return self._values

    @property
    def interpolation(self) -> str:
        """One of "linear", "cubic" and "hold"."""
        return self._interpolation

    def __call__(self, t: ArrayLike) -> Array:
        """Return the value at a time, or the values at an array of times with those first."""
        times = np.asarray(t, float)
        values = self._over(times.ravel(), "The Curve")
        return values.reshape(times.shape + values.shape[1:])[()]

    def __repr__(self) -> str:
        first, last = self._times[[0, -1]]
        return (
            f"<Curve: {len(self._times)} knots from t = {first:g} to {last:g}, "
            f"{self._interpolation}, values of shape {self._values.shape[1:]}>"
        )

    def _interpolant(self) -> PPoly:
        knots, values = self._knots, self._values
        if self._interpolation == "cubic":
            return CubicSpline(knots, values)
        if self._interpolation == "linear":
            slopes = (np.diff(values, axis=0).T / np.diff(knots)).T
            return PPoly(np.array([slopes, values[:-1]]), knots)
        starts = knots - _EARLY * self._precision * np.maximum(abs(knots), abs(knots[0]))
        changes = (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
        self._jumps = starts[1:][changes]
        # The last piece needs an end, but SciPy continues it beyond that.
        return PPoly(values[None].copy(), np.append(starts, knots[-1] + abs(knots[-1]) + 1))

    def _over(self, times: Array, name: str) -> Array:
        first = self._knots[0]
        last = np.inf if self._interpolation == "hold" else self._knots[-1]
        earliest, latest = times.min(initial=first), times.max(initial=first)
        if earliest < first - self._slack or latest > last + self._slack:
            needed = latest if latest > last + self._slack else earliest
            raise ValueError(
                f"{name} has knots from t = {first:g} to {self._knots[-1]:g}, but is needed at "
                f"t = {needed:.5g}, and nothing is extrapolated. Add a knot at that end of the "
                "span; to keep the nearest value, repeat it there."
            )
        return self._pieces(times.clip(first, last))

    @property
    def _first_value(self) -> Matrix:
        """The value at the first knot, with any labels. It shows the shape of all."""
        return self._values[0] if self._table is None else self._table.isel(time=0, drop=True)

    def _mapped(self, change: Callable[[Matrix], Matrix]) -> "Curve":
        """Return the curve of a linear function of the values, which gets them all at once."""
        given = self._values if self._table is None else self._table
        is_single = self._precision > EPSILON
        times = self._times.astype(np.float32) if is_single else self._times
        return Curve(times, change(given), self._interpolation)


def is_over_time(value: object) -> bool:
    """Tell a table that stands for a function of t."""
    if isinstance(value, xr.DataArray):
        return "time" in value.dims
    return isinstance(value, pd.Series | pd.DataFrame) and value.index.name == "time"


def as_function(value: _Value, name: str) -> _Value | Curve:
    """Return a table over time as a linear Curve, and anything else as it is."""
    if not is_over_time(value):
        return value
    table = xr.DataArray(value)
    if "time" not in table.coords:
        raise ValueError(
            f"{name} has a dimension 'time' without a coordinate. Give it its times, with "
            ".assign_coords(time=...)."
        )
    try:
        return Curve(table["time"].values, table)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} is a table over time, whose {error}") from None


def labels_of(value: object, name: str) -> LabelLists:
    """Return the labels along the axes of a coefficient, or of those in a list, but for time."""
    if isinstance(value, list | tuple):
        entries = (entry for entry in value if isinstance(entry, (*TABLES, Curve)))
        return [labels for entry in entries for labels in labels_of(entry, name)]
    value = as_function(value, name)
    return label_lists(value._first_value if isinstance(value, Curve) else value, name)


def _as_knots(times: ArrayLike, least: int) -> Array:
    try:
        knots = as_array(times, "times")
    except TypeError:
        raise TypeError(
            "times must be numbers, in the unit of the span. For dates, "
            "(dates - start) / np.timedelta64(365, 'D') gives years."
        ) from None
    if knots.ndim != 1 or len(knots) < least:
        raise ValueError(f"times must be a vector of at least {least}, got shape {knots.shape}.")
    if (is_late := np.diff(knots) <= 0).any():
        k = is_late.argmax()
        raise ValueError(
            f"times must increase strictly, but {knots[k + 1]:g} follows {knots[k]:g}. Sort the "
            'table by time. For a jump, use interpolation="hold", or two times that are close.'
        )
    return knots


def _time_first(values: object, times: Array) -> xr.DataArray | None:
    """Return labelled values with the dimension `time` first, and None for plain ones."""
    if not isinstance(values, TABLES) or not values.ndim:
        return None
    table = xr.DataArray(values).copy()
    if "time" not in table.dims:
        table = table.drop_vars("time", errors="ignore").rename({table.dims[0]: "time"})
    own = table["time"].values
    is_comparable = own.dtype.kind in "fiu" and own.shape == times.shape
    if is_comparable and (own != times).any() and (np.sort(own) == times).all():
        raise ValueError("values has the labels of times, in another order. Sort it by time.")
    return table.transpose("time", ...)


def _as_values(given: object, times: Array) -> Array:
    values = as_array(given, "values", allow_complex=True)
    if values.shape[:1] != times.shape:
        hint = " Pass its transpose." if values.shape[-1:] == times.shape else ""
        raise ValueError(
            f"values must have time first, with an entry for each of the {len(times)} times; got "
            f"shape {values.shape}.{hint}"
        )
    return values

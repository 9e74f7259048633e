"""Reading a coefficient over the plant's states and inputs: by name, and by regime."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..._base import TABLES, Array, Axes, Shaped, as_array, by_name
from ..._numerics import ArrayFunction, Coefficient, Curve, known_breaks
from ._terms import symmetric
from ._units import is_semidefinite, unit_diagonal

_NO_VARIANCE = 1e-14  # An eigenvalue of a correlation matrix this small is rounding.


@dataclass(frozen=True)
class Labelled(Shaped):
    """A `Shaped` that finds the axes of a table by name. A covariance must be `semidefinite`."""

    labels: Axes = field(default_factory=dict)
    semidefinite: bool = False

    def __call__(self, value: object, name: str) -> Array:
        if type(value) is int and not value:
            return np.zeros(self.shape)
        if isinstance(value, TABLES):
            value = by_name(value, name, self.labels, reorder=False)
        array = as_array(value, name)
        # What is right as it comes needs no more; people call lqr in loops.
        if array.shape != self.shape or (self.symmetric and (array != array.T).any()):
            array = super().__call__(array, name)
        if self.semidefinite and not is_semidefinite(array):
            raise ValueError(
                f"{name} must be positive semidefinite, but has the eigenvalue "
                f"{np.linalg.eigvalsh(array)[0]:.3g}."
            )
        return array

    def check_all(self, stack: Array) -> Array:
        stack = super().check_all(stack)
        if self.semidefinite and not is_semidefinite(stack):
            raise ValueError("A matrix of the stack is not semidefinite.")
        return stack


@dataclass(frozen=True)
class ByRegime:
    """A stack of values, as the function of (t, y) that it stands for."""

    values: Array

    def __call__(self, t: float, y: int) -> Array:
        return self.values[y]


def arranged(curve: Curve, name: str, axes: Axes) -> Curve:
    """Return a curve whose values have these axes in this order, if they are labelled."""
    if curve._table is None:
        return curve
    return curve._mapped(lambda table: by_name(table, name, {"time": None, **axes}, reorder=False))


def regime_first(value: xr.DataArray) -> xr.DataArray | None:
    """Return a table with its regimes first and in order, if it has such a dimension."""
    for dimension in {"factor", "regime"} & set(value.dims):
        is_numbered = dimension in value.indexes and value[dimension].dtype.kind in "iu"
        return (value.sortby(dimension) if is_numbered else value).transpose(dimension, ...)
    return None


def as_stack(value: object, name: str, check: Labelled, regimes: int | None) -> ByRegime | None:
    """Read a value for each regime, if that is what was given. 0 allows any number of regimes."""
    if isinstance(value, np.ndarray) and value.shape == check.shape:
        return None
    if isinstance(value, xr.DataArray) and (table := regime_first(value)) is not None:
        if regimes is None:
            return None
        value = table
    elif not isinstance(value, list | tuple | np.ndarray | xr.DataArray):
        return None
    else:
        try:
            shape = np.shape(value)
        except ValueError:
            return None
        is_scalar = set(check.shape) == {1}
        is_number_for_each = is_scalar and regimes != 1 and shape == (regimes,)
        # A vector in a row of its own is that vector, not a stack of one.
        is_row = len(shape) == 2 and shape[0] == 1
        is_stack = shape[1:] == check.shape and not is_row
        if not (is_stack or is_number_for_each):
            return None
    if regimes is None:
        raise ValueError(
            f"{name} must have shape {check.shape}, over ({check.axes}); got {np.shape(value)}. "
            "A stack with one for each regime needs factor=Regimes(...)."
        )
    if regimes not in (0, len(value)):
        raise ValueError(f"{name} is a stack of {len(value)} regimes, but factor has {regimes}.")
    return ByRegime(np.array([check(entry, f"{name}[{k}]") for k, entry in enumerate(value)]))


def covariance_root(covariance: Array) -> Array:
    """Return G with GG' = covariance. It is continuous in it, and follows the states' units."""
    relative, scale = unit_diagonal(covariance)
    variances, axes = np.linalg.eigh(symmetric(relative))
    roots = np.sqrt(np.where(variances > _NO_VARIANCE, variances, 0))
    scale = scale * (covariance.diagonal(0, -2, -1) > 0)
    return scale[..., None] * (axes * roots[..., None, :]) @ axes.mT


def nearest_covariance(matrix: Array) -> Array:
    """Return a computed covariance without the negative variances that rounding leaves."""
    root = covariance_root(matrix)
    return matrix if is_semidefinite(matrix) else root @ root.T


class RootColumn(ArrayFunction):
    """The share of one Wiener process in a covariance that varies with t."""

    def __init__(self, covariance: Coefficient, column: int) -> None:
        self._covariance, self._column = covariance, column
        self._knots, self._jumps = known_breaks([covariance])

    def _over(self, times: Array, name: str) -> Array:
        return covariance_root(self._covariance.over(times))[..., self._column]


@dataclass(frozen=True)
class RootColumnByFactor:
    """The same for a covariance that is a function of (t, y)."""

    covariance: Coefficient
    column: int

    def __call__(self, t: float, y: float) -> Array:
        return covariance_root(at_point(self.covariance, t, y))[:, self.column]


def at_point(coefficient: Coefficient, t: float, y: float) -> Array:
    """Evaluate a function of (t, y). The t may be a stand-in that tells whether it is used."""
    assert coefficient.function is not None
    return coefficient._check(coefficient.function(t, y), coefficient.name)

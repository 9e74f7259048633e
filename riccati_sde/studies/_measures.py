"""The measures of error in a comparison."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, as_word
from .._engine import Model, euclidean_distance, subspace_distance
from ._statistics import Interval, absolute_mean, median, root_mean_square

Functional: TypeAlias = Callable[[Array], ArrayLike]

_ORDINARY_UNITS = 1e3  # Up to this factor from 1, the angles between subspaces still show errors.


@dataclass(frozen=True)
class Measure:
    """`observe` maps states over (path, row, col) to what is compared, over (path, ...)."""

    name: str
    distance: Callable[[Array, Array], Array]
    summary: Callable[[Array], Interval]
    observe: Callable[[Array], Array] = np.asarray

    @property
    def is_weak(self) -> bool:
        return self.name == "weak"

    def error(self, observed: Array, reference: Array) -> Interval:
        return self.summary(self.distance(observed, reference))

    def size(self, reference: Array) -> float:
        """Return the size of the solution, beside which an error may be only rounding."""
        return self.error(abs(reference) if self.is_weak else reference, 0 * reference)[0]


def as_measure(error: str | None, functional: Functional | None, model: Model) -> Measure:
    default = "weak" if functional is not None else "subspace" if model.has_poles else "l2"
    names = "l2", "median", "subspace", "weak"
    name = default if error is None else as_word(error, "error", names)
    if name == "weak":
        if not callable(functional):
            raise TypeError(
                'error="weak" needs functional, a function from the states over (path, ...) to one '
                f"number for each path; got {type(functional).__name__}."
            )
        observe = partial(_evaluate, functional, model.starts.given_shape)
        return Measure(name, _difference, absolute_mean, observe)
    if functional is not None:
        raise ValueError(f'functional belongs to error="weak", got error={name!r}.')
    if name == "subspace":
        units = model.state_units()
        if abs(np.log(units)).max() <= np.log(_ORDINARY_UNITS):
            units = np.ones_like(units)
        return Measure(name, subspace_distance, root_mean_square, lambda u: u / units)
    return Measure(name, euclidean_distance, root_mean_square if name == "l2" else median)


def _difference(first: Array, second: Array) -> Array:
    return (first - second).ravel()


def _evaluate(functional: Functional, shape: tuple[int, ...], states: Array) -> Array:
    """Return the functional over (path, 1, 1); NaN where the path failed, or it is not finite."""
    usable = np.isfinite(states).all(axis=(1, 2))
    values = np.full(len(states), np.nan)
    if count := int(usable.sum()):
        found: Array = np.ma.asarray(functional(states[usable].reshape(count, *shape)))
        if found.shape != (count,) or found.dtype.kind not in "biuf":
            raise ValueError(
                f"functional must return one real number for each path, of shape {(count,)} for "
                f"states of shape {(count, *shape)}; got {found.dtype} of shape {found.shape}. "
                "The paths are on the first axis, as in lambda y: y[:, 0] ** 2."
            )
        values[usable] = np.ma.filled(found.astype(float), np.nan)
    return np.where(np.isfinite(values), values, np.nan)[:, None, None]

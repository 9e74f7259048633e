"""Checks of a value whose shape is known."""

from dataclasses import dataclass

import numpy as np

from ._inputs import as_array
from ._rounding import SINGLE_ROUNDING, SUMMED_ROUNDING
from ._types import Array


@dataclass(frozen=True)
class Shaped:
    """Reads a real array of `shape`, whose `axes` an error names. A plain 0 stands for zeros."""

    shape: tuple[int, ...]
    axes: str
    symmetric: bool = False

    def __call__(self, value: object, name: str) -> Array:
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
        if is_asymmetric(array):
            raise ValueError(
                f"{name} must be symmetric, but differs from its transpose by "
                f"{np.abs(array - array.T).max():.3g}. Pass (M + M.T) / 2 if that is meant."
            )
        return (array + array.T) / 2

    def check_all(self, stack: Array) -> Array:
        """Check a stack of values that have the right shape. An error does not say which fails."""
        if not self.symmetric:
            return stack
        if (stack != stack.mT).any() and is_asymmetric(stack).any():
            raise ValueError("A matrix of the stack is not symmetric.")
        return (stack + stack.mT) / 2


def is_asymmetric(matrices: Array) -> Array:
    """Tell it for each matrix of a stack, whatever the units of the states."""
    size = np.abs(matrices)
    root = np.sqrt(np.diagonal(size, axis1=-2, axis2=-1))
    # A symmetric weight may be a product that was formed in single precision.
    allowed = SINGLE_ROUNDING * (size + root[..., None] * root[..., None, :])
    # An entry that should be zero may hold what rounding left of the largest.
    allowed += SUMMED_ROUNDING * size.max(axis=(-2, -1), keepdims=True)
    return (np.abs(matrices - matrices.mT.conj()) > allowed).any(axis=(-2, -1))

"""The algebraic Riccati residual, if need be in about 22 digits, from ordinary matrix products.

Newton's method is only as accurate as its residual, and the terms of this one cancel. Long
double is slow, and on some machines not long.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._base import Array
from .._model import Terms, closing, moment_map, symmetric
from ._map import hamiltonian, minimise


def riccati_residual(terms: Terms, P: Array, *, is_precise: bool) -> tuple[Array, ...]:
    """Return the Riccati map at P, which is zero at a solution, its gain and its curvature in u."""
    n = terms.size
    if not is_precise:
        residual, gain = minimise(plain := hamiltonian(terms, P), n)
        return symmetric(residual - P if terms.dt else residual), gain, plain[..., n:, n:]
    form = _precise_map(terms, P) + terms.weight
    gain = minimise(plain := form.high + form.low, n)[1]
    # The form is stationary at the best gain, so the gain's own rounding does not show.
    loop = closing(gain)
    residual = loop.mT @ (form @ loop)
    if terms.dt:
        residual += -P
    return symmetric(residual.high + residual.low), gain, plain[..., n:, n:]


def linear_residual(loop: Terms, X: Array, source: Array) -> Array:
    """Return what is left of a closed loop's stationary equation at X."""
    residual = _precise_map(loop, X) + source + -loop.neutral * X
    return symmetric(residual.high + residual.low)


def _precise_map(terms: Terms, P: Array) -> Any:
    return moment_map(terms, _Pair(P, np.zeros_like(P)))  # type: ignore[arg-type]


@dataclass
class _Pair:
    """An array that is the unevaluated sum of two, with the operations that the map needs."""

    high: Array
    low: Array
    __array_ufunc__ = None  # so that NumPy leaves a product to __rmatmul__

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def mT(self) -> "_Pair":
        return _Pair(self.high.mT, self.low.mT)

    def reshape(self, *shape: int) -> "_Pair":
        return _Pair(self.high.reshape(shape), self.low.reshape(shape))

    def __getitem__(self, index: Any) -> "_Pair":
        return _Pair(self.high[index], self.low[index])

    def __setitem__(self, index: Any, value: Self) -> None:
        self.high[index], self.low[index] = value.high, value.low

    def __add__(self, other: "_Pair | Array") -> "_Pair":
        theirs, low = (
            (other.high, self.low + other.low) if isinstance(other, _Pair) else (other, self.low)
        )
        high = self.high + theirs
        part = high - self.high
        return _Pair(high, (self.high - (high - part)) + (theirs - part) + low)

    def __matmul__(self, other: Array) -> "_Pair":
        """Ozaki's splitting: the leading parts have so few bits that their product is exact."""
        if not (other.size and self.high.size):
            return _Pair(self.high @ other, self.low @ other)
        bits = (52 - other.shape[-2].bit_length()) // 2
        left, right = _leading(self.high, -1, bits), _leading(other, -2, bits)
        exact, rest = left @ right, left @ (other - right) + (self.high - left + self.low) @ other
        high = exact + rest
        part = high - exact
        return _Pair(high, (exact - (high - part)) + (rest - part))

    def __rmatmul__(self, other: Array) -> "_Pair":
        return (self.mT @ other.mT).mT


def _leading(matrix: Array, axis: int, bits: int) -> Array:
    exponent = np.frexp(np.abs(matrix).max(axis=axis, keepdims=True))[1] - bits
    return np.ldexp(np.rint(np.ldexp(matrix, -exponent)), exponent)

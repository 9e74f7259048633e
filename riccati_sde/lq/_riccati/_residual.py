"""The algebraic Riccati residual in about 22 digits, from ordinary matrix products.

Newton's method is only as accurate as its residual, and the terms of this one cancel. A number
is carried as an unevaluated sum (high, low); long double is slow, and on some machines not long.
"""

import numpy as np

from ..._base import Array
from .._model import Terms, symmetric
from ._map import minimise

_Pair = tuple[Array, Array]


def residual_and_gain(terms: Terms, P: Array) -> tuple[Array, Array]:
    """Return the Riccati map at P, and the gain that belongs to P."""
    n = len(P)
    half = _product(_exact(np.eye(len(terms.weight), n) @ P), terms.drift)
    form = _sum(_sum(half, _transposed(half)), _exact(terms.weight))
    for noise in terms.noise:
        form = _sum(form, _product(_transposed(_product(_exact(P), noise)), noise))
    gain = minimise(form[0] + form[1], n)[1]
    # The form is stationary at the best gain, so the gain's own rounding does not show.
    loop = np.vstack([np.eye(n), -gain])
    high, low = _product(_transposed(_product(form, loop)), loop)
    return symmetric(high + low), gain


def _exact(matrix: Array) -> _Pair:
    return matrix, np.zeros_like(matrix)


def _transposed(pair: _Pair) -> _Pair:
    return pair[0].T, pair[1].T


def _sum(a: _Pair, b: _Pair) -> _Pair:
    high = a[0] + b[0]
    part = high - a[0]
    return high, (a[0] - (high - part)) + (b[0] - part) + a[1] + b[1]


def _product(a: _Pair, b: Array) -> _Pair:
    """Ozaki's splitting: the leading parts have so few bits that their product is exact."""
    bits = (52 - len(b).bit_length()) // 2
    left, right = _leading(a[0], 1, bits), _leading(b, 0, bits)
    rest = left @ (b - right) + (a[0] - left + a[1]) @ b
    return _sum(_exact(left @ right), _exact(rest))


def _leading(matrix: Array, axis: int, bits: int) -> Array:
    exponent = np.frexp(np.abs(matrix).max(axis=axis, keepdims=True))[1] - bits
    return np.ldexp(np.rint(np.ldexp(matrix, -exponent)), exponent)

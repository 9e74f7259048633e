"""The dominant eigenvalue of a small loop's moment map, by Lyapunov's test in many digits.

Rounding moves a pole of multiplicity k by its k-th root, so float64 cannot place such a one.
"""

import math
from decimal import Decimal, localcontext

import numpy as np

from ..._base import Array
from .._model import Terms, moment_map
from ._map import pack, unpack

EXACT_UNKNOWNS = 105  # 14 states, which take a few seconds
_DIGITS = 150  # enough for nine digits of an eigenvalue of multiplicity 15
_ACCURACY = Decimal("1e-9")
_ZERO = Decimal("1e-60")  # of the first guess's error


def exact_growth(loop: Terms, guess: float, error: float) -> float:
    """Bisect between shifts on either side. The error of the guess need only be rough."""
    as_decimal, regimes = np.vectorize(Decimal, otypes=[object]), loop.drift.shape[:-2]
    with localcontext(prec=_DIGITS):
        chain = None if loop.chain is None else as_decimal(loop.chain)
        loop = loop._replace(
            drift=as_decimal(loop.drift), noise=as_decimal(loop.noise), chain=chain
        )
        source = pack(np.broadcast_to(np.eye(loop.size, dtype=object), loop.drift.shape)).ravel()
        # The digits that count are those of the distance from the edge, or from a dead-beat loop.
        identity, origin = np.eye(len(source), dtype=object), int(loop.neutral * (guess > 1 / 2))
        basis = unpack(identity.reshape(len(source), *regimes, -1), loop.size)
        matrix = pack(moment_map(loop, basis)).reshape(identity.shape).T - origin * identity

        def is_above(shift: Decimal) -> bool:
            X = _solved(shift * identity - matrix, source)
            if X is None:
                return False
            return all(map(_is_definite, unpack(X.reshape(math.prod(regimes), -1), loop.size)))

        middle, width = Decimal(guess) - origin, Decimal(error)
        while not is_above(high := middle + width) or is_above(low := middle - width):
            width *= 16
        if low < 0 < high:
            least = _ZERO * width
            if is_above(least) and not is_above(-least):
                return origin
            low, high = (low, -least) if is_above(-least) else (least, high)
        while high - low > _ACCURACY * abs(high):
            middle = (low * high).sqrt().copy_sign(high)
            low, high = (low, middle) if is_above(middle) else (middle, high)
        return float(origin + (low + high) / 2)


def _solved(matrix: Array, right: Array) -> Array | None:
    table = np.column_stack([matrix, right])
    for k in range(len(table)):
        pivot = k + int(np.abs(table[k:, k]).argmax())
        if not table[pivot, k]:
            return None
        table[[k, pivot]] = table[[pivot, k]]
        table[k, k:] /= table[k, k]
        rows = k + 1 + np.flatnonzero(table[k + 1 :, k])
        table[rows, k:] -= np.outer(table[rows, k], table[k, k:])
    for k in range(len(table) - 1, 0, -1):
        table[:k, -1] -= table[:k, k] * table[k, -1]
    return table[:, -1]


def _is_definite(X: Array) -> bool:
    while len(X) and X[0, 0] > 0:
        X = X[1:, 1:] - np.outer(X[0, 1:], X[0, 1:] / X[0, 0])
    return not len(X)

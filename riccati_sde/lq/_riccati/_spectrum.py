"""The dominant eigenvalue of a closed loop's moment map, and the noise that it can stand.

The map keeps semidefinite matrices so, and by Perron's theorem that eigenvalue is real.
"""

import math
from collections.abc import Callable, Iterator
from decimal import Decimal, localcontext
from functools import cache

import numpy as np
from scipy.optimize import brentq

from ..._base import ROUNDING, Array
from .._model import (
    Terms,
    balanced,
    fastest_rate,
    moment_map,
    on_one_thread,
    reachable,
    state_coupling,
)
from ._map import map_matrix, pack, unpack
from ._operator import DENSE_UNKNOWNS, MomentOperator

_SWITCHING_UNKNOWNS = 900  # Fast switching defeats the search, so regimes keep to eig for longer.
_BASIS, _RESTARTS, _SETTLED = 40, 8, 1e-11  # of Arnoldi's method
_NEARLY_SETTLED = 1e-9  # After the last restart, a larger residual gives NaN.
_LEAST_GAP = 1e-15  # of the fastest rate; noise that adds less to the growth is lost in rounding
_SCATTER = 5  # Two roundings may happen to differ so many times less than they err.
_STIFF = 1e-2  # the median pole against the fastest; rounding then hides slow rates
_NEGLIGIBLE = 1e-7  # of the rate; a tenth of the error that is promised
_STRIDE = 5.0  # in the logarithm of the gap, while a bracket is sought
_EXACT_UNKNOWNS = 105  # 14 states, which take a few seconds
_DIGITS = 150  # enough for nine digits of an eigenvalue of multiplicity 15
_ACCURACY = Decimal("1e-9")
_ZERO = Decimal("1e-60")  # of the first guess's error


def parts(loop: Terms) -> Iterator[Terms]:
    """Yield, balanced, each group of states that all move each other. One has the loop's growth."""
    routes = reachable(state_coupling(loop))
    first = (routes & routes.T).argmax(axis=1)
    for state in np.unique(first):
        yield balanced(loop.among(np.flatnonzero(first == state)))[0]


def growth(part: Terms) -> float:
    """Return the dominant eigenvalue, with an error in proportion to the fastest mode."""
    operator = MomentOperator(part)
    if not operator.is_coupled:
        return operator.quiet_growth
    most = DENSE_UNKNOWNS if part.chain is None else _SWITCHING_UNKNOWNS
    if operator.unknowns <= most:
        return float(np.linalg.eigvals(map_matrix(part)).real.max())

    # At the eigenvalue, the coupling returns just what the quiet map loses.
    low, vector = operator.quiet_growth, _identity(operator)

    @cache
    def log_return(log_gap: float) -> float:
        nonlocal vector
        quiet = operator.quiet_solver(low + np.exp(log_gap))
        radius, vector = _perron(operator, lambda X: quiet(operator.coupling(X)), vector)
        return float(np.log(radius)) if radius else -np.inf

    pace = fastest_rate(part) + (0 if part.chain is None else np.abs(part.chain).max())
    upper = np.log(pace := pace**2 if part.dt else pace)
    while log_return(upper) > 0:
        upper += _STRIDE
    while log_return(lower := upper - _STRIDE) <= 0:
        if (upper := lower) < np.log(_LEAST_GAP * pace):
            return low
    try:
        return low + np.exp(brentq(log_return, lower, upper, xtol=_SETTLED / 10))
    except ValueError:  # It met a NaN.
        return np.nan


def checked_growth(part: Terms) -> tuple[float, float]:
    """Return the dominant eigenvalue and its error, which is zero if it is negligible.

    The error shows when the loop is rounded differently. Dearer methods follow while it is large.
    """
    found, other, neutral = [], rounded_anew(part), part.neutral
    for method in (growth, _slow_decay):
        value = method(part)
        error = _SCATTER * abs(value - method(other)) if np.isfinite(value) else np.inf
        if error <= _NEGLIGIBLE * min(abs(value - neutral), abs(value)) and value != neutral:
            return float(value), 0.0
        found.append((float(np.nan_to_num(error, nan=np.inf)), float(value)))
    error, value = min(found)
    rounding = ROUNDING * fastest_rate(part) ** (2 if part.dt else 1)
    is_small = MomentOperator(part).unknowns <= _EXACT_UNKNOWNS
    if is_small and not np.isfinite(error):
        value, error = neutral, rounding / ROUNDING
    if abs(value - neutral) + error <= rounding:
        if not is_small or not rounding:
            # Where the poles have one scale, that is the edge. A stiff loop may have a slower one.
            poles = np.abs(np.linalg.eigvals(part.drift))
            is_stiff = np.median(poles) < _STIFF * poles.max()
            return neutral, rounding if is_stiff else 0.0
        value, again = (_exact_growth(each, neutral, rounding) for each in (part, other))
        return value if abs(value - again) < abs(value - neutral) / _SCATTER else neutral, 0.0
    return (_exact_growth(part, value, error + rounding), 0.0) if is_small else (value, error)


def _slow_decay(part: Terms) -> float:
    """Return the eigenvalue of a stable loop from the inverse map, in which slow modes rule."""
    operator = MomentOperator(part, prefers_dense=True)
    if not operator.is_stable():
        return np.nan
    return part.neutral - 1 / _perron(operator, operator.solve, _identity(operator))[0]


def rounded_anew(part: Terms) -> Terms:
    """Return the same loop in other units and in another order, so that nothing rounds alike."""
    scale = 1 + np.sin(1.0 + np.arange(part.size)) / 3
    return part.rescaled(scale).among(np.arange(part.size)[::-1])


@on_one_thread
def noise_return(part: Terms) -> float:
    """Return the share of a second moment that the noise gives back while the loop takes it all.

    The loop must be stable without its noise. With it, it is stable if this is below one.
    """
    quiet = MomentOperator(part.quiet())
    noisy = part._replace(drift=0 * part.drift, chain=part.chain if part.dt else None)
    return _perron(quiet, lambda X: quiet.solve(moment_map(noisy, X)), _identity(quiet))[0]


def _identity(operator: MomentOperator) -> Array:
    return pack(np.broadcast_to(np.eye(operator.loop.size), operator.shape)).ravel()


def _perron(
    operator: MomentOperator, positive: Callable[[Array], Array], start: Array
) -> tuple[float, Array]:
    """Return the spectral radius of a positive map and its eigenvector, by Arnoldi's method.

    ARPACK would fill its whole basis first, where a map of low rank needs a few vectors.
    """
    most = min(_BASIS, len(start))
    # Some of I, so that a start from another map cannot miss the eigenvector.
    start = start / np.linalg.norm(start) + np.sqrt(_SETTLED) * _identity(operator)
    for _ in range(_RESTARTS):
        basis, hessenberg = np.empty((most + 1, len(start))), np.zeros((most + 1, most))
        basis[0] = start / np.linalg.norm(start)
        for k in range(1, most + 1):
            with np.errstate(all="ignore"):
                image = pack(positive(operator.unpacked(basis[k - 1]))).ravel()
                if not np.isfinite(image @ image):
                    return np.inf, start
            for _ in range(2):
                overlap = basis[:k] @ image
                image -= overlap @ basis[:k]
                hessenberg[:k, k - 1] += overlap
            hessenberg[k, k - 1] = rest = np.linalg.norm(image)
            values, vectors = np.linalg.eig(hessenberg[:k, :k])
            radius, mix = values.real.max(), vectors[:, values.real.argmax()]
            start = mix.real @ basis[:k] * np.sign(mix.real[0] or 1)
            if rest * abs(mix[-1]) <= _SETTLED * abs(radius) or k == len(start):
                return max(float(radius), 0.0), start
            basis[k] = image / rest
    return float(radius) if rest * abs(mix[-1]) < _NEARLY_SETTLED * radius else np.nan, start


def _exact_growth(loop: Terms, guess: float, error: float) -> float:
    """Bisect by Lyapunov's test in many digits. The error of the guess need only be rough.

    Rounding moves a pole of multiplicity k by its k-th root, so float64 cannot place such a one.
    """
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

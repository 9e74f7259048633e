"""The real-world mean E[v exp(tilt v) g(x, v)^2] of a Fourier series g in Heston's model.

With g = Re sum_k a_k exp(z_k x + B_k v), this is a double sum of affine transforms, which has
millions of terms when Feller's condition fails badly. Instead, a quadrature rule in v is fitted
to the transform for each frequency in x, and g is squared at the rule's nodes by FFT.
"""

import numpy as np
from scipy import fft, linalg
from scipy.interpolate import BSpline, make_interp_spline

from ..._base import Array
from .._markets import Heston, flow

_MAX_NODES = 120
_RIDGE = 1e-9  # the least that keeps the weights of the rule from cancelling
_IDLE_MODE, _IDLE_TERM = 1e-10, 1e-12  # shares of the largest, below which nothing changes
_BLOCK = 8


def mean_square(
    market: Heston,
    time: float,
    tilt: float,
    z: Array,
    amplitudes: Array,
    B: Array,
    *,
    top: float,
    density: float,
) -> float:
    """Return the mean at `time`; v stays below `top`, and `density` scales every node count."""
    used = count_above(np.abs(amplitudes), _IDLE_MODE)
    nodes, exponents = _nodes_and_exponents(market, B[: max(used, 8)], top, density)
    # The product of modes i and j has the frequency of mode i + j.
    count = int(12 * density * np.log(2 * used + 2))
    orders = np.expm1(np.linspace(0, np.log(2 * used + 2), count))
    sums = 2 * z[0] + (z[1] - z[0]) * orders
    above, below = (
        _transform(market, time, sums, u[:, None] + tilt) for u in (exponents, exponents.conj())
    )
    band = int(orders[count_above(np.abs(above).max(axis=0), _IDLE_TERM) - 1]) + 1

    # The transform falls off with the exponent, and is wanted to relative accuracy.
    scale = np.tile(1 + np.abs(exponents) * market.theta, 2)[:, None]
    basis = np.exp(exponents[:, None] * nodes)
    matrix = scale * np.vstack([basis.real, basis.imag])
    norms = np.linalg.norm(matrix, axis=0)
    # Neighbouring exponentials are nearly dependent; the ridge keeps their weights small.
    Q, R = linalg.qr(np.vstack([matrix / norms, _RIDGE * np.eye(len(nodes))]), mode="economic")
    wanted = scale * np.vstack([(above + below) / 2, (above - below) / 2j])
    weights = linalg.solve_triangular(R, Q[: len(matrix)].T @ wanted.view(float)) / norms[:, None]
    # Errors of interpolation would weigh prices that the market never reaches; hence degree 7.
    rule = make_interp_spline(orders, np.ascontiguousarray(weights).view(complex).T, k=7)

    total = 0.0
    for first in range(0, len(nodes), _BLOCK):
        block = slice(first, first + _BLOCK)
        modes = count_above(
            np.abs(amplitudes[:used]) * np.exp(B[:used].real * nodes[first]), _IDLE_TERM
        )
        kept = min(band, 2 * modes - 1)
        series = amplitudes[:modes] * np.exp(nodes[block, None] * B[:modes])
        series[:, 1:] /= 2
        values = fft.irfft(series, fft.next_fast_len(2 * modes + kept, True), norm="forward")
        square = fft.rfft(values**2, norm="forward")[:, :kept]
        square[:, 1:] *= 2
        total += np.sum(square.T * BSpline(rule.t, rule.c[:, block], 7)(np.arange(kept))).real
    return total


def count_above(sizes: Array, share: float) -> int:
    """Return how many leading entries hold all those above `share` of the largest."""
    return int(np.flatnonzero(sizes >= share * sizes.max())[-1]) + 1


def _nodes_and_exponents(
    market: Heston, B: Array, top: float, density: float
) -> tuple[Array, Array]:
    """Return nodes in v, and exponents u on the rim of the region that the B_i + B_j fill."""
    base = min(1 / np.abs(B).max(), top / 30)
    span = np.log1p(top / base)
    # exp(B v) oscillates more, for a given decay, as the correlation nears 1.
    spacing = 0.4 * min(1.0, np.arccos(abs(market.correlation)))
    count = int(density * min(span / spacing + 4, _MAX_NODES))
    places = np.expm1(np.linspace(0, np.log(len(B)), 2 * count))
    exponents = 2 * np.interp(places, np.arange(len(B)), B)
    return base * np.expm1(np.linspace(0, span, count)), exponents


def _transform(market: Heston, time: float, z: Array, u: Array) -> Array:
    """Return E[v exp(z x + u v)], the derivative in u of the affine transform."""
    law = flow(*market.coefficients(z, market.kappa, market.risk_premium), time)
    pull = market.kappa * market.theta
    B, integral = law(u)
    inverse = 1 / (1 - law.growth * (u - law.root))
    mean = (pull * law.growth / law.a + market.variance * law.decay * inverse) * inverse
    return np.ascontiguousarray(mean * np.exp(pull * integral + market.variance * B))

"""The real-world mean E[v exp(tilt v) g h] of two Fourier series in Heston's model.

With g = Re sum_k a_k exp(z_k x + B_k v), this is a double sum of affine transforms, which has
millions of terms when Feller's condition fails badly. Instead, a quadrature rule in v is fitted
to the transform for each frequency in x, and g h is expanded at the rule's nodes by FFT.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, sparse
from scipy.interpolate import BSpline, make_interp_spline

from ..._base import Array
from .._markets import Heston, flow

_MAX_NODES = 120  # The nodes in v are limited, since their weights come from a dense QR.
_RIDGE = 1e-9  # This is the least that keeps the weights of the rule from cancelling.
# A mode or a term below these shares of the largest changes nothing.
_IDLE_MODE, _IDLE_TERM = 1e-10, 1e-12
_BLOCK = 8  # One FFT takes so many nodes, which stay in the cache.


class Modes(NamedTuple):
    z: Array
    amplitudes: Array
    B: Array


def mean_product(
    market: Heston, time: float, tilt: float, g: Modes, h: Modes, *, top: float, density: float
) -> float:
    """Return the mean at `time`; v stays below `top`, and `density` scales every node count."""
    used = max(_count_above(np.abs(series.amplitudes), _IDLE_MODE) for series in (g, h))
    nodes, exponents = _nodes_and_exponents(market, (g.B + h.B)[: max(used, 8)] / 2, top, density)
    # The product of modes i and j has the frequency of mode i + j.
    count = int(12 * density * np.log(2 * used + 2))
    orders = np.expm1(np.linspace(0, np.log(2 * used + 2), count))
    sums = g.z[0] + h.z[0] + (g.z[1] - g.z[0]) * orders
    above, below = (
        _transform(market, time, sums, u[:, None] + tilt) for u in (exponents, exponents.conj())
    )
    band = int(orders[_count_above(np.abs(above).max(axis=0), _IDLE_TERM) - 1]) + 1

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
    splines = BSpline.design_matrix(np.arange(band), rule.t, rule.k, extrapolate=True)

    total = 0.0
    for first in range(0, len(nodes), _BLOCK):
        block = slice(first, first + _BLOCK)
        factors = [_at_nodes(series, used, nodes[block]) for series in ([g] if g is h else [g, h])]
        modes = max(factor.shape[1] for factor in factors)
        kept = min(band, 2 * modes - 1)
        length = fft.next_fast_len(2 * modes + kept, True)
        values = [fft.irfft(factor, length, norm="forward") for factor in factors]
        product = fft.rfft(values[0] * values[-1], norm="forward")[:, :kept]
        product[:, 1:] *= 2
        total += np.sum(_project(splines, product) * rule.c[:, block]).real
    return total


def _project(splines: sparse.csr_array, spectra: Array) -> Array:
    """Return the sums over frequency of each spline times each of the complex `spectra`."""
    columns = np.ascontiguousarray(spectra.T).view(float)
    return (splines[: len(columns)].T @ columns).view(complex)


def _at_nodes(series: Modes, used: int, nodes: Array) -> Array:
    """Return the half spectrum at each of the increasing `nodes`, without its idle end."""
    sizes = np.abs(series.amplitudes[:used]) * np.exp(series.B[:used].real * nodes[0])
    modes = _count_above(sizes, _IDLE_TERM)
    spectrum = series.amplitudes[:modes] * np.exp(nodes[:, None] * series.B[:modes])
    spectrum[:, 1:] /= 2
    return spectrum


def _count_above(sizes: Array, share: float) -> int:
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

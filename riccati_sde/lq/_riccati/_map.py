"""The Riccati map, which every solver shares, and the moment map as a matrix."""

from functools import cache, lru_cache

import numpy as np
from scipy.linalg.lapack import dgesv

from ..._base import ROUNDING, Array
from .._model import Terms, identity, mixed, moment_map, noise_map, symmetric

_MOSTLY = 0.75  # of a noise's variance


def hamiltonian(terms: Terms, P: Array) -> Array:
    """Return the form in (z, u) that gives the cost, plus the drift or the next mean of z'Pz."""
    form = moment_map(terms, P)
    form += terms.weight
    if terms.disturbance is not None:
        spread = terms.disturbance * (mixed(terms.chain, P) if terms.dt else P)
        form[..., terms.size - 1, terms.size - 1] += spread.sum(axis=(-2, -1))
    return form


def minimise(form: Array, size: int) -> tuple[Array, Array]:
    """Return the form in z that is left by the best u = -gain z, and that gain."""
    curvature, slope = form[..., size:, size:], form[..., size:, :size]
    gain = solved(curvature, slope)
    return form[..., :size, :size] - slope.mT @ gain, gain


def best_gain(terms: Terms, P: Array) -> Array:
    return minimise(hamiltonian(terms, P), terms.size)[1]


def solved(curvature: Array, slope: Array) -> Array:
    """A singular curvature is a solver's trial point; `convexity` refuses it if it is accepted."""
    if curvature.shape[-1] == 1 and curvature.all():
        return slope / curvature
    if curvature.ndim == 2:  # NumPy's wrapper takes longer than a small solve.
        *_, gain, is_singular = dgesv(curvature, slope)
        if not is_singular:
            return gain
    try:
        return np.linalg.solve(curvature, slope)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(curvature)) @ slope


def standard_form(terms: Terms) -> tuple[Array, Array, Array]:
    """Return A, G and Q such that the Riccati map without noise is A'P + PA - PGP + Q."""
    size = terms.size
    B, R = terms.drift[..., size:], terms.weight[..., size:, size:]
    Q, gain = minimise(terms.weight, size)
    return terms.drift[..., :size] - B @ gain, symmetric(B @ solved(R, B.mT)), symmetric(Q)


def convexity(terms: Terms, P: Array) -> Array:
    """Return the least eigenvalue of the Hamiltonian in u, relative to its terms, less rounding."""
    size = terms.size
    R, steering = terms.weight[..., size:, size:], terms.noise[..., size:]
    if terms.dt:
        steering = np.concatenate([steering, terms.drift[..., None, :, size:]], axis=-3)
    from_P = noise_map(steering, mixed(terms.chain, P) if terms.dt else P)
    scale = np.sqrt((np.abs(R) + np.abs(from_P)).diagonal(0, -2, -1))
    scale = np.where(scale > 0, scale, 1.0)
    relative = (R + from_P) / scale[..., None] / scale[..., None, :]
    return np.linalg.eigvalsh(relative)[..., 0] - ROUNDING


def curvature_name(terms: Terms, letter: str) -> str:
    """Return what `convexity` looks at, for a message."""
    from_input = f"B'{letter}B + " if terms.dt else ""
    return f"R + {from_input}sum D'{letter}D"


def without_scalar_noise(terms: Terms) -> Terms:
    """Return terms with the same map, where a C_i that is mostly cI has that in the drift."""
    if terms.dt or not terms.noise.size:
        return terms
    unit = np.eye(*terms.drift.shape[-2:])
    diagonal = terms.noise.diagonal(0, -2, -1)
    multiples = (diagonal[..., :1] + (diagonal - diagonal[..., :1]).mean(-1, keepdims=True))[
        ..., None
    ]
    # Taken from a noise that acts on few states, a multiple would spread it to all of them.
    whole = np.square(terms.noise).sum(axis=(-2, -1), keepdims=True)
    multiples = multiples * (terms.size * multiples**2 > _MOSTLY * whole)
    noise = terms.noise - multiples * unit
    drift = terms.drift + (multiples * (noise + multiples / 2 * unit)).sum(axis=-3)
    return terms._replace(drift=drift, noise=noise)


def map_matrix(loop: Terms) -> Array:
    """Return the matrix of a closed loop's `moment_map` on packed triangles, regime by regime."""
    size, chain = loop.size, loop.chain
    drift = loop.drift.reshape(-1, 1, size * size)
    noise = loop.noise.reshape(len(drift), -1, size * size)
    products = noise.mT @ noise + drift.mT * (drift if loop.dt else 2 * identity(size).ravel())
    if not loop.dt:
        products = symmetric(products)
    direct, crossed, halves = _entries(size)
    products = products.reshape(len(drift), -1)
    blocks = (products.take(direct, axis=1) + products.take(crossed, axis=1)) * halves
    if chain is None:
        return blocks[0]
    if loop.dt:
        joint = chain[:, None, :, None] * (
            blocks.swapaxes(0, 1) if loop.is_adjoint else blocks[:, :, None]
        )
    else:
        joint = chain[:, None, :, None] * np.eye(len(halves))[:, None]
        joint[np.arange(len(chain)), :, np.arange(len(chain))] += blocks
    return joint.reshape(len(chain) * len(halves), -1)


@lru_cache(maxsize=16)
def _entries(size: int) -> tuple[Array, Array, Array]:
    """Entry (ij, ab) of the map's matrix adds the products (ai, bj) and (bi, aj)."""
    a, b = np.triu_indices(size)
    i, j, shape = a[:, None], b[:, None], (size,) * 4
    direct, crossed = (np.ravel_multi_index((p, i, q, j), shape) for p, q in [(a, b), (b, a)])
    return direct, crossed, np.where(a == b, 0.5, 1.0)


@cache
def _triangle(size: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(size)
    position = np.empty((size, size), dtype=int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return rows * size + columns, position


def pack(matrices: Array) -> Array:
    """Return the upper triangles of symmetric matrices."""
    *batch, size, _ = matrices.shape
    return matrices.reshape(*batch, size * size).take(_triangle(size)[0], axis=-1)


def unpack(triangles: Array, size: int) -> Array:
    return triangles.take(_triangle(size)[1], axis=-1)

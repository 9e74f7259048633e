"""The map on second moments, and the Riccati map that follows from it.

`moment_map` says how a quadratic form changes under a plant. With the terms' adjoint, it says how
E zz' does. Everything else in this folder is written on it. Leading axes are batch axes.
"""

import math
from functools import cache

import numpy as np

from ..._base import Array
from .._model import Terms, symmetric
from ._units import TINY

_ROUNDING = 1e-14  # in an eigenvalue of a matrix with a unit diagonal


def moment_map(terms: Terms, P: Array) -> Array:
    """Return the drift of z'Pz, as a quadratic form in (z, u), or in z for a closed loop."""
    size = P.shape[-1]
    form = noise_map(terms, P)
    half = P @ terms.drift
    if terms.chain is not None:
        half[..., :size] += mixed(terms.chain, P) / 2
    form[..., :size, :] += half
    form[..., :, :size] += half.mT
    return form


def noise_map(terms: Terms, P: Array) -> Array:
    """Return the noises' share of `moment_map`."""
    *batch, count, size, both = terms.noise.shape
    kicks = (P[..., None, :, :] @ terms.noise).reshape(*P.shape[:-2], count * size, both)
    return terms.noise.reshape(*batch, count * size, both).mT @ kicks


def mixed(chain: Array, P: Array) -> Array:
    """Return sum_j chain[i, j] P_j."""
    return (chain @ P.reshape(*P.shape[:-2], -1)).reshape(P.shape)


def map_matrix(loop: Terms) -> Array:
    """Return the matrix of a closed loop's `moment_map`, on the packed triangles."""
    *regimes, size, _ = loop.drift.shape
    identity = np.eye(math.prod(regimes) * size * (size + 1) // 2)
    basis = unpack(identity.reshape(len(identity), *regimes, -1), size)
    return pack(moment_map(loop, basis)).reshape(identity.shape).T


def hamiltonian(terms: Terms, P: Array) -> Array:
    """Return the quadratic form in (z, u) that gives the drift of z'Pz plus the cost rate."""
    form = moment_map(terms, P)
    form += terms.weight
    return form


def minimise(form: Array, size: int) -> tuple[Array, Array]:
    """Return the form in z that is left by the best u = -gain z, and that gain."""
    curvature, slope = form[..., size:, size:], form[..., size:, :size]
    if curvature.shape[-1] == 1 and curvature.all():
        gain = slope / curvature
    else:
        try:
            gain = np.linalg.solve(curvature, slope)
        except np.linalg.LinAlgError:
            # A trial point of a solver; `convexity` refuses it should it be accepted.
            gain = np.linalg.pinv(curvature) @ slope
    return form[..., :size, :size] - slope.mT @ gain, gain


def standard_form(terms: Terms) -> tuple[Array, Array, Array]:
    """Return A, G and Q such that the Riccati map without noise is A'P + PA - PGP + Q."""
    size = len(terms.drift)
    B, R = terms.drift[:, size:], terms.weight[size:, size:]
    Q, gain = minimise(terms.weight, size)
    return terms.drift[:, :size] - B @ gain, symmetric(B @ np.linalg.solve(R, B.T)), symmetric(Q)


def convexity(terms: Terms, P: Array) -> Array:
    """Return the least eigenvalue of R + sum D'PD, relative to its terms and less rounding."""
    size = P.shape[-1]
    R = terms.weight[..., size:, size:]
    from_noise = noise_map(terms._replace(noise=terms.noise[..., size:]), P)
    scale = np.sqrt(np.diagonal(np.abs(R) + np.abs(from_noise), axis1=-2, axis2=-1))
    scale = np.where(scale > 0, scale, 1.0)
    relative = (R + from_noise) / scale[..., None] / scale[..., None, :]
    return np.linalg.eigvalsh(relative)[..., 0] - _ROUNDING


def is_semidefinite(matrices: Array) -> bool:
    """Tell whether all the matrices are positive semidefinite, up to rounding."""
    scale = np.sqrt(np.abs(matrices.diagonal(0, -2, -1)) + TINY)
    with np.errstate(over="ignore"):
        relative = np.clip(matrices / scale[..., None] / scale[..., None, :], -2, 2)
    return bool((np.linalg.eigvalsh(relative) >= -10 * _ROUNDING * matrices.shape[-1]).all())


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

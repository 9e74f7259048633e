"""The generalised Riccati map, which every solver shares. Leading axes are batch axes."""

from functools import cache

import numpy as np
from scipy.linalg import matrix_balance

from ..._base import Array
from .._model import Terms, symmetric


def hamiltonian(terms: Terms, P: Array, covariation: Array | None = None) -> Array:
    """Return the quadratic form in (z, u) that gives the drift of z'Pz plus the cost rate.

    `covariation` is sum_i Lambda_i noise_i, where Lambda is the martingale part of a random P.
    """
    size = P.shape[-1]
    half = P @ terms.drift
    if covariation is not None:
        half = half + covariation
    form = terms.weight + (terms.noise.mT @ P[..., None, :, :] @ terms.noise).sum(axis=-3)
    form[..., :size, :] += half
    form[..., :, :size] += half.mT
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
    R, D = terms.weight[..., size:, size:], terms.noise[..., size:]
    from_noise = (D.mT @ P[..., None, :, :] @ D).sum(axis=-3)
    scale = np.sqrt(np.diagonal(np.abs(R) + np.abs(from_noise), axis1=-2, axis2=-1))
    scale = np.where(scale > 0, scale, 1.0)
    relative = (R + from_noise) / scale[..., None] / scale[..., None, :]
    return np.linalg.eigvalsh(relative)[..., 0] - 1e-14


def is_semidefinite(matrices: Array) -> bool:
    """Tell whether all the matrices are positive semidefinite, up to rounding."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scale = np.maximum(scale, 1e-150)
    with np.errstate(over="ignore"):
        relative = np.clip(matrices / scale[..., None] / scale[..., None, :], -2, 2)
    return bool((np.linalg.eigvalsh(relative) >= -1e-13 * matrices.shape[-1]).all())


def balancing_scale(A: Array, G: Array, Q: Array) -> Array:
    """Return powers of two; in the units x = scale * x' the Hamiltonian is balanced."""
    coupling = np.abs(np.block([[A, G], [Q, A.T]]))
    np.fill_diagonal(coupling, 0)
    with np.errstate(invalid="ignore"):  # SciPy casts the scales to integers, and drops them.
        balance = np.log2(matrix_balance(coupling, permute=False, separate=True)[1][0])
    return 2.0 ** np.round((balance[: len(A)] - balance[len(A) :]) / 2)


@cache
def _triangle(size: int) -> tuple[Array, Array, Array]:
    rows, columns = np.triu_indices(size)
    position = np.empty((size, size), dtype=int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return rows, columns, position


def pack(matrices: Array) -> Array:
    """Return the upper triangles of symmetric matrices."""
    rows, columns, _ = _triangle(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpack(triangles: Array, size: int) -> Array:
    return triangles[..., _triangle(size)[2]]


def lyapunov_matrix(A: Array, noises: Array) -> Array:
    """Return the matrix of X -> A'X + XA + sum C'XC on packed triangles."""
    rows, columns, _ = _triangle(len(A))
    identity = np.eye(len(A))
    matrix = np.zeros((len(rows), len(rows)))
    for left, right in [(A, identity), (identity, A), *((C, C) for C in noises)]:
        left, right = left.T[rows], right.T[columns]
        matrix += left[:, rows] * right[:, columns] + left[:, columns] * right[:, rows]
    matrix[:, rows == columns] /= 2
    return matrix

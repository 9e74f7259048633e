"""The operator X -> A'X + XA + sum C'XC, which governs second moments, at a cost of n^3."""

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dtrsyl
from scipy.sparse.linalg import LinearOperator, gmres

from ..._base import Array
from .._model import Terms, symmetric
from ._map import map_matrix, moment_map, noise_map, pack, unpack

# Up to this many states the operator is formed as a matrix.
DENSE_STATES = 24
_BLOCK = 48


class Lyapunov:
    """Works in the Schur basis of A, where the noise-free part is a triangular solve."""

    def __init__(self, A: Array, noises: Array) -> None:
        n = len(A)
        # A multiple of I in C acts as a drift would; moved there, it needs no iteration.
        means = np.trace(noises, axis1=1, axis2=2) / n
        noises = noises - means[:, None, None] * np.eye(n)
        A = A + np.tensordot(means, noises, 1) + means @ means / 2 * np.eye(n)
        self.T, self.basis = schur(A)
        self.noises = self.basis.T @ noises[noises.any(axis=(1, 2))] @ self.basis
        self.quiet_rate = 2 * float(np.diag(self.T).max())
        self.noise_norm = sum(np.linalg.norm(C, 1) ** 2 for C in noises)
        self.norm = 2 * np.linalg.norm(A, 1) + self.noise_norm

    def solve(self, weight: Array, rtol: float) -> Array:
        """Return X with operator(X) + weight = 0."""
        X = self._solve(self.T, self.basis.T @ weight @ self.basis, rtol)
        return symmetric(self.basis @ X @ self.basis.T)

    def margin(self, shift: float = 0.0) -> float:
        """Return a number that is positive if the growth rate is below `shift`.

        It is proportional to their distance when that is small, negative if the rate is
        above `shift`, and zero if rounding leaves the question open.
        """
        gap = shift - self.quiet_rate
        if abs(gap) <= 4 * np.finfo(float).eps * self.norm:
            return 0.0
        if gap < 0 or not len(self.noises):
            return gap
        # Whenever operator(X) is negative definite, X is positive definite if and only if
        # the loop is stable. So an inexact X is still a proof.
        identity = np.eye(len(self.T))
        T = self.T - shift / 2 * identity
        try:
            X = self._solve(T, identity, 1e-3 / len(T) ** 0.5)
        except np.linalg.LinAlgError:
            return 0.0
        if not np.linalg.norm(moment_map(self._terms(T), X) + identity) < 0.5:
            return 0.0
        spectrum = np.linalg.eigvalsh(X)
        return float(np.sign(spectrum[0]) / np.abs(spectrum).max())

    def _terms(self, T: Array) -> Terms:
        return Terms(T, self.noises, T)

    def _solve(self, T: Array, weight: Array, rtol: float) -> Array:
        n = len(T)
        if not len(self.noises):
            return symmetric(_triangular_lyapunov(T, -weight))
        if n <= DENSE_STATES:
            return unpack(np.linalg.solve(map_matrix(self._terms(T)), -pack(weight)), n)

        def apply(triangle: Array) -> Array:
            return triangle + pack(
                noise_map(self._terms(T), _triangular_lyapunov(T, unpack(triangle, n)))
            )

        right = -pack(weight)
        operator = LinearOperator((len(right), len(right)), apply, dtype=float)
        triangle, _ = gmres(operator, right, rtol=rtol, restart=80, maxiter=3)
        return symmetric(_triangular_lyapunov(T, unpack(triangle, n)))


def _triangular_lyapunov(T: Array, right: Array) -> Array:
    """Solve T'X + XT = right. Halving T turns most of LAPACK's loops into matrix products."""
    if len(T) <= _BLOCK:
        return _triangular_sylvester(T, T, right)
    k = _middle(T)
    upper, coupling, lower = T[:k, :k], T[:k, k:], T[k:, k:]
    first = _triangular_lyapunov(upper, right[:k, :k])
    mixed = _triangular_sylvester(upper, lower, right[:k, k:] - first @ coupling)
    known = coupling.T @ mixed
    last = _triangular_lyapunov(lower, right[k:, k:] - known - known.T)
    return np.block([[first, mixed], [mixed.T, last]])


def _triangular_sylvester(S: Array, T: Array, right: Array) -> Array:
    """Solve S'X + XT = right."""
    if max(right.shape) <= _BLOCK:
        X, scale, _ = dtrsyl(S, T, right, trana="T")
        return X / scale
    if len(S) > len(T):
        return _triangular_sylvester(T, S, right.T).T
    k = _middle(T)
    first = _triangular_sylvester(S, T[:k, :k], right[:, :k])
    return np.hstack([first, _triangular_sylvester(S, T[k:, k:], right[:, k:] - first @ T[:k, k:])])


def _middle(T: Array) -> int:
    k = len(T) // 2
    return k + 1 if T[k, k - 1] else k  # Keep the block of a complex pair whole.

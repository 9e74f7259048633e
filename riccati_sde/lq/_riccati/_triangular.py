"""The moment map without noise or switching, solved in Schur's basis at a cost of n^3."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dtrsyl

from ..._base import Array

_BLOCK = 48  # Larger equations are halved, which turns LAPACK's loops into matrix products.


class QuietMap:
    """X -> A'X + XA, or A'XA in discrete time. `growth` is its dominant eigenvalue."""

    def __init__(self, A: Array, is_discrete: bool) -> None:
        self.is_discrete = is_discrete
        self.T, self.basis = schur(A, check_finite=False)
        # In a block of two, the diagonal holds the real part of the pair.
        real, imaginary = self.T.diagonal(), np.zeros(len(A))
        imaginary[1:] = np.sqrt(np.abs(self.T.diagonal(1) * self.T.diagonal(-1)))
        self.poles = real + 1j * imaginary
        self.growth = float(np.abs(self.poles).max() ** 2 if is_discrete else 2 * real.max())

    def solver(self, shift: float) -> Callable[[Array], Array]:
        """Return the function that gives X from shift X - map(X)."""
        identity, basis = np.eye(len(self.T)), self.basis
        if not self.is_discrete:
            T, entry = self.T - shift / 2 * identity, basis
        else:
            # Cayley's transform makes it continuous. A and -A have the same map, so the pole of
            # the transform goes to the side where A has none.
            root = np.sqrt(shift)
            is_clear = np.abs(self.poles + root).min() >= np.abs(self.poles - root).min()
            inverse = np.linalg.inv(self.T / (root if is_clear else -root) + identity)
            T, entry = identity - 2 * inverse, basis @ inverse * (np.sqrt(2) / root)
        return lambda source: basis @ _lyapunov(T, -entry.T @ source @ entry) @ basis.T


def _lyapunov(T: Array, right: Array) -> Array:
    """Solve T'X + XT = right."""
    if len(T) <= _BLOCK:
        return _sylvester(T, T, right)
    k = _middle(T)
    upper, coupling, lower = T[:k, :k], T[:k, k:], T[k:, k:]
    first = _lyapunov(upper, right[:k, :k])
    mixed = _sylvester(upper, lower, right[:k, k:] - first @ coupling)
    known = coupling.T @ mixed
    last = _lyapunov(lower, right[k:, k:] - known - known.T)
    return np.block([[first, mixed], [mixed.T, last]])


def _sylvester(S: Array, T: Array, right: Array) -> Array:
    """Solve S'X + XT = right."""
    if max(right.shape) <= _BLOCK:
        X, scale, _ = dtrsyl(S, T, right, trana="T")
        return X / scale
    if len(S) > len(T):
        return _sylvester(T, S, right.T).T
    k = _middle(T)
    first = _sylvester(S, T[:k, :k], right[:, :k])
    return np.hstack([first, _sylvester(S, T[k:, k:], right[:, k:] - first @ T[:k, k:])])


def _middle(T: Array) -> int:
    k = len(T) // 2
    return k + 1 if T[k, k - 1] else k  # Keep the block of a complex pair whole.

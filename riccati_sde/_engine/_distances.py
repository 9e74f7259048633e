"""How far apart two solutions are, path by path. Both are over (path, row, col)."""

import numpy as np

from .._base import Array


def euclidean_distance(first: Array, second: Array) -> Array:
    """Return the Frobenius norm of the difference; it is NaN where either path failed."""
    with np.errstate(over="ignore"):
        return np.linalg.norm(first - second, axis=(1, 2))


def subspace_distance(first: Array, second: Array) -> Array:
    """Return the root of the summed squared sines of the angles between the spans of (u; I).

    It is close to the Euclidean distance for small u, and stays finite at a pole.
    """
    usable = np.isfinite(first).all(axis=(1, 2)) & np.isfinite(second).all(axis=(1, 2))
    a, b = _orthonormal_frames(first[usable]), _orthonormal_frames(second[usable])
    distances = np.full(len(first), np.nan)
    distances[usable] = euclidean_distance(b, a @ (a.conj().swapaxes(1, 2) @ b))
    return distances


def _orthonormal_frames(u: Array) -> Array:
    paths, _, cols = u.shape
    identity = np.broadcast_to(np.eye(cols), (paths, cols, cols))
    return np.linalg.qr(np.concatenate([u, identity], axis=1)).Q

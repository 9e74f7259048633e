"""How far apart two solutions are, and what their errors are held against."""

import numpy as np

from .._base import Array
from ..equations import zero_level

_CROSSING = 0.1  # of its swing; an entry that passes through zero counts as at least this large
_ORDINARY_SHARE = 0.9  # of the paths; where poles occur, the others do not set an entry's size
_NEAR_POLE = 3.0  # times that size; beyond it, errors are measured in 1 / u
_LOST_SHARE = 0.01  # of the paths; if a coarse grid loses more than the fine one, it is unstable
_TAIL, _PATHS_FOR_TAIL = 12, 96  # The largest errors show the tail, if they are few among all.


def euclidean_distance(first: Array, second: Array) -> Array:
    """Return the Frobenius norm of the difference, path by path; NaN if either failed."""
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


def root_mean_square(values: Array, weights: Array | float = 1.0) -> Array:
    """Average over the paths that did not fail, without overflow. A weight counts paths."""
    known = ~np.isnan(values)
    counts = known * np.reshape(weights, (-1,) + (1,) * (values.ndim - 1))
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    return np.hypot.reduce(np.where(known, abs(values), 0) * np.sqrt(shares), axis=0)


def typical_magnitude(values: Array, has_poles: bool, weights: Array | float = 1.0) -> Array:
    """Return the root mean square of each entry; with poles, of values cut at a quantile."""
    if has_poles:
        # A path that stands for fewer than the others has an extreme start.
        ordinary = values[np.broadcast_to(weights == np.max(weights), len(values))]
        ordered = np.sort(np.nan_to_num(abs(ordinary)), axis=0)
        values = np.minimum(abs(values), ordered[int(_ORDINARY_SHARE * (len(ordered) - 1))])
    return root_mean_square(values, weights)


def entry_sizes(magnitude: Array, peak: Array, terms: Array, tol: float) -> Array:
    """Return what the error of each entry is relative to.

    That is its magnitude, unless it passes through zero, is zero by cancellation, or has decayed
    to nothing. `peak` is its largest magnitude so far, and `terms` what it would be if nothing
    cancelled.
    """
    crossing = _CROSSING * np.minimum(terms, peak)
    return np.fmax(np.fmax(magnitude, crossing), zero_level(peak, terms, tol))


def relative_errors(coarse: Array, fine: Array, sizes: Array, has_poles: bool) -> Array:
    """Return the relative errors, NaN where a path is lost; all are over (path, time, row, col)."""
    with np.errstate(all="ignore"):
        errors = abs(coarse - fine) / sizes
        for values in (coarse, fine) if has_poles else ():
            errors /= np.maximum(
                1, abs(values / sizes).max(axis=(2, 3), keepdims=True) / _NEAR_POLE
            )
    return np.where(coarse == fine, 0, errors)


def largest_error(errors: Array, fine: Array, weights: Array) -> float:
    """Return the largest root mean square of the `errors` against `fine`."""
    # A direct scheme loses the paths with poles on every grid, and flags them.
    unknown = np.isnan(errors).any(axis=(2, 3))
    lost = unknown & np.isfinite(fine).all(axis=(2, 3))
    if lost.mean(axis=0).max() > _LOST_SHARE or np.isnan(errors[:, -1]).any(axis=(1, 2)).all():
        return np.inf
    return float(root_mean_square(errors, weights).max())


def tail_power(errors: Array) -> float:
    """Return the power p with which the largest of n errors grows, or 0 if the paths are few.

    Where paths part at a barrier, or in chaos, a few have errors far above the rest. If p > 1/2,
    even their root mean square grows with the number of paths, as n^(p - 1/2). Hill's
    estimate of p is the mean logarithm of the largest errors, relative to the next one.
    """
    worst = np.nan_to_num(errors).reshape(len(errors), -1).max(axis=1)
    next_one, *largest = np.sort(worst)[-_TAIL - 1 :]
    if len(worst) < _PATHS_FOR_TAIL or not next_one > 0:
        return 0.0
    return float(np.mean(np.log(largest) - np.log(next_one)))

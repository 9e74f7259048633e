"""Counting and timing the poles in the few sub-steps that the kernel could not clear.

Over a sub-step the frame is exp(s M) (U; V) for s in [0, 1], and a pole is a zero of det V(s).
With E = exp(M) and |M| <= 1, the block E22 stays invertible, so the poles are counted by the
real roots of the pencil V + s E22^-1 E21 U. Its eigenvalues show multiple poles, which the sign
of the determinant misses.
"""

import threading

import numpy as np

from ..._base import Array
from ...kernels import series
from ...noise import NoiseGrid

ON_BOUNDARY = 1e-7  # A pole on a boundary belongs to the sub-step that ends there.
REAL_ROOT = 1e-6  # A double root without two eigenvectors splits by the square root of rounding.
_SHIFT = -0.3718281828  # Any number that is unlikely to be a root.
_DEGREE = 18  # reaches rounding on a piece of norm 1
_PENDING_ENTRIES = 1 << 19  # 4 MB of suspects are examined at once.


class PoleLog:
    """The poles of some paths. Events wait to be examined together, which is much cheaper."""

    def __init__(self, paths: range, grid: NoiseGrid) -> None:
        self._paths, self._grid, self._lock = paths, grid, threading.Lock()
        self._pending: list[tuple[Array, Array, Array]] = []
        self._entries, self._exponentiates = 0, True
        self._counts, self._first = np.zeros(len(paths), np.int64), np.full(len(paths), np.nan)

    def add(self, events: Array, pattern: Array, size: int, exponentiates: bool) -> None:
        """Take rows of the kernel's events, with paths and steps numbered as in the whole run."""
        split = series.EVENT_HEADER + len(pattern)
        header, entries, frames = (
            events[:, : series.EVENT_HEADER],
            events[:, series.EVENT_HEADER : split],
            events[:, split:],
        )
        M = np.zeros((len(events), size * size))
        M[:, pattern] = entries
        frames = frames.reshape(len(events), -1, size).swapaxes(1, 2)
        with self._lock:
            self._exponentiates = exponentiates
            self._pending.append((header, M.reshape(-1, size, size), frames))
            self._entries += M.size
            if self._entries > _PENDING_ENTRIES:
                self._examine()

    def totals(self) -> tuple[Array, Array]:
        """Return the number of poles and the time of the first, over the paths."""
        self._examine()
        return self._counts, self._first

    def _examine(self) -> None:
        if not self._pending:
            return
        header, M, frames = map(np.concatenate, zip(*self._pending, strict=True))
        self._pending, self._entries = [], 0
        finite = np.isfinite(frames).all(axis=(1, 2))
        header, M, frames = header[finite], M[finite], frames[finite]
        path, step = (
            header[:, 0].astype(np.int64) - self._paths.start,
            header[:, 1].astype(np.int64),
        )
        start, length = header[:, 2], header[:, 3]

        roots = pencil_roots(
            frames[:, -frames.shape[2] :], _direction(M, frames, self._exponentiates)
        )
        lowest = np.where((step == 0) & (start == 0), 0.0, ON_BOUNDARY)[:, None]
        inside = (
            (abs(roots.imag) < REAL_ROOT) & (roots.real > lowest) & (roots.real <= 1 + ON_BOUNDARY)
        )
        np.add.at(self._counts, path, inside.sum(axis=1))

        hit = inside.any(axis=1)
        share = np.where(inside, roots.real, np.inf).min(axis=1)[hit]
        if self._exponentiates:
            share = _refine(M[hit], frames[hit], share)
        before, after = self._grid.times(step[hit]), self._grid.times(step[hit] + 1)
        times = before + (after - before) * np.minimum(start[hit] + length[hit] * share, 1)
        np.fmin.at(self._first, path[hit], times)


def _flow(M: Array, y: Array) -> Array:
    """Return exp(M) y for |M| <= 1. SciPy's expm would loop over the stack in Python."""
    result = y
    for k in range(_DEGREE, 0, -1):
        result = y + (M @ result) / k
    return result


def _direction(M: Array, frames: Array, exponentiates: bool) -> Array:
    _, size, cols = frames.shape
    if not exponentiates:
        return M[:, -cols:] @ frames
    bottom = _flow(M.swapaxes(1, 2), np.eye(size)[:, -cols:]).swapaxes(1, 2)
    return np.linalg.solve(bottom[:, :, -cols:], bottom[:, :, :-cols] @ frames[:, :-cols])


def pencil_roots(V: Array, direction: Array) -> Array:
    """Return the roots s of det(V + s direction). V itself may be singular."""
    shifted = V + _SHIFT * direction
    try:
        ratio = np.linalg.solve(shifted, direction)
    except np.linalg.LinAlgError:
        ratio = np.linalg.pinv(shifted) @ direction
    eigenvalues = np.linalg.eigvals(np.nan_to_num(ratio))
    return _SHIFT - 1 / np.where(abs(eigenvalues) < 1e-100, 1e-100, eigenvalues)


def _refine(M: Array, frames: Array, share: Array) -> Array:
    """Move roots of the pencil to roots of det V(s), by Newton's method."""
    cols = frames.shape[2]
    for _ in range(3):
        here = _flow(M * share[:, None, None], frames)
        roots = pencil_roots(here[:, -cols:], M[:, -cols:] @ here)
        nearest = np.take_along_axis(roots, abs(roots).argmin(axis=1)[:, None], axis=1)[:, 0]
        share = np.clip(share + nearest.real, 0, 1)
    return share

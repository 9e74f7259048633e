"""How fast the state changes, and how large the terms that feed it are, in natural units."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from .._base import Array, Matrix, Span
from .._numerics import ENTRIES_AT_ONCE

LAST_STRETCH = 1e-3, 1 / 43, 1 / 16  # shares of the elapsed time, on no common period


class Lifts(Protocol):
    """Square matrices of this `size` that act on the frame (state; I), as a `System` has them."""

    shape: tuple[int, int]
    size: int
    span: Span
    units: Array
    rounding: Array | None
    varies: bool
    is_sparse: bool
    is_riccati: bool

    @property
    def is_quadratic(self) -> bool: ...

    def as_written(self, times: Array) -> list[Matrix]:
        """Return the drift and the diffusions, stacked over the times where they vary."""


def rates(system: Lifts, times: Array) -> Array:
    """Bound the state's rate of change at each time, by row sums."""
    found = np.zeros(len(times))
    for part, lifts in _balanced(system, times):
        found[part] = _rate(system, lifts)
    return found


def feeding_terms(system: Lifts, times: Array, magnitude: Array) -> Array:
    """Return what each entry would be if none of the terms that feed it cancelled.

    Both arrays are over (time, row, col). The terms are taken over the last stretch before each
    time, since a forcing may pass through zero together with its response.
    """
    (rows, cols), elapsed = system.shape, times - system.span[0]
    units = system.units[:rows, None] / system.units[rows:]
    frames = np.zeros((len(times), system.size, cols))
    frames[:, :rows], frames[:, rows:] = magnitude / units, np.eye(system.size - rows, cols)
    terms = np.zeros_like(magnitude)
    for back in LAST_STRETCH if system.varies else LAST_STRETCH[:1]:
        for part, lifts in _balanced(system, times - back * elapsed):
            duration = (elapsed[part] / (1 + _rate(system, lifts) * elapsed[part]))[:, None, None]
            for n, a in enumerate([feeding(lifts[0], system.rounding), *map(abs, lifts[1:])]):
                flow = (a @ frames[part][0])[None] if system.is_sparse else a @ frames[part]
                inflow = flow[:, :rows]
                if system.is_riccati:
                    inflow = inflow + frames[part, :rows] @ flow[:, rows:]
                terms[part] = np.fmax(terms[part], duration ** (0.5 if n else 1) * inflow)
    return terms * units


def feeding(lift: Matrix, rounding: Array | None) -> Matrix:
    """Return the sizes of a lift's entries, given in natural units, as terms that may cancel.

    An entry that holds only `rounding` came from terms as large as the others.
    """
    sizes = abs(lift)
    if rounding is None:
        return sizes
    return np.where(rounding, sizes.max(axis=(-2, -1), keepdims=True), sizes)


def _balanced(system: Lifts, times: Array) -> Iterator[tuple[slice, list[Matrix]]]:
    at_once = 1 if system.is_sparse else max(1, ENTRIES_AT_ONCE // system.size**2)
    units = system.units[: system.size]
    for first in range(0, len(times), at_once):
        part = slice(first, first + at_once)
        lifts = [a * units / units[:, None] for a in system.as_written(times[part])]
        yield part, [a.tocsr() for a in lifts] if system.is_sparse else lifts


def _rate(system: Lifts, lifts: list[Matrix]) -> Array:
    def norm(a: Matrix) -> Array:
        rows = system.size if system.is_quadratic else system.shape[0]
        # Offsets change nothing at a rate, and the factor on the right acts apart.
        left = (abs(a) @ (np.arange(system.size) < rows))[..., :rows].max(axis=-1)
        if system.is_riccati and rows < system.size:
            return left + abs(a[..., rows:, rows:]).sum(axis=-1).max(axis=-1)
        return left

    return norm(lifts[0]) + sum(norm(a) ** 2 for a in lifts[1:])

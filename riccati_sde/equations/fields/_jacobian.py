"""The drift's Jacobian on many paths, from differences, as one band matrix.

Entries that are far apart in a band matrix are nudged together, so a tridiagonal Jacobian costs
three values of the drift (Curtis, Powell and Reid, 1974). A dense one is a band of full width.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._base import OVERFLOW, Array, require_memory
from ._fields import Fields

MOST_UNKNOWNS = 1 << 14  # Finding the band takes one value of the drift for each.
_FEW_UNKNOWNS = 3  # With so few, no band is worth looking for.
_PROBED_ENTRIES = 1 << 20  # at once, in the search for the band
_PROBE = 1e-3  # of a unit; a weak coupling must still show above the rounding
_LEAST_SIZE = 1e-2  # of a unit; an entry near zero is nudged as if it were this large
_BAND_ENTRIES = 1 << 20  # of all the paths that are solved together
_COPIES = 6  # of one path's band that are held at once


class Band(NamedTuple):
    """In this `order` of the real unknowns, none acts on one that is more than `width` away."""

    order: Array
    width: int

    @property
    def paths_at_once(self) -> int:
        return max(1, _BAND_ENTRIES // ((3 * self.width + 1) * len(self.order)))


@dataclass(frozen=True)
class Coupling:
    """Which entries act on which, at some times and states. It is found only if it is needed."""

    fields: Fields
    times: Array
    states: Array

    @property
    def unknowns(self) -> int:
        return len(self.states) * (2 if self.fields.is_complex else 1)

    @cached_property
    def band(self) -> Band:
        n = self.unknowns
        if n <= _FEW_UNKNOWNS:
            return Band(np.arange(n), n - 1)
        with np.errstate(all="ignore"):
            early, late = map(self._pattern, self.times[[0, -1]], self.states.T[-2:, :, None])
        links = sparse.coo_array(early + late + early.T + late.T)
        bands = []
        for order in (np.arange(n), reverse_cuthill_mckee(links.tocsr(), symmetric_mode=True)):
            place = np.argsort(order)
            width = np.abs(place[links.row] - place[links.col]).max(initial=0)
            bands.append(Band(order, int(width)))
        best = min(bands, key=lambda band: band.width)
        require_memory(
            8.0 * _COPIES * (3 * best.width + 1) * n,
            f"The Jacobians of {n:,} coupled unknowns",
            "Take an explicit method with shorter steps.",
        )
        return best

    def _pattern(self, t: float, state: Array) -> sparse.csr_array:
        fields, n = self.fields, self.unknowns
        x, units = as_unknowns(state), real_units(fields)
        columns, at_once = [], max(1, _PROBED_ENTRIES // n)
        for first in range(0, n, at_once):
            nudged = np.arange(first, min(first + at_once, n))
            moved = x.repeat(len(nudged) + 1, axis=1)
            moved[nudged, np.arange(len(nudged))] += _PROBE * units[nudged, 0]
            values = real_drift(fields, t, moved)
            change = np.abs(values[:, :-1] - values[:, -1:])
            columns.append(sparse.csr_array(change > fields.rounding**0.9 * np.abs(values[:, -1:])))
        return sparse.hstack(columns, format="csr")


def as_unknowns(y: Array) -> Array:
    """Return states over (entry, path) as real numbers, with any imaginary parts last."""
    return np.concatenate([y.real, y.imag]) if y.dtype.kind == "c" else y


def as_states(fields: Fields, x: Array) -> Array:
    half = len(x) // 2
    return x[:half] + 1j * x[half:] if fields.is_complex else x


def real_units(fields: Fields) -> Array:
    return np.tile(fields.units, (2, 1)) if fields.is_complex else fields.units


def real_drift(fields: Fields, t: float, x: Array) -> Array:
    return as_unknowns(fields.one(0, t, as_states(fields, x)))


class Jacobians:
    """Those at the real unknowns x, over (unknown, path), where the drift is `value`."""

    def __init__(self, fields: Fields, band: Band, t: float, x: Array, value: Array) -> None:
        (n, paths), width, order = x.shape, band.width, band.order
        groups = min(2 * width + 1, n)
        group = np.arange(n) % groups
        nudges = fields.rounding**0.5 * np.maximum(np.abs(x), _LEAST_SIZE * real_units(fields))
        moved = x[:, None].repeat(groups, axis=1)
        moved[order, group] += nudges[order]
        values = real_drift(fields, t, moved.reshape(n, -1)).reshape(n, groups, paths)
        changes = values - value[:, None]
        rows = np.arange(n) + np.arange(-width, width + 1)[:, None]
        slopes = changes[order.take(rows, mode="clip"), group] / nudges[order]
        # The paths share one matrix, so a failed one must not spread NaN to its neighbours.
        is_known = ((rows >= 0) & (rows < n))[..., None] & (np.abs(slopes) < OVERFLOW)
        # Entry (i, j) of a path's Jacobian is at [width + i - j, j, path], as LAPACK has it.
        self._bands, self._band = np.where(is_known, slopes, 0.0), band

    @property
    def diagonal(self) -> Array:
        """Over (unknown, path), in the band's order."""
        return self._bands[self._band.width]

    def dense(self, paths: int) -> Array:
        """Return those of the first few paths over (path, row, col), in the band's order."""
        width, n = self._band.width, len(self._band.order)
        offsets = np.arange(width, -width - 1, -1)
        each = np.moveaxis(self._bands, -1, 0)[:paths]
        return np.array([sparse.dia_array((a, offsets), (n, n)).toarray() for a in each])

    def solver(self, shift: complex) -> Callable[[Array], Array]:
        """Return the function that applies (shift - Jacobian)^-1 on each path."""
        (_, n, paths), width, order = self._bands.shape, self._band.width, self._band.order
        if width == 0:
            inverse = 1 / (shift - self.diagonal)
            return lambda right: inverse * right
        matrix = np.zeros((paths, n, 3 * width + 1), type(shift + 0.0))
        matrix[..., width:] = -self._bands.T
        matrix[..., 2 * width] += shift
        factorise, substitute = linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (matrix,))
        factors, pivots, _ = factorise(
            matrix.reshape(paths * n, -1).T, width, width, overwrite_ab=1
        )

        def solve(right: Array) -> Array:
            is_lost = ~(np.abs(right).max(axis=0) < OVERFLOW)
            stacked = np.where(is_lost, 0.0, right)[order].T.ravel()
            solution = np.empty(right.shape, factors.dtype)
            found = substitute(factors, width, width, stacked, pivots)[0]
            solution[order] = found.reshape(paths, n).T
            solution[:, is_lost] = np.nan
            return solution

        return solve

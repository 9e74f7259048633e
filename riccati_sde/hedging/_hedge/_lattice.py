"""A periodic grid in the coordinates of the log prices, and the transforms on it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft
from scipy.special import erfc

from ..._base import Array

# The period has so many equal parts, and 0 is the end of one, so it is a node of every grid.
_PARTS = 8
# The window's edge is so many deviations wide, and so many are left free for it.
_EDGE, _PADDING = 0.3, 1.5
_FILTER_ORDER = 16  # A cut spectrum rings all over the grid; a filter keeps that near the kink.


@dataclass(frozen=True)
class Lattice:
    """Values have the axes (stack, factor, *coordinates), and are kept over exp(damping x)."""

    low: float
    period: float
    count: int
    dimension: int
    deviation: float
    damping: float

    @classmethod
    def covering(cls, reach: Array, dimension: int, deviation: float, damping: float) -> Self:
        """Return the coarsest lattice that reaches so far down and up, inside its window."""
        down, up = reach + _PADDING * deviation
        below = np.arange(1, _PARTS)
        parts = np.maximum(down / below, up / below[::-1])
        best = parts.argmin()
        return cls(
            -below[best] * parts[best], _PARTS * parts[best], _PARTS, dimension, deviation, damping
        )

    def with_spacing(self, spacing: float) -> Self:
        in_each_part = math.ceil(self.period / spacing / _PARTS)
        return replace(self, count=_PARTS * fft.next_fast_len(in_each_part, real=True))

    @property
    def spacing(self) -> float:
        return self.period / self.count

    @cached_property
    def nodes(self) -> Array:
        return self.spacing * (np.arange(self.count) + round(self.low / self.spacing))

    @cached_property
    def _orders(self) -> list[Array]:
        full, half = fft.fftfreq(self.count, 1 / self.count), np.arange(self.count // 2 + 1.0)
        return list(np.meshgrid(*[full] * (self.dimension - 1), half, indexing="ij", sparse=True))

    def exponents(self, power: int) -> list[Array]:
        """Return z along each axis, for a value (power 1) or for a square (power 2)."""
        return [power * self.damping + 2j * np.pi / self.period * order for order in self._orders]

    def windowed(self, values: Array, power: int = 1) -> Array:
        """Take the values smoothly to zero at the ends of the period."""
        gap = np.minimum(self.nodes - self.low, self.low + self.period - self.nodes)
        edge = (erfc(4 - gap / (_EDGE * self.deviation)) / 2) ** power
        for axis in range(self.dimension):
            values = values * edge.reshape(-1, *[1] * axis)
        return values

    def spectrum(self, values: Array) -> Array:
        return fft.rfftn(values, axes=range(-self.dimension, 0), norm="forward")

    def values(self, spectrum: Array) -> Array:
        return fft.irfftn(spectrum, [self.count] * self.dimension, norm="forward")

    def truncated(self, spectrum: Array) -> Array:
        """Return the filtered spectrum on this lattice, given that on one at least as fine."""
        half = self.count // 2
        spectrum = spectrum[..., : half + 1]
        for axis in range(-self.dimension, -1):
            spectrum = spectrum.take(np.r_[:half, -half:0], axis=axis)
        for order in self._orders:
            spectrum = spectrum * np.exp(-_FILTER_ORDER * (order / half) ** _FILTER_ORDER)
        return spectrum

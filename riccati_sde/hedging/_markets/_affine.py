"""Heston's affine transform: E exp(z x + u v) = exp(z x_0 + A + B v_0).

Here x is the discounted log return. B solves the scalar Riccati equation B' = a B^2 - b B + c
from B = u, and A' = kappa theta B.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import expm1, log1p

from ..._base import Array

# A span that is short beside the equation's own time scale ends at most halfway to any pole of B,
# so this rule integrates B to rounding.
_POINTS, _WEIGHTS = legendre.leggauss(12)


class AffineFlow(NamedTuple):
    """The exact flow of B' = a B^2 - b B + c over one span of time, for many b and c."""

    a: float
    root: Array  # the attracting one
    decay: Array
    growth: Array
    span: float

    def __call__(self, start: Array) -> tuple[Array, Array]:
        """Return B at the end, and its integral over the span."""
        gap = start - self.root
        bend = -self.growth * gap
        # About the attracting root the logarithm stays on its principal branch.
        integral = self.root * self.span - log1p(bend) / self.a
        return self.root + gap * self.decay / (1 + bend), integral


def flow(a: float, b: Array, c: Array, span: float) -> AffineFlow:
    gap = np.sqrt(b * b - 4 * a * c + 0j)
    # Of the two forms of the root, take the one that does not cancel.
    plus = np.abs(b + gap) > np.abs(b - gap)
    root = np.where(plus, 2 * c / np.where(plus, b + gap, 1), (b - gap) / (2 * a))
    change = expm1(-gap * span)
    growth = a * np.where(gap == 0, span, -change / np.where(gap == 0, 1, gap))
    return AffineFlow(a, root, 1 + change, growth, span)


class RealRiccati:
    """The solution of B' = a B^2 - b B + c from B = 0, for any real a, b and c, until it escapes.

    With g^2 = b^2 - 4 a c and E = (1 - exp(-g t)) / g, it is B = c E / (1 + E (b - g) / 2).
    Either root g will do. That with the sign of b keeps all digits as a or c tends to zero.
    """

    def __init__(self, a: float, b: float, c: float) -> None:
        self._a, self._c = a, c
        self._gap = np.sqrt(complex(b * b - 4 * a * c)) * (-1 if b < 0 else 1)
        self._speed = abs(b) + abs(self._gap)
        # This root r of the right side has a r = (b - g) / 2. Without speed, a c is zero.
        self._root = 2 * c / (b + self._gap) if self._speed else 0.0

    def __call__(self, times: Array) -> Array:
        memory = self._memory(times)
        return (self._c * memory / (1 + self._a * self._root * memory)).real

    def integral(self, times: Array) -> Array:
        """Return the integral of B from 0, which is r t - log(1 + a r E) / a."""
        memory = self._memory(times)
        bend = self._a * self._root * memory
        log_ratio = np.where(bend == 0, 1, log1p(bend) / np.where(bend == 0, 1, bend))
        closed_form = (self._root * (times - memory * log_ratio)).real
        # Over a short span the two terms of the closed form cancel.
        by_quadrature = times / 2 * (self(np.multiply.outer(times, (1 + _POINTS) / 2)) @ _WEIGHTS)
        return np.where(self._speed * times < 1, by_quadrature, closed_form)

    def _memory(self, times: Array) -> Array:
        return -expm1(-self._gap * times) / self._gap if self._gap else times + 0j


def escape_time(a: float, b: Array, c: Array) -> Array:
    """Return when the real solution of B' = a B^2 - b B + c, B(0) = 0, becomes infinite."""
    discriminant = b * b - 4 * a * c
    gap = np.sqrt(np.abs(discriminant)) + 1e-150
    with np.errstate(divide="ignore", invalid="ignore"):
        real = np.where((a * c > 0) & (b < 0), 2 * np.arctanh(-gap / b) / gap, np.inf)
    return np.where(discriminant < 0, 2 * np.arctan2(gap, -b) / gap, real)

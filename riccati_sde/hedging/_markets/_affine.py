"""Heston's affine transform: E exp(z x + u v) = exp(z x_0 + A + B v_0).

Here x is the discounted log return. B solves the scalar Riccati equation B' = a B^2 - b B + c
from B = u, and A' = kappa theta B.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expm1, log1p

from ..._base import Array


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


def escape_time(a: float, b: Array, c: Array) -> Array:
    """Return when the real solution of B' = a B^2 - b B + c, B(0) = 0, becomes infinite."""
    discriminant = b * b - 4 * a * c
    gap = np.sqrt(np.abs(discriminant)) + 1e-150
    with np.errstate(divide="ignore", invalid="ignore"):
        real = np.where((a * c > 0) & (b < 0), 2 * np.arctanh(-gap / b) / gap, np.inf)
    return np.where(discriminant < 0, 2 * np.arctan2(gap, -b) / gap, real)

"""The loops of hedging: look-ups in a table, and averages over a grid."""

from ._gaussian import convolve_line
from ._lagrange import STENCIL, interpolate, interpolate_rows

__all__ = ["STENCIL", "convolve_line", "interpolate", "interpolate_rows"]

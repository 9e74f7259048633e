"""The loops of hedging: look-ups in a table, and averages over a grid."""

from ._banded import exponential_steps
from ._gaussian import convolve_line
from ._lagrange import STENCIL, interpolate, interpolate_rows, nearest_rows
from ._pieces import OVERHANG, add_piece

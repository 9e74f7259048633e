"""Compiled loops: arrays in, arrays out. Nothing here is public."""

from . import _runge_kutta as runge_kutta
from . import _series as series
from ._assembly import GROUP, Basis
from ._blocks import LANES, empty_blocks, from_blocks, to_blocks
from ._compile import inlined, kernel
from ._dense import TILE, Dense, dense_shape
from ._frames import divide_all
from ._lanes import PART
from ._running import add_increments, add_quadratic
from ._samples import take_samples
from ._small import MAX_DEGREE, UNROLLED_SIZES
from ._weights import Polynomials, tabulate
from .noise import (
    DEEPEST_LEVEL,
    LEAVES_AT_ONCE,
    Tree,
    bridge,
    brownian_integrals,
    observed_integrals,
    uneven_integrals,
)

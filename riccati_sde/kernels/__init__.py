"""Compiled loops: arrays in, arrays out. Nothing here is public."""

from . import _runge_kutta as runge_kutta
from . import _series as series
from . import modulated
from ._assembly import GROUP, Basis
from ._blocks import LANES, empty_blocks, from_blocks, to_blocks
from ._compile import inlined, kernel
from ._frames import divide_all
from ._lanes import PART
from ._notice import is_watched
from ._running import add_increments, add_quadratic
from ._samples import take_samples
from ._weights import Polynomials, tabulate
from .exponential import MAX_DEGREE, TILE, UNROLLED_SIZES, Dense, dense_shape
from .noise import (
    DEEPEST_LEVEL,
    LEAVES_AT_ONCE,
    Chain,
    Clocks,
    Tree,
    bridge,
    brownian_integrals,
    draw_switches,
    gaussian_steps,
    node_integrals,
    observed_integrals,
    tree_values,
    uneven_integrals,
)

"""Compiled loops: arrays in, arrays out. Nothing here is public."""

from . import _runge_kutta as runge_kutta
from . import _series as series
from ._assembly import GROUP, Basis
from ._blocks import LANES, empty_blocks, from_blocks, to_blocks
from ._brownian import LEAVES_AT_ONCE, Tree, brownian_integrals
from ._chen import observed_integrals
from ._compile import inlined, kernel
from ._frames import divide_all
from ._running import add_increments, add_quadratic
from ._small import MAX_DEGREE, UNROLLED_SIZES
from ._uneven import DEEPEST_LEVEL, uneven_integrals
from ._weights import Polynomials, tabulate

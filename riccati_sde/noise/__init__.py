"""Wiener paths, drawn or observed, and their iterated integrals."""

from ._bridge import LEAVES
from ._brownian import AREAS, MAX_PATHS, Brownian, SharedBrownian
from ._grid import NoiseGrid, Saves, as_save_times, fewest_steps_dividing, fewest_steps_through
from ._integrals import LENGTH, OFFSET, H, Integral, Monomial, Request, W, area, moment, triple
from ._observed import ObservedPath
from ._stretches import StretchGrid
from ._tree import FINEST_LEVEL, TreeGrid

__all__ = ["Brownian", "ObservedPath"]

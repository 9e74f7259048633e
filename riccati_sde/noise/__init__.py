"""Wiener paths, drawn or observed, and their iterated integrals."""

from ._brownian import Brownian
from ._observed import ObservedPath

__all__ = ["Brownian", "ObservedPath"]

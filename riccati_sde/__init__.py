"""Stochastic Riccati equations and stochastic LQ control."""

from importlib import import_module
from types import ModuleType

from ._base import SolverWarning, __version__
from ._factors import Factor, Regimes
from ._numerics import Curve
from .equations import SDE, LinearSDE, RiccatiField, RiccatiSDE
from .noise import Brownian, ObservedPath
from .schemes import analyze
from .solve import solve
from .studies import compare

__all__ = [
    "SDE",
    "Brownian",
    "Curve",
    "Factor",
    "LinearSDE",
    "ObservedPath",
    "Regimes",
    "RiccatiField",
    "RiccatiSDE",
    "SolverWarning",
    "__version__",
    "analyze",
    "compare",
    "solve",
]

_LOADED_ON_USE = ("hedging", "lq", "plot")


def __getattr__(name: str) -> ModuleType:
    if name in _LOADED_ON_USE:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

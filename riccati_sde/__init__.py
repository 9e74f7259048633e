"""Stochastic Riccati equations and stochastic LQ control."""

from importlib import import_module
from types import ModuleType

from ._base import SolverWarning, __version__
from .equations import SDE, LinearSDE, RiccatiField, RiccatiSDE
from .noise import Brownian, ObservedPath
from .schemes import analyze
from .solve import solve
from .studies import compare

__all__ = [
    "SDE",
    "Brownian",
    "LinearSDE",
    "ObservedPath",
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

"""Stochastic Riccati equations and stochastic LQ control."""

from importlib import import_module
from types import ModuleType

from ._version import __version__
from ._warnings import SolverWarning

__all__ = ["SolverWarning", "__version__"]

_LOADED_ON_USE = ("hedging", "lq", "plot")


def __getattr__(name: str) -> ModuleType:
    if name in _LOADED_ON_USE:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""The integrators, each as a short declaration, and the rule that chooses among them."""

from ._selection import Analysis, analyze

__all__ = ["Analysis", "analyze"]

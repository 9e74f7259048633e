"""Comparing schemes, by measurement and by the cost model of Lord, Malham and Wiese."""

from ._compare import compare
from ._cost_model import beta, cost_exponent, critical_step

__all__ = ["beta", "compare", "cost_exponent", "critical_step"]

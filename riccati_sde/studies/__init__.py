"""Studies of an equation and its schemes: errors, costs and Lyapunov exponents."""

from ._compare import compare
from ._cost_model import beta, cost_exponent, critical_step
from ._lyapunov import lyapunov_exponents

__all__ = ["beta", "compare", "cost_exponent", "critical_step", "lyapunov_exponents"]

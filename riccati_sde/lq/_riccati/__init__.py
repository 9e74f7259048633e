"""The second-moment map, and the solvers of its algebraic and differential Riccati equations."""

from ._adaptive import Resolvent, Singularity, adaptive_steps
from ._backward import Solution, System, solve_backward
from ._factor_pde import solve_with_factor
from ._lift import solve_by_lift
from ._lyapunov import DENSE_STATES, Lyapunov
from ._map import (
    balancing_scale,
    convexity,
    is_semidefinite,
    lyapunov_matrix,
    pack,
    standard_form,
    unpack,
)
from ._residual import residual_and_gain
from ._stabilise import stabilising_gain

__all__ = [
    "DENSE_STATES",
    "Lyapunov",
    "Resolvent",
    "Singularity",
    "Solution",
    "System",
    "adaptive_steps",
    "balancing_scale",
    "convexity",
    "is_semidefinite",
    "lyapunov_matrix",
    "pack",
    "residual_and_gain",
    "solve_backward",
    "solve_by_lift",
    "solve_with_factor",
    "stabilising_gain",
    "standard_form",
    "unpack",
]

"""Riccati equations over a finite horizon: by the lift, a series, collocation or recursion."""

from ._backward import SPLINE_ACCURACY, Solution, solve_backward
from ._equation import RiccatiODE
from ._factor_pde import solve_with_factor
from ._lift import solve_by_lift
from ._recursion import solve_by_recursion

"""The second-moment map, and the solvers of its algebraic and differential Riccati equations."""

from ._algebraic import solve_algebraic
from ._map import convexity, hamiltonian, minimise, pack, standard_form, unpack
from ._margin import RESCALE
from ._operator import MomentOperator
from ._resolvent import MomentResolvent
from ._spectrum import checked_growth, growth, noise_return, parts, rounded_anew
from ._stabilise import neutral_weight, stabilising_gain, unreachable_pole
from .horizon import (
    SPLINE_ACCURACY,
    RiccatiODE,
    Solution,
    solve_backward,
    solve_by_lift,
    solve_by_recursion,
    solve_with_factor,
)

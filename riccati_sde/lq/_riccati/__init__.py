"""The second-moment map, and the solvers of its algebraic and differential Riccati equations."""

from ._algebraic import solve_algebraic
from ._backward import SPLINE_ACCURACY, Solution, solve_backward
from ._equation import RiccatiODE
from ._factor_pde import solve_with_factor
from ._lift import solve_by_lift
from ._map import convexity, hamiltonian, minimise, pack, standard_form, unpack
from ._margin import RESCALE
from ._operator import MomentOperator
from ._recursion import solve_by_recursion
from ._resolvent import MomentResolvent
from ._spectrum import checked_growth, growth, noise_return, parts, rounded_anew
from ._stabilise import neutral_weight, stabilising_gain, unreachable_pole

"""The second-moment map, and the solvers of its algebraic and differential Riccati equations."""

from ..._engine import STAGES, Resolvent
from ._backward import Solution, System, solve_backward
from ._collocation import RESOLUTION, Singularity, collocate
from ._factor_pde import solve_with_factor
from ._lift import solve_by_lift
from ._lyapunov import DENSE_STATES, Lyapunov
from ._map import convexity, is_semidefinite, map_matrix, moment_map, pack, standard_form, unpack
from ._residual import residual_and_gain
from ._resolvent import MomentResolvent
from ._stabilise import stabilising_gain
from ._units import TINY, balancing_scale, diagonal_sizes, riccati_scale, state_coupling

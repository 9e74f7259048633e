"""The calls that design a controller: they check the input, pick a solver and label the result."""

from ._estimator import lqe
from ._foresight import foresight_cost
from ._horizon import finite_horizon
from ._lqg import lqg
from ._regulator import lqr

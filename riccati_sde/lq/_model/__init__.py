"""What a control problem is made of: the plant, the cost, and what makes them random."""

from ._errors import IllPosedError, NotStabilizableError
from ._factor import Factor, Motion, Regimes
from ._factor_range import REST_MARGIN, Edge, FactorRange, inside
from ._plant import Dynamics, Plant, default_labels
from ._problem import Problem, Terms, quadratic, stacked, symmetric
from ._times import EVEN_TIMES, as_times, resolve_times

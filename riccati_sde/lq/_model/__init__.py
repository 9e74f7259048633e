"""What a control problem is made of: the plant, the cost, and what makes them random."""

from ._errors import IllPosedError, NotStabilizableError
from ._factor import Factor, Motion, Regimes, starting_value
from ._factor_range import Edge, FactorRange, inside
from ._plant import Dynamics, Plant, default_labels, labels
from ._problem import Problem, Terms, quadratic, symmetric
from ._times import EVEN_TIMES, as_times, resolve_times

__all__ = [
    "EVEN_TIMES",
    "Dynamics",
    "Edge",
    "Factor",
    "FactorRange",
    "IllPosedError",
    "Motion",
    "NotStabilizableError",
    "Plant",
    "Problem",
    "Regimes",
    "Terms",
    "as_times",
    "default_labels",
    "inside",
    "labels",
    "quadratic",
    "resolve_times",
    "starting_value",
    "symmetric",
]

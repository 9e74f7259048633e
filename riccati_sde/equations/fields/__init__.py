"""Equations whose drift and diffusions are any functions of the time and the state."""

from ._domain import in_words
from ._fields import Fields
from ._jacobian import MOST_UNKNOWNS, Jacobians, as_states, as_unknowns, real_drift, real_units
from ._sde import SDE
from ._signals import field_signals
from ._structure import fastest_rates, noise_structure
from ._survey import Survey, survey

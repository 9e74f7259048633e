"""Equations whose drift and diffusions are any functions of the time and the state."""

from ._fields import Fields
from ._sde import SDE
from ._signals import field_signals
from ._survey import Survey, fastest_rates, noise_structure, survey

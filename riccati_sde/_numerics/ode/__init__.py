"""The one driver for ODEs: Radau collocation, with one controller of the steps."""

from ._driver import StepFailure, integrate
from ._protocol import ODE, Attempt, Field, NewtonODE, Resolvent
from ._radau import MOST_ITERATIONS, STAGE_ROUNDING, STAGES, newton_stages, radau_rule
from ._step import CollocationStep, interpolate

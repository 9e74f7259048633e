"""A plant under feedback: its stability, its moments and its paths."""

from ._moments import moments
from ._python_control import closed_loop, controller, time_response
from ._simulate import simulate
from ._stability import mean_square_rate, noise_margin, rate_and_error
from ._stationary import settled, stationary

"""The moments and the cost of a loop over time: by exact flows, by recursion or as an ODE."""

from ._change import Moments, change, expected_cost, overall
from ._evolve import evolve

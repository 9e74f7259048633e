"""The integrals of steps: drawn from the Brownian tree, or joined from sub-steps."""

from . import _bridge as bridge
from ._brownian import LEAVES_AT_ONCE, Tree, brownian_integrals, node_integrals
from ._chen import observed_integrals
from ._gaussian_steps import gaussian_steps
from ._switches import Chain, Clocks, draw_switches, tree_values
from ._uneven import DEEPEST_LEVEL, uneven_integrals

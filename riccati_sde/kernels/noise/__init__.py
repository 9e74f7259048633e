"""The integrals of steps: drawn from the Brownian tree, or joined from sub-steps."""

from . import _bridge as bridge
from ._brownian import LEAVES_AT_ONCE, Tree, brownian_integrals
from ._chen import observed_integrals
<<<<<<< HEAD
from ._switches import Chain, Clocks, draw_switches, tree_values
=======
from ._gaussian_steps import gaussian_steps
>>>>>>> d6fbca7 (Add exact steps for stiff additive noise, adaptive steps without noise, and guards)
from ._uneven import DEEPEST_LEVEL, uneven_integrals

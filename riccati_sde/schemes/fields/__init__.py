"""Schemes for any fields, in NumPy. States are over (entry, path)."""

from ._boundary import guarded
from ._explicit import euler_maruyama, milstein, runge_kutta
from ._implicit import GAMMA, implicit, noise_terms
from ._lie import lie
from ._step import FieldScheme, FieldStep

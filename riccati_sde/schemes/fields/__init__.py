"""Schemes for any fields, in NumPy. States are over (entry, path)."""

from ._boundary import near_boundary
from ._explicit import euler_maruyama, milstein, runge_kutta
from ._lie import lie
from ._step import FieldScheme, FieldStep

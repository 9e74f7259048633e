"""The integrators, each as a short declaration, and the rule that chooses among them."""

from ._methods import METHODS, Method
from ._runge_kutta import ito_integrals
from ._selection import Analysis, analyze, select
from ._step import Step, Term, Weighted, gauss_times, sample_step, step_from_samples

__all__ = ["Analysis", "analyze"]

"""The integrators, each as a short declaration, and the rule that chooses among them."""

from ._methods import ALL_METHODS, FIELD_METHODS, METHODS, NOISE_TYPES, Method
from ._runge_kutta import ito_integrals
from ._selection import Analysis, analyze, deeper, select, select_for_fields
from ._size import require_affordable
from ._step import Step, Term, Weighted, gauss_times, sample_step, step_from_samples
from ._stiffness import collocation, for_no_noise, for_stiff_noise
from .fields import GAMMA, FieldStep, guarded, noise_terms

__all__ = ["Analysis", "analyze"]

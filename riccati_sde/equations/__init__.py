"""Linear and Riccati SDEs, their lift, and their structure."""

from ._calculus import ITO, STRATONOVICH, NotLiftableError
from ._equation import Equation
from ._linear import LinearSDE
from ._matrices import as_complex, as_real, bracket, is_zero
from ._riccati import RiccatiField, RiccatiSDE
from ._scales import LAST_STRETCH, feeding, feeding_terms, rates
from ._signals import examined_system, system_signals
from ._system import (
    MOST_PAIRS,
    Pair,
    System,
    as_equation,
    backward_noise,
    is_additive,
    non_commuting_pairs,
)
from ._units import mean_couplings, natural_units, zero_level
from .fields import (
    MOST_UNKNOWNS,
    SDE,
    Fields,
    Jacobians,
    Survey,
    as_states,
    as_unknowns,
    fastest_rates,
    field_signals,
    in_words,
    noise_structure,
    real_drift,
    real_units,
    survey,
)

__all__ = ["SDE", "LinearSDE", "RiccatiField", "RiccatiSDE"]

"""Refusing a scheme whose terms are too many to build."""

from .._base import require_memory
from ..equations import MOST_PAIRS, System
from ._methods import METHODS
from ._selection import Analysis

_MOST_TERMS = 10**7  # They take about ten minutes to collect, and a second in each step.
_BYTES_FOR_TERM = 1000, 24  # for its name and weight, and for each entry of its matrix


def require_affordable(system: System, scheme: Analysis) -> None:
    method, d, pairs = METHODS[scheme.method], system.noises, system.structure.pairs
    if scheme.order < 1 or method.draws_exactly or scheme.noise in ("none", "additive"):
        return
    # Beyond the limit the pairs were not all looked for, so assume the worst.
    involved = d if len(pairs) > MOST_PAIRS else len({i for pair in pairs for i in pair})
    if not method.exponentiates:
        terms = d ** round(2 * scheme.order)
    else:
        terms = 3 * len(pairs) if scheme.order == 1 else d**2 + involved**3 // 3
    what = f"{scheme.method} at order {scheme.order:g} with {d:,} noises"
    what += f", of which {involved:,} do not commute," if pairs else ""
    remedy = "Take a lower order (order=0.5 needs one term for each noise), or fewer noises."
    if terms > _MOST_TERMS or len(pairs) > MOST_PAIRS:
        raise ValueError(f"{what} needs at least {terms:,} terms in each step, too many. {remedy}")
    entries = 0 if system.is_sparse or not pairs else system.size**2
    needed = terms * (_BYTES_FOR_TERM[0] + _BYTES_FOR_TERM[1] * entries)
    require_memory(needed, f"The {terms:,} terms of {what}", remedy)

"""The choice of a method, with its reason."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base import as_number, as_span, as_word
from ..equations import LinearSDE, NotLiftableError, RiccatiSDE, System, as_equation
from ._methods import METHODS


@dataclass(frozen=True)
class Analysis:
    """The structure of an equation, and the scheme chosen for it.

    Attributes
    ----------
    noise : {"none", "additive", "commuting", "general"}
    method : str
    order : float
        The strong order.
    reason : str
        Why this scheme was chosen, in plain words.
    """

    noise: str
    method: str
    order: float
    reason: str

    def __str__(self) -> str:
        return f"{self.method}, order {self.order:g}. {self.reason}"


def analyze(equation: RiccatiSDE | LinearSDE, t_span: ArrayLike | None = None) -> Analysis:
    """Check whether the diffusions commute, and say which scheme `solve` would choose.

    Diffusions commute if a_i a_j = a_j a_i for their lifted matrices, up to the rounding in each
    entry. The test does not depend on units or on the size of the diffusions. With `tol`, `solve`
    may go on to replace "magnus-sharp" by "magnus-deep", if a pilot run shows that to be faster.

    Parameters
    ----------
    equation : RiccatiSDE or LinearSDE
    t_span : (float, float), optional
        Where time-varying coefficients are examined; (0, 1) by default.

    Returns
    -------
    Analysis
    """
    checked, span = (
        as_equation(equation),
        as_span((0, 1) if t_span is None else t_span, either_way=True),
    )
    return select(System(checked, checked._state_shape(sum(span) / 2, None), span), "auto", None)


def select(system: System, method: str, order: float | None) -> Analysis:
    """Fill in what the user left open, and refuse what would miss its order."""
    noise, obstacle = system.structure.noise, system.structure.obstacle
    method = as_word(method, "method", ("auto", *METHODS))
    order = None if order is None else as_number(order, "order")
    if method == "auto":
        method, why = _choose(system, order)
    elif obstacle and METHODS[method].terms:
        raise NotLiftableError(obstacle)
    else:
        why = "The method was named by the caller."
    orders = METHODS[method].orders[noise]
    if METHODS[method].draws_exactly and (why_not := system.exact_obstacle()):
        raise ValueError(
            f'method "exact" needs a constant linear drift and constant additive noise, but '
            f'{why_not}. Leave method="auto".'
        )
    if METHODS[method].adapts and system.noises:
        raise ValueError(
            f'method {method!r} needs an equation without diffusions. Leave method="auto".'
        )
    if not orders:
        raise ValueError(
            f"method {method!r} needs diffusions that commute. {_describe(system)} Use "
            '"magnus-sharp", or leave method="auto".'
        )
    if order is not None and order not in orders:
        raise ValueError(
            f"order must be one of {', '.join(f'{n:g}' for n in orders)} for method {method!r} "
            f"where the noise is {noise!r}, got {order:g}."
        )
    return Analysis(noise, method, order or max(orders), f"{_describe(system)} {why}")


def deeper(system: System, scheme: Analysis) -> Analysis | None:
    """Return magnus-deep in place of magnus-sharp, where it is as reliable."""
    is_sharp = (scheme.method, scheme.order) == ("magnus-sharp", 1.5)
    if not is_sharp or scheme.noise not in ("additive", "commuting"):
        return None
    # Noise that drives poles hides more of them in a long step, and brackets fill a sparse matrix.
    if system.structure.has_quadratic_noise or system.is_sparse:
        return None
    why = "Magnus-deep met tol at the least cost in a pilot, and keeps the solution's invariants."
    return Analysis(scheme.noise, "magnus-deep", 1.5, f"{_describe(system)} {why}")


def _describe(system: System) -> str:
    pairs = sorted(system.structure.pairs)
    if pairs:
        others = f" (nor do {len(pairs) - 1} more pairs)" if len(pairs) > 1 else ""
        return "Diffusions {} and {} do not commute".format(*pairs[0]) + f"{others}."
    return {
        "none": "There is no noise.",
        "additive": "The noise is additive, so no Levy areas are needed.",
        "commuting": "The diffusions commute, so no Levy areas are needed.",
    }[system.structure.noise]


def _choose(system: System, order: float | None) -> tuple[str, str]:
    if obstacle := system.structure.obstacle:
        return "runge-kutta", (
            f"The Ito equation has no linear lift, because {obstacle}; so a Runge-Kutta scheme "
            "steps the equation itself, and cannot pass poles."
        )
    if system.structure.noise == "none":
        accuracy = "has order 4" if system.varies else "is exact for constant coefficients"
        return "magnus", f"The Magnus exponential {accuracy}."
    if order == 0.5:
        return "magnus", "At order 1/2, Magnus is more accurate than Neumann and keeps invariants."
    if order in (None, 1.5) and _series_ends_at_squares(system):
        return "neumann", (
            "Every product of three coefficients is zero, so Neumann takes the same step as "
            "Magnus, and needs no exponential."
        )
    return "magnus-sharp", (
        "Magnus-sharp has the smallest leading error for this noise, and it keeps the solution's "
        "invariants."
    )


def _series_ends_at_squares(system: System) -> bool:
    structure = system.structure
    # Poles are found along the exponential, and the other cases gain too little to matter.
    if structure.noise != "general" or structure.is_quadratic or system.varies or system.is_sparse:
        return False
    links = np.any(system.as_written(np.empty(0)), axis=0).astype(float)
    return not (links @ (links @ links.sum(axis=1))).any()

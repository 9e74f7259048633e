"""The choice of a method, with its reason."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._base import as_number, as_span, as_starts, as_word
from ..equations import (
    MOST_PAIRS,
    MOST_UNKNOWNS,
    SDE,
    LinearSDE,
    NotLiftableError,
    RiccatiSDE,
    Survey,
    System,
    as_equation,
    examined_system,
    survey,
)
from ._methods import ALL_METHODS, FIELD_METHODS, METHODS

_MOST_TRIPLES = 1 << 15  # They are then 2 GB for a tile of paths.
_NAMED = "The method was named by the caller."
_NOISE_IN_WORDS = {
    "none": "There is no noise.",
    "additive": "The noise is additive, so no Levy areas are needed.",
    "commuting": "The diffusions commute, so no Levy areas are needed.",
    "general": "The diffusions do not commute.",
}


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


def analyze(
    equation: RiccatiSDE | LinearSDE | SDE,
    t_span: ArrayLike | None = None,
    *,
    initial: ArrayLike | None = None,
) -> Analysis:
    r"""Check whether the diffusions commute, and say which scheme `solve` would choose.

    Diffusions commute if :math:`a_i a_j = a_j a_i` for their lifted matrices, up to the rounding
    in each entry. The test does not depend on units or on the size of the diffusions. Once it
    knows `steps` or `tol`, `solve` may go on to take "exact", "radau", "magnus-deep" or
    "implicit" instead.

    Parameters
    ----------
    equation : RiccatiSDE, LinearSDE or SDE
    t_span : (float, float), optional
        Where time-varying coefficients are examined; (0, 1) by default.
    initial : array_like, optional
        The start. An `SDE` needs it, since its fields are examined along a few rough paths.

    Returns
    -------
    Analysis
        With the fields `noise` ("none", "additive", "commuting" or "general"), `method`, `order`
        and `reason`.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> shear, turn = [[0, 1], [0, 0]], [[0, 1], [-1, 0]]
    >>> found = rs.analyze(rs.LinearSDE(None, [shear, turn], calculus="ito"))
    >>> found.noise, found.method, found.order
    ('general', 'magnus-sharp', 1.5)
    """
    span = as_span((0, 1) if t_span is None else t_span, either_way=True)
    starts = None if initial is None else as_starts(initial, "initial")
    if isinstance(equation, SDE):
        if starts is None:
            raise TypeError("An SDE's structure depends on where it goes, so pass initial= too.")
        return select_for_fields(survey(equation, starts, span), "auto", None)
    shape = as_equation(equation)._state_shape(sum(span) / 2, starts.shape if starts else None)
    return select(examined_system(equation, shape, span), "auto", None)


def select(system: System, method: str, order: float | None) -> Analysis:
    """Fill in what the user left open, and refuse what would miss its order."""
    noise, obstacle = system.structure.noise, system.structure.obstacle
    method = as_word(method, "method", ("auto", *ALL_METHODS))
    order = None if order is None else as_number(order, "order")
    if method not in ("auto", *METHODS):
        raise ValueError(
            f"method {method!r} needs an SDE. A LinearSDE or a RiccatiSDE is stepped by "
            'exponentials, which suit a stiff drift already, so leave method="auto".'
        )
    if method == "auto":
        method, why = _choose(system, order)
    elif obstacle and METHODS[method].terms and not METHODS[method].textbook:
        raise NotLiftableError(obstacle)
    else:
        why = _NAMED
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
    return Analysis(noise, method, _order(method, noise, order), f"{_describe(system)} {why}")


def select_for_fields(
    found: Survey, method: str, order: float | None, why: str = _NAMED
) -> Analysis:
    """The same for an `SDE`. `why` is the reason for a named method."""
    noise, d, domain = found.noise, found.fields.noises, found.fields.domain
    method = as_word(method, "method", ("auto", *ALL_METHODS))
    order = None if order is None else as_number(order, "order")
    if method == "auto":
        method, why = _choose_for_fields(found, order)
    if method not in FIELD_METHODS:
        valid = ", ".join(map(repr, FIELD_METHODS))
        raise ValueError(
            f"method {method!r} needs a LinearSDE or a RiccatiSDE. For an SDE, take one of {valid}."
        )
    if FIELD_METHODS[method].is_implicit and found.coupling.unknowns > MOST_UNKNOWNS:
        raise ValueError(
            f"method {method!r} takes up to {MOST_UNKNOWNS:,} unknowns, got "
            f"{found.coupling.unknowns:,}. Take an explicit method with shorter steps."
        )
    if found.has_coupled_diagonal:
        if order not in (None, 0.5) or 0.5 not in FIELD_METHODS[method].orders[noise]:
            raise ValueError(
                "The noises of diagonal do not commute here, so an order above 1/2 would need a "
                'Levy area for each pair. Leave method="auto" and the order, or list the noises '
                "one by one in diffusions."
            )
        order = 0.5
    order = _order(method, noise, order)
    triples = d**3 if order == 1.5 and noise == "general" else 0
    if triples > _MOST_TRIPLES or (order >= 1 and noise == "general" and d * d > 2 * MOST_PAIRS):
        raise ValueError(
            f"{method} at order {order:g} with {d:,} noises needs {triples or d * d:,} integrals "
            'in each step, too many. Take a lower order, as with method="euler-maruyama".'
        )
    if domain and noise != "none":
        why += " The strong order falls where paths come near the boundary."
    elif found.kinked:
        why += " A field has a kink, and the strong order falls where paths come near it."
    return Analysis(noise, method, order, f"{_NOISE_IN_WORDS[noise]} {why}")


def _choose_for_fields(found: Survey, order: float | None) -> tuple[str, str]:
    if found.has_coupled_diagonal:
        return "euler-maruyama", "Euler-Maruyama keeps the cost linear in the state."
    if order is None and found.has_kinked_noise and found.reaches_clip:
        return "milstein", "Milstein keeps the law where a noise is clipped, from the fewest calls."
    if order == 1.5 or (found.noise in ("additive", "commuting") and order is None):
        return "runge-kutta", "Runge-Kutta has the highest order, from few calls."
    # The Lie series would halve its steps again and again at a boundary or a kink.
    is_rough = found.fields.domain or found.kinked
    if is_rough and found.noise != "none" and order != 0.5:
        return "milstein", "Milstein has order 1 from the fewest calls."
    return "lie", "The Lie series keeps the solution's invariants."


def _order(method: str, noise: str, asked: float | None) -> float:
    orders = ALL_METHODS[method].orders[noise]
    if ALL_METHODS[method].textbook and asked in ALL_METHODS[method].orders["general"]:
        return max(orders)
    if asked is not None and asked not in orders:
        raise ValueError(
            f"order must be one of {', '.join(f'{n:g}' for n in orders)} for method {method!r} "
            f"where the noise is {noise!r}, got {asked:g}."
        )
    return asked or max(orders)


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
    return _NOISE_IN_WORDS[system.structure.noise]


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

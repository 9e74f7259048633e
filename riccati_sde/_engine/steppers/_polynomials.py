"""From polynomials in named integrals to the tables that the kernels evaluate."""

from typing import Any

import numpy as np

from ...kernels import Polynomials
from ...noise import Monomial, Request

_POWER_OF_STEP = {"W": 0.5, "H": 0.5, "A": 1.0, "L": 1.5}


def tabulate_polynomials(
    polynomials: list[list[Monomial]], noises: int, order: float
) -> tuple[Polynomials, Request]:
    """Return the tables, and the integrals that they refer to."""
    wanted = (name for terms in polynomials for names, _ in terms for name in names)
    request = Request(noises, wanted, order)
    rows = [
        (weight, *(request.position[name] for name in names), -1, -1, -1)[:4]
        for weight, terms in enumerate(polynomials)
        for names, _ in terms
    ]
    factors: list[Any] = [factor for terms in polynomials for _, factor in terms]
    table = np.empty((max(map(np.size, factors), default=1), len(factors)))
    for column, factor in enumerate(factors):
        table[:, column] = factor
    return Polynomials(len(polynomials), np.array(rows, np.int64).reshape(-1, 4), table), request


def typical_size(polynomial: list[Monomial], h: float) -> float:
    return sum(
        abs(factor) * h ** sum(_POWER_OF_STEP[name[0]] for name in names)
        for names, factor in polynomial
    )

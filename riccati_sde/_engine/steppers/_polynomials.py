"""From polynomials in named integrals to the tables that the kernels evaluate."""

import math
from typing import Any

import numpy as np

from ...kernels import Polynomials
from ...noise import Integral, Monomial, Request

_POWER_OF_STEP = {"W": 0.5, "H": 0.5, "A": 1.0, "L": 1.5, "T": 1.0}


def tabulate_polynomials(
    polynomials: list[list[Monomial]], noises: int, order: float, also: tuple[Integral, ...] = ()
) -> tuple[Polynomials, Request]:
    """Return the tables, and the integrals that they refer to."""
    wanted = (name for terms in polynomials for names, _ in terms for name in names)
    request = Request(noises, [*wanted, *also], order)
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
        abs(factor) * math.prod(_size(name, h) for name in names) for names, factor in polynomial
    )


def _size(name: Integral, h: float) -> float:
    if name[0] == "B":  # A bridge has the mean variance h / 6, and B_n / n! falls as (2 pi)^-n.
        return (h / 6) ** (len(name) / 2 - 1) / (2 * math.pi) ** name[1]
    return h ** _POWER_OF_STEP[name[0]]

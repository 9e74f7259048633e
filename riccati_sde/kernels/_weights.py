"""The weights of a step: polynomials in its integrals."""

from typing import NamedTuple

from .._base import Array
from ._compile import inlined, lean_kernel
from ._lanes import Pointer, clear, lanes_of, scalars_of, skip, splat


class Polynomials(NamedTuple):
    """Monomial m adds factors[step, m] times up to three integrals to one weight.

    A row of `monomials` is (weight, integral, integral, integral), padded with -1. `factors` has
    one row if it serves every step.
    """

    weights: int
    monomials: Array
    factors: Array


@inlined
def row_for(table: Array, step: int) -> Pointer:
    """Point at the row of `step` in a table that has a row for each step, or one for all."""
    return skip(scalars_of(table), step * table.shape[1] if table.shape[0] > 1 else 0)


@inlined
def evaluate(polynomials: Polynomials, step: int, integrals: Pointer, weights: Pointer) -> None:
    clear(weights, polynomials.weights)
    table, factors = scalars_of(polynomials.monomials), row_for(polynomials.factors, step)
    for m in range(len(polynomials.monomials)):
        value = splat(factors[m])
        if table[4 * m + 1] >= 0:
            value *= integrals[table[4 * m + 1]]
            if table[4 * m + 2] >= 0:
                value *= integrals[table[4 * m + 2]]
                if table[4 * m + 3] >= 0:
                    value *= integrals[table[4 * m + 3]]
        weights[table[4 * m]] += value


@lean_kernel
def tabulate(polynomials: Polynomials, integrals: Array, out: Array) -> None:
    """Fill out[block, step] with the weights."""
    blocks, steps, width, _ = integrals.shape
    for n in range(blocks * steps):
        row, weights = lanes_of(integrals) + n * width, lanes_of(out) + n * polynomials.weights
        evaluate(polynomials, n % steps, row, weights)

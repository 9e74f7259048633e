"""The matrix of a step, M = sum_k weight_k basis_k, and a bound on its norm."""

import math
from typing import NamedTuple

from .._base import Array
from ._compile import inlined
from ._lanes import Pointer, largest, magnitude, scalars_of, splat, where
from ._weights import row_for

GROUP = 4  # entries of M that share each load of a weight


class Basis(NamedTuple):
    """The matrices of a scheme, balanced, on their joint pattern in compressed rows.

    Entry targets[g, i] of M is the sum over n in group_starts[g:g+2] of
    values[step, GROUP n + i] * weight[terms[n]]. `norms` bounds each matrix's 2-norm. Row i of
    the state is divided by scale[i].
    """

    row_starts: Array
    columns: Array
    targets: Array
    group_starts: Array
    terms: Array
    values: Array
    norms: Array
    scale: Array


@inlined
def assemble(basis: Basis, step: int, weights: Pointer, entries: Pointer) -> float:
    """Form M, and return a bound on its norm in all lanes.

    One more vector after the entries takes the padding, and then each lane's own bound, squared.
    """
    starts, terms = scalars_of(basis.group_starts), scalars_of(basis.terms)
    values, norms = row_for(basis.values, step), row_for(basis.norms, step)
    targets, zero = scalars_of(basis.targets), splat(0.0)
    squares, triangle = zero, zero
    for g in range(len(basis.targets)):
        a, b, c, d = zero, zero, zero, zero
        for n in range(starts[g], starts[g + 1]):
            weight = weights[terms[n]]
            a, b = a + values[4 * n] * weight, b + values[4 * n + 1] * weight
            c, d = c + values[4 * n + 2] * weight, d + values[4 * n + 3] * weight
        entries[targets[4 * g]], entries[targets[4 * g + 1]] = a, b
        entries[targets[4 * g + 2]], entries[targets[4 * g + 3]] = c, d
        squares += a * a + b * b + c * c + d * d
    for k in range(basis.norms.shape[1]):
        triangle += norms[k] * magnitude(weights[k])
    triangle *= triangle
    entries[len(basis.columns)] = bounds = where(triangle > squares, squares, triangle)
    return math.sqrt(largest(bounds))

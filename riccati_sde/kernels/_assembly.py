"""The matrix of a step, M = sum_k weight_k basis_k, and a bound on its norm."""

import math
from typing import NamedTuple

from .._base import Array
from ._blocks import LANES
from ._compile import inlined
from ._lanes import (
    STRIP,
    Pointer,
    largest,
    magnitude,
    scalars_of,
    splat,
    splat_strip,
    strip_of,
    where,
)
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
    targets, last = scalars_of(basis.targets), len(basis.columns)
    for lane in range(0, LANES, STRIP):
        strips, out, total = strip_of(weights, lane), strip_of(entries, lane), splat_strip(0.0)
        for g in range(len(basis.targets)):
            a = b = c = d = splat_strip(0.0)
            for n in range(starts[g], starts[g + 1]):
                weight = strips[terms[n]]
                a, b = a + values[4 * n] * weight, b + values[4 * n + 1] * weight
                c, d = c + values[4 * n + 2] * weight, d + values[4 * n + 3] * weight
            out[targets[4 * g]], out[targets[4 * g + 1]] = a, b
            out[targets[4 * g + 2]], out[targets[4 * g + 3]] = c, d
            total += a * a + b * b + c * c + d * d
        out[last] = total
    squares, triangle = entries[last], splat(0.0)
    for k in range(basis.norms.shape[1]):
        triangle += norms[k] * magnitude(weights[k])
    triangle *= triangle
    entries[last] = bounds = where(triangle > squares, squares, triangle)
    return math.sqrt(largest(bounds))

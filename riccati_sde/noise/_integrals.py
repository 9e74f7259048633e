"""Names for the integrals of a step, and where each lies in a row of the kernels' output.

With J the Stratonovich iterated integrals, of which the first index is integrated first:

- ("W", i) is the increment, and ("H", i) is J_i0 / h - W_i / 2.
- ("A", i, j) with i < j is the Levy area (J_ij - J_ji) / 2.
- ("L", i, j, k) with i <= k is J_ijk - (W_i J_jk + J_ij W_k) / 2 + W_i W_j W_k / 3, which
  equals L_kji.
- ("B", n, i, ...) is the integral of B_n(1 - s) / n! b_i(s) ... over s in [0, 1], for the step's
  bridge b and the Bernoulli polynomial B_n; or rather its mean, given the leaves of the step.
- LENGTH and OFFSET belong to a piece of a step: its length, and its middle less the step's.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from .._base import Array

Integral: TypeAlias = tuple[Any, ...]
# A product of integrals, and its factor.
Monomial: TypeAlias = tuple[tuple[Integral, ...], Any]

LENGTH: Integral = ("T", 0)
OFFSET: Integral = ("T", 1)


def W(i: int) -> Integral:
    return ("W", i)


def H(i: int) -> Integral:
    return ("H", i)


def area(i: int, j: int) -> Integral:
    """The area of the pair; for i > j it is A_ji, and the caller changes the sign."""
    return ("A", min(i, j), max(i, j))


def triple(i: int, j: int, k: int) -> Integral:
    return ("L", min(i, k), j, max(i, k))


def moment(n: int, *noises: int) -> Integral:
    return ("B", n, *sorted(noises))


class Request:
    """The integrals that a scheme of some order needs: W and H, and a choice of the others."""

    def __init__(self, noises: int, wanted: Iterable[Integral], order: float) -> None:
        wanted = set(wanted)
        triples = sorted(name for name in wanted if name[0] == "L")
        areas = {name for name in wanted if name[0] == "A"}
        areas.update(area(*pair) for _, i, j, k in triples for pair in ((i, j), (j, k)))
        pairs = sorted(name for name in areas if name[1] != name[2])
        moments = sorted((name for name in wanted if name[0] == "B"), key=lambda b: (len(b), b))
        names = [*map(W, range(noises)), *map(H, range(noises)), *pairs, *triples, *moments]
        names += sorted(name for name in wanted if name[0] == "T")
        padded = [(*name[1:], -1, -1)[:4] for name in moments]
        self.moments = np.array(padded, np.int64).reshape(-1, 4)
        self.has_moments = bool(moments)
        self.noises, self.order, self.width = noises, order, len(names)
        self.position = {name: n for n, name in enumerate(names)}
        number = {name: n for n, name in enumerate(pairs)}.get
        self.pairs = np.array([name[1:] for name in pairs], np.int64).reshape(-1, 2)
        rows = [
            (i, j, k, number(area(i, j), 0), number(area(j, k), 0), np.sign(j - i), np.sign(k - j))
            for _, i, j, k in triples
        ]
        self.triples = np.array(rows, np.int64).reshape(-1, 7)

    def area_matrices(self, integrals: Array) -> Array:
        """Return A_ij over (i, j, path), from the integrals over (integral, path)."""
        d, (i, j) = self.noises, self.pairs.T
        areas = np.zeros((d, d, integrals.shape[1]))
        areas[i, j] = integrals[2 * d : 2 * d + len(i)]
        return areas - areas.swapaxes(0, 1)

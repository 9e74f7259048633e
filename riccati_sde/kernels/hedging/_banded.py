"""The exponential of a banded generator, for many Fourier modes at once."""

import numpy as np

from ..._base import Array
from .._blocks import LANES, empty_blocks
from .._compile import inlined, kernel
from .._lanes import Lanes, Pointer, clear, lanes_of, splat

# Padé's (2, 3) approximant of exp(w), of order 5 and zero at infinity, as partial fractions.
_NUMERATOR, _DENOMINATOR = np.array([1 / 20, 2 / 5, 1]), np.array([-1 / 60, 3 / 20, -3 / 5, 1])
_POLES = np.roots(_DENOMINATOR)
_RESIDUES = np.polyval(_NUMERATOR, _POLES) / np.polyval(np.polyder(_DENOMINATOR), _POLES)


def exponential_steps(terms: Array, band: int, z: Array, values: Array, steps: int) -> Array:
    """Apply exp(terms[0] + z terms[1] + z^2 terms[2]) to `values`, `steps` times.

    `terms` is (3, node, node) with `band` diagonals on each side; `values` is (stack, node, z).
    """
    nodes, result = values.shape[1], np.empty_like(values)
    # A mode takes the place of a path in the lanes. A complex number is two vectors.
    factors, work = empty_blocks(len(_POLES), nodes, 2 * band + 1, 2), empty_blocks(3, nodes, 2)
    work[...] = 0
    _steps(terms, band, z, values, steps, factors, work, result)
    return result


@kernel
def _steps(
    terms: Array, band: int, z: Array, values: Array, steps: int, lu: Array, work: Array, out: Array
) -> None:
    nodes = values.shape[1]
    given, solved, total = lanes_of(work), lanes_of(work) + 2 * nodes, lanes_of(work) + 4 * nodes
    for first in range(0, len(z), LANES):
        count = min(LANES, len(z) - first)
        for m in range(count):
            work[0, 0, 0, m], work[0, 0, 1, m] = z[first + m].real, z[first + m].imag
        for pole in range(len(_POLES)):
            _factorise(terms, band, given[0], given[1], _POLES[pole], lanes_of(lu[pole]))
        for row in range(len(values)):
            for i in range(nodes):
                for m in range(count):
                    value = values[row, i, first + m]
                    work[2, i, 0, m], work[2, i, 1, m] = value.real, value.imag
            for _ in range(steps):
                for i in range(2 * nodes):
                    given[i] = total[i]
                clear(total, 2 * nodes)
                for pole in range(len(_POLES)):
                    _solve(lanes_of(lu[pole]), nodes, band, given, solved)
                    real, imag = -_RESIDUES[pole].real, -_RESIDUES[pole].imag
                    for i in range(0, 2 * nodes, 2):
                        total[i] += real * solved[i] - imag * solved[i + 1]
                        total[i + 1] += real * solved[i + 1] + imag * solved[i]
            for i in range(nodes):
                for m in range(count):
                    out[row, i, first + m] = complex(work[2, i, 0, m], work[2, i, 1, m])


@inlined
def _entry(lu: Pointer, band: int, i: int, j: int) -> Pointer:
    return lu + 2 * (i * (2 * band + 1) + band + j - i)


@inlined
def _less_product(real: Lanes, imag: Lanes, a: Pointer, b: Pointer) -> tuple[Lanes, Lanes]:
    return real - a[0] * b[0] + a[1] * b[1], imag - a[0] * b[1] - a[1] * b[0]


@inlined
def _store_product(out: Pointer, real: Lanes, imag: Lanes, a: Pointer) -> None:
    out[0], out[1] = real * a[0] - imag * a[1], real * a[1] + imag * a[0]


@inlined
def _factorise(terms: Array, band: int, x: Lanes, y: Lanes, pole: complex, lu: Pointer) -> None:
    """Write the LU factors of pole - generator at z = x + i y, with reciprocals for the pivots.

    The poles lie in the right half plane and the spectrum in the left, so no pivot is small.
    """
    nodes = terms.shape[1]
    for i in range(nodes):
        for j in range(max(i - band, 0), min(i + band + 1, nodes)):
            constant, entry = (pole if i == j else 0j) - terms[0, i, j], _entry(lu, band, i, j)
            entry[0] = constant.real - terms[1, i, j] * x - terms[2, i, j] * (x * x - y * y)
            entry[1] = constant.imag - terms[1, i, j] * y - 2 * terms[2, i, j] * x * y
    for k in range(nodes):
        pivot, last = _entry(lu, band, k, k), min(k + band + 1, nodes)
        scale = splat(1.0) / (pivot[0] * pivot[0] + pivot[1] * pivot[1])
        pivot[0], pivot[1] = pivot[0] * scale, -1.0 * pivot[1] * scale
        for i in range(k + 1, last):
            lower = _entry(lu, band, i, k)
            _store_product(lower, lower[0], lower[1], pivot)
            for j in range(k + 1, last):
                entry = _entry(lu, band, i, j)
                entry[0], entry[1] = _less_product(
                    entry[0], entry[1], lower, _entry(lu, band, k, j)
                )


@inlined
def _solve(lu: Pointer, nodes: int, band: int, given: Pointer, solved: Pointer) -> None:
    for i in range(nodes):
        real, imag = given[2 * i], given[2 * i + 1]
        for j in range(max(i - band, 0), i):
            real, imag = _less_product(real, imag, _entry(lu, band, i, j), solved + 2 * j)
        solved[2 * i], solved[2 * i + 1] = real, imag
    for i in range(nodes - 1, -1, -1):
        real, imag = solved[2 * i], solved[2 * i + 1]
        for j in range(min(i + band, nodes - 1), i, -1):
            real, imag = _less_product(real, imag, _entry(lu, band, i, j), solved + 2 * j)
        _store_product(solved + 2 * i, real, imag, _entry(lu, band, i, i))

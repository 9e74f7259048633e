"""Algebra on coefficients. Each is a sparse matrix, a dense one, or a stack over time."""

import numpy as np
from scipy import sparse

from .._base import Matrix

_CANCELLED = 1e-12  # of a product of small matrices, with room for inputs that were computed
_ONE_ROW_FROM = 16  # in size; smaller products cost less than the calls
_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


def is_zero(matrix: Matrix) -> bool:
    return not (matrix.count_nonzero() if sparse.issparse(matrix) else matrix.any())


def cancels(total: Matrix, size_of_terms: Matrix) -> bool:
    """Tell whether a sum is zero but for rounding.

    Each entry is held against its own terms, so no choice of units changes the answer.
    """
    return bool((abs(total) - _CANCELLED * size_of_terms).max() <= 0)


def bracket(a: Matrix | None, b: Matrix | None) -> Matrix | None:
    """Return ab - ba. None stands for zero, in the arguments and in the result."""
    if a is None or b is None or a is b:
        return None
    commutator, size_a, size_b = a @ b - b @ a, abs(a), abs(b)
    if a.shape[-1] > _ONE_ROW_FROM and not (sparse.issparse(a) or sparse.issparse(b)):
        row = np.s_[..., :1, :]  # It nearly always settles the matter, for a fraction of the work.
        if not cancels(commutator[row], size_a[row] @ size_b + size_b[row] @ size_a):
            return commutator
    return None if cancels(commutator, size_a @ size_b + size_b @ size_a) else commutator


def commute(a: Matrix, others: Matrix) -> Matrix:
    """Tell for each of a stack of dense matrices whether it commutes with `a`."""
    size_a, sizes = abs(a), abs(others)
    excess = abs(a @ others - others @ a) - _CANCELLED * (size_a @ sizes + sizes @ size_a)
    return (excess <= 0).all(axis=tuple(range(1, excess.ndim)))


def as_real(matrix: Matrix) -> Matrix:
    """Replace each entry x + iy by [[x, -y], [y, x]], which keeps sums, products and blocks."""
    kron = sparse.kron if sparse.issparse(matrix) else np.kron
    return kron(matrix.real, np.eye(2)) + kron(matrix.imag, _TIMES_I)


def as_complex(matrix: Matrix) -> Matrix:
    """Undo `as_real`."""
    return matrix[..., ::2, ::2] + 1j * matrix[..., 1::2, ::2]

"""exp(M) y for a stiff sparse M, by shift-and-invert Arnoldi iteration.

A Taylor polynomial, like SciPy's expm_multiply, needs work in proportion to |M|. The Krylov
space of (I - gamma M)^-1 needs some 20 vectors however fine the mesh (van den Eshof and
Hochbruck, "Preconditioning Lanczos approximations to the matrix exponential").
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

from ..._base import Array

_GAMMA = 0.1  # the shift; the iterations hardly depend on it
_TOLERANCE = 1e-12  # of the state, and near what the sparse solves keep
_MAX_VECTORS = 60  # Beyond them, two half steps are cheaper.
_MAX_PIECES = 1 << 16  # A step that needs more has failed.


def exponential_action(M: sparse.sparray, columns: Array, stop: Array) -> Array:
    """Return exp(M) applied to each row of `columns`, or NaN where that cannot be done."""
    pieces, identity = 1, sparse.eye_array(M.shape[0], format="csc")
    while pieces <= _MAX_PIECES and np.isfinite(columns).all() and not stop[0]:
        try:
            factors = splu(identity - (_GAMMA / pieces) * M.tocsc(), permc_spec="MMD_AT_PLUS_A")
            result = columns
            for _ in range(pieces):
                result = np.array([_arnoldi(factors, column, stop) for column in result])
            return result
        except (RuntimeError, ValueError):
            pieces *= 2  # Oscillating or growing modes need shorter pieces.
    return np.full_like(columns, np.nan)


def _arnoldi(factors: SuperLU, y: Array, stop: Array) -> Array:
    length = linalg.norm(y, check_finite=False)
    if not 0 < length < np.inf:
        return y
    vectors = np.empty((_MAX_VECTORS + 1, len(y)))
    hessenberg = np.zeros((_MAX_VECTORS + 1, _MAX_VECTORS))
    vectors[0], previous = y / length, np.zeros(_MAX_VECTORS)
    for m in range(1, _MAX_VECTORS + 1):
        if stop[0]:
            break
        new = factors.solve(vectors[m - 1])
        for _ in range(2):  # Once is not enough to keep the vectors orthogonal.
            overlaps = vectors[:m] @ new
            new -= overlaps @ vectors[:m]
            hessenberg[:m, m - 1] += overlaps
        hessenberg[m, m - 1] = remainder = np.linalg.norm(new)
        is_invariant = remainder <= 1e-14 * abs(hessenberg[:m, m - 1]).max()
        if is_invariant or m % 3 == 0:
            projected = (np.eye(m) - np.linalg.inv(hessenberg[:m, :m])) / _GAMMA
            weights = linalg.expm(projected)[:, 0]
            # Rounding in M itself already moves the result by about eps |M|.
            tolerance = max(_TOLERANCE, 2e-16 * linalg.norm(projected, 1))
            # Early on, a rough y may hide its slow modes, and the weights are all near zero.
            floor = 1e-3 if m >= _MAX_VECTORS // 2 else 0.0
            change, size = linalg.norm(weights - previous[:m]), linalg.norm(weights)
            if is_invariant or change < tolerance * max(size, floor):
                return length * (weights @ vectors[:m])
            previous[:m] = weights
        vectors[m] = new / remainder
    raise np.linalg.LinAlgError("The Arnoldi iteration did not converge.")

"""Units for the states in which the coefficients are of order one, whatever the user's are."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._base import ROUNDING, Array, Matrix, Span

_ROUNDS = 3  # of reweighting; more change the units by a few percent
_ANCHOR = 1e-10  # fixes the one free constant of each connected part, and moves nothing else
_LARGEST_LOG = 230.0  # Products of three units must stay within float64.
_PLAIN_RANGE = np.log(1e6)  # A sparse matrix with entries this close is not worth a factorisation.
_CANCELLED = 1e-8  # of the terms that feed it; an entry below this counts as zero
_DECAYED = 1e-30  # of its peak; an entry below this counts as zero
_UNDERFLOW = 1e-290  # Below this, float64 runs out of digits.


def zero_level(peak: Array, terms: Array, tol: float) -> Array:
    """Return the size below which an entry counts as zero, by cancellation or by decay."""
    return np.fmax((_CANCELLED + ROUNDING / tol) * terms, _DECAYED * peak + _UNDERFLOW)


def mean_couplings(samples: list[list[Matrix]], span: Span) -> Matrix:
    """Return the mean size of each lifted entry's effect over the span.

    A sample holds the drift and the diffusions, at one time or stacked over several.
    """
    length, total = span[1] - span[0], 0
    with np.errstate(over="ignore"):
        for drift, *diffusions in samples:
            for a, factor in [(drift, length), *((a, np.sqrt(length)) for a in diffusions)]:
                total = total + (abs(a).mean(axis=0) if a.ndim == 3 else abs(a)) * factor
    return total / len(samples)


def natural_units(couplings: Matrix, start: Array) -> Array:
    """Return a unit for each row of the frame (start; I). They follow any change of units.

    `couplings` holds the dimensionless sizes of the lifted entries. In the new units, those and
    the start's entries are as near to 1 as can be, in the logarithm. Small entries pull with a
    bounded force, so that one which is only rounding does not set a unit.
    """
    rows, count = len(start), sum(start.shape)
    if is_sparse := sparse.issparse(couplings):
        stored = sparse.coo_array(couplings)
        to, source, sizes = stored.row, stored.col, stored.data
    else:
        to, source = np.nonzero(couplings)
        sizes = couplings[to, source]
    kept, (i, j) = (to != source) & (sizes > 0), np.nonzero(start)
    to, source = np.append(to[kept], i), np.append(source[kept], rows + j)
    logs = np.log(np.minimum(np.append(sizes[kept], start[i, j]), np.finfo(float).max))
    units = np.zeros(count)
    if is_sparse and np.ptp(np.append(logs[: kept.sum()], 0)) <= _PLAIN_RANGE:
        return np.exp(units)
    weights = np.ones(len(logs))
    for _ in range(_ROUNDS):
        degrees = np.bincount(to, weights, count) + np.bincount(source, weights, count) + _ANCHOR
        forces = weights * (logs + units[source] - units[to])
        pull = np.bincount(to, forces, count) - np.bincount(source, forces, count)
        if is_sparse:
            links = sparse.csc_array((weights, (to, source)), (count, count))
            units += spsolve(sparse.diags_array(degrees).tocsc() - links - links.T, pull)
        else:
            links = np.bincount(to * count + source, weights, count**2).reshape(count, count)
            units += np.linalg.solve(np.diag(degrees) - links - links.T, pull)
        weights = 1 / np.maximum(1, units[to] - units[source] - logs)
    return np.exp((units - units[rows:].mean()).clip(-_LARGEST_LOG, _LARGEST_LOG))

"""Units for the states in which a problem is well scaled, whatever units it was given in."""

import numpy as np
from scipy.linalg.lapack import dgebal, dposv, dpotrf

from ..._base import ROUNDING, Array
from ._terms import Terms, identity

_STRAY = 12.0  # bits below the fit; such an entry is rounding, and says nothing about units
_MOST_STEPS, _NEAR_ENOUGH = 50, 0.6  # Scales are only wanted within a factor of two.
_RIDGE = 1e-9  # It settles the scales that no entry determines.
_SMALL_STATE = 1e-4  # A diagonal entry below this share of the largest is measured by that share.
TINY = 1e-280  # a size for what is zero, of which a tolerance can still be taken


def balancing_scale(coupling: Array) -> Array:
    """Return powers of two; in the units x = scale * x', a matrix of rates has its least sum.

    LAPACK's balancing alone stalls on long chains, and leaves one-way couplings in the units that
    they came in. So it starts from a fit that has no such memory, and Newton's method follows.
    """
    size = len(coupling)
    scale, rate = _fitted_scale(coupling)
    coupling = coupling * scale / scale[:, None]
    # A one-way coupling could shrink for ever; one in the other direction holds it in place.
    coupling += (np.minimum(coupling, rate) * ~reachable(coupling).T).T
    coupling.flat[:: size + 1] = 0
    coupling, _, _, local, _ = dgebal(coupling, scale=1)
    logs = np.log(scale * local)
    for _ in range(_MOST_STEPS):
        links = coupling + coupling.T
        laplacian = np.diag(links.sum(axis=1) * (1 + _RIDGE) + TINY) - links
        step = dposv(laplacian, coupling.sum(axis=1) - coupling.sum(axis=0))[1]
        logs += step
        if not step.max() - step.min() > _NEAR_ENOUGH:
            break
        coupling *= np.exp(step - step[:, None])
    return np.exp2(np.rint(logs / np.log(2)))


def reachable(coupling: Array) -> Array:
    """Tell for each (i, j) whether state j moves state i, by any route."""
    routes = (coupling != 0) + identity(len(coupling))
    for _ in range(len(coupling).bit_length()):
        if routes.all():
            break
        routes = np.sign(routes @ routes)
    return routes > 0


def _fitted_scale(coupling: Array) -> tuple[Array, float]:
    """Return the scale that brings the logarithms of the entries nearest to one rate, and that."""
    size, present = len(coupling), coupling > 0
    logs = np.log2(np.where(present, coupling, 1.0))
    while True:
        used, links = logs * present, present.astype(float)
        into, out = links.sum(axis=1), links.sum(axis=0)
        normal, right = np.empty((size + 1, size + 1)), np.empty(size + 1)
        normal[:-1, :-1], normal[-1, -1] = np.diag(into + out) - links - links.T, into.sum()
        normal[-1, :-1] = normal[:-1, -1] = into - out
        normal.flat[:: size + 2] += _RIDGE
        right[:-1], right[-1] = used.sum(axis=1) - used.sum(axis=0), used.sum()
        fit = dposv(normal, right)[1]
        misfit = (logs + fit[:-1] - fit[:-1, None] - fit[-1]) * present
        if (worst := misfit.min()) > -_STRAY:
            return np.exp2(fit[:-1]), 2 ** fit[-1]
        present &= misfit > min(-_STRAY, worst / 2)


def balanced(loop: Terms) -> tuple[Terms, Array]:
    """Return a closed loop in balanced units, and their scale."""
    scale = balancing_scale(state_coupling(loop))
    return loop.rescaled(scale), scale


def fastest_rate(loop: Terms) -> float:
    """Return a bound on the rates of a closed loop, which is fair if that is balanced."""
    noise = np.square(np.abs(loop.noise).sum(axis=-1).max(axis=-1)).sum(axis=-1)
    return float(np.max(np.abs(loop.drift).sum(axis=-1).max(axis=-1) + noise))


def state_coupling(terms: Terms) -> Array:
    """Return how fast each state moves each other one, at most, over any leading axes."""
    size = terms.drift.shape[-2]
    coupling = np.abs(terms.drift[..., :size]).reshape(-1, size, size).max(axis=0)
    if terms.noise.size:
        # A noise is the root of a rate; its diagonal and its cycles have no other unit.
        noise = np.abs(terms.noise[..., :size]).reshape(-1, size, size).max(axis=0)
        pace = max(np.sqrt(coupling * coupling.T).max(), (noise * noise.T).max())
        coupling += noise * (np.sqrt(pace) or 1.0)
    return coupling


def riccati_scale(terms: Terms, further_weight: Array | float = 0.0) -> Array:
    """Return the scale that balances the Hamiltonian matrix, so that P is of the order of one."""
    size, both = terms.drift.shape[-2:]
    weight = np.abs(terms.weight).reshape(-1, both, both).max(axis=0)
    B = np.abs(terms.drift[..., size:]).reshape(-1, size, both - size).max(axis=0)
    R = weight.diagonal()[size:]
    hamiltonian = np.empty((2 * size, 2 * size))
    hamiltonian[:size, :size] = coupling = state_coupling(terms)
    hamiltonian[size:, size:] = coupling.T
    hamiltonian[:size, size:] = B / np.where(R > 0, R, np.inf) @ B.T
    hamiltonian[size:, :size] = weight[:size, :size] + further_weight
    scale = balancing_scale(hamiltonian)
    return np.exp2(np.rint(np.log2(scale[:size] / scale[size:]) / 2))


def diagonal_sizes(X: Array, scale: Array, least: Array | float = 0.0) -> Array:
    """Return the diagonal of X >= 0, raised where it is negligible in the balanced X * scale^2."""
    largest = (X * scale * scale[:, None]).max(axis=(-2, -1))[..., None]
    return np.maximum(X.diagonal(0, -2, -1), _SMALL_STATE * largest / scale**2 + least + TINY)


def relative_change(change: Array, X: Array, least: float = 0.0) -> float:
    """Return the largest change in a balanced X, relative to the diagonal in its row and column."""
    root = np.sqrt(diagonal_sizes(np.abs(X), np.ones(1), least))
    return float(np.abs(change / (root[..., None] * root[..., None, :])).max())


def unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """Return symmetric matrices scaled to a unit diagonal, and the roots of their diagonals."""
    scale = np.sqrt(np.abs(matrices.diagonal(0, -2, -1)) + TINY)
    with np.errstate(over="ignore"):
        return (matrices / (scale[..., None] * scale[..., None, :])).clip(-2, 2), scale


def is_definite(matrices: Array, margin: float = ROUNDING) -> bool:
    """Tell whether all eigenvalues exceed the margin, in units where the diagonal is one."""
    size = matrices.shape[-1]
    shifted = matrices * (1 - margin * identity(size)) + (margin < 0) * TINY * identity(size)
    return not any(dpotrf(matrix)[1] for matrix in shifted.reshape(-1, size, size))


def is_semidefinite(matrices: Array) -> bool:
    return is_definite(matrices, -10 * ROUNDING * matrices.shape[-1])

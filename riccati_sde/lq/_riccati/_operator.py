"""A closed loop's moment map as an operator: its equations, and a proof of its stability."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dgetrf, dgetrs, dtrsyl
from scipy.sparse.linalg import LinearOperator, gmres

from ..._base import Array
from .._model import (
    Terms,
    identity,
    is_definite,
    mixed,
    moment_map,
    noise_map,
    relative_change,
    symmetric,
)
from ._map import map_matrix, pack, unpack, without_scalar_noise
from ._residual import linear_residual

DENSE_UNKNOWNS = 300  # Up to here, 24 states, the map's matrix is quicker than an iteration,
_MOST_UNKNOWNS = 2600  # and up to here it stands in where the iteration fails.
_QUIET_UNKNOWNS = 55  # Without noise Schur's form is quicker above 10 states, if less accurate.
_RESTART, _CYCLES = 80, 3  # of GMRES; a loop that needs more is very near the edge
_ACCURATE = 1e-11  # about the best that GMRES reaches
_REFINEMENTS = 6  # Each gains as many digits as the first solve had.
_POWERS = 5  # cheap tries at a certificate, before a full solve
_PROOF = 1e-2  # the accuracy of a solve that only has to prove stability
_BLOCK = 48  # Larger equations are halved, which turns LAPACK's loops into matrix products.


class MomentOperator:
    """The loop should be in balanced units."""

    def __init__(self, loop: Terms, *, prefers_dense: bool = False) -> None:
        self.loop, self.shape = loop, loop.drift.shape
        self.unknowns = loop.drift.size // loop.size * (loop.size + 1) // 2
        self.is_coupled = loop.chain is not None or bool(loop.noise.any())
        most = DENSE_UNKNOWNS if self.is_coupled or loop.dt else _QUIET_UNKNOWNS
        self._is_dense = self.unknowns <= (_MOST_UNKNOWNS if prefers_dense else most)
        self._factors: dict[float, tuple[Array, Array]] = {}

    def solve(self, source: Array, rtol: float = _ACCURATE, shift: float | None = None) -> Array:
        """Return X with shift X - map(X) = source. By default that is the stationary equation."""
        shift = self.loop.neutral if shift is None else shift
        with np.errstate(all="ignore"):
            if not self._is_dense:
                X, is_solved = self._iterate(source, rtol, shift)
                if is_solved or self.unknowns > _MOST_UNKNOWNS:
                    return symmetric(X)
                self._is_dense = True
            if shift not in self._factors:
                matrix = -map_matrix(self.loop)
                matrix.flat[:: self.unknowns + 1] += shift
                self._factors = {shift: dgetrf(matrix)[:2]}
            return self.unpacked(dgetrs(*self._factors[shift], pack(source).ravel())[0])

    def refined(self, source: Array) -> tuple[Array, float]:
        """Return the stationary solution to rounding if that can be had, and its relative error."""
        X, error = self.solve(source), np.inf
        for _ in range(_REFINEMENTS):
            X = X + (correction := self.solve(linear_residual(self.loop, X, source), _PROOF**2))
            if not (error := relative_change(correction, X)) > _ACCURATE:
                break
        return X, error

    @cached_property
    def certificate(self) -> Array:
        """Roughly the cost matrix for the weight I. It is definite just if the loop is stable."""
        source = identity(self.loop.size) + np.zeros(self.shape)
        if not self._is_dense and self.quiet_growth >= self.loop.neutral:
            return source * np.nan
        return self.solve(source, _PROOF / np.sqrt(self.unknowns))

    def miss(self, X: Array) -> float:
        """Return how far X is from solving the certificate's equation; below 1 it will do."""
        with np.errstate(all="ignore"):
            left = moment_map(self.loop, X) - self.loop.neutral * X + identity(self.loop.size)
            return float(np.sqrt(np.square(left).sum()))

    def is_stable(self) -> bool:
        """Tell whether stability is proven. If not, rounding may have left the question open."""
        return self.miss(self.certificate) < 1 / 2 and is_definite(self.certificate, 0.0)

    def is_readily_stable(self) -> bool:
        """As `is_stable`, but give up if a few powers suggest otherwise: GMRES is slow to fail."""
        if not self._is_dense and self.is_coupled and self.quiet_growth < self.loop.neutral:
            quiet, X = (
                self.quiet_solver(self.loop.neutral),
                identity(self.loop.size) + np.zeros(self.shape),
            )
            for _ in range(_POWERS):
                X = quiet(self.coupling(X / np.linalg.norm(X)))
                if np.linalg.norm(X) < 1:
                    break
            else:
                return False
        return self.is_stable()

    @cached_property
    def _split(self) -> tuple[list["QuietMap"], Terms]:
        """Return each regime's own map, without noise, and the terms of the whole."""
        loop = without_scalar_noise(self.loop)
        drifts = own_drift(loop).reshape(-1, loop.size, loop.size)
        return [QuietMap(drift, bool(loop.dt)) for drift in drifts], loop

    @property
    def quiet_growth(self) -> float:
        """The dominant eigenvalue without noise and arrivals from other regimes: a lower bound."""
        return max(part.growth for part in self._split[0])

    def quiet_solver(self, shift: float) -> Callable[[Array], Array]:
        solvers = [part.solver(shift) for part in self._split[0]]
        if len(self.shape) == 2:
            return solvers[0]
        return lambda source: np.array([f(part) for f, part in zip(solvers, source, strict=True)])

    def coupling(self, X: Array) -> Array:
        """Return the rest of the map, which keeps semidefinite matrices so."""
        return coupling(self._split[1], X)

    def unpacked(self, triangles: Array) -> Array:
        return unpack(triangles.reshape(*self.shape[:-2], -1), self.loop.size)

    def _iterate(self, source: Array, rtol: float, shift: float) -> tuple[Array, bool]:
        quiet = self.quiet_solver(shift)
        if not self.is_coupled or not np.isfinite(source).all():
            return quiet(source), True

        def apply(triangles: Array) -> Array:
            return triangles - pack(self.coupling(quiet(self.unpacked(triangles)))).ravel()

        operator = LinearOperator((self.unknowns,) * 2, apply, dtype=float)
        cycles = _CYCLES if self.unknowns > _MOST_UNKNOWNS else 1
        found, failed = gmres(
            operator, pack(source).ravel(), rtol=rtol, restart=_RESTART, maxiter=cycles
        )
        return quiet(self.unpacked(found)), not failed


def own_drift(terms: Terms) -> Array:
    """Return the drift under which each regime keeps only the paths that stay in it."""
    if terms.chain is None:
        return terms.drift
    staying = terms.chain.diagonal()[:, None, None]
    if terms.dt:
        return np.sqrt(staying) * terms.drift
    return terms.drift + staying / 2 * np.eye(*terms.drift.shape[-2:])


def coupling(terms: Terms, X: Array) -> Array:
    """Return what the noises and the switching add to the map of `own_drift`."""
    if terms.chain is None:
        return noise_map(terms.noise, X)
    switches = terms.chain - np.diag(terms.chain.diagonal())
    if not terms.dt:
        return noise_map(terms.noise, X) + mixed(switches, X)
    staying = terms.chain.diagonal()[:, None, None] * noise_map(terms.noise, X)
    return staying + moment_map(terms._replace(chain=switches), X)


class QuietMap:
    """X -> A'X + XA, or A'XA in discrete time. `growth` is its dominant eigenvalue.

    Its equations are solved in A's Schur form, by the method of Bartels and Stewart.
    """

    def __init__(self, A: Array, is_discrete: bool) -> None:
        self.is_discrete = is_discrete
        self.T, self.basis = schur(A, check_finite=False)
        # In a block of two, the diagonal holds the real part of the pair.
        real, imaginary = self.T.diagonal(), np.zeros(len(A))
        imaginary[1:] = np.sqrt(np.abs(self.T.diagonal(1) * self.T.diagonal(-1)))
        self.poles = real + 1j * imaginary
        self.growth = float(np.abs(self.poles).max() ** 2 if is_discrete else 2 * real.max())

    def solver(self, shift: float) -> Callable[[Array], Array]:
        """Return the function that gives X from shift X - map(X)."""
        identity, basis = np.eye(len(self.T)), self.basis
        if not self.is_discrete:
            T, entry = self.T - shift / 2 * identity, basis
        else:
            # Cayley's transform makes it continuous. A and -A have the same map, so the pole of
            # the transform goes to the side where A has none.
            root = np.sqrt(shift)
            is_clear = np.abs(self.poles + root).min() >= np.abs(self.poles - root).min()
            inverse = np.linalg.inv(self.T / (root if is_clear else -root) + identity)
            T, entry = identity - 2 * inverse, basis @ inverse * (np.sqrt(2) / root)
        return lambda source: basis @ _lyapunov(T, -entry.T @ source @ entry) @ basis.T


def _lyapunov(T: Array, right: Array) -> Array:
    """Solve T'X + XT = right."""
    if len(T) <= _BLOCK:
        return _sylvester(T, T, right)
    k = _middle(T)
    upper, coupling, lower = T[:k, :k], T[:k, k:], T[k:, k:]
    first = _lyapunov(upper, right[:k, :k])
    mixed = _sylvester(upper, lower, right[:k, k:] - first @ coupling)
    known = coupling.T @ mixed
    last = _lyapunov(lower, right[k:, k:] - known - known.T)
    return np.block([[first, mixed], [mixed.T, last]])


def _sylvester(S: Array, T: Array, right: Array) -> Array:
    """Solve S'X + XT = right."""
    if max(right.shape) <= _BLOCK:
        X, scale, _ = dtrsyl(S, T, right, trana="T")
        return X / scale
    if len(S) > len(T):
        return _sylvester(T, S, right.T).T
    k = _middle(T)
    first = _sylvester(S, T[:k, :k], right[:, :k])
    return np.hstack([first, _sylvester(S, T[k:, k:], right[:, k:] - first @ T[:k, k:])])


def _middle(T: Array) -> int:
    k = len(T) // 2
    return k + 1 if T[k, k - 1] else k  # Keep the block of a complex pair whole.

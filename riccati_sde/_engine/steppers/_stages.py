"""Newton's method for the stages of a collocation step, by the cheapest way for their number."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._base import Array
from ._chart import Chart
from ._collocation import MOST_ITERATIONS, STAGES, collocation_stages, radau_rule

_FEW_UNKNOWNS = 5  # Up to here, the exact derivative at all stages at once is the quickest,
_SOME_UNKNOWNS = 24  # and up to here an inverse for each shift.
_NOT_STIFF = 4.0  # rate times step, below which the plain iteration converges well
_FULL_ITERATIONS = 8  # With the exact derivative, more mean that the step is too long.
_ITERATION_SHARE = 1 / 30  # of the tolerance; this error adds up, unlike that inside a step
_ROUNDING = 3e-15  # in the stages

Solve = Callable[[Array], Array]


class Stages:
    """Keeps the factorisations of the chart's derivative for as long as they serve."""

    def __init__(self, chart: Chart) -> None:
        self._chart, self._size = chart, chart.shape[0] * chart.shape[1]
        self.keeps_factors, self.is_plain = chart.is_sparse, False
        self.forget()

    def forget(self) -> None:
        self._schur: list[tuple[Array, Array]] = []
        self._factors: tuple[float, list[Solve]] = 0.0, []

    def growth(self, h: float) -> float:
        """Return the fastest rate at which a small change grows, if a step of h could miss it."""
        chart = self._chart
        if chart.is_sparse or h * chart.rate < _NOT_STIFF:
            return 0.0
        if self._size == 1:
            return (chart.left - chart.right).item()
        if self._size > _SOME_UNKNOWNS:
            left, right = (triangle.diagonal() for triangle, _ in self._triangular())
        else:
            left, right = np.linalg.eigvals(chart.left), np.linalg.eigvals(chart.right)
        return float(left.real.max() - right.real.min())

    def solve(
        self, times: Array, start: Array, carried: Array, tol: float
    ) -> tuple[Array, Array, float]:
        """Return the rows, what an error at the start becomes, and the share of iterations used."""
        rule, h = radau_rule(STAGES), times[-1] - times[0]
        if self._size <= _FEW_UNKNOWNS:
            return self._all_at_once(start, carried, h, tol)
        solve, tol = self._resolvent(h), max(_ITERATION_SHARE * tol, _ROUNDING)
        rows, _, iterations = collocation_stages(self._chart, times, start, solve, tol)
        passed_on = (rule.combine[-1] @ solve(np.outer(rule.onset / h, carried))).real
        return rows, passed_on, iterations / MOST_ITERATIONS

    def _all_at_once(
        self, start: Array, carried: Array, h: float, tol: float
    ) -> tuple[Array, Array, float]:
        chart, size = self._chart, self._size
        slopes, blocks = _stacked(size)
        slopes, rows = slopes / h, np.tile(start, (STAGES + 1, 1))
        right, w = np.empty((2, STAGES * size)), rows[1:].reshape(-1, *chart.shape)
        for _ in range(_FULL_ITERATIONS):
            matrix, jacobian = slopes.copy(), _kronecker(*chart.sides(w))
            matrix[blocks] -= jacobian
            right[0] = chart.rates(w).ravel() - slopes @ (rows[1:] - start).ravel()
            right[1].reshape(STAGES, size)[...] = jacobian @ carried
            *_, solution, singular = linalg.lapack.dgesv(matrix, right.T)
            correction = solution[:, 0].reshape(STAGES, size)
            rows[1:] += correction
            # The iteration converges quadratically, so what is left is this correction squared.
            allowed = np.sqrt(tol) * _ITERATION_SHARE
            if singular:
                break
            if not chart.is_quadratic or (abs(correction) <= allowed * chart.sizes(rows)).all():
                return rows, carried + solution[-size:, 1], 1 / MOST_ITERATIONS
        return rows, carried, 1.0

    def _resolvent(self, h: float) -> Solve:
        """Return roughly (shift - derivative)^-1, for a right side at each shift of the step."""
        chart, shifts = self._chart, radau_rule(STAGES).shifts / h
        if self._size <= _SOME_UNKNOWNS:
            shifted = shifts[:, None, None] * np.eye(self._size) - _kronecker(
                chart.left, chart.right
            )
            inverses: Array = shifted * np.nan  # The step then fails, and is tried again shorter.
            with suppress(np.linalg.LinAlgError):
                inverses = np.linalg.inv(shifted)
            return lambda rows: (inverses @ rows[..., None])[..., 0]
        self.is_plain = h * chart.rate < _NOT_STIFF and not (self._schur or self._factors[1])
        if self.is_plain:
            return lambda rows: rows / shifts[:, None]
        if not chart.is_sparse:
            return _sylvester_solver(shifts, *self._triangular())
        if not np.isclose(self._factors[0], h, rtol=_ITERATION_SHARE, atol=0):
            identity = sparse.eye_array(chart.shape[0], format="csc")
            self._factors = h, [splu(s * identity - chart.left.tocsc()).solve for s in shifts]
        pairs = list(enumerate(self._factors[1]))
        return lambda rows: np.array([f(rows[n].reshape(chart.shape)).ravel() for n, f in pairs])

    def _triangular(self) -> list[tuple[Array, Array]]:
        sides = self._chart.left, self._chart.right
        self._schur = self._schur or [linalg.rsf2csf(*linalg.schur(side)) for side in sides]
        return self._schur


def _sylvester_solver(
    shifts: Array, left: tuple[Array, Array], right: tuple[Array, Array]
) -> Solve:
    (S, P), (T, Q) = left, right
    shifted = [np.asfortranarray(shift * np.eye(len(S)) - S) for shift in shifts]
    back, forth, is_one_sided = P.conj().T, Q.conj().T, not T.any()

    def solve(rows: Array) -> Array:
        X = back @ rows.reshape(len(shifts), len(S), len(T)) @ Q
        for n, triangle in enumerate(shifted):
            if is_one_sided:
                X[n] = linalg.lapack.ztrtrs(triangle, X[n])[0]
            else:
                X[n], scale, _ = linalg.lapack.ztrsyl(triangle, T, X[n])
                X[n] /= scale
        return (P @ X @ forth).reshape(rows.shape)

    return solve


@cache
def _stacked(size: int) -> tuple[Array, tuple[Array, Array]]:
    """Return the stages' slopes for so many unknowns, and the places of the diagonal blocks."""
    places = np.arange(STAGES * size).reshape(STAGES, size)
    return np.kron(radau_rule(STAGES).slopes[1:, 1:], np.eye(size)), (
        places[..., None],
        places[:, None],
    )


def _kronecker(left: Array, right: Array) -> Array:
    """Return the matrix of w -> left w - w right on flattened w, over any leading axis."""
    r, c = left.shape[-1], right.shape[-1]
    if r * c == 1:
        return left - right
    on_left = left[..., :, None, :, None] * np.eye(c)[:, None]
    on_right = np.eye(r)[:, None, :, None] * right.mT[..., None, :, None, :]
    return (both := on_left - on_right).reshape(*both.shape[:-4], r * c, r * c)

"""An equation in a chart as an ODE. Its stages are found the cheapest way for their number."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._base import Array
from ..._numerics import (
    MOST_ITERATIONS,
    ODE,
    STAGE_ROUNDING,
    STAGES,
    Attempt,
    Field,
    newton_stages,
    radau_rule,
)
from ...equations import zero_level
from ._chart import Chart

_FEW_UNKNOWNS = 5  # Up to here, the exact derivative at all stages at once is the quickest,
_SOME_UNKNOWNS = 24  # and up to here an inverse for each shift.
_NOT_STIFF = 4.0  # rate times step, below which the plain iteration converges well
_FULL_ITERATIONS = 8  # With the exact derivative, more mean that the step is too long.
_ITERATION_SHARE = 1 / 30  # of the tolerance; this error adds up, unlike that inside a step
_FOLLOWED_GROWTH = 8.0  # rate times step, up to which the stages follow a growing mode
_STALE = 2.0  # Factorisations are dropped once the derivative has shrunk by this factor.
_OTHER_CHART = 1e-2  # There the unknowns are at most about 1, and pass through zero.

Solve = Callable[[Array], Array]


class ChartODE(ODE):
    """Keeps the factorisations of the chart's derivative for as long as they serve.

    An unknown counts as at least `rising` until it has once been larger.
    """

    def __init__(self, chart: Chart, start: Array, rising: Array) -> None:
        self._chart, self._size = chart, chart.shape[0] * chart.shape[1]
        self._rising, self._peak, self._elapsed = rising, abs(start), 0.0
        self._floor: Array | float = 0.0  # the least size of each unknown
        self._start, self._h = start, 0.0  # of the latest attempt
        self._kept_rate = 0.0  # of the derivative whose factorisations are kept
        self._is_plain = self._was_slow = False
        self.keeps_factors, self.entries = chart.is_sparse, chart.entries
        self.forget()

    def forget(self) -> None:
        self._schur: list[tuple[Array, Array]] = []
        self._factored_step, self._factors = 0.0, list[Solve]()

    def field(self, times: Array) -> Field:
        return partial(self._chart.rates, self._chart.lifts(times))

    def sizes(self, rows: Array) -> Array:
        return np.maximum(abs(rows).max(axis=0), self._floor)

    def first_step(self, times: Array, start: Array, length: float) -> float:
        """Allow for a layer at the start."""
        chart = self._chart
        chart.linearise(chart.lifts(times[len(times) // 2 :][:1])[0], start)
        return min(length, _FOLLOWED_GROWTH / chart.rate if chart.rate else length) / 2

    def attempt(self, times: Array, h: float, start: Array, carried: Array, tol: float) -> Attempt:
        chart, lifts = self._chart, self._chart.lifts(times)
        chart.linearise(lifts[len(lifts) // 2], start)
        # A derivative from a stiffer time would make every correction look converged.
        if not (self._schur or self._factors) or chart.rate < self._kept_rate / _STALE:
            self.forget()
            self._kept_rate = chart.rate
        self._start, self._h, self._floor = start, h, _OTHER_CHART
        if chart.order is None:
            zero = zero_level(self._peak, chart.terms(start, self._elapsed + h), tol)
            self._floor = np.maximum(zero, np.where(self._peak < self._rising, self._rising, 0))
        if (growth := self._growth(h)) * h > _FOLLOWED_GROWTH:
            unmoved = np.tile(start, (STAGES + 1, 1))
            return Attempt(unmoved, carried, 1.0, longest=_FOLLOWED_GROWTH / growth)
        if self._size <= _FEW_UNKNOWNS:
            return self._all_at_once(lifts, h, start, carried, tol)
        rule, solve = radau_rule(STAGES), self._resolvent(h)
        tol = max(_ITERATION_SHARE * tol, STAGE_ROUNDING)
        rows, iterations = newton_stages(
            rule, h, start, partial(chart.rates, lifts), solve, lambda rows: tol * self.sizes(rows)
        )
        passed_on = (rule.combine[-1] @ solve(np.outer(rule.onset / h, carried))).real
        self._was_slow = iterations > MOST_ITERATIONS / 2
        return Attempt(rows, passed_on, iterations / MOST_ITERATIONS, not self._is_plain)

    def advance(self, rows: Array, carried: Array) -> tuple[Array, Array]:
        chart, order = self._chart, self._chart.order
        self._elapsed += self._h
        if order is None:
            self._peak = np.maximum(self._peak, abs(rows).max(axis=0))
        start, perturbed = chart.rechart(np.array([rows[-1], rows[-1] + carried]), self._start)
        if self._was_slow or chart.order is not order:
            self.forget()
        # Poles are counted step by step, so in another chart no step crosses kinks.
        self.entries = chart.entries if chart.order is None else np.inf
        return start, carried if chart.order is order else perturbed - start

    def _growth(self, h: float) -> float:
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

    def _all_at_once(
        self, lifts: Array, h: float, start: Array, carried: Array, tol: float
    ) -> Attempt:
        """Take Newton's steps with the exact derivative at every stage."""
        chart, size = self._chart, self._size
        slopes, blocks = _stacked(size)
        slopes, rows = slopes / h, start[None].repeat(STAGES + 1, axis=0)
        right, w = np.empty((2, STAGES * size)), rows[1:].reshape(-1, *chart.shape)
        # The iteration converges quadratically, so what is left is the last correction squared.
        allowed = np.sqrt(tol) * _ITERATION_SHARE
        for _ in range(_FULL_ITERATIONS):
            matrix, jacobian = slopes.copy(), _kronecker(*chart.sides(lifts, w))
            matrix[blocks] -= jacobian
            right[0] = chart.rates(lifts, rows[1:]).ravel() - slopes @ (rows[1:] - start).ravel()
            right[1].reshape(STAGES, size)[...] = jacobian @ carried
            *_, solution, is_singular = linalg.lapack.dgesv(matrix, right.T)
            correction = solution[:, 0].reshape(STAGES, size)
            rows[1:] += correction
            if is_singular:
                break
            if not chart.is_quadratic or (abs(correction) <= allowed * self.sizes(rows)).all():
                return Attempt(rows, carried + solution[-size:, 1], 1 / MOST_ITERATIONS)
        return Attempt(rows, carried, 1.0)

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
        self._is_plain = h * chart.rate < _NOT_STIFF and not (self._schur or self._factors)
        if self._is_plain:
            return lambda rows: rows / shifts[:, None]
        if not chart.is_sparse:
            return _sylvester_solver(shifts, *self._triangular())
        if not np.isclose(self._factored_step, h, rtol=_ITERATION_SHARE, atol=0):
            identity = sparse.eye_array(chart.shape[0], format="csc")
            self._factored_step = h
            self._factors = [splu(s * identity - chart.left.tocsc()).solve for s in shifts]
        pairs = list(enumerate(self._factors))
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

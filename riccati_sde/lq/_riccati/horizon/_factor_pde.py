"""The backward stochastic Riccati equation of a diffusion factor, as a system of PDEs.

With P = P(t, y) the martingale part is Lambda_i = diffusion_i dP/dy, and

    -dP/dt = drift dP/dy + |diffusion|^2 / 2 d2P/dy2 + (the Riccati map, with Lambda).

Differences of fourth order in y leave a banded stiff ODE system.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.linalg.lapack import zgbtrf, zgbtrs

from ...._base import Array, Span
from ...._factors import REST_MARGIN, Edge, FactorRange, Motion, inside, upwind_differences
from ...._numerics import Resolvent, Variation, interpolate, scan
from ..._model import TINY, ControlProblem, IllPosedError, Terms, is_semidefinite
from .._map import convexity, hamiltonian, minimise, pack, unpack
from ._backward import Solution, backward_steps, sample
from ._equation import PASSING_ZERO, RiccatiODE

MOST_STATES = 8
_INTERVALS = (48, 96, 192, 384, 768)  # Each grid halves the last, for extrapolation.
_REPORTED_DEVIATIONS = 5.0  # One path in a million goes further.
_MARGIN, _WIDENING = 3.5, 0.75  # further deviations on the first grid, and on each finer one
_STEP_SHARE, _LEAST_TOLERANCE = 0.05, 1e-11  # The steps in time add little to the grid's error.
_PROBES = 6  # The scan watches the coefficients at the ends of so many intervals of y.
_SAME_BREAKDOWN = 1e-2  # Two grids agree on the time of a breakdown within this share.
_LEAST_LEVEL = -600  # Its exponential is about to underflow.
_NUDGE = 1e-7  # of an unknown, for a difference quotient: about the root of rounding
_ROWS_AT_ONCE = 1 << 18  # unknowns, in the differences for a Jacobian


def solve_with_factor(
    problem: ControlProblem, motion: Motion, span: Span, times: Array | None, tol: float
) -> Solution:
    """Refine and widen the grid together, until the reported part of it stops changing."""
    if problem.n > MOST_STATES:
        raise ValueError(
            f"With a diffusion factor the plant may have at most {MOST_STATES} states, got "
            f"{problem.n}. Reduce the model, or describe the factor by Regimes."
        )
    extent = FactorRange(motion, span)
    reported = extent.reach(_REPORTED_DEVIATIONS)
    if reported[0].value == reported[1].value:  # The factor never moves.
        margin = REST_MARGIN * (abs(motion.start) or 1)
        reported = (Edge(motion.start, is_boundary=True), Edge(motion.start + margin))
    scale = reported[1].value - reported[0].value
    probes = inside(extent.grid(reported[0].value, reported[1].value, _PROBES), reported, scale)
    variation = scan(problem.signals(span, probes, motion.coefficients), span, tol)
    previous: Solution | None = None
    failure: IllPosedError | None = None
    for level, intervals in enumerate(_INTERVALS):
        # The far edges have no true boundary condition, so a margin keeps them out of sight.
        edges = extent.reach(_MARGIN + _WIDENING * level, reported)
        system = _GridODE(problem, motion, variation, extent, edges, intervals)
        try:
            steps, _ = backward_steps(system, max(_STEP_SHARE * tol, _LEAST_TOLERANCE), times)
        except IllPosedError as error:
            # A coarse grid can break down where the equation does not; a finer one must agree.
            to_go = [span[1] - (each.time or 0) for each in (error, failure or error)]
            if failure is not None and np.isclose(to_go[0], to_go[1], _SAME_BREAKDOWN):
                raise
            previous, failure = None, error
            continue
        times, P, gain = sample(system, steps, times, 10 * tol)
        first = max(int(np.searchsorted(system.grid, reported[0].value, "right")) - 1, 0)
        last = int(np.searchsorted(system.grid, reported[1].value))
        keep = slice(first, max(last + 1, first + 4))
        nodes, error_estimate = system.grid[keep], np.inf
        if previous is not None:
            coarse = CubicSpline(previous.nodes, previous.P, axis=1)(nodes[1:-1])
            error_estimate = system.relative_error(
                coarse - P[:, keep][:, 1:-1], P[:, keep][:, 1:-1]
            )
        previous, failure = Solution(times, P, gain, "", nodes=system.grid), None
        if error_estimate <= tol:
            break
    if failure is not None:
        raise failure
    assert times is not None
    martingale = system.martingale(times, interpolate(steps, times))[:, keep]
    error_estimate = max(error_estimate, variation.unresolved)
    return Solution(
        times, P[:, keep], gain[:, keep], "finite differences", error_estimate, nodes, martingale
    )


class _GridODE(RiccatiODE):
    """The unknowns at each node are the triangle of P / exp(level), and the level.

    Without a running state cost, P decays exponentially in y, as Heston's opportunity process
    does; differences of P itself would turn its tail negative. There the level follows the
    logarithm of the trace. In other problems it stays zero.
    """

    stages = 6  # The grid allows few digits, and each pair of stages costs a banded factorisation.
    shortest = 1e-5  # Nor does it place a breakdown more closely.

    def __init__(
        self,
        problem: ControlProblem,
        motion: Motion,
        variation: Variation,
        extent: FactorRange,
        edges: tuple[Edge, Edge],
        intervals: int,
    ) -> None:
        self.grid = extent.grid(edges[0].value, edges[1].value, intervals)
        nodes = inside(self.grid, edges, self.grid[2] - self.grid[0])
        super().__init__(problem, variation, nodes)
        self.motion, self.moves = motion, motion.uses_time(nodes)
        self._first_motion, self.varies = (
            motion.at(sum(self.span) / 2, nodes),
            self.varies or self.moves,
        )
        stencils = [(1, 2), (2, 2), (1, 1), (1, 3)]
        self.differences = sparse.vstack(
            [upwind_differences(self.grid, edges, *stencil) for stencil in stencils], format="csr"
        )
        n, size = problem.n, problem.size
        self.trace = pack(np.diag((np.arange(size) < n) * self.scale**2))
        self._units = np.append(pack(1 / np.outer(self.scale, self.scale)), 1)
        # The value's constant part does not decay with the rest, and is never scaled.
        self.scaled = np.ones(len(self.trace))
        self.scaled[-1] = not problem.affine
        self.logarithmic = bool(
            problem.Q.zero
            and problem.N.zero
            and is_semidefinite(self.terminal)
            and (pack(self.terminal) @ self.trace).min() > 0
            and is_semidefinite(self.samples.weight)
        )

    def start(self) -> Array:
        triangles = pack(self.terminal)
        level = np.log(triangles @ self.trace) if self.logarithmic else np.zeros(len(triangles))
        return np.column_stack([triangles / np.exp(np.outer(level, self.scaled)), level]).ravel()

    def matrices(self, rows: Array) -> Array:
        table = self._table(rows)
        return unpack(table[..., :-1] * np.exp(table[..., -1:] * self.scaled), self.problem.size)

    def sizes(self, rows: Array) -> Array:
        P = unpack(np.abs(self._table(rows)[..., :-1]).max(axis=0), self.problem.size)
        sizes = pack(self._entry_sizes(np.maximum(P, PASSING_ZERO * np.median(P, axis=0))))
        return np.column_stack([sizes, np.ones(len(P))]).ravel()

    def rate_and_gain(self, times: Array) -> Callable[[Array], tuple[Array, Array]]:
        size, terms, (drift, diffusion) = self.problem.size, self.terms(times), self._motion(times)
        own = diffusion[..., : terms.noise.shape[-3]]
        shared = np.einsum("...i,...iab->...ab", own, terms.noise)
        variance = np.square(diffusion).sum(axis=-1, keepdims=True)

        def evaluate(rows: Array) -> tuple[Array, Array]:
            table = self._table(rows)
            first, second, forward, backward = self._derivatives(table)
            entries, slope = table[..., :-1], self._unscaled(first, table)
            curvature = self._unscaled(second, table)
            curvature += first[..., -1:] * self.scaled * (first[..., :-1] + slope)
            transport = self._unscaled(np.where(drift[..., None] > 0, forward, backward), table)

            # The martingale part of P covaries with the plant's noise, as a drift would act.
            form = hamiltonian(self._scaled_terms(terms, table), unpack(entries, size))
            covariation = unpack(slope, size) @ shared
            form[..., :size, :] += covariation
            form[..., :, :size] += covariation.mT
            riccati, gain = minimise(form, size)
            rate = np.zeros_like(table)
            rate[..., :-1] = pack(riccati)
            if self.problem.affine:
                rate[..., -2] *= np.exp(table[..., -1])
            rate[..., :-1] += drift[..., None] * transport + variance / 2 * curvature
            if self.logarithmic:
                rate[..., -1] = rate[..., :-1] @ self.trace / (entries @ self.trace)
                rate[..., :-1] -= rate[..., -1:] * self.scaled * entries
            return rate.reshape(rows.shape), gain

        return evaluate

    def linearised(self, time: float, unknowns: Array) -> Resolvent:
        """Unknowns that lie further apart than the band is wide are nudged together."""
        count, band = len(unknowns), 5 * (len(self.trace) + 1) - 1
        index, offsets = np.arange(count), np.arange(-band, band + 1)[:, None]
        sizes, group = self.sizes(unknowns[None]), index % len(offsets)
        # At the start P may be zero, and then has no size.
        sizes = np.where(sizes > np.sqrt(TINY), sizes, np.resize(self._units, count))
        rows = unknowns + _NUDGE * sizes * (group == np.arange(len(offsets) + 1)[:, None])
        parts = np.array_split(rows, min(-(-rows.size // _ROWS_AT_ONCE), len(rows)))
        rates = np.concatenate(list(map(self.field(np.array([time])), parts)))
        changes = np.pad((rates[:-1] - rates[-1]) / sizes / _NUDGE, [(0, 0), (band, band)])
        banded = np.zeros((3 * band + 1, count), complex, order="F")
        banded[band:] = -changes[group, index + band + offsets]

        def factorise(shift: complex) -> tuple[Array, Array]:
            banded[2 * band] = shift - changes[group, index + band]
            return zgbtrf(banded, band, band)[:2]

        def resolvent(shifts: Array) -> Callable[[Array], Array]:
            factors = [factorise(shift) for shift in shifts]
            return lambda right: (
                sizes
                * [
                    zgbtrs(LU, band, band, part / sizes, pivots)[0]
                    for (LU, pivots), part in zip(factors, right, strict=False)
                ]
            )

        return resolvent

    def martingale(self, times: Array, rows: Array) -> Array:
        table = self._table(rows)
        slope = self._unscaled(self._derivatives(table)[0], table)
        slope = unpack(slope * np.exp(table[..., -1:] * self.scaled), self.problem.size)
        return (
            self._motion(self.variation.inside(times))[1][..., None, None] * slope[..., None, :, :]
        )

    def convexity(self, times: Array, rows: Array) -> Array:
        table = self._table(rows)
        terms = self._scaled_terms(self.terms(times), table)
        return convexity(terms, unpack(table[..., :-1], self.problem.size))

    def _table(self, rows: Array) -> Array:
        return rows.reshape(len(rows), len(self.grid), -1)

    def _derivatives(self, table: Array) -> Array:
        count, nodes, width = table.shape
        found = self.differences @ table.swapaxes(0, 1).reshape(nodes, -1)
        return found.reshape(-1, nodes, count, width).swapaxes(1, 2)

    def _unscaled(self, derivative: Array, table: Array) -> Array:
        """Return a derivative of P over exp(level), from that of the unknowns."""
        return derivative[..., :-1] + derivative[..., -1:] * self.scaled * table[..., :-1]

    def _motion(self, times: Array) -> tuple[Array, ...]:
        if not self.moves:
            return self._first_motion
        assert self.nodes is not None
        return tuple(
            map(np.array, zip(*(self.motion.at(t, self.nodes) for t in times), strict=True))
        )

    def _scaled_terms(self, terms: Terms, table: Array) -> Terms:
        if not self.logarithmic or self.problem.R.zero:
            return terms
        level = table[..., -1, None, None].clip(_LEAST_LEVEL)
        return terms._replace(weight=terms.weight * np.exp(-level))

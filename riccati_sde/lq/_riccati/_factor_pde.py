"""The backward stochastic Riccati equation of a diffusion factor, as a system of PDEs.

With P = P(t, y) the martingale part is Lambda_i = diffusion_i dP/dy, and

    -dP/dt = drift dP/dy + |diffusion|^2 / 2 d2P/dy2 + (the Riccati map, with Lambda).

Differences of fourth order in y leave a banded stiff ODE system.
"""

from functools import lru_cache
from math import factorial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from ..._base import Array
from .._model import Edge, FactorRange, IllPosedError, Motion, Problem, Terms, inside
from ._backward import Solution, System, integrate, relative_error, sample, typical_diagonal
from ._map import convexity, hamiltonian, is_semidefinite, minimise, pack, unpack

MOST_STATES = 8
_INTERVALS = (48, 96, 192, 384, 768)
_REPORTED_DEVIATIONS = 5.0


def solve_with_factor(
    problem: Problem, motion: Motion, span: tuple[float, float], times: Array | None, tol: float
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
        margin = 1e-2 * abs(motion.start) or 1e-2
        reported = (Edge(motion.start, True), Edge(motion.start + margin))
    previous: Solution | None = None
    failure: IllPosedError | None = None
    for level, intervals in enumerate(_INTERVALS):
        # The far edges have no true boundary condition, so a margin keeps them out of sight.
        edges = extent.reach(3.5 + 0.75 * level, reported)
        system = _GridSystem(problem, motion, span, extent, edges, intervals)
        try:
            unknowns = integrate(system, max(tol / 300, 1e-12), typical_diagonal(system), times)
        except IllPosedError as error:
            # A coarse grid can break down where the equation does not; a finer one must agree.
            if failure is not None and np.isclose(_to_go(error, span), _to_go(failure, span), 1e-2):
                raise
            previous, failure = None, error
            continue
        times, P, gain = sample(system, unknowns, times, 10 * tol)
        first = max(int(np.searchsorted(system.grid, reported[0].value, "right")) - 1, 0)
        last = int(np.searchsorted(system.grid, reported[1].value))
        keep = slice(first, max(last + 1, first + 4))
        nodes, error_estimate = system.grid[keep], np.inf
        if previous is not None:
            coarse = CubicSpline(previous.nodes, previous.P, axis=1)(nodes[1:-1])
            error_estimate = relative_error(
                coarse - P[:, keep][:, 1:-1], P[:, keep][:, 1:-1], problem.n
            )
        previous, failure = Solution(times, P, gain, "", nodes=system.grid), None
        if error_estimate <= tol:
            break
    if failure is not None:
        raise failure
    assert times is not None
    martingale = np.array([system.martingale(t, unknowns(t))[keep] for t in times])
    return Solution(
        times, P[:, keep], gain[:, keep], "finite differences", error_estimate, nodes, martingale
    )


def _to_go(error: IllPosedError, span: tuple[float, float]) -> float:
    assert error.time is not None
    return span[1] - error.time


class _GridSystem(System):
    """The unknowns at each node are the triangle of P / exp(level), and the level.

    Without a running state cost, P decays exponentially in y, as Heston's opportunity process
    does; differences of P itself would turn its tail negative. There the level follows the
    logarithm of the trace. In other problems it stays zero.
    """

    def __init__(
        self,
        problem: Problem,
        motion: Motion,
        span: tuple[float, float],
        extent: FactorRange,
        edges: tuple[Edge, Edge],
        intervals: int,
    ) -> None:
        self.grid = extent.grid(edges[0].value, edges[1].value, intervals)
        nodes = inside(self.grid, edges, self.grid[2] - self.grid[0])
        super().__init__(problem, span, nodes)
        self.moves = motion.uses_time(nodes)
        self._motion = lru_cache(maxsize=2)(lambda t: motion.at(t, nodes))
        self._plant_varies, self.varies = self.varies, self.varies or self.moves
        stencils = [(1, 2), (2, 2), (1, 1), (1, 3)]
        self.differences = sparse.vstack(
            [_difference_matrix(self.grid, edges, *stencil) for stencil in stencils], format="csr"
        )
        n, size = problem.n, problem.size
        self.trace = pack(np.diag(np.arange(size) < n)).astype(float)
        # The value's constant part does not decay with the rest, and is never scaled.
        self.scaled = np.ones(len(self.trace))
        self.scaled[-1] = not problem.affine
        self.logarithmic = bool(
            problem.Q.zero
            and problem.N.zero
            and is_semidefinite(self.terminal)
            and (pack(self.terminal) @ self.trace).min() > 0
            and all(is_semidefinite(self.terms(t).weight) for t in np.linspace(*span, 9))
        )

    def terms(self, t: float) -> Terms:
        return self._terms(t if self._plant_varies else self.span[1])

    def start(self) -> Array:
        triangles = pack(self.terminal)
        level = np.log(triangles @ self.trace) if self.logarithmic else np.zeros(len(triangles))
        return np.column_stack([triangles / np.exp(np.outer(level, self.scaled)), level]).ravel()

    def absolute_tolerance(self, scale: Array) -> Array:
        entries = super().absolute_tolerance(scale).reshape(len(self.grid), -1)
        if self.logarithmic:
            entries = entries / scale[0] ** self.scaled
        return np.column_stack([entries, np.ones(len(entries))]).ravel()

    def matrices(self, unknowns: Array) -> Array:
        table = unknowns.reshape(len(self.grid), -1)
        return unpack(table[:, :-1] * np.exp(table[:, -1:] * self.scaled), self.problem.size)

    def rate_and_gain(self, t: float, unknowns: Array) -> tuple[Array, Array]:
        size, table = self.problem.size, unknowns.reshape(len(self.grid), -1)
        drift, diffusion = self._motion(t if self.moves else self.span[1])
        first, second, forward, backward = (self.differences @ table).reshape(4, *table.shape)
        upwind = np.where(drift[:, None] > 0, forward, backward)
        entries, growth = table[:, :-1], first[:, -1:] * self.scaled
        slope = first[:, :-1] + growth * entries
        curvature = second[:, :-1] + growth * (first[:, :-1] + slope)
        curvature += second[:, -1:] * self.scaled * entries
        transport = upwind[:, :-1] + upwind[:, -1:] * self.scaled * entries

        terms = self._scaled_terms(t, table)
        shared = np.einsum("ki,kiab->kab", diffusion[:, : terms.noise.shape[1]], terms.noise)
        form = hamiltonian(terms, unpack(entries, size), unpack(slope, size) @ shared)
        riccati, gain = minimise(form, size)
        rate = np.zeros_like(table)
        rate[:, :-1] = pack(riccati)
        if self.problem.affine:
            rate[:, -2] *= np.exp(table[:, -1])
        variance = np.square(diffusion).sum(axis=1, keepdims=True)
        rate[:, :-1] += drift[:, None] * transport + variance / 2 * curvature
        if self.logarithmic:
            rate[:, -1] = rate[:, :-1] @ self.trace / (entries @ self.trace)
            rate[:, :-1] -= rate[:, -1:] * self.scaled * entries
        return rate.ravel(), gain

    def martingale(self, t: float, unknowns: Array) -> Array:
        table = unknowns.reshape(len(self.grid), -1)
        first = (self.differences @ table)[: len(table)]
        slope = first[:, :-1] + first[:, -1:] * self.scaled * table[:, :-1]
        slope = unpack(slope * np.exp(table[:, -1:] * self.scaled), self.problem.size)
        diffusion = self._motion(t if self.moves else self.span[1])[1]
        return diffusion[:, :, None, None] * slope[:, None]

    def convexity(self, t: float, unknowns: Array) -> Array:
        table = unknowns.reshape(len(self.grid), -1)
        return convexity(self._scaled_terms(t, table), unpack(table[:, :-1], self.problem.size))

    def solver_options(self) -> dict[str, Any]:
        band = 5 * (len(self.trace) + 1) - 1
        return {"lband": band, "uband": band}

    def _scaled_terms(self, t: float, table: Array) -> Terms:
        terms = self.terms(t)
        if not self.logarithmic or self.problem.R.zero:
            return terms
        return terms._replace(weight=terms.weight * np.exp(-table[:, -1, None, None].clip(-600)))


def _difference_matrix(
    grid: Array, edges: tuple[Edge, Edge], order: int, behind: int
) -> sparse.csr_array:
    """Return the derivative of this order from five nodes, of which so many lie behind.

    At a wall the equation needs no boundary condition, and the stencil turns one-sided. Beyond
    a far edge the solution is continued as a straight line.
    """
    count = len(grid)
    below, above = (0 if edge.wall else 3 for edge in edges)
    beyond = np.arange(1.0, 4.0)
    continuation = sparse.lil_array((below + count + above, count))
    continuation.setdiag(1.0, -below)
    if below:
        continuation[:below, :2] = np.column_stack([1 + beyond, -beyond])[::-1]
    if above:
        continuation[-above:, -2:] = np.column_stack([-beyond, 1 + beyond])
    nodes = continuation @ grid
    first = np.clip(np.arange(count) + below - behind, 0, len(nodes) - 5)
    columns = first[:, None] + np.arange(5)
    offsets = nodes[columns] - grid[:, None]
    width = np.abs(offsets).max(axis=1, keepdims=True)
    powers = (offsets / width)[:, None, :] ** np.arange(5)[:, None]
    weights = np.linalg.solve(powers, np.eye(5)[order]) * factorial(order) / width**order
    rows = np.arange(count).repeat(5)
    matrix = sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (count, len(nodes)))
    return matrix @ continuation.tocsr()

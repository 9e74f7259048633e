"""Riccati equations that do not lift, integrated from the end by an adaptive stiff solver."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import OdeSolution
from scipy.linalg import block_diag
from scipy.optimize import brentq

from ..._base import Array
from .._model import IllPosedError, Problem, Terms, resolve_times
from ._adaptive import Resolvent, Singularity, adaptive_steps
from ._lyapunov import DENSE_STATES, Lyapunov
from ._map import convexity, hamiltonian, lyapunov_matrix, minimise, pack, unpack

_LEAST_RTOL = 3e-14


class Solution(NamedTuple):
    """P and the gain on z, over (time, ...) or (time, factor, ...)."""

    times: Array
    P: Array
    gain: Array
    method: str
    error: float = np.nan
    nodes: Array | None = None
    martingale: Array | None = None


class System:
    """The Riccati equation as an ODE in the time to go; with regimes, one for each, coupled."""

    def __init__(
        self,
        problem: Problem,
        span: tuple[float, float],
        nodes: Array | None = None,
        generator: Array | None = None,
    ) -> None:
        self.problem, self.span, self.nodes, self.generator = problem, span, nodes, generator
        self.varies = any(c.uses_time(nodes) for c in problem.coefficients)
        self._terms = lru_cache(maxsize=2)(lambda t: problem.at(t, nodes))
        self.terminal = problem.terminal(span[1], nodes)

    def terms(self, t: float) -> Terms:
        return self._terms(t if self.varies else self.span[1])

    def start(self) -> Array:
        return pack(self.terminal).ravel()

    def absolute_tolerance(self, scale: Array) -> Array:
        """Spread the typical diagonal of P over the unknowns."""
        root = np.sqrt(scale)
        return pack(np.broadcast_to(np.outer(root, root), self.terminal.shape)).ravel()

    def matrices(self, unknowns: Array) -> Array:
        return unpack(unknowns.reshape(*self.terminal.shape[:-2], -1), self.problem.size)

    def rate_and_gain(self, t: float, unknowns: Array) -> tuple[Array, Array]:
        P = self.matrices(unknowns)
        rate, gain = minimise(hamiltonian(self.terms(t), P), self.problem.size)
        rate = pack(rate)
        if self.generator is not None:
            rate += self.generator @ pack(P)
        return rate.ravel(), gain

    def convexity(self, t: float, unknowns: Array) -> Array:
        return convexity(self.terms(t), self.matrices(unknowns))

    def solver_options(self) -> dict[str, Any]:
        n, is_large = self.problem.n, self.problem.size > DENSE_STATES
        options: dict[str, Any]
        options = {"resolvent": self._resolvent} if is_large else {"jac": self._jacobian}
        # Where only P keeps R + sum D'PD definite, P must stay accurate however small it gets.
        if convexity(self.terms(self.span[1]), 0 * self.terminal).min() <= 0:
            quadratic = np.zeros(self.terminal.shape, bool)
            quadratic[..., :n, :n] = True
            options["decaying"] = pack(quadratic).ravel()
        return options

    def time(self, to_go: float) -> float:
        return max(self.span[1] - to_go, self.span[0])

    def _loops(self, to_go: float, unknowns: Array) -> list[tuple[Array, Array]]:
        """Return each regime's closed loop, whose Lyapunov operator is the map's derivative."""
        t = self.time(to_go)
        drift, noise, _ = self.terms(t).closed(self.rate_and_gain(t, unknowns)[1])
        return [(drift, noise)] if self.nodes is None else list(zip(drift, noise, strict=True))

    def _jacobian(self, to_go: float, unknowns: Array) -> Array:
        blocks = [lyapunov_matrix(*loop) for loop in self._loops(to_go, unknowns)]
        if self.generator is None:
            return blocks[0]
        return block_diag(*blocks) + np.kron(self.generator, np.eye(len(blocks[0])))

    def _resolvent(self, to_go: float, unknowns: Array) -> Resolvent:
        operators = [Lyapunov(*loop) for loop in self._loops(to_go, unknowns)]

        def solve(c: float, right: Array) -> Array:
            parts = right.reshape(len(operators), -1)
            if self.generator is not None:
                parts = np.linalg.solve(np.eye(len(parts)) - c * self.generator, parts)
            pairs = zip(operators, parts, strict=True)
            return np.concatenate([operator.resolvent(c, part) for operator, part in pairs])

        return solve


def solve_backward(system: System, times: Array | None, tol: float) -> Solution:
    """Solve ever more tightly until two solutions agree, with the scales that the first found."""
    scale, rtol = typical_diagonal(system), max(tol / 100, 100 * _LEAST_RTOL)
    rough = integrate(system, rtol, scale)
    probes = np.linspace(*system.span, 21)
    found = np.abs(np.diagonal([system.matrices(rough(t)) for t in probes], axis1=-2, axis2=-1))
    found = np.median(found.reshape(-1, len(scale)), axis=0)
    scale = np.where(found > 1e-24 * scale, np.minimum(found, scale), scale)
    while True:
        rtol /= 100
        fine = integrate(system, rtol, scale, times)
        reported, P, gain = sample(system, fine, times, 1e-6)
        difference = np.array([system.matrices(rough(t)) for t in reported]) - P
        # The tolerances are a hundred apart; a tenth of the difference leaves a margin.
        error = relative_error(difference, P, system.problem.n) / 10
        if error <= tol or rtol < 100 * _LEAST_RTOL:
            return Solution(reported, P, gain, "adaptive", error, system.nodes)
        rough = fine


def sample(
    system: System, unknowns: Callable[[float], Array], times: Array | None, accuracy: float
) -> tuple[Array, Array, Array]:
    """Return times, P and the gain; without `times`, on a grid fine enough to interpolate."""

    def gain(t: float) -> Array:
        return system.rate_and_gain(t, unknowns(t))[1]

    if times is None:
        times = resolve_times(gain, system.span, accuracy)
    P = np.array([system.matrices(unknowns(t)) for t in times])
    return times, P, np.array([gain(t) for t in times])


def relative_error(difference: Array, P: Array, n: int) -> float:
    """Return the largest error of the value's quadratic and constant parts, each to its size."""
    quadratic = np.abs(P[..., :n, :n]).max(axis=(-2, -1))
    sizes = np.repeat(quadratic[..., None], P.shape[-1], axis=-1)
    if P.shape[-1] > n:
        # The constant may be zero by cancellation, so the linear part bounds it from below.
        linear = np.abs(P[..., n, :n]).max(axis=-1)
        sizes[..., n] = np.maximum(np.abs(P[..., n, n]), linear**2 / (quadratic + 1e-300))
    # Where P passes through zero, its size at other times and factor values is the measure.
    floor = 1e-2 * np.median(sizes.max(axis=0).reshape(-1, P.shape[-1]), axis=0)
    root = np.sqrt(np.maximum(sizes, floor + 1e-300))
    return float(np.abs(difference / root[..., None] / root[..., None, :]).max())


def typical_diagonal(system: System) -> Array:
    """Guess the size of P's diagonal from the data, in the problem's own units."""
    (start, end), n = system.span, system.problem.n
    samples = [system.terms(t) for t in np.linspace(start, end, 33 if system.varies else 1)]

    def size(arrays: Any) -> float:
        largest = np.abs(np.array(arrays)).max(axis=0)
        if system.nodes is None:
            return float(largest.max(initial=0))
        by_node = largest.reshape(len(largest), -1).max(axis=1, initial=0)
        return float(np.median(by_node[by_node > 0])) if by_node.any() else 0.0

    duration = 1 / (1 / (end - start) + size([s.drift[..., :n, :n] for s in samples]))
    weights = [size([s.weight[..., :n, :n] for s in samples]) * duration]
    weights.append(size([system.terminal[..., :n, :n]]))
    scale = np.full(system.problem.size, min((w for w in weights if w > 0), default=1e-6))
    if system.problem.affine:
        references = [system.problem.reference.at(t, system.nodes) for t in (start, end)]
        reach = max(
            size([s.drift[..., n] for s in samples]) * duration,
            size([s.noise[..., n] for s in samples]) * np.sqrt(duration),
            np.sqrt(size([s.weight[..., n, n] for s in samples]) * duration / scale[0]),
            np.median(np.abs(references).max(axis=-1)),
        )
        scale[n] *= reach**2 or 1.0
    return scale


def integrate(
    system: System, rtol: float, scale: Array, times: Array | None = None
) -> Callable[[float], Array]:
    """Return the unknowns as a function of t, valid at `times` or else everywhere."""
    end = system.span[1]
    wanted = None if times is None else end - times

    def rate(to_go: float, unknowns: Array) -> Array:
        return system.rate_and_gain(system.time(to_go), unknowns)[0]

    to_go, unknowns = 0.0, system.start()
    if system.convexity(end, unknowns).min() <= 0:
        raise _not_convex(system, end, unknowns)
    knots, pieces = [0.0], []
    options: dict[str, Any] = {"rtol": rtol, "atol": rtol / 100 * system.absolute_tolerance(scale)}
    options |= system.solver_options()
    try:
        for solver in adaptive_steps(rate, unknowns, system.span, varies=system.varies, **options):
            if system.convexity(system.time(solver.t), solver.y).min() <= 0:
                raise _crossing(system, solver.dense_output(), to_go, solver.t)
            if wanted is None or ((to_go <= wanted) & (wanted <= solver.t)).any():
                knots.append(solver.t)
                pieces.append(solver.dense_output())
            to_go, unknowns = solver.t, solver.y
    except Singularity:
        raise _breakdown(system, to_go, unknowns) from None
    solution = OdeSolution(knots, pieces)
    return lambda t: solution(end - t) if t < end else system.start()


def _crossing(system: System, piece: Any, before: float, after: float) -> IllPosedError:
    def least(to_go: float) -> float:
        return system.convexity(system.time(to_go), piece(to_go)).min()

    to_go = brentq(least, before, after) if least(before) > 0 > least(after) else after
    return _not_convex(system, system.time(to_go), piece(after))


def _breakdown(system: System, to_go: float, unknowns: Array) -> IllPosedError:
    t = system.time(to_go)
    R = np.abs(system.terms(t).weight[..., -system.problem.m :, -system.problem.m :])
    at_end = np.abs(system.terms(system.span[1]).weight[..., -R.shape[-1] :, -R.shape[-1] :])
    vanishing = (R.max(axis=(-2, -1)) < 1e-8 * at_end.max(axis=(-2, -1))).any()
    size = np.abs(system.matrices(unknowns)).max(axis=(-2, -1))
    collapsed = size.min() < 1e-100 and size.max() < 1e6 * np.abs(system.terminal).max()
    if vanishing or collapsed or system.convexity(t, unknowns).min() < 1e-4:
        return _not_convex(system, t, unknowns)
    if size.max() > 1e140:
        return IllPosedError(f"P overflows at t = {t:.6g}. Shorten the horizon.", t)
    return IllPosedError(
        f"P escapes to infinity at t = {t:.6g}{_place(system, size.argmax())}, so the cost has "
        "no finite minimum from earlier times. Shorten the horizon, or change the weights.",
        t,
    )


def _not_convex(system: System, t: float, unknowns: Array) -> IllPosedError:
    place = _place(system, system.convexity(t, unknowns).argmin())
    # At the end itself, no later start is left.
    remedy = ", or start the horizon after that time" if t < system.span[1] else ""
    return IllPosedError(
        f"R + sum D'PD is not positive definite at t = {t:.6g}{place}, so the cost has no "
        f"unique minimum over u. Increase R{remedy}.",
        t,
    )


def _place(system: System, index: Any) -> str:
    return "" if system.nodes is None else f", y = {system.nodes[index]:.6g}"

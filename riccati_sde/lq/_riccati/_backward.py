"""Riccati equations that do not lift, integrated from the end."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..._base import Array, Span, require_memory
from ..._engine import STAGES, Resolvent, Step, interpolate
from .._model import (
    TINY,
    IllPosedError,
    Problem,
    Terms,
    diagonal_sizes,
    is_definite,
    is_semidefinite,
    resolve_times,
    riccati_scale,
    state_coupling,
)
from ._collocation import RESOLUTION, Singularity, collocate
from ._map import convexity, hamiltonian, minimise, pack, unpack
from ._resolvent import MomentResolvent
from ._taylor import affordable_steps, taylor_steps

SPLINE_ACCURACY = 1e-6  # of the gain between a policy's times; the cost errs by its square
_LEAST_TOLERANCE = 1e-13  # Below this, a step's error is rounding.
PASSING_ZERO = 1e-2  # Where P passes through zero, this share of its usual size is the measure.
_CANCELLED = 1e-5  # A cross weight may cancel Q, and P is then measured by this share of Q.
# Why an integration broke down: R has shrunk by this much, P is about to underflow or to
# overflow, or R + sum D'PD is this near to singular.
_VANISHED, _COLLAPSED, _OVERFLOWED, _FLAT = 1e-8, 1e-100, 1e140, 1e-4
_ENTRIES_AT_ONCE = 1 << 15  # of the matrices at the reported times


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

    stages, shortest = STAGES, RESOLUTION

    def __init__(self, problem: Problem, span: Span, nodes: Array | None = None) -> None:
        self.problem, self.span, self.nodes = problem, span, nodes
        self.varies = any(c.uses_time(nodes) for c in problem.coefficients)
        self._fixed = None if self.varies else problem.at(span[1], nodes)
        self.terminal = problem.terminal(span[1], nodes)
        self.samples = self.terms(np.linspace(*span, 9))
        n, size, length = problem.n, problem.size, span[1] - span[0]
        final = np.abs(self.terminal).reshape(-1, size, size).max(axis=0)
        self.scale = scale = riccati_scale(self.samples, final / length)
        pace = 1 / length + (state_coupling(self.samples) * scale / scale[:, None])[:n, :n].max()
        Q = np.abs(self.samples.weight.diagonal(0, -2, -1)[..., :size]).reshape(-1, size).max(0)
        self._least = _CANCELLED * Q / pace * (not problem.N.zero)

    def time(self, to_go: Array | float) -> Array:
        return np.maximum(self.span[1] - to_go, self.span[0])

    def terms(self, times: Array) -> Terms:
        """Return the terms, with a leading axis over the times if they vary."""
        return self._fixed or self.problem.over(times, self.nodes)

    def start(self) -> Array:
        return pack(self.terminal).ravel()

    def matrices(self, rows: Array) -> Array:
        return unpack(rows.reshape(len(rows), *self.terminal.shape[:-2], -1), self.problem.size)

    def rate_and_gain(self, times: Array) -> Callable[[Array], tuple[Array, Array]]:
        terms = self.terms(times)

        def evaluate(rows: Array) -> tuple[Array, Array]:
            rate, gain = minimise(hamiltonian(terms, self.matrices(rows)), self.problem.size)
            return pack(rate).reshape(rows.shape), gain

        return evaluate

    def field(self, elapsed: Array) -> Callable[[Array], Array]:
        evaluate = self.rate_and_gain(self.time(elapsed))
        return lambda rows: evaluate(rows)[0]

    def linearised(self, elapsed: float, unknowns: Array) -> Resolvent:
        """The derivative of the Riccati map is the moment map of the closed loop."""
        terms = self._fixed or self.problem.at(float(self.time(elapsed)), self.nodes)
        gain = minimise(hamiltonian(terms, self.matrices(unknowns[None])[0]), self.problem.size)[1]
        return MomentResolvent(terms.closed(gain), self.scale)

    def sizes(self, rows: Array) -> Array:
        return pack(self._entry_sizes(self.matrices(np.abs(rows).max(axis=0)[None])[0])).ravel()

    def relative_error(self, difference: Array, P: Array) -> float:
        """Return the largest error of an entry, relative to the diagonal in its row and column."""
        usual = np.abs(P).max(axis=0)
        usual = usual if self.nodes is None else np.median(usual, axis=0)
        sizes = self._entry_sizes(np.maximum(np.abs(P), PASSING_ZERO * usual))
        return float(np.abs(difference / sizes).max())

    def _entry_sizes(self, P: Array) -> Array:
        n, least = self.problem.n, self._least
        root = np.sqrt(diagonal_sizes(P[..., :n, :n], self.scale[:n], least[:n]))
        if self.problem.affine:
            # The constant may be zero by cancellation, so the linear part bounds it from below.
            linear = np.maximum((P[..., n, :n] / root).max(axis=-1), np.sqrt(P[..., n, n]))
            root = np.concatenate([root, linear[..., None] + np.sqrt(least[n] + TINY)], axis=-1)
        return root[..., None] * root[..., None, :]

    def convexity(self, times: Array, rows: Array) -> Array:
        return convexity(self.terms(times), self.matrices(rows)).reshape(len(rows), -1)


def solve_backward(system: System, times: Array | None, tol: float) -> Solution:
    """Solve once if that is safe, and otherwise ever more tightly until two solutions agree."""
    # With these weights the flow is a contraction, and there is no jump to miss.
    is_safe = is_semidefinite(system.samples.weight) and is_semidefinite(system.terminal)
    is_safe &= not system.varies
    step_tol, rough = max(tol / 2, 100 * _LEAST_TOLERANCE), None
    while True:
        explicit = _by_series(system, step_tol, times) if is_safe and rough is None else None
        steps, error = explicit or integrate(system, step_tol, times)
        if rough is not None or (is_safe and error <= tol):
            reported, P, gain = sample(system, steps, times, SPLINE_ACCURACY)
            if rough is not None:
                other = system.matrices(interpolate(rough, system.span[1] - reported))
                # The tolerances are a hundred apart; a third of the difference leaves a margin.
                error = system.relative_error(other - P, P) / 3
            if error <= tol or step_tol < 100 * _LEAST_TOLERANCE:
                return Solution(reported, P, gain, "adaptive", error, system.nodes)
        rough, step_tol = steps, step_tol / 100


def _by_series(system: System, tol: float, times: Array | None) -> tuple[list[Step], float] | None:
    """Return what `integrate` would, if the plant is mild enough for Taylor's series."""
    terms, length, size = system.samples, system.span[1] - system.span[0], system.problem.size
    if not is_definite(terms.weight[..., size:, size:]):
        return None
    most, steps = affordable_steps(terms.rescaled(system.scale), length), []
    for step in (
        taylor_steps(terms, system.terminal, length, tol, system.sizes, most) if most else ()
    ):
        if _holds(step, system, times):
            steps.append(step)
        if step.times[-1] == length:
            return steps, step.error
    return None


def _holds(step: Step, system: System, times: Array | None) -> bool:
    wanted = step.times if times is None else system.span[1] - times
    return bool(((step.times[0] <= wanted) & (wanted <= step.times[-1])).any())


def sample(
    system: System, steps: list[Step], times: Array | None, accuracy: float
) -> tuple[Array, Array, Array]:
    """Return times, P and the gain; without `times`, on a grid fine enough to interpolate."""

    def exact_gain(times: Array, rows: Array) -> Array:
        count = min(-(-rows.size // _ENTRIES_AT_ONCE), len(times))
        parts = zip(np.array_split(times, count), np.array_split(rows, count), strict=True)
        return np.concatenate([system.rate_and_gain(t)(part)[1] for t, part in parts])

    def gain(times: Array) -> Array:
        if coarse is None:
            return exact_gain(times, interpolate(steps, end - times))
        return interpolate(coarse, end - times).reshape(len(times), *shape)

    end, shape = (
        system.span[1],
        (*system.terminal.shape[:-2], system.problem.m, system.problem.size),
    )
    # Where nothing varies, the gain is as smooth as P, and for many times is interpolated too.
    coarse = None
    if not system.varies and (times is None or len(times) > sum(len(s.times) for s in steps)):
        coarse = [
            s._replace(rows=exact_gain(s.times, s.rows).reshape(len(s.rows), -1)) for s in steps
        ]
    if times is None:
        times = resolve_times(lambda t: gain(t) * system.scale, system.span, accuracy)
    require_memory(
        16.0 * len(times) * system.terminal.size,
        f"The values of P at {len(times):,} times",
        "Report fewer of them, with times=.",
    )
    return times, system.matrices(interpolate(steps, end - times)), gain(times)


def integrate(system: System, tol: float, times: Array | None) -> tuple[list[Step], float]:
    """Return the steps that hold `times`, or else all, and an estimate of their error."""
    to_go, unknowns, steps, error = 0.0, system.start(), [], 0.0
    if _least_convexity(system, to_go, unknowns).min() <= 0:
        raise _not_convex(system, to_go, unknowns)
    is_fixed = not system.varies and all(D.zero for D in system.problem.dynamics.D)
    try:
        for step in collocate(system, unknowns, tol):
            if not is_fixed and _least_convexity(system, step.times[-1], step.rows[-1]).min() <= 0:
                raise _crossing(system, step)
            if _holds(step, system, times):
                steps.append(step)
            to_go, unknowns, error = step.times[-1], step.rows[-1], max(error, step.error)
    except Singularity:
        raise _breakdown(system, to_go, unknowns) from None
    return steps, error


def _least_convexity(system: System, to_go: float, unknowns: Array) -> Array:
    return system.convexity(system.time(np.array([to_go])), unknowns[None])[0]


def _crossing(system: System, step: Step) -> IllPosedError:
    def least(to_go: float) -> float:
        return _least_convexity(system, to_go, step.at(np.array([to_go]))[0]).min()

    before, after = step.times[[0, -1]]
    if least(before) > 0 > least(after):
        after = brentq(least, before, after, xtol=np.spacing(after))
    return _not_convex(system, after, step.rows[-1])


def _breakdown(system: System, to_go: float, unknowns: Array) -> IllPosedError:
    t, m = float(system.time(to_go)), system.problem.m
    R, at_end = (
        np.abs(system.problem.weight(s, system.nodes)[..., -m:, -m:]).max(axis=(-2, -1))
        for s in (t, system.span[1])
    )
    size = np.abs(system.matrices(unknowns[None])).max(axis=(-2, -1))
    collapsed = size.min() < _COLLAPSED and size.max() * _VANISHED < np.abs(system.terminal).max()
    is_flat = _least_convexity(system, to_go, unknowns).min() < _FLAT
    if (_VANISHED * at_end > R).any() or collapsed or is_flat:
        return _not_convex(system, to_go, unknowns)
    if size.max() > _OVERFLOWED:
        return IllPosedError(f"P overflows at t = {t:.6g}. Shorten the horizon.", t)
    return IllPosedError(
        f"P escapes to infinity at t = {t:.6g}{_place(system, size.argmax())}, so the cost has "
        "no finite minimum from earlier times. Shorten the horizon, or change the weights.",
        t,
    )


def _not_convex(system: System, to_go: float, unknowns: Array) -> IllPosedError:
    t = float(system.time(to_go))
    place = _place(system, _least_convexity(system, to_go, unknowns).argmin())
    # At the end itself, no later start is left.
    remedy = ", or start the horizon after that time" if to_go else ""
    return IllPosedError(
        f"R + sum D'PD is not positive definite at t = {t:.6g}{place}, so the cost has no "
        f"unique minimum over u. Increase R{remedy}.",
        t,
    )


def _place(system: System, index: np.intp) -> str:
    return "" if system.nodes is None else f", y = {system.nodes[index]:.6g}"

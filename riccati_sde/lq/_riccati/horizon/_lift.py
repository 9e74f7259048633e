"""The constant Riccati equation without multiplicative noise, by the exact flow of its lift.

The flow over a time h is kept as P -> Q_h + A_h' P (I + G_h P)^-1 A_h. Unlike the exponential
of the Hamiltonian, these three matrices stay bounded on stiff problems, and two flows compose
into a third, so that a long step costs only the logarithm of its length.
"""

from bisect import bisect_left

import numpy as np
from scipy.linalg import expm

from ...._base import Array
from ..._model import Terms, is_semidefinite, resolve_times, riccati_scale, symmetric
from .._doubling import Flow
from .._map import convexity, standard_form, without_scalar_noise
from ._backward import SPLINE_ACCURACY, Solution
from ._equation import PASSING_ZERO, RiccatiODE

# A flow that amplifies more than this loses digits, and is repeated instead of doubled.
_LARGEST_GROWTH = 100.0
_MOST_REPEATS = 4096  # of one short flow in an interval; more are too slow
_MANY_DOUBLINGS = 1e5  # The Hamiltonian's norm times the horizon, from which rounding shows.
_SHORT_PIECE = 1e-4  # A piece of the noise's cost may err as much as this share of the span.


class _Breakdown(Exception):
    """P escapes or the flow is ill conditioned; the adaptive solver finds out which."""


def solve_by_lift(system: RiccatiODE, times: Array | None, tol: float) -> Solution | None:
    """Return the solution, or None if the equation does not lift or the lift misses `tol`."""
    problem = system.problem
    if not problem.constant:
        return None
    # Noise that scales all states alike acts on second moments as a drift would.
    terms = system.samples if problem.affine else without_scalar_noise(system.samples)
    if terms.noise[..., : problem.n].any() or terms.noise[..., problem.size :].any():
        return None
    if convexity(system.samples, system.terminal) <= 0:
        return None
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            lift = _Lift(system, terms)
            if times is None:
                times = resolve_times(
                    lambda t: lift.gain(t) * system.scale, system.variation, SPLINE_ACCURACY
                )
            P, error, gain = lift.over(times), lift.error(), lift.gain(times)
            if problem.affine:
                P[:, -1, -1] += lift.noise_cost(times, tol) / lift.units[-1, -1]
    except (_Breakdown, np.linalg.LinAlgError):
        return None
    return Solution(times, P * lift.units, gain, "lift", error) if error <= tol else None


def _balanced(hamiltonian: Array, scale: Array) -> Array:
    both = np.concatenate([scale, 1 / scale])
    return hamiltonian / both[:, None] * both


class _Lift:
    """Works in balanced units, in which the Hamiltonian is as small as scaling can make it."""

    def __init__(self, system: RiccatiODE, terms: Terms) -> None:
        problem, span = system.problem, system.span
        size, self.n, self.span, self.system = problem.size, problem.n, span, system
        drift, noise, weight = terms.drift, terms.noise, terms.weight
        B, N, R = drift[:, size:], weight[:size, size:], weight[size:, size:]
        self.from_P, self.from_N = np.linalg.solve(R, B.T), np.linalg.solve(R, N.T)
        A, G, Q = standard_form(terms)
        hamiltonian = np.block([[A, -G], [-Q, -A.T]])
        scale, self.hamiltonian = system.scale, _balanced(hamiltonian, system.scale)
        # Units that suit a huge terminal weight would cost many doublings, and so digits.
        if np.linalg.norm(self.hamiltonian, 1) * (span[1] - span[0]) > _MANY_DOUBLINGS:
            other = riccati_scale(terms)
            if np.abs(_balanced(hamiltonian, other)).max() < np.abs(self.hamiltonian).max() / 10:
                scale, self.hamiltonian = other, _balanced(hamiltonian, other)
        self.units = 1 / np.outer(scale, scale)
        offsets = noise[:, :, size - 1] * problem.affine
        self.covariance = (
            offsets.T @ offsets + (0 if terms.disturbance is None else terms.disturbance)
        ) * self.units
        terminal = system.terminal
        self.may_escape = not (is_semidefinite(weight) and is_semidefinite(terminal))
        self.norm = np.linalg.norm(self.hamiltonian, 1)
        self.identity = np.eye(size)
        self.flows: dict[float, tuple[Flow, int]] = {}
        self.times, self.values = [span[1]], [terminal / self.units]

    def at(self, t: float) -> Array:
        """CollocationStep back to t from the nearest later time at which P is known."""
        k = bisect_left(self.times, t)
        if self.times[k] != t:
            self.values.insert(k, self._step(self.values[k], self.times[k] - t))
            self.times.insert(k, t)
        return self.values[k]

    def over(self, times: Array) -> Array:
        return np.array([self.at(t) for t in times[::-1]])[::-1]

    def gain(self, times: Array) -> Array:
        return self.from_P @ (self.over(times) * self.units) + self.from_N

    def error(self) -> float:
        """Reach the start again by other steps, whose rounding errors are unrelated."""
        P = np.array([self.at(self.span[0])])
        other = self.values[-1]
        for _ in range(7):
            other = self._step(other, (self.span[1] - self.span[0]) / 7)
        return self.system.relative_error((other - P) * self.units, P * self.units)

    def noise_cost(self, times: Array, tol: float) -> Array:
        """Return the integral of sum s'Ps from each time to the end, by adaptive Simpson."""
        if not self.covariance.any():
            return np.zeros(len(times))

        def integral(h: float, ends: tuple[Array, Array, Array]) -> float:
            # Steps are passed down, not recomputed from times, so that their flows are shared.
            first, middle, last = ends
            early, late = self._step(middle, h / 4), self._step(last, h / 4)
            f = [np.vdot(self.covariance, P) for P in (first, early, middle, late, last)]
            fine = h / 12 * np.dot([1, 4, 2, 4, 1], f)
            change = fine - h / 6 * (f[0] + 4 * f[2] + f[4])
            allowed = tol * (h * max(np.abs(f).max(), floor) + _SHORT_PIECE * length * floor)
            if abs(change) <= allowed:
                return fine + change / 15
            return integral(h / 2, (first, early, middle)) + integral(h / 2, (middle, late, last))

        length = self.span[1] - self.span[0]
        edges = np.union1d(times, np.linspace(*self.span, 21))
        values = self.over(edges)
        floor = PASSING_ZERO * np.median(
            [np.vdot(np.abs(self.covariance), np.abs(P)) for P in values]
        )
        parts = [
            integral(h, (first, self._step(last, h / 2), last))
            for h, first, last in zip(np.diff(edges), values, values[1:], strict=False)
        ]
        return np.cumsum([0.0, *parts[::-1]])[::-1][np.searchsorted(edges, times)]

    def _step(self, P: Array, h: float) -> Array:
        flow, repeats = self._flow(float(f"{h:.11e}"))  # Equal steps differ by rounding.
        for _ in range(repeats):
            P = symmetric(flow.Q + flow.A.T @ P @ np.linalg.solve(self._pivot(flow.G, P), flow.A))
        if not np.isfinite(P).all():
            raise _Breakdown
        return P

    def _flow(self, h: float) -> tuple[Flow, int]:
        """Return a flow, and how often to apply it to cover the time h."""
        if h not in self.flows:
            doublings = int(np.ceil(np.log2(max(2 * h * self.norm, 1))))
            size = len(self.identity)
            exponential = expm(-h / 2**doublings * self.hamiltonian)
            A = np.linalg.inv(exponential[:size, :size])
            flow = Flow(A, A @ exponential[:size, size:], exponential[size:, :size] @ A)
            while doublings and np.abs(flow.A[: self.n, : self.n]).max() < _LARGEST_GROWTH:
                self._pivot(flow.G, flow.Q)
                flow, doublings = flow.doubled(), doublings - 1
            if 2**doublings > _MOST_REPEATS:
                raise _Breakdown
            self.flows[h] = flow, 2**doublings
        return self.flows[h]

    def _pivot(self, G: Array, P: Array) -> Array:
        # G grows with the step, so P escapes within the step exactly when an eigenvalue of
        # I + GP has reached zero by its end. The determinant would miss a double crossing.
        pivot = self.identity + G @ P
        if self.may_escape and np.linalg.eigvals(pivot).real.min() <= 0:
            raise _Breakdown
        return pivot

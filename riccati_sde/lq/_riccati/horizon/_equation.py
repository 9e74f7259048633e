"""The Riccati differential equation, as an ODE for the shared driver."""

from collections.abc import Callable

import numpy as np

from ...._base import Array
from ...._numerics import Field, NewtonODE, Resolvent, Variation
from ..._model import TINY, ControlProblem, Terms, diagonal_sizes, riccati_scale, state_coupling
from .._map import convexity, hamiltonian, minimise, pack, unpack
from .._resolvent import MomentResolvent

PASSING_ZERO = 1e-2  # Where P passes through zero, this share of its usual size is the measure.
_CANCELLED = 1e-5  # A cross weight may cancel Q, and P is then measured by this share of Q.
_SAMPLES = 9  # even times at which the sizes of the coefficients are taken


class RiccatiODE(NewtonODE):
    """The Riccati equation as an ODE in the time to go; with regimes, one for each, coupled."""

    def __init__(
        self, problem: ControlProblem, variation: Variation, nodes: Array | None = None
    ) -> None:
        self.problem, self.variation, self.nodes = problem, variation, nodes
        self.span = span = variation.span
        self.varies = bool(problem.varying(nodes))
        self._fixed = None if self.varies else problem.at(span[1], nodes)
        self.terminal = problem.terminal(span[1], nodes)
        self.entries = self.terminal.size * (2 + problem.dynamics.noises)
        self.samples = self._fixed or self.terms(variation.samples(_SAMPLES))
        n, size, length = problem.n, problem.size, span[1] - span[0]
        final = np.abs(self.terminal).reshape(-1, size, size).max(axis=0)
        self.scale = scale = riccati_scale(self.samples, final / length)
        pace = 1 / length + (state_coupling(self.samples) * scale / scale[:, None])[:n, :n].max()
        Q = np.abs(self.samples.weight.diagonal(0, -2, -1)[..., :size]).reshape(-1, size).max(0)
        self._least = _CANCELLED * Q / pace * (not problem.N.zero)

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

    def field(self, times: Array) -> Field:
        evaluate = self.rate_and_gain(times)
        return lambda rows: evaluate(rows)[0]

    def linearised(self, time: float, unknowns: Array) -> Resolvent:
        """The derivative of the Riccati map is the moment map of the closed loop."""
        terms = self._fixed or self.problem.at(time, self.nodes)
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

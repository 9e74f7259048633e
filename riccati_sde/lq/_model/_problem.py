"""A plant and its cost, gathered into three arrays that act on (z, u).

The state is z = x, or z = (x, 1) where there is a known drift, additive noise or a reference.
The constant last entry turns those affine terms into ordinary linear ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import Array, Coefficient, CoefficientLike, Shaped
from ._plant import Dynamics


class Terms(NamedTuple):
    """dz = drift (z, u) dt + sum_i noise_i (z, u) dW_i, at a cost rate (z, u)' weight (z, u).

    With a `chain`, the generator of `Regimes`, the last of the leading axes is the regime.
    """

    drift: Array
    noise: Array
    weight: Array
    chain: Array | None = None

    def closed(self, gain: Array) -> "Terms":
        """Return the terms that act on z alone when u = -gain z."""
        inputs, size = gain.shape[-2:]
        loop = np.empty((*gain.shape[:-2], size + inputs, size))
        loop[..., :size, :], loop[..., size:, :] = np.eye(size), -gain
        weight = symmetric(loop.mT @ self.weight @ loop)
        return Terms(self.drift @ loop, self.noise @ loop[..., None, :, :], weight, *self[3:])

    def rescaled(self, scale: Array) -> "Terms":
        """Return the terms for the state z / scale."""
        both = np.ones(self.drift.shape[-1])
        both[: len(scale)] = scale
        change, weight = both / scale[:, None], self.weight * both * both[:, None]
        return Terms(self.drift * change, self.noise * change, weight, *self[3:])

    def adjoint(self) -> "Terms":
        """Return the closed loop whose map takes E zz' forward, where this one takes costs back."""
        chain = None if self.chain is None else self.chain.T
        return self._replace(drift=self.drift.mT, noise=self.noise.mT, chain=chain)


def stacked(terms: Sequence[Terms]) -> Terms:
    """Join terms along a new first axis."""
    drift, noise, weight = (np.array([each[k] for each in terms]) for k in range(3))
    return terms[0]._replace(drift=drift, noise=noise, weight=weight)


class Problem:
    """Evaluates `Terms` at a time, with a leading axis over any factor values."""

    def __init__(
        self,
        dynamics: Dynamics,
        Q: CoefficientLike = None,
        R: CoefficientLike = None,
        N: CoefficientLike = None,
        terminal: CoefficientLike = None,
        reference: CoefficientLike = None,
        *,
        affine: bool | None = None,
    ) -> None:
        n, m = dynamics.n, dynamics.m
        self.dynamics, self.n, self.m = dynamics, n, m
        dynamics.require_order(Q=Q, R=R, N=N, terminal=terminal, reference=reference)
        self.Q = Coefficient(Q, "Q", Shaped((n, n), "state, state", symmetric=True))
        self.R = Coefficient(R, "R", Shaped((m, m), "input, input", symmetric=True))
        self.N = Coefficient(N, "N", Shaped((n, m), "state, input"))
        self.G = Coefficient(terminal, "terminal", Shaped((n, n), "state, state", symmetric=True))
        self.reference = Coefficient(reference, "reference", Shaped((n,), "state"))
        has_offsets = not all(c.zero for c in [dynamics.b, *dynamics.s, self.reference])
        self.affine = has_offsets if affine is None else affine
        self.has_cost = any(weight is not None for weight in (Q, R, N, terminal))
        self.size = n + self.affine
        self.coefficients = [*dynamics.coefficients, self.Q, self.R, self.N, self.reference]
        self.constant = all(c.function is None for c in self.coefficients)

    def at(self, t: float, y: Array | None = None) -> Terms:
        rows = self.rows(t, y)
        return Terms(
            rows[..., 0, :, :], rows[..., 1:, :, :], self.weight(t, y), self.dynamics.chain
        )

    def over(self, times: Array, y: Array | None = None) -> Terms:
        return stacked([self.at(t, y) for t in times.tolist()])

    def rows(self, t: float, y: Array | None) -> Array:
        """Return the drift and the noises in one stack."""
        n, size, dynamics = self.n, self.size, self.dynamics
        batch = () if y is None else y.shape
        rows = np.zeros((*batch, 1 + dynamics.noises, size, size + self.m))
        for i, (state, control, offset) in enumerate(dynamics.rows):
            rows[..., i, :n, :n] = state.at(t, y)
            rows[..., i, :n, size:] = control.at(t, y)
            if self.affine:
                rows[..., i, :n, n] = offset.at(t, y)
        return rows

    def weight(self, t: float, y: Array | None) -> Array:
        n, size = self.n, self.size
        weight = np.zeros((*(() if y is None else y.shape), size + self.m, size + self.m))
        weight[..., :n, :n] = self.Q.at(t, y)
        weight[..., :n, size:] = self.N.at(t, y)
        weight[..., size:, :n] = weight[..., :n, size:].mT
        weight[..., size:, size:] = self.R.at(t, y)
        return self._centred(weight, t, y)

    def terminal(self, t: float, y: Array | None = None) -> Array:
        if y is not None and self.G.function is not None and not self.G.uses_factor:
            raise TypeError(
                "With a factor, terminal must be an array or a function of two arguments (t, y)."
            )
        weight = np.zeros((*(() if y is None else y.shape), self.size, self.size))
        weight[..., : self.n, : self.n] = self.G.at(t, y)
        return self._centred(weight, t, y)

    def _centred(self, weight: Array, t: float, y: Array | None) -> Array:
        """Turn a weight on x into the same weight on x - reference."""
        if not self.reference.zero:
            n, reference = self.n, self.reference.at(t, y)
            weight[..., :, n] = -(weight[..., :, :n] * reference[..., None, :]).sum(-1)
            weight[..., n, :] = -(weight[..., :n, :] * reference[..., :, None]).sum(-2)
        return weight


def quadratic(weight: Array, vectors: Array) -> Array:
    return np.einsum("...a,...ab,...b->...", vectors, weight, vectors)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2

"""A plant and its cost as three arrays, and the map on second moments that they define.

`moment_map` says what becomes of a quadratic form under the plant, in either time base and with
or without regimes. Under the terms' adjoint it says what becomes of E zz'. Riccati equations,
gains, rates, margins and moments are all written on it. Leading axes are batch axes. The map is
the generalised Lyapunov operator of Damm, *Rational Matrix Equations in Stochastic Control*.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._base import Array


class Terms(NamedTuple):
    """dz = drift (z, u) dt + sum_i noise_i (z, u) dW_i, at a cost rate (z, u)' weight (z, u).

    If `dt` is not zero, the right side is the next z. With a `chain`, the generator or the
    transition matrix, the last leading axis is the regime. `disturbance` is the covariance of
    further noise, and needs z to end in the constant 1.
    """

    drift: Array
    noise: Array
    weight: Array
    chain: Array | None = None
    dt: float = 0.0
    disturbance: Array | None = None
    is_adjoint: bool = False

    @property
    def size(self) -> int:
        return self.drift.shape[-2]

    @property
    def neutral(self) -> float:
        """The eigenvalue of `moment_map` at which a moment neither grows nor decays."""
        return 1.0 if self.dt else 0.0

    def closed(self, gain: Array) -> "Terms":
        """Return the terms that act on z alone when u = -gain z."""
        loop = closing(gain)
        weight = symmetric(loop.mT @ self.weight @ loop)
        noise = self.noise @ loop[..., None, :, :]
        return self._replace(drift=self.drift @ loop, noise=noise, weight=weight)

    def at(self, index: int) -> "Terms":
        """Return one entry of the first axis."""
        return self._replace(
            drift=self.drift[index],
            noise=self.noise[index],
            weight=self.weight[index],
            disturbance=None if self.disturbance is None else self.disturbance[index],
        )

    def quiet(self) -> "Terms":
        return self._replace(noise=self.noise[..., :0, :, :])

    def rescaled(self, scale: Array) -> "Terms":
        """Return the terms for the state z / scale."""
        both = np.ones(self.drift.shape[-1])
        both[: len(scale)] = scale
        change, weight = both / scale[:, None], self.weight * (both * both[:, None])
        spread = None if self.disturbance is None else self.disturbance / np.outer(scale, scale)
        return self._replace(
            drift=self.drift * change, noise=self.noise * change, weight=weight, disturbance=spread
        )

    def discounted(self, discount: float) -> "Terms":
        """Return the terms for (z, u) exp(-discount t / 2)."""
        if not self.dt:
            return self._replace(drift=self.drift - discount / 2 * np.eye(*self.drift.shape[-2:]))
        factor = np.exp(-discount * self.dt / 2)
        return self._replace(drift=factor * self.drift, noise=factor * self.noise)

    def adjoint(self) -> "Terms":
        """Return the closed loop whose map takes E zz' forward, where this one takes costs back."""
        return self._replace(
            drift=self.drift.mT,
            noise=self.noise.mT,
            chain=None if self.chain is None else self.chain.T,
            disturbance=None,
            is_adjoint=not self.is_adjoint,
        )

    def among(self, states: Array | slice) -> "Terms":
        """Return what some states of a closed loop do to each other."""
        parts = self.drift, self.noise, self.weight
        drift, noise, weight = (part[..., states, :][..., states] for part in parts)
        noise = noise[..., _present(noise), :, :]
        return self._replace(drift=drift, noise=noise, weight=weight, disturbance=None)

    def compact(self) -> "Terms":
        """Return a closed loop on (x, 1) whose purely additive noises are in its disturbance."""
        multiplies = _present(self.noise[..., :-1])
        kicks = self.noise[..., -1][..., ~multiplies, :]
        spread = kicks.mT @ kicks + (0 if self.disturbance is None else self.disturbance)
        return self._replace(noise=self.noise[..., multiplies, :, :], disturbance=spread)


def moment_map(terms: Terms, P: Array) -> Array:
    """Return the drift of z'Pz, or its next mean, as a form in (z, u); in z for a closed loop."""
    if terms.dt:
        # The regime is seen, the input is chosen, and only then does the chain move.
        P = P if terms.is_adjoint else mixed(terms.chain, P)
        form = noise_map(terms.noise, P) + terms.drift.mT @ (P @ terms.drift)
        return mixed(terms.chain, form) if terms.is_adjoint else form
    size, form, half = terms.size, noise_map(terms.noise, P), P @ terms.drift
    if terms.chain is not None:
        half[..., :size] += mixed(terms.chain / 2, P)
    form[..., :size, :] += half
    form[..., :, :size] += half.mT
    return form


def noise_map(noise: Array, P: Array) -> Array:
    """Return sum_i noise_i' P noise_i."""
    *batch, count, size, both = noise.shape
    kicks = P[..., None, :, :] @ noise
    kicks = kicks.reshape(*kicks.shape[:-3], count * size, both)
    return noise.reshape(*batch, count * size, both).mT @ kicks


def mixed(chain: Array | None, P: Array) -> Array:
    """Return sum_j chain[i, j] P_j."""
    return P if chain is None else (chain @ P.reshape(*P.shape[:-2], -1)).reshape(*P.shape)


@lru_cache(maxsize=8)
def identity(size: int) -> Array:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def closing(gain: Array) -> Array:
    """Return the matrix that takes z to (z, u)."""
    *batch, inputs, size = gain.shape
    loop = np.empty((*batch, size + inputs, size))
    loop[..., :size, :], loop[..., size:, :] = identity(size), -gain
    return loop


def about(matrices: Array, centre: Array) -> Array:
    """Return what acts on z = (x, 1) as it acts on (x - centre, 1). The centre ends in 1 too."""
    constant = matrices @ centre[..., None]
    linear = np.broadcast_to(matrices[..., :-1], (*constant.shape[:-1], centre.shape[-1] - 1))
    return np.concatenate([linear, constant], axis=-1)


def quadratic(weight: Array, vectors: Array) -> Array:
    return np.einsum("...a,...ab,...b->...", vectors, weight, vectors)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def _present(noise: Array) -> Array:
    return np.asarray(noise.any(axis=(*range(noise.ndim - 3), -2, -1)))

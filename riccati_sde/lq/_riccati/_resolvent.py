"""Quick, rough solutions X of s X - moment_map(X) = right, for the steps of an integrator."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._base import Array
from .._model import Terms
from ._map import map_matrix, pack, unpack

_FEW_UNKNOWNS = 28  # Up to here an inverse of the map's matrix is the quickest,
_MOST_UNKNOWNS = 330  # and up to here it pays where the noise or the switching is stiff.
_WORST_BASIS = 1e4  # The condition of the eigenvectors enters squared, beside that of the stages.
_NUDGE = 0.02  # over a step; this much in the drift hardly slows Newton's method


class MomentResolvent:
    """Acts on packed triangles. It works in the units x / scale, in which the loop is balanced."""

    def __init__(self, loop: Terms, scale: Array) -> None:
        self.loop, self.units = loop.rescaled(scale), pack(np.outer(scale, scale))
        self.unknowns = loop.drift.size // len(scale) ** 2 * len(self.units)

    def __call__(self, shifts: Array) -> Callable[[Array], Array]:
        loop, slowest = self.loop, np.abs(shifts).min()
        coupling = np.square(loop.noise).sum() + (0 if loop.chain is None else -loop.chain.trace())
        if self.unknowns > (_MOST_UNKNOWNS if coupling > slowest / 4 else _FEW_UNKNOWNS):
            return self._in_eigenvectors(shifts)
        units = np.resize(self.units, self.unknowns)
        inverses = _inverse(shifts[:, None, None] * np.eye(self.unknowns) - self._matrix)
        inverses *= units / units[:, None]
        return lambda right: (inverses[: len(right)] @ right[..., None])[..., 0]

    @cached_property
    def _matrix(self) -> Array:
        return map_matrix(self.loop)

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        return self._decomposed(self.loop.drift)

    def _decomposed(self, drift: Array) -> tuple[Array, Array, Array]:
        """Return the eigenvectors, their inverse, and the diagonal of the map in their basis."""
        poles, vectors = np.linalg.eig(np.nan_to_num(drift))
        inverse = _inverse(vectors)
        own = (inverse.mT[..., None, :, :] * (self.loop.noise @ vectors[..., None, :, :])).sum(-2)
        return vectors, inverse, poles[..., None] + poles[..., None, :] + own.mT @ own

    def _in_eigenvectors(self, shifts: Array) -> Callable[[Array], Array]:
        drift, chain = self.loop.drift, self.loop.chain
        vectors, inverse, diagonal = self._modes
        size = drift.shape[-1]
        if not np.abs(inverse).max() < _WORST_BASIS:
            # Almost any small change parts the eigenvectors of a defective matrix.
            nudge = np.random.default_rng(0).standard_normal((size, size)) / np.sqrt(size)
            step = len(shifts) * 3 / np.abs(shifts).min()
            vectors, inverse, diagonal = self._decomposed(drift + _NUDGE / step * nudge)
        factors = 1 / (shifts.reshape(-1, *[1] * drift.ndim) - diagonal)
        if chain is not None:  # The switching and the regimes are solved one after the other.
            switching = _inverse(np.eye(len(chain)) - chain / shifts[:, None, None])

        def solve(right: Array) -> Array:
            count = len(right)
            right = right.reshape(count, *drift.shape[:-2], -1) * self.units
            right = unpack(right if chain is None else switching[:count] @ right, size)
            X = inverse.mT @ (vectors.mT @ right @ vectors * factors[:count]) @ inverse
            return (pack(X) / self.units).reshape(count, -1)

        return solve


def _inverse(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan  # The step fails, and is tried again with another length.

"""The positive cones. States are over (entry, path)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._base import Array, is_asymmetric

# Of the largest eigenvalue. It keeps a user's own Cholesky factor or square root clear of rounding.
_LEAST_EIGENVALUE = 1e-14
_NEGATIVE_BY_ROUNDING = 1e-7  # of the largest eigenvalue, as float32 leaves it


@dataclass(frozen=True)
class Domain(ABC):
    """`units` are the natural sizes of the entries, over (entry, 1)."""

    units: Array

    @abstractmethod
    def require_inside(self, y: Array) -> None: ...

    @abstractmethod
    def nearest(self, y: Array, margin: float = 0.0) -> Array:
        """Return the nearest state that is inside by `margin` units."""

    @abstractmethod
    def reach(self, y: Array, moves: list[Array]) -> Array:
        """Return the root of the summed squares of the moves, as a share of the way out."""

    @abstractmethod
    def inward(self, y: Array, moves: list[Array]) -> Array:
        """Return each move's part along the normal at the boundary that y has crossed, in units."""

    def require_tangent(self, move: Array, name: str) -> None:
        """Raise if a field leaves the space in which the cone lies."""
        return


class Orthant(Domain):
    def require_inside(self, y: Array) -> None:
        if y.min() < 0:
            raise ValueError(
                f'initial must not be negative with domain="positive", got {y.min():g}.'
            )

    def nearest(self, y: Array, margin: float = 0.0) -> Array:
        return np.maximum(y, margin * self.units if margin else 0.0)

    def reach(self, y: Array, moves: list[Array]) -> Array:
        spread = np.sqrt(sum(move**2 for move in moves))
        return np.where(y < 0, np.inf, spread / np.maximum(y, np.finfo(float).tiny)).max(axis=0)

    def inward(self, y: Array, moves: list[Array]) -> Array:
        return np.array([(move / self.units)[y < 0] for move in moves])


class Semidefinite(Domain):
    def _scaled(self, y: Array) -> Array:
        """Return symmetric matrices in the natural units, over (row, col, path)."""
        n = math.isqrt(len(y))
        matrices = (y / self.units).reshape(n, n, -1)
        return (matrices + matrices.swapaxes(0, 1)) / 2

    def _spectrum(self, y: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(np.moveaxis(np.nan_to_num(self._scaled(y)), -1, 0))

    def require_inside(self, y: Array) -> None:
        self.require_tangent(y, "initial")
        values = self._spectrum(y)[0]
        if (values[:, 0] < -_NEGATIVE_BY_ROUNDING * values[:, -1]).any():
            raise ValueError(
                'initial must be positive semidefinite with domain="positive", but it has a '
                "negative eigenvalue. For nonnegative entries alone, pass the state as a vector."
            )

    def require_tangent(self, move: Array, name: str) -> None:
        n = math.isqrt(len(move))
        if is_asymmetric((move / self.units).T.reshape(-1, n, n)).any():
            raise ValueError(
                f'{name} must be symmetric, since domain="positive" keeps a square matrix '
                "symmetric and semidefinite. For nonnegative entries alone, pass the state as a "
                "vector."
            )

    def nearest(self, y: Array, margin: float = 0.0) -> Array:
        matrices = self._scaled(y)
        least = np.maximum(_LEAST_EIGENVALUE * abs(matrices).sum(axis=(0, 1)), margin)
        outside = ~_is_definite(matrices - least * np.eye(len(matrices))[..., None])
        outside &= np.isfinite(y).all(axis=0)
        if outside.any():
            values, V = self._spectrum(y[:, outside])
            values = np.maximum(values, 2 * least[outside, None])
            mended = (V * values[:, None]) @ V.mT
            matrices[..., outside] = np.moveaxis(mended + mended.mT, 0, -1) / 2
        return matrices.reshape(y.shape) * self.units

    def reach(self, y: Array, moves: list[Array]) -> Array:
        values, V = self._spectrum(y)
        whiten = V / np.sqrt(np.maximum(values, np.finfo(float).tiny ** 0.25))[:, None]
        spread = sum((whiten.mT @ np.moveaxis(self._scaled(m), -1, 0) @ whiten) ** 2 for m in moves)
        return np.where(values[:, 0] < 0, np.inf, np.sqrt(np.max(spread, axis=(1, 2))))

    def inward(self, y: Array, moves: list[Array]) -> Array:
        values, V = self._spectrum(y)
        crossed = values[:, 0] < 0
        v = V[crossed, :, 0]
        return np.array(
            [np.einsum("pi,ijp,pj->p", v, self._scaled(m[:, crossed]), v) for m in moves]
        )


def positive_cone(shape: tuple[int, ...], units: Array) -> Domain:
    if len(shape) < 2 or shape[0] != shape[1] or shape[0] == 1:
        return Orthant(units)
    # Powers of two scale without rounding, and a congruence keeps the cone.
    roots = 2.0 ** np.round(np.log2(units.reshape(shape).diagonal()) / 2)
    return Semidefinite(np.outer(roots, roots).reshape(-1, 1))


def _is_definite(matrices: Array) -> Array:
    """Eliminate on all paths at once, which is much quicker than finding eigenvalues."""
    is_definite = matrices[0, 0] > 0
    while len(matrices) > 1:
        pivot = np.where(is_definite, matrices[0, 0], 1.0)
        matrices = matrices[1:, 1:] - matrices[1:, :1] * (matrices[:1, 1:] / pivot)
        is_definite &= matrices[0, 0] > 0
    return is_definite

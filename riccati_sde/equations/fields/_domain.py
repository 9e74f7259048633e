"""Boxes and positive cones, which a state may be kept in. States are over (entry, path)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._base import Array, as_word, is_asymmetric

Bounds: TypeAlias = tuple[Array, Array]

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


@dataclass(frozen=True)
class Box(Domain):
    """Each entry lies between its own bounds, which are over (entry, 1) or numbers."""

    low: Array | float = 0.0
    high: Array | float = np.inf

    def require_inside(self, y: Array) -> None:
        is_outside = (y < self.low) | (y > self.high)
        if not is_outside.any():
            return
        if np.isscalar(self.low):
            raise ValueError(
                f'initial must not be negative with domain="positive", got {y.min():g}.'
            )
        entry, path = np.argwhere(is_outside)[0]
        low, high = np.ravel(self.low)[entry], np.ravel(self.high)[entry]
        raise ValueError(
            f"initial must lie within the domain, but entry {entry} is {y[entry, path]:g}, outside "
            f"({low:g}, {high:g})."
        )

    def nearest(self, y: Array, margin: float = 0.0) -> Array:
        gap = margin * self.units if margin else 0.0
        above = np.maximum(y, self.low + gap)
        return above if np.isscalar(self.high) else np.minimum(above, self.high - gap)

    def reach(self, y: Array, moves: list[Array]) -> Array:
        spread = np.sqrt(sum(move**2 for move in moves))
        room = np.minimum(y - self.low, self.high - y)
        shares = np.where(room < 0, np.inf, spread / np.maximum(room, np.finfo(float).tiny))
        return shares.max(axis=0)

    def inward(self, y: Array, moves: list[Array]) -> Array:
        normals = 1.0 * (y < self.low) - (y > self.high)
        return np.array([(normals * move / self.units)[normals != 0] for move in moves])


class Semidefinite(Domain):
    def _scaled(self, y: Array) -> Array:
        """Return Hermitian matrices in the natural units, over (row, col, path)."""
        n = math.isqrt(len(y))
        matrices = (y / self.units).reshape(n, n, -1)
        return (matrices + matrices.swapaxes(0, 1).conj()) / 2

    def _spectrum(self, y: Array) -> tuple[Array, Array]:
        return np.linalg.eigh(np.moveaxis(np.nan_to_num(self._scaled(y)), -1, 0))

    def require_inside(self, y: Array) -> None:
        self.require_tangent(y, "initial")
        values = self._spectrum(y)[0]
        if (values[:, 0] < -_NEGATIVE_BY_ROUNDING * values[:, -1]).any():
            raise ValueError(
                'initial must be positive semidefinite with domain="positive", but it has a '
                "negative eigenvalue. For nonnegative entries alone, pass domain=(0, np.inf)."
            )

    def require_tangent(self, move: Array, name: str) -> None:
        n = math.isqrt(len(move))
        if is_asymmetric((move / self.units).T.reshape(-1, n, n)).any():
            kind = "Hermitian" if move.dtype.kind == "c" else "symmetric"
            raise ValueError(
                f'{name} must be {kind}, since domain="positive" keeps a square matrix {kind} and '
                "semidefinite. For nonnegative entries alone, pass domain=(0, np.inf)."
            )

    def nearest(self, y: Array, margin: float = 0.0) -> Array:
        matrices = self._scaled(y)
        least = np.maximum(_LEAST_EIGENVALUE * abs(matrices).sum(axis=(0, 1)), margin)
        outside = ~_is_definite(matrices - least * np.eye(len(matrices))[..., None])
        outside &= np.isfinite(y).all(axis=0)
        if outside.any():
            values, V = self._spectrum(y[:, outside])
            values = np.maximum(values, 2 * least[outside, None])
            mended = (V * values[:, None]) @ V.mT.conj()
            matrices[..., outside] = np.moveaxis(mended + mended.mT.conj(), 0, -1) / 2
        return matrices.reshape(y.shape) * self.units

    def reach(self, y: Array, moves: list[Array]) -> Array:
        values, V = self._spectrum(y)
        whiten = V / np.sqrt(np.maximum(values, np.finfo(float).tiny ** 0.25))[:, None]
        whitened = (whiten.mT.conj() @ np.moveaxis(self._scaled(m), -1, 0) @ whiten for m in moves)
        spread = sum(np.abs(move) ** 2 for move in whitened)
        return np.where(values[:, 0] < 0, np.inf, np.sqrt(np.max(spread, axis=(1, 2))))

    def inward(self, y: Array, moves: list[Array]) -> Array:
        values, V = self._spectrum(y)
        crossed = values[:, 0] < 0
        v = V[crossed, :, 0]
        return np.array(
            [np.einsum("pi,ijp,pj->p", v.conj(), self._scaled(m[:, crossed]), v) for m in moves]
        ).real


def as_domain(value: object) -> str | Bounds | None:
    """Check a user's `domain`, as far as that can be done without the state's shape."""
    if value is None or isinstance(value, str):
        return None if value is None else as_word(value, "domain", ("positive",))
    try:
        low, high = value  # type: ignore[misc]
        sides = -np.inf if low is None else low, np.inf if high is None else high  # type: ignore[has-type]
        bounds = [np.array(side).astype(float, casting="safe") for side in sides]
        is_ordered = np.less(*bounds).all()
    except (TypeError, ValueError):
        raise TypeError(
            'domain must be "positive" or a pair (low, high), each a real number or an array of '
            f"the state's shape; got {value!r:.60}."
        ) from None
    if not is_ordered:
        raise ValueError(
            f"domain must be (low, high) with low < high in every entry, got {value!r:.60}. "
            "All the lower bounds come first; write np.inf for no bound."
        )
    for side in bounds:
        side.flags.writeable = False
    return bounds[0], bounds[1]


def in_words(domain: str | Bounds) -> str:
    if isinstance(domain, str):
        return domain
    low, high = (np.array2string(side, separator=", ", threshold=8) for side in domain)
    return f"({low}, {high})".replace("\n", "")


def domain_for(given: str | Bounds, shape: tuple[int, ...], units: Array) -> Domain:
    """Return the domain of states of this shape."""
    if not isinstance(given, str):
        if wrong := [side.shape for side in given if side.shape not in ((), shape)]:
            raise ValueError(
                f"domain must hold numbers, or arrays of the state's shape {shape}; got shape "
                f"{wrong[0]}."
            )
        low, high = (np.broadcast_to(side, shape).reshape(-1, 1) for side in given)
        return Box(np.minimum(units, high - low), low, high)
    if len(shape) < 2 or shape[0] != shape[1] or shape[0] == 1:
        return Box(units)
    # Powers of two scale without rounding, and a congruence keeps the cone.
    roots = 2.0 ** np.round(np.log2(units.reshape(shape).diagonal()) / 2)
    return Semidefinite(np.outer(roots, roots).reshape(-1, 1))


def _is_definite(matrices: Array) -> Array:
    """Eliminate on all paths at once, which is much quicker than finding eigenvalues."""
    is_definite = matrices[0, 0].real > 0
    while len(matrices) > 1:
        pivot = np.where(is_definite, matrices[0, 0], 1.0)
        matrices = matrices[1:, 1:] - matrices[1:, :1] * (matrices[:1, 1:] / pivot)
        is_definite &= matrices[0, 0].real > 0
    return is_definite

"""A step that is implicit in the drift, for stiff fields.

It is Alexander's L-stable method of order 2 (Hairer and Wanner, section IV.6), for the drift and a
forcing N, which is the step's noise as Milstein's scheme has it. With g = 1 - 1 / sqrt(2),

    Y1 = y + g h a(Y1) + g N + B / (1 - g),
    Y2 = y + (1 - g) h a(Y1) + g h a(Y2) + N,

and Y2 is the next state. B is the sum of H_i b_i, which says how early in the step the noise came.
Both stages come from Newton's method with one Jacobian. Each path decides for itself when it has
converged or needs two half steps, so it does not depend on the others.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..._base import Array
from ...equations import Jacobians, as_states, as_unknowns, real_drift, real_units
from ._boundary import guarded
from ._explicit import euler_maruyama, milstein
from ._step import FieldStep

GAMMA = 1 - 0.5**0.5
_CONVERGED = 1e-3  # of the first correction; what is left is then far below the step's own error
_SLOWEST = 0.1  # A correction that falls by less than this factor shows a step that is too long.
_MOST_NONLINEAR = 3e-3  # of the state; so does a second correction beyond this, as after a jump
_MOST_ITERATIONS = 4  # At the slowest rate, so many converge.
_MOST_GROWTH = 0.25  # rate times step; an implicit step would damp a mode that grows much faster
_MOST_HALVINGS = 30
_LEAST_SIZE = 0.1  # of a unit; the corrections of a smaller entry are held against this
# Of the state. The bound widens with each halving, or a jump in the drift would take them all.
_NEGLIGIBLE = 1e-7, 1e-3


class _Piece(NamedTuple):
    """A step or a part of it. `forcing` is N and `bridge` is B, over (unknown, path)."""

    t: float
    h: float
    forcing: Array
    bridge: Array
    halvings: int = 0

    def on(self, paths: Array | slice) -> Self:
        return self._replace(forcing=self.forcing[:, paths], bridge=self.bridge[:, paths])

    def halves(self) -> list["_Piece"]:
        """Share the noise out as its mean is, given W and H."""
        h, early, bridge = self.h / 2, 1.5 * self.bridge, self.bridge / 4
        return [
            _Piece(self.t, h, self.forcing / 2 + early, bridge, self.halvings + 1),
            _Piece(self.t + h, h, self.forcing / 2 - early, bridge, self.halvings + 1),
        ]


def implicit(step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    forcing, bridge = noise_terms(step, y)
    whole, x = _Piece(step.t, step.h, forcing, bridge), as_unknowns(y)
    new, at_once = np.empty_like(x), step.survey.coupling.band.paths_at_once
    for first in range(0, x.shape[1], at_once):
        paths = slice(first, first + at_once)
        new[:, paths] = _advance(step, whole.on(paths), x[:, paths])
    return as_states(step.fields, new)


def noise_terms(step: FieldStep, y: Array) -> tuple[Array, Array]:
    """Return N and B as real unknowns. N includes any correction for the calculus."""
    zero, diffusions = np.zeros_like(y), step.fields.diffusions(step.t, y)
    scheme = milstein if step.order >= 1 else euler_maruyama
    without_drift = guarded(scheme, step, y, [zero, *diffusions])
    return as_unknowns(without_drift - y), as_unknowns(zero + step.noise(diffusions, step.H))


def _advance(step: FieldStep, piece: _Piece, x: Array) -> Array:
    """Take the piece whole, or in halves on the paths for which it is too long."""
    fields, (t, h, forcing, bridge, halvings) = step.fields, piece
    drift = real_drift(fields, t + GAMMA * h, x)
    jacobians = Jacobians(fields, step.survey.coupling.band, t + GAMMA * h, x, drift)
    newton = _Newton(step, piece, jacobians.solver(1 / (GAMMA * h)), x)

    known = x + GAMMA * forcing + bridge / (1 - GAMMA)
    first, first_failed = newton.stage(t + GAMMA * h, known, x, drift)
    # The stage's own equation gives its drift, which a stiff field would amplify errors in.
    first_drift = (first - known) / (GAMMA * h)
    known = x + (1 - GAMMA) * h * first_drift + forcing
    new, second_failed = newton.stage(t + h, known, first, first_drift)

    grows = h * jacobians.diagonal.max(axis=0) > _MOST_GROWTH / step.strictness
    is_too_long = first_failed | second_failed | grows
    if not is_too_long.any():
        return new
    new[:, is_too_long] = np.nan
    can_start = np.isfinite(x + drift + forcing).all(axis=0)
    if halvings < _MOST_HALVINGS and len(paths := np.flatnonzero(is_too_long & can_start)):
        early, late = piece.on(paths).halves()
        new[:, paths] = _advance(step, late, _advance(step, early, x[:, paths]))
    return new


class _Newton:
    """Solves Y = known + g h a(t, Y) on each path, with the Jacobian at the piece's start."""

    def __init__(
        self, step: FieldStep, piece: _Piece, solve: Callable[[Array], Array], x: Array
    ) -> None:
        self._fields, self._solve, self._weight = step.fields, solve, GAMMA * piece.h
        self._sizes = np.abs(x) + _LEAST_SIZE * real_units(step.fields)
        self._slowest = _SLOWEST / step.strictness
        self._most_nonlinear = _MOST_NONLINEAR / step.strictness**2
        negligible = max(_NEGLIGIBLE[0], step.fields.rounding * 4) * 4.0**piece.halvings
        self._negligible = min(negligible, _NEGLIGIBLE[1])

    def stage(self, t: float, known: Array, Y: Array, drift: Array) -> tuple[Array, Array]:
        """Start from Y, where the drift is about `drift`. Also tell which paths have failed."""
        correction = self._solve((known - Y) / self._weight + drift)
        Y, sizes = Y + correction, self._sizes + np.abs(correction)
        first = earlier = np.abs(correction / sizes).max(axis=0)
        is_active, has_converged = np.ones(len(first), bool), np.zeros(len(first), bool)
        for _ in range(_MOST_ITERATIONS):
            correction = self._solve((known - Y) / self._weight + real_drift(self._fields, t, Y))
            Y = np.where(is_active, Y + correction, Y)
            size = np.abs(correction / sizes).max(axis=0)
            contracts = size <= np.minimum(self._slowest * earlier, self._most_nonlinear)
            is_accurate = contracts & (size * size <= _CONVERGED * first * earlier)
            is_stuck_harmlessly = ~contracts & (size <= self._negligible)
            has_converged |= is_active & (is_accurate | is_stuck_harmlessly)
            is_active &= contracts & ~is_accurate
            if not is_active.any():
                break
            earlier = size
        return Y, ~has_converged

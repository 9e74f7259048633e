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
_FAR_MOVE = 0.5  # of an entry, in one step
_MOST_HALVINGS = 30
_LEAST_SIZE = 0.1  # of a unit; for that, a smaller entry counts as this large
_LEAST_OWN_SIZE = 1e-7  # of a unit; the same for convergence, which a trace of a species needs too
# In units. A correction that does not fall is excused up to a bound that widens with the pieces
# which a path has taken in this step, or a jump in the drift would take countless ones.
_NEGLIGIBLE = 1e-9, 1e-4
_MANY_PIECES, _MANY_AT_KINK = 64, 8


class _Piece(NamedTuple):
    """A step or a part of it. `forcing` is N and `bridge` is B, over (unknown, path).

    `paths` are the numbers of its paths within the whole step.
    """

    t: float
    h: float
    forcing: Array
    bridge: Array
    paths: Array
    halvings: int = 0

    def on(self, paths: Array | slice) -> Self:
        forcing, bridge = self.forcing[:, paths], self.bridge[:, paths]
        return self._replace(forcing=forcing, bridge=bridge, paths=self.paths[paths])

    def halves(self) -> list["_Piece"]:
        """Share the noise out as its mean is, given W and H."""
        h, early, bridge = self.h / 2, 1.5 * self.bridge, self.bridge / 4
        return [
            _Piece(self.t, h, self.forcing / 2 + early, bridge, self.paths, self.halvings + 1),
            _Piece(self.t + h, h, self.forcing / 2 - early, bridge, self.paths, self.halvings + 1),
        ]


def implicit(step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    forcing, bridge = noise_terms(step, y if step.is_additive else _settled(step, y))
    return _solved(step, y, forcing, bridge)


def _settled(step: FieldStep, y: Array) -> Array:
    """Return where to read the noise: at the start, unless the drift soon leaves that far behind.

    Such a path reads it where the drift alone leads, as in a split step (Higham, Mao and Stuart,
    2002). That does not depend on the step's own noise, so the forcing still has mean zero.
    """
    move = step.h * step.fields.one(0, step.t, y)
    is_fast = (np.abs(move) > _FAR_MOVE * (np.abs(y) + _LEAST_SIZE * step.fields.units)).any(axis=0)
    if not is_fast.any():
        return y
    settled, zero = y.copy(), np.zeros_like(as_unknowns(y[:, is_fast]))
    settled[:, is_fast] = _solved(step, y[:, is_fast], zero, zero)
    return settled


def _solved(step: FieldStep, y: Array, forcing: Array, bridge: Array) -> Array:
    x, count = as_unknowns(y), y.shape[1]
    whole, taken = _Piece(step.t, step.h, forcing, bridge, np.arange(count)), np.zeros(count)
    new, at_once = np.empty_like(x), step.survey.coupling.band.paths_at_once
    for first in range(0, count, at_once):
        paths = slice(first, first + at_once)
        new[:, paths] = _advance(step, whole.on(paths), x[:, paths], taken)
    return as_states(step.fields, new)


def noise_terms(step: FieldStep, y: Array) -> tuple[Array, Array]:
    """Return N and B as real unknowns. N includes any correction for the calculus."""
    zero, diffusions = np.zeros_like(y), step.fields.diffusions(step.t, y)
    scheme = milstein if step.order >= 1 else euler_maruyama
    without_drift = guarded(scheme, step, y, [zero, *diffusions])
    return as_unknowns(without_drift - y), as_unknowns(zero + step.noise(diffusions, step.H))


def _advance(step: FieldStep, piece: _Piece, x: Array, taken: Array) -> Array:
    """Take the piece whole, or in halves on the paths for which it is too long.

    `taken` counts the pieces of each path.
    """
    fields, (t, h, forcing, bridge, numbers, halvings) = step.fields, piece
    taken[numbers] += 1
    drift = real_drift(fields, t + GAMMA * h, x)
    jacobians = Jacobians(fields, step.survey.coupling.band, t + GAMMA * h, x, drift)
    newton = _Newton(step, h, jacobians.solver(1 / (GAMMA * h)), x, taken[numbers])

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
        new[:, paths] = _advance(step, late, _advance(step, early, x[:, paths], taken), taken)
    return new


class _Newton:
    """Solves Y = known + g h a(t, Y) on each path, with the Jacobian at the piece's start."""

    def __init__(
        self, step: FieldStep, h: float, solve: Callable[[Array], Array], x: Array, pieces: Array
    ) -> None:
        self._fields, self._solve, self._weight = step.fields, solve, GAMMA * h
        self._sizes, self._units = np.abs(x), real_units(step.fields)
        self._slowest = _SLOWEST / step.strictness
        self._most_nonlinear = _MOST_NONLINEAR / step.strictness**2
        many = _MANY_AT_KINK if step.survey.kinked else _MANY_PIECES
        least = max(_NEGLIGIBLE[0], 4 * step.fields.rounding)
        self._negligible = np.minimum(least * (1 + pieces / many) ** 4, _NEGLIGIBLE[1])

    def stage(self, t: float, known: Array, Y: Array, drift: Array) -> tuple[Array, Array]:
        """Start from Y, where the drift is about `drift`. Also tell which paths have failed."""
        correction = self._solve((known - Y) / self._weight + drift)
        Y, sizes = Y + correction, self._sizes + np.abs(correction)
        own_sizes, sizes = (sizes + share * self._units for share in (_LEAST_OWN_SIZE, _LEAST_SIZE))
        first = earlier = np.abs(correction / own_sizes).max(axis=0)
        is_active, has_converged = np.ones(len(first), bool), np.zeros(len(first), bool)
        for _ in range(_MOST_ITERATIONS):
            correction = self._solve((known - Y) / self._weight + real_drift(self._fields, t, Y))
            Y = np.where(is_active, Y + correction, Y)
            size, overall = (np.abs(correction / scale).max(axis=0) for scale in (own_sizes, sizes))
            contracts = (size <= self._slowest * earlier) & (overall <= self._most_nonlinear)
            is_accurate = contracts & (size * size <= _CONVERGED * first * earlier)
            is_stuck_harmlessly = ~contracts & (_LEAST_SIZE * overall <= self._negligible)
            has_converged |= is_active & (is_accurate | is_stuck_harmlessly)
            is_active &= contracts & ~is_accurate
            if not is_active.any():
                break
            earlier = size
        return Y, ~has_converged

"""The exponential Lie series of Castell and Gaines.

A step follows the field h a + sum_i W_i b_i + sum_{i<j} A_ij [b_i, b_j] for a unit of time, with
Stratonovich's drift a. Order 1/2 leaves out the brackets.
"""

import numpy as np

from ..._base import Array
from ...equations import STRATONOVICH
from ._step import FieldStep

_LONGEST_TURN = 0.25  # rate times inner step; the classical Runge-Kutta step is then off by 1e-5
_UNSTABLE_TURN = 2.7  # where that step's stability ends
_NEGLIGIBLE = 1e-6  # of the state; a smaller bend is a kink that was found, or rounding
_MOST_HALVINGS = 10  # A rate of 2,500 a step is then still stable.
_HALVINGS_AT_KINK = 4  # No number of them would smooth a path that runs into a clipped root.
_INSIDE = 1e-9  # of a step; a field that jumps at a node is read on the step's own side


def lie(step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    first = _velocity(step, 0.0, y, None if step.survey.uses_time else values)
    return _flow(step, y, first, 0.0, 0)


def _velocity(step: FieldStep, share: float, y: Array, values: list[Array] | None = None) -> Array:
    fields, h = step.fields, step.h
    t = step.t + h * min(max(share, _INSIDE), 1 - _INSIDE)
    a, *b = values or fields.all(t, y)
    velocity = h * a + step.noise(b)
    shift = h / 2 if step.differs_from(STRATONOVICH) else 0.0
    if shift and step.survey.has_coupled_diagonal:
        velocity -= h * step.correction(t, y, b)
    elif shift or step.areas is not None:
        # One difference for each noise gives both its brackets and its share of the correction.
        for j, turn in enumerate(step.turns(b)):
            move = (turn - shift * b[j]) / h**0.5
            velocity += h**0.5 * fields.derivative(j + 1, t, y, b[j], move)
    return velocity


def _flow(step: FieldStep, y: Array, k1: Array, start: float, halvings: int) -> Array:
    """Take one classical Runge-Kutta step, or two halves on the paths that turn too far in it."""
    length = 0.5**halvings
    k2 = _velocity(step, start + length / 2, y + length / 2 * k1)
    k3 = _velocity(step, start + length / 2, y + length / 2 * k2)
    k4 = _velocity(step, start + length, y + length * k3)
    ends, middles = k1 + k4, k2 + k3
    new = y + length / 6 * (ends + 2 * middles)

    def size(x: Array) -> Array:
        return abs(x / step.fields.units).max(axis=0)

    # Their ratio is a quarter of the turn squared. Either bend alone can vanish by chance.
    bend, speed = np.maximum(size(ends - middles), size(k3 - k2)), size(k1)
    is_rough = ~(bend <= (_LONGEST_TURN / step.strictness) ** 2 / 4 * speed)
    if not is_rough.any():
        return new
    is_rough &= ~(length * bend <= _NEGLIGIBLE / step.strictness**3 * size(y)) & np.isfinite(speed)
    if step.survey.has_kinked_noise and halvings == _HALVINGS_AT_KINK:
        return new
    if halvings == _MOST_HALVINGS:
        is_unstable = ~(bend <= np.maximum(_UNSTABLE_TURN**2 / 4 * speed, size(y) / length))
        if not step.fields.domain:  # At a boundary, a root is steep but not unstable.
            new[:, is_rough & is_unstable] = np.nan
    elif len(rough := np.flatnonzero(is_rough)):
        step, middle = step.on(rough), start + length / 2
        half = _flow(step, y[:, rough], k1[:, rough], start, halvings + 1)
        new[:, rough] = _flow(step, half, _velocity(step, middle, half), middle, halvings + 1)
    return new

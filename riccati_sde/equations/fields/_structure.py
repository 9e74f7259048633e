"""What the fields are like at given states: how fast they act, and whether the noises commute."""

import math

import numpy as np

from ..._base import Array, require_memory
from .._system import MOST_PAIRS
from ._fields import Fields

SAME_VALUE = 1e3  # roundings; BLAS may sum in another order for another number of paths
_POWERS = 4  # iterations for a rate, which find it to within a third
_CANCELS = 1e-6  # of the terms of a bracket, which a central difference knows to 1e-9
_DIFFERENCE_ROUNDING = 16  # roundings of a field that a difference of its values may hold
_MOST_ENTRIES = 1 << 22  # in the derivatives of all diffusions along each other


def fastest_rates(fields: Fields, t: float, y: Array, *, drift_only: bool = False) -> Array:
    """Estimate how fast a small change of each state grows or decays, by the power method."""
    y, rates = fields.inside(y), np.zeros(y.shape[1])
    first = (
        np.random.default_rng(0).uniform(0.5, 1, (len(y), 1)) * (-1.0) ** np.arange(len(y))[:, None]
    )
    # A square root is infinitely steep at the boundary, where the steps allow for it.
    which = range(1 if drift_only or fields.domain else fields.count)
    for k, value in zip(which, fields.some(which, t, y), strict=True):
        move = first
        growths: list[Array] = []
        while len(growths) < (_POWERS if len(y) > 1 else 1) and move.any():
            move = np.nan_to_num(
                fields.derivative(k, t, y, value, move * fields.units) / fields.units
            )
            growths.append(abs(move).max(axis=0))
            move = move / np.maximum(growths[-1], np.finfo(float).tiny)
        # An oscillation's growth alternates, unless the units are just right.
        rate = np.sqrt(growths[-1]) * np.sqrt(growths[-2:][0])
        rates += rate if k == 0 else rate**2
    return rates


def noise_structure(fields: Fields, t: float, y: Array) -> tuple[str, bool]:
    """Return the type of the noise at these states, and whether the calculus matters."""
    y = fields.inside(y)
    diffusions = _probed_diffusions(fields, t, y)
    d, size = len(diffusions), len(y)
    values = np.reshape(diffusions, (d, *y.shape))
    usable = np.isfinite(values).all(axis=(0, 1))
    y, values = y[:, usable], values[..., usable]
    if not values.any():
        return "none", False
    rounding = fields.rounding
    if (abs(values - values[..., :1]) <= _POWERS * rounding * abs(values)).all():
        return "additive", False
    if math.comb(d, 2) > MOST_PAIRS:
        return "general", True
    require_memory(48.0 * d * d * size, f"The brackets of {d:,} noises", "Take fewer noises.")
    count = max(1, _MOST_ENTRIES // (d * d * size))
    y, values = y[:, :count], values[..., :count]
    # Central differences along b_i, which change no entry by more than a small share of its size.
    sizes = np.maximum(abs(y), fields.nudge**0.5 * fields.units)
    lengths = rounding ** (1 / 3) / np.maximum(
        abs(values / sizes).max(axis=1), np.finfo(float).tiny ** 0.5
    )
    moves = np.hstack(list(values * lengths[:, None]))
    up, down = (
        np.reshape(_probed_diffusions(fields, t, np.tile(y, d) + move), (d, size, d, -1))
        for move in (moves, -moves)
    )
    changes = ((up - down) / (2 * lengths)).swapaxes(1, 2)  # Db_j[b_i] over (j, i, entry, state)
    allowed = max(_CANCELS, SAME_VALUE * rounding ** (2 / 3)) * abs(changes)
    allowed += (_DIFFERENCE_ROUNDING * rounding * (abs(up) + abs(down)) / lengths).swapaxes(1, 2)
    commute = not (abs(changes - changes.swapaxes(0, 1)) > allowed + allowed.swapaxes(0, 1)).any()
    calculus_matters = (abs(np.trace(changes)) > np.trace(allowed)).any()
    return "commuting" if commute else "general", bool(calculus_matters)


def _probed_diffusions(fields: Fields, t: float, y: Array) -> list[Array]:
    """Return the diffusions, with two random sums of its noises in place of a diagonal one.

    Those commute with each other and with the rest just if all its noises do.
    """
    diffusions = fields.diffusions(t, y)
    if not fields.has_diagonal:
        return diffusions
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(y), 1))
    return [*diffusions[:-1], *(weights * diffusions[-1])]

"""The times of a table of gains, and the spline by which it is read between them."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from ..._base import Array, Span, even_times, matches, time_rounding
from ..._numerics import Variation

EVEN_TIMES = 101
# Bisection stops beyond so many times, which bounds the size of a policy.
_MOST_TIMES, _MORE_FOR_JUMP, _MORE_FOR_KINK = 4000, 120, 16
UNRESOLVED = 1e-8  # Only an interval below this share of the span can be one that bisection left.
_SMALL_COLUMN = 1e-6  # A column of the gain below this share of the largest may be rounding.
_NARROW_PANEL = 4  # A panel of fewer even intervals gets times of its own.
_CLIFF = 4.0  # An end interval whose slope is so many times its neighbour's is not resolved.


def gain_spline(times: Array, table: Array) -> PPoly:
    """Return the cubic spline through a table of gains.

    A huge terminal weight makes a layer that is thinner than any two times are apart. A spline
    would ring far into the horizon, so it leaves such an end interval to a straight line.
    """
    if (np.diff(times) <= 0).any():
        raise ValueError(
            "The policy's times must increase strictly. Some are very close, so they must be "
            "stored in float64; solve for the policy again."
        )
    if len(times) < EVEN_TIMES:
        return CubicSpline(times, table)
    ends = [0, 1, -2, -1]
    gaps = np.diff(times)[ends]
    slopes = ((table[1:][ends] - table[:-1][ends]).T / gaps).T
    first, second, before, last = np.abs(slopes).reshape(4, -1).max(axis=1)
    is_narrow = gaps < UNRESOLVED * (times[-1] - times[0])
    starts_steeply = is_narrow[0] and first > _CLIFF * second
    ends_steeply = is_narrow[-1] and last > _CLIFF * before
    inner = slice(1 if starts_steeply else 0, -1 if ends_steeply else None)
    cubics = np.zeros((4, len(times) - 1, *table.shape[1:]))
    cubics[2, [0, -1]], cubics[3] = slopes[[0, -1]], table[:-1]
    cubics[:, inner] = CubicSpline(times[inner], table[inner]).c
    return PPoly(cubics, times)


def resolve_times(gain: Callable[[Array], Array], variation: Variation, accuracy: float) -> Array:
    """Return even times, bisected wherever the spline through them would miss the gain."""
    times = _first_times(variation)
    table, middles = gain(times), (times[:-1] + times[1:]) / 2
    exact = gain(middles)
    floor = _usual_sizes(exact, np.diff(times))
    most = _MOST_TIMES + _MORE_FOR_JUMP * len(variation.jumps)
    most += _MORE_FOR_KINK * len(variation.kinks)
    while len(times) < most:
        miss = np.abs(gain_spline(times, table)(middles) - exact)
        is_missed = (miss > accuracy * np.maximum(np.abs(exact), floor)).reshape(len(middles), -1)
        can_split = np.diff(times) > _shortest(variation.span)
        split = np.flatnonzero(is_missed.any(axis=1) & can_split)
        if not len(split):
            break
        # The middles become times, and only the new intervals need their own middles.
        times = np.insert(times, split + 1, middles[split])
        table = np.insert(table, split + 1, exact[split], axis=0)
        middles, exact = (times[:-1] + times[1:]) / 2, np.insert(exact, split, 0, axis=0)
        left = split + np.arange(len(split))
        new = np.column_stack([left, left + 1]).ravel()
        exact[new] = gain(middles[new])
    return times


def _first_times(variation: Variation) -> Array:
    """Return the even times, and more in the panels that are too narrow for those."""
    span, edges = variation.span, variation.edges
    times, widths = even_times(span, EVEN_TIMES - 1), np.diff(edges)
    is_narrow = (widths < _NARROW_PANEL * (times[1] - times[0])) & ~variation.is_singular
    # A piece of a table has no feature of its own, so its ends will do.
    is_piece = np.isin(edges[:-1], variation.kinks) | np.isin(edges[1:], variation.kinks)
    parts = np.arange(_NARROW_PANEL + 1) / _NARROW_PANEL
    within = (edges[:-1, None] + widths[:, None] * parts)[is_narrow & ~is_piece]
    further = np.union1d(within, variation.breaks)
    shortest = UNRESOLVED * (span[1] - span[0]) + _shortest(span)
    is_apart = (np.diff(further, prepend=-np.inf) > shortest) & (
        matches(further, times, shortest) < 0
    )
    return np.union1d(times, further[is_apart])


def _usual_sizes(gains: Array, widths: Array) -> Array:
    """Return a size for each column, since states and the feedforward have their own."""
    sizes = np.abs(gains).max(axis=-2, keepdims=True)
    least = _SMALL_COLUMN * np.median(sizes.max(axis=-1))
    return np.maximum(np.average(sizes, axis=0, weights=widths), least)


def _shortest(span: Span) -> float:
    """Return the length of an interval that is too near rounding to be split."""
    return 4 * float(time_rounding(span[1], span[0]))

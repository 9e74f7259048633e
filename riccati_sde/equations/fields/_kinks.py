"""Whether a user's fields have kinks in the state, as `np.maximum`, `np.clip` and `abs` make."""

from contextlib import suppress

import numpy as np

from ..._base import Array
from ..._numerics import GOLDEN_RATIO, pinpoint
from ._fields import Fields

_LINES, _CELLS = 8, 64  # The fields are read along so many lines, with so many cells on each.
_BEYOND = 2.0  # Each line runs on by this many times its length, since many paths reach further.
_SUSPECT = 1e-3  # of a field's size; a smooth field's fourth difference is mostly below it
_MOST_ENTRIES = 1 << 21  # on all the lines together, unless there is just one
_AT_ONCE = 1 << 18  # entries in one call of a field
_WATCHED_ENTRIES = 4096  # of a field's value


def kinked_fields(fields: Fields, t: float, states: Array) -> set[int]:
    """Return the numbers of the fields with a kink or a jump near the states (entry, sample)."""
    lines = max(1, min(_LINES, len(states), _MOST_ENTRIES // (_CELLS * len(states))))
    # A line joins the two states that lie furthest apart in one entry.
    entries = states[np.linspace(0, len(states) - 1, lines).round().astype(int)].real
    first, last = states[:, entries.argmin(axis=1)], states[:, entries.argmax(axis=1)]
    origins = first - (_BEYOND + GOLDEN_RATIO / _CELLS) * (last - first)
    lengths = (1 + 2 * _BEYOND) * (last - first)
    found = set()
    for k, field in enumerate(fields.equation._fields):
        with suppress(Exception):  # A field may refuse states that no path visits.
            if callable(field) and _has_kink(fields, k, t, origins, lengths):
                found.add(k)
    return found


def _has_kink(fields: Fields, k: int, t: float, origins: Array, lengths: Array) -> bool:
    at_once = max(1, _AT_ONCE // len(origins))
    stride = 1 + len(origins) // _WATCHED_ENTRIES

    def along(lines: Array, shares: Array) -> Array:
        """Return the watched entries of the field, over (entry, point)."""
        parts = []
        for first in range(0, len(lines), at_once):
            these = slice(first, first + at_once)
            states = origins[:, lines[these]] + shares[these] * lengths[:, lines[these]]
            parts.append(fields.one(k, t, states)[::stride].copy())
        values = np.hstack(parts)
        return values.real + GOLDEN_RATIO * values.imag

    count, nodes = origins.shape[1], np.linspace(0, 1, _CELLS + 1)
    values = along(np.arange(count).repeat(len(nodes)), np.tile(nodes, count))
    values = values.reshape(-1, count, len(nodes))
    sizes = np.fmax.reduce(np.abs(values), axis=2)
    roughness = np.nan_to_num(np.abs(np.diff(values, 4)) / sizes[..., None], posinf=0)
    worst = roughness.max(axis=2)
    suspects = np.argsort(-worst, axis=None)[:_LINES]
    entries, lines = np.unravel_index(suspects[worst.flat[suspects] > _SUSPECT], worst.shape)
    centres = nodes[roughness[entries, lines].argmax(axis=1) + 2]

    def on_suspects(points: Array) -> Array:
        """A point's whole part says which suspect it belongs to."""
        which = points.astype(int)
        found = along(lines[which], points - which)[entries[which], np.arange(len(points))]
        return (found / sizes[entries, lines][which])[:, None]

    middles = np.arange(len(lines)) + centres
    breaks = pinpoint(on_suspects, middles - 1 / _CELLS, middles + 1 / _CELLS, 2)
    return bool(breaks.is_break.any())

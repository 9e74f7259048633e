"""What can be learnt about a user's fields from a few rough paths."""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._base import Array, Span, Starts, require_memory
from ..._numerics import GOLDEN_RATIO, ROUGHLY, scan, uses_time
from .._calculus import calculus_needed
from .._system import MOST_PAIRS, Pair
from ._domain import positive_cone
from ._fields import Fields
from ._sde import SDE
from ._signals import field_signals

_PATHS, _STEPS = 11, 16  # of the rough run; the paths are more if the state has so many rows
_LOOKS = 8  # times at which the noise is examined
_NUDGE = 64  # times the root of the rounding; a derivative then loses about as much to either
_POWERS = 4  # iterations for a rate, which find it to within a third
_SHRINK = 0.2  # of each entry; rough paths may all keep to a line or a sphere
_SAME_VALUE = 1e3  # roundings; BLAS may sum in another order for another number of paths
_CANCELS = 1e-6  # of the terms of a bracket, which a central difference knows to 1e-9
_MOST_ENTRIES = 1 << 22  # in the derivatives of all diffusions along each other


@dataclass(frozen=True)
class Survey:
    """`states` are over (entry, sample), and `rate` is the fastest that they typically change."""

    fields: Fields
    states: Array
    noise: str
    pairs: frozenset[Pair]
    rate: float
    uses_time: bool


def survey(equation: SDE, starts: Starts, span: Span) -> Survey:
    """Check the fields, and find their structure. A backward span is taken in the time -t."""
    direction = 1 if span[0] < span[1] else -1
    start, end = (direction * t for t in span)
    # The golden ratio keeps the times off any period, and off the ends, which may be singular.
    times = start + (end - start) * (np.arange(_STEPS) + GOLDEN_RATIO) / _STEPS
    with np.errstate(all="ignore"):
        fields, y = _at_start(equation, starts, direction, times[0], end - start)
        states, rate = _explore(fields, y, times)
        units = _units(states)
        fields = replace(fields, units=units)
        states = fields.inside(_shrunk(states, fields.shape))
        _require_separate_paths(fields, times[_STEPS // 2], states)
        tile = np.array(states.T).reshape(-1, *fields.shape)
        varies = any(callable(f) and uses_time(f, tile.copy()) for f in equation._fields)
        look_times = times[:: _STEPS // _LOOKS]
        if varies and _has_unseen_noise(fields, look_times, states):
            variation = scan(field_signals(fields, states, (start, end)), (start, end), ROUGHLY)
            look_times = np.append(look_times, variation.samples(2))
        looks = [
            noise_structure(fields, t, states[:, n % _LOOKS :: _LOOKS + 1])
            for n, t in enumerate(look_times)
        ]
    kinds = {kind for kind, _ in looks}
    noise = next(kind for kind in ("general", "commuting", "additive", "none") if kind in kinds)
    if equation.calculus is None and any(matters for _, matters in looks):
        raise calculus_needed()
    # Noises that commute here may not elsewhere, so if one pair needs its area, all get theirs.
    pairs = frozenset(combinations(range(fields.noises), 2) if noise == "general" else ())
    return Survey(fields, states, noise, pairs, rate, varies)


def _has_unseen_noise(fields: Fields, times: Array, states: Array) -> bool:
    """Tell whether a diffusion that is a function is zero at all these times, as a pulse may be."""
    functions = [k for k, f in enumerate(fields.equation._fields) if k and callable(f)]
    return any(not any(fields.one(k, t, states).any() for t in times) for k in functions)


def _at_start(
    equation: SDE, starts: Starts, direction: int, t: float, length: float
) -> tuple[Fields, Array]:
    """Return the fields with rough units, and starts for so many paths that no axis is alike."""
    shape, every = starts.given_shape, starts.values.reshape(len(starts.values), -1).T
    paths = next(n for n in range(_PATHS, _PATHS + 3) if n not in shape)
    y = every[:, np.linspace(0, every.shape[1] - 1, paths).round().astype(int)]
    fields = Fields(equation, shape, y[:, :1], _units(every), None, direction, 0.0)
    if equation.domain:
        if y.dtype.kind == "c":
            raise TypeError('initial must be real with domain="positive".')
        fields = replace(fields, domain=positive_cone(shape, fields.units))
        assert fields.domain
        fields.domain.require_inside(every)
    y = fields.inside(y)
    found = [fields.as_returned(k, t, y) for k in range(fields.noises + 1)]
    for name, value in zip(equation._names, found, strict=True):
        if not np.isfinite(value).all():
            raise ValueError(
                f"{name} must be finite at initial, but is not at t = {direction * t:.6g}."
            )
    kind = np.result_type(y, *found)
    if kind.kind == "c" and equation.domain:
        raise TypeError('The fields must be real with domain="positive".')
    rounding = max(
        np.finfo(np.result_type(value, np.float32)).eps
        for value in (y, *found)
        if value.dtype.kind in "fc"
    )
    y = y.astype(kind)
    fields = replace(
        fields, anchor=y[:, :1], nudge=_NUDGE * float(rounding) ** 0.5, is_complex=kind.kind == "c"
    )
    if fields.domain:  # An entry that starts at zero takes its unit from its drift.
        size = np.where(every.any(axis=1, keepdims=True), y, length * fields.one(0, t, y))
        fields = replace(fields, domain=positive_cone(shape, _units(size)))
    return fields, y


def _units(states: Array) -> Array:
    sizes = abs(states).max(axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _explore(fields: Fields, y: Array, times: Array) -> tuple[Array, float]:
    """Take Euler's steps, cut short where they would be unstable. Return all states and a rate."""
    generator, h, visited, rate = np.random.default_rng(0), times[1] - times[0], [y], 0.0
    for n, t in enumerate(times):
        values = fields.all(t, y)
        for name, value in zip(fields.equation._names, values, strict=True):
            if fields.domain:
                fields.domain.require_tangent(value, name)
        if n % _POWERS < 2:
            units = _units(np.hstack([*visited, h * np.nan_to_num(values[0]) * (n == 0)]))
            rates = fastest_rates(replace(fields, units=units), t, y)
            rate = max(rate, float(np.median(rates)))
        step = h / (1 + h * rates)
        W = np.sqrt(step) * generator.standard_normal((fields.noises, y.shape[1]))
        new = fields.inside(
            y + step * values[0] + sum(w * b for w, b in zip(W, values[1:], strict=True))
        )
        # A path that leaves the fields' own domain stays where it was.
        y = np.where(np.isfinite(sum(fields.all(t, new))).all(axis=0), new, y)
        visited.append(y)
    return np.hstack(visited), rate


def _shrunk(states: Array, shape: tuple[int, ...]) -> Array:
    """Scale the entries a little towards zero; signs, symmetry and definiteness stay."""
    generator, count = np.random.default_rng(0), states.shape[1]
    if len(shape) < 2 or shape[0] != shape[1]:
        return states * (1 - _SHRINK * generator.random(states.shape))
    factors = 1 - _SHRINK / 2 * generator.random((shape[0], count))
    return states * (factors[:, None] * factors).reshape(-1, count)


def _require_separate_paths(fields: Fields, t: float, states: Array) -> None:
    some = np.random.default_rng(0).permutation(states.shape[1])[::3]
    whole, part = fields.all(t, states), fields.all(t, states[:, some])
    rounding = _SAME_VALUE * (fields.nudge / _NUDGE) ** 2
    for k, (first, second) in enumerate(zip(whole, part, strict=True)):
        allowed = rounding**0.75 * abs(np.nan_to_num(first, posinf=0, neginf=0)).max()
        if (abs(first[:, some] - second) > allowed).any():
            raise fields.mixes_paths(k)


def fastest_rates(fields: Fields, t: float, y: Array) -> Array:
    """Estimate how fast a small change of each state grows or decays, by the power method."""
    y, rates = fields.inside(y), np.zeros(y.shape[1])
    first = (
        np.random.default_rng(0).uniform(0.5, 1, (len(y), 1)) * (-1.0) ** np.arange(len(y))[:, None]
    )
    # A square root is infinitely steep at the boundary, where the steps allow for it.
    which = range(1 if fields.domain else fields.noises + 1)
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
    d, size = fields.noises, len(y)
    y = fields.inside(y)
    values = np.reshape(fields.diffusions(t, y), (d, *y.shape))
    usable = np.isfinite(values).all(axis=(0, 1))
    y, values = y[:, usable], values[..., usable]
    if not values.any():
        return "none", False
    rounding = (fields.nudge / _NUDGE) ** 2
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
        np.reshape(fields.diffusions(t, np.tile(y, d) + move), (d, size, d, -1))
        for move in (moves, -moves)
    )
    changes = ((up - down) / (2 * lengths)).swapaxes(1, 2)  # Db_j[b_i] over (j, i, entry, state)
    allowed = max(_CANCELS, _SAME_VALUE * rounding ** (2 / 3)) * abs(changes)
    allowed += (_SAME_VALUE * rounding * (abs(up) + abs(down)) / lengths).swapaxes(1, 2) / _NUDGE
    commute = not (abs(changes - changes.swapaxes(0, 1)) > allowed + allowed.swapaxes(0, 1)).any()
    return "commuting" if commute else "general", bool(
        (abs(np.trace(changes)) > np.trace(allowed)).any()
    )

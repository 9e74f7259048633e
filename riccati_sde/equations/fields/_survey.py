"""What can be learnt about a user's fields from a few rough paths."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._base import Array, Span, Starts, require_memory
from ..._numerics import GOLDEN_RATIO, ROUGHLY, scan, uses_time
from .._calculus import calculus_needed
from .._system import Pair
from ._domain import Semidefinite, domain_for
from ._fields import Fields
from ._jacobian import Coupling
from ._kinks import kinked_fields
from ._sde import SDE
from ._signals import field_signals
from ._structure import SAME_VALUE, fastest_rates, noise_structure

_WORKING_COPIES = 48  # of a large state, which the survey or the steps of one path hold at most
# The paths and the steps of the rough run. The paths are more if the state has so many rows.
_ROUGH_RUN, _LARGE_ROUGH_RUN = (11, 16), (2, 2)
_LARGE = 1 << 15  # entries; the states of the usual rough run then take 50 MB
_LOOKS = 8  # times at which the noise is examined
_RATE_PERIOD = 4  # The rates are found anew in the first two of so many rough steps.
_STEEPER = 2.0  # They are also found anew once the drift has grown by this factor.
_SHRINK = 0.2  # of each entry; rough paths may all keep to a line or a sphere
_FEW_NOISES = 8  # With so few, a diagonal noise that does not commute gets its Levy areas.
_COMPLEX_DOMAINS = 'Only a Hermitian matrix with domain="positive" may be complex.'


@dataclass(frozen=True)
class Survey:
    """`states` are over (entry, sample), and `rate` is the fastest that they typically change.

    `kinked` holds the numbers of the fields that have a kink in the state.
    """

    fields: Fields
    states: Array
    noise: str
    pairs: frozenset[Pair]
    rate: float
    uses_time: bool
    kinked: frozenset[int]
    coupling: Coupling

    @property
    def has_kinked_noise(self) -> bool:
        return bool(self.kinked - {0}) and self.noise not in ("none", "additive")

    @property
    def reaches_clip(self) -> bool:
        """Tell whether the rough paths have come to where a kink switches a noise off."""
        with np.errstate(all="ignore"):
            values = self.fields.some(self.kinked - {0}, self.coupling.times[0], self.states)
        return any(((b == 0).any(axis=1) & b.any(axis=1)).any() for b in values)

    @property
    def has_coupled_diagonal(self) -> bool:
        """Such noises would need an area for each pair of entries, so they get none."""
        return self.fields.has_diagonal and self.noise == "general"


def survey(equation: SDE, starts: Starts, span: Span) -> Survey:
    """Check the fields, and find their structure. A backward span is taken in the time -t."""
    direction = 1 if span[0] < span[1] else -1
    start, end = (direction * t for t in span)
    size = starts.values[0].size
    require_memory(
        _WORKING_COPIES * starts.values[0].nbytes,
        f"The working copies of a state of {size:,} entries",
        "Take a smaller state.",
    )
    paths, steps = _LARGE_ROUGH_RUN if size > _LARGE else _ROUGH_RUN
    # The golden ratio keeps the times off any period, and off the ends, which may be singular.
    times = start + (end - start) * (np.arange(steps) + GOLDEN_RATIO) / steps
    with np.errstate(all="ignore"):
        fields, y = _at_start(equation, starts, paths, direction, times[0], end - start)
        states, rate = _explore(fields, y, times)
        fields = replace(fields, units=_units(states))
        states = fields.inside(_shrunk(states, fields.shape))
        _require_separate_paths(fields, times[steps // 2], states)
        tile = np.array(states.T).reshape(-1, *fields.shape)
        varies = any(callable(f) and uses_time(f, tile.copy()) for f in equation._fields)
        noise = _noise_type(fields, states, times, (start, end) if varies else None)
        # At the boundary of a domain, the steps allow for kinks in any case.
        some_times = times[:: steps // 2] if varies else times[:1]
        kinks = (kinked_fields(fields, t, states) for t in some_times if not fields.domain)
        kinked = frozenset[int]().union(*kinks)
    has_areas = noise == "general" and not fields.has_diagonal
    if noise == "general" and fields.has_diagonal and fields.noises <= _FEW_NOISES:
        return survey(equation._written_out(fields.shape), starts, span)
    # Noises that commute here may not elsewhere, so if one pair needs its area, all get theirs.
    pairs = frozenset(combinations(range(fields.noises), 2) if has_areas else ())
    coupling = Coupling(fields, times[:: steps // 2], states)
    return Survey(fields, states, noise, pairs, rate, varies, kinked, coupling)


def _noise_type(fields: Fields, states: Array, times: Array, varies_in: Span | None) -> str:
    """Return the richest type that the noise has at any of some times and states."""
    looks = min(_LOOKS, len(times))
    times = times[:: len(times) // looks]
    if varies_in and _has_unseen_noise(fields, times, states):
        variation = scan(field_signals(fields, states, varies_in), varies_in, ROUGHLY)
        times = np.append(times, variation.samples(2))
    found = [
        noise_structure(fields, t, states[:, n % looks :: looks + 1]) for n, t in enumerate(times)
    ]
    if fields.equation.calculus is None and any(matters for _, matters in found):
        raise calculus_needed()
    kinds = {kind for kind, _ in found}
    return next(kind for kind in ("general", "commuting", "additive", "none") if kind in kinds)


def _has_unseen_noise(fields: Fields, times: Array, states: Array) -> bool:
    """Tell whether a diffusion that is a function is zero at all these times, as a pulse may be."""
    functions = [k for k, f in enumerate(fields.equation._fields) if k and callable(f)]
    return any(not any(fields.one(k, t, states).any() for t in times) for k in functions)


def _at_start(
    equation: SDE, starts: Starts, paths: int, direction: int, t: float, length: float
) -> tuple[Fields, Array]:
    """Return the fields with rough units, and starts for so many paths that no axis is alike."""
    shape, every = starts.given_shape, starts.values.reshape(len(starts.values), -1).T
    paths = next(n for n in range(paths, paths + 3) if n not in shape)
    y = every[:, np.linspace(0, every.shape[1] - 1, paths).round().astype(int)]
    fields = Fields(equation, shape, y[:, :1], _units(every), None, direction)
    if equation.domain:
        domain = domain_for(equation.domain, shape, fields.units)
        if y.dtype.kind == "c" and not isinstance(domain, Semidefinite):
            raise TypeError(f"initial must be real with this domain. {_COMPLEX_DOMAINS}")
        if fields.has_diagonal and isinstance(domain, Semidefinite):
            raise ValueError(
                'diagonal would not keep the matrix symmetric, as domain="positive" asks. For '
                "nonnegative entries alone, pass domain=(0, np.inf)."
            )
        domain.require_inside(every)
        fields = replace(fields, domain=domain)
    y = fields.inside(y)
    found = [fields.as_returned(k, t, y) for k in range(fields.count)]
    for name, value in zip(equation._names, found, strict=True):
        if not np.isfinite(value).all():
            raise ValueError(
                f"{name} must be finite at initial, but is not at t = {direction * t:.6g}."
            )
    kind = np.result_type(y, *found)
    if kind.kind == "c" and fields.domain and not isinstance(fields.domain, Semidefinite):
        raise TypeError(f"The fields must be real with this domain. {_COMPLEX_DOMAINS}")
    rounding = max(
        np.finfo(np.result_type(value, np.float32)).eps
        for value in (y, *found)
        if value.dtype.kind in "fc"
    )
    y = y.astype(kind)
    fields = replace(fields, anchor=y[:, :1], rounding=float(rounding), is_complex=kind.kind == "c")
    if equation.domain:  # An entry that starts at zero takes its unit from its drift.
        size = np.where(every.any(axis=1, keepdims=True), y, length * fields.one(0, t, y))
        fields = replace(fields, domain=domain_for(equation.domain, shape, _units(size)))
    return fields, y


def _units(states: Array) -> Array:
    sizes = abs(states).max(axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _explore(fields: Fields, y: Array, times: Array) -> tuple[Array, float]:
    """Take Euler's steps, cut short where they would be unstable. Return all states and a rate."""
    generator, h, visited, rate = np.random.default_rng(0), times[1] - times[0], [y], 0.0
    step = rated = np.zeros(y.shape[1])
    for n, t in enumerate(times):
        values = fields.all(t, y)
        for name, value in zip(fields.equation._names, values, strict=True):
            if fields.domain:
                fields.domain.require_tangent(value, name)
        # A path that has come to steeper ground would overshoot with its old rate.
        speeds = abs(values[0]).max(axis=0)
        is_steeper = (speeds > _STEEPER * rated) & (step * speeds > abs(y).max(axis=0))
        if n % _RATE_PERIOD < 2 or is_steeper.any():
            rated = speeds
            units = _units(np.hstack([*visited, h * np.nan_to_num(values[0]) * (n == 0)]))
            rates = fastest_rates(replace(fields, units=units), t, y)
            rate = max(rate, float(np.median(rates)))
        step = h / (1 + h * rates)
        W = np.sqrt(step) * generator.standard_normal((fields.noises, y.shape[1]))
        noise = sum(w * b for w, b in zip(fields.by_field(W), values[1:], strict=True))
        new = fields.inside(y + step * values[0] + noise)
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
    rounding = SAME_VALUE * fields.rounding
    for k, (first, second) in enumerate(zip(whole, part, strict=True)):
        allowed = rounding**0.75 * abs(np.nan_to_num(first, posinf=0, neginf=0)).max()
        if (abs(first[:, some] - second) > allowed).any():
            raise fields.mixes_paths(k)

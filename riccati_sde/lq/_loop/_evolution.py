"""The mean, the covariance and the cost of a loop over time: by flows, recursion or integration.

Both moments are those of z = (x, 1). With regimes the mean is left at zero, and the covariance of
regime i holds all of E[zz'; y = i].
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._base import OVERFLOW, Array, sample_numbers, sample_times
from ..._numerics import Field, NewtonODE, Resolvent, StepFailure, integrate, scan
from .._model import (
    TINY,
    Terms,
    balanced,
    balancing_scale,
    covariance_root,
    diagonal_sizes,
    doubled,
    doublings,
    fastest_rate,
    first_flow,
    mixed,
    moment_map,
    quadratic,
    state_coupling,
)
from .._riccati import MomentResolvent, pack, unpack
from ._loop import Loop

_TOLERANCE = 1e-9  # inside a step; at its end the error is far smaller
_CANCELLED = 1e-5  # Where terms cancel, a moment is measured by this share of them.
_ENTRIES_AT_ONCE = 1 << 20  # 8 MB
# Rough times in seconds, which only choose the method: Python's share of one sample and of one
# collocation step, and a multiply-add.
_SAMPLE, _STEP, _OPERATION = 5e-5, 1e-3, 5e-11


class Moments(NamedTuple):
    """Over time. The cost is that so far."""

    mean: Array
    covariance: Array
    cost: Array


def evolve(loop: Loop, start: Moments, times: Array) -> Moments:
    """Return the moments at increasing times, from those at the start of the loop's span."""
    dt, elapsed = loop.dynamics.dt, times - loop.span[0]
    if dt:
        elapsed = sample_numbers(times, loop.span, dt, "times") * dt
    with np.errstate(all="ignore"):
        if not loop.varies and _flows_are_quicker(
            terms := loop.at(loop.span[0]).compact(), elapsed[-1]
        ):
            found = _by_flows(terms, start, elapsed)
            # After an overflow, the other ways tell when it happens, and whether it matters.
            if all(np.abs(part).max() < OVERFLOW for part in found):
                return found
        return (_by_recursion if dt else _by_collocation)(loop, start, elapsed)


def change(terms: Terms, now: Moments) -> Moments:
    """Return the rates of the moments; in discrete time their next values, and the cost added."""
    z, V, is_mixed_after = now.mean, now.covariance, bool(terms.dt) and terms.chain is not None
    kicks = (terms.noise @ z[..., None, :, None])[..., 0]
    source = kicks.mT @ kicks
    if terms.disturbance is not None:
        source = source + terms.disturbance * (z[..., -1:, None] + V[..., -1:, -1:])
    forward = terms.adjoint()
    spread = moment_map(forward, V) + (mixed(forward.chain, source) if is_mixed_after else source)
    return Moments((terms.drift @ z[..., None])[..., 0], spread, expected(terms.weight, now))


def expected(weight: Array, now: Moments) -> Array:
    """Return E z' weight z over time."""
    each = quadratic(weight, now.mean) + (weight * now.covariance).sum(axis=(-2, -1))
    return each.reshape(len(each), -1).sum(axis=1)


def _flows_are_quicker(terms: Terms, length: float) -> bool:
    regimes, size = len(terms.drift) if terms.chain is not None else 1, terms.size
    is_quiet = terms.chain is None and not terms.noise.size
    product = _OPERATION * regimes * size**3
    if terms.dt:
        levels, steps = np.log2(1 + length / terms.dt), length / terms.dt
        stepping = steps * (_SAMPLE + 2 * (1 + terms.noise.shape[-3]) * product)
    elif is_quiet:
        return True
    else:
        turns = np.abs(np.linalg.eigvals(terms.drift).imag).max() * length
        levels = 8 + np.log2(1 + fastest_rate(balanced(terms)[0]) * length)
        stepping = (20 + turns / 2) * (_STEP + 500 * product)
    return (
        levels * (4 * _SAMPLE + 3 * _OPERATION * (regimes * size) ** (3 if is_quiet else 6))
        < stepping
    )


def _by_flows(terms: Terms, start: Moments, elapsed: Array) -> Moments:
    """Write each time in binary, and apply the exact flow over each of its digits."""
    if terms.chain is not None:
        count, size = terms.drift.shape[:2]
        joint = Moments(
            start.mean.reshape(1, -1), block_diag(*start.covariance[0])[None], start.cost
        )
        mean, V, cost = _by_flows(_without_regimes(terms), joint, elapsed)
        V = np.einsum("tiaib->tiab", V.reshape(-1, count, size, count, size))
        return Moments(mean.reshape(-1, count, size), V, cost)
    scale = balancing_scale(state_coupling(terms))
    scale /= 1 if terms.disturbance is None else scale[-1]  # which needs the constant to be one
    terms, units = terms.rescaled(scale), np.outer(scale, scale)
    flow, gaps = terms, np.diff(elapsed, prepend=0)
    if not terms.dt:
        gap = gaps[gaps > 0].min()
        flow = first_flow(terms, np.ldexp(gap, -doublings(terms, gap)))
    counts = np.rint(elapsed / flow.dt)
    now = Moments(start.mean / scale, start.covariance / units, start.cost)
    rates = change(terms, now)
    # What is left of the very short first step needs only one of Euler's.
    rest = (elapsed - counts * flow.dt) * (not terms.dt)
    found = Moments(*(a + np.multiply.outer(rest, b[0]) for a, b in zip(now, rates, strict=True)))
    while counts.any():
        odd = np.flatnonzero(counts % 2)
        pieces = len(odd) * (flow.noise.size + flow.drift.size) // _ENTRIES_AT_ONCE + 1
        for rows in np.array_split(odd, min(pieces, len(odd))) if len(odd) else []:
            mean, V, cost = change(flow, Moments(*(part[rows] for part in found)))
            found.mean[rows], found.covariance[rows] = mean, V
            found.cost[rows] += cost
        if (counts := counts // 2).any():
            flow = doubled(flow, terms)
    return Moments(found.mean * scale, found.covariance * units, found.cost)


def _without_regimes(terms: Terms) -> Terms:
    """Return a larger loop whose noises carry second moments from block to block, as jumps do."""
    assert terms.chain is not None and terms.disturbance is not None
    chain, size = terms.chain, terms.size
    roots = covariance_root(terms.disturbance).mT[..., None] * np.eye(size)[-1]
    own, corners = np.concatenate([terms.noise, roots], axis=1), np.eye(len(chain))
    if terms.dt:
        jumps, drift = np.concatenate([terms.drift[:, None], own], axis=1), 0 * terms.drift
        noise = []
    else:
        jumps = np.broadcast_to(np.eye(size), (len(chain), 1, size, size))
        drift = terms.drift + chain.diagonal()[:, None, None] / 2 * np.eye(size)
        noise = [np.kron(np.diag(corners[i]), G) for i in range(len(chain)) for G in own[i]]
    for i, j in np.argwhere(chain > 0):
        noise += [
            np.kron(np.outer(corners[j], corners[i]) * np.sqrt(chain[i, j]), G) for G in jumps[i]
        ]
    used = np.reshape([G for G in noise if G.any()], (-1, *[len(chain) * size] * 2))
    return Terms(block_diag(*drift), used, block_diag(*terms.weight), dt=terms.dt)


def _by_recursion(loop: Loop, now: Moments, elapsed: Array) -> Moments:
    dt = loop.dynamics.dt
    found, reached = Moments(*(part.repeat(len(elapsed), axis=0) for part in now)), 0
    for row, sample in enumerate(np.rint(elapsed / dt).astype(int)):
        for k in range(reached, sample):
            mean, V, cost = change(
                loop.at(sample_times(loop.span, dt, np.array(k * loop.varies)).item()), now
            )
            now = Moments(mean, V, now.cost + cost)
            if not np.abs(V).max() + np.abs(mean).max() < OVERFLOW:
                raise _overflow(loop.span[0] + k * dt)
        (found.mean[row], found.covariance[row], found.cost[row]), reached = (
            (p[0] for p in now),
            sample,
        )
    return found


def _by_collocation(loop: Loop, start: Moments, elapsed: Array) -> Moments:
    variation = scan(loop.signals(loop.dynamics.regimes), loop.span, _TOLERANCE)
    equation, reached = _Equation(loop, start), loop.span[0]
    table = equation.rows(start).repeat(len(elapsed), axis=0)
    times = np.minimum(loop.span[0] + elapsed, loop.span[1])
    try:
        for step in integrate(equation, table[0].copy(), variation, _TOLERANCE):
            passed = (reached < times) & (times <= step.end)
            table[passed], reached = step.at(times[passed]), step.end
    except StepFailure:
        raise _overflow(reached) from None
    return equation.moments(table)


def _overflow(t: float) -> ValueError:
    return ValueError(
        f"The moments overflow at t = {t:.6g}: the loop is unstable in mean square. Shorten "
        "t_span, or use a stabilising gain."
    )


class _Equation(NewtonODE):
    """The ODE of the rows (mean, triangles of the covariance, cost)."""

    def __init__(self, loop: Loop, start: Moments) -> None:
        self.loop, self.span, self.varies = loop, loop.span, loop.varies
        self.entries = start.covariance.size * (2 + loop.dynamics.noises)
        self._shape, self._split = start.mean.shape[1:], start.mean.size
        self._fixed = None if self.varies else loop.at(loop.span[0]).compact()
        samples = loop.over(np.linspace(*self.span, 9 if self.varies else 1))
        self.scale = scale = balancing_scale(coupling := state_coupling(samples))
        pace = (coupling * scale / scale[:, None])[:-1, :-1].max()
        self._duration = 1 / (pace + 1 / (self.span[1] - self.span[0]))
        regime_axes = tuple(range(len(self._shape)))
        self._typical = [np.abs(part).mean(axis=regime_axes) for part in samples[:3]]

    def rows(self, now: Moments) -> Array:
        parts = now.mean, pack(now.covariance), now.cost
        return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    def moments(self, rows: Array) -> Moments:
        triangles = rows[:, self._split : -1].reshape(len(rows), *self._shape[:-1], -1)
        mean = rows[:, : self._split].reshape(len(rows), *self._shape)
        return Moments(mean, unpack(triangles, self._shape[-1]), rows[:, -1])

    def field(self, times: Array) -> Field:
        terms = self._fixed or self.loop.over(times)
        return lambda rows: self.rows(change(terms, self.moments(rows)))

    def linearised(self, time: float, unknowns: Array) -> Resolvent:
        """The blocks left out only feed forward, so Newton's method does without them."""
        terms, split = (
            self._fixed or self.loop.at(time),
            self._split,
        )
        second, scale = MomentResolvent(terms.adjoint(), 1 / self.scale), self.scale
        drift = terms.rescaled(scale).drift

        def resolvent(shifts: Array) -> Callable[[Array], Array]:
            first, solve = None, second(shifts)
            if terms.chain is None:
                first = np.linalg.inv(shifts[:, None, None] * np.eye(split) - drift)
                first *= scale[:, None] / scale

            def apply(right: Array) -> Array:
                found = right / shifts[: len(right), None]
                found[:, split:-1] = solve(right[:, split:-1])
                if first is not None:
                    found[:, : split - 1] = (first[: len(right), :-1] @ right[:, :split, None])[
                        ..., 0
                    ]
                return found

            return apply

        return resolvent

    def sizes(self, rows: Array) -> Array:
        (mean,), (V,), cost = self.moments(np.abs(rows).max(axis=0)[None])
        (drift, noise, weight), duration, scale = self._typical, self._duration, self.scale[:-1]
        V = V.reshape(-1, *V.shape[-2:]).sum(axis=0)
        z = mean if mean.ndim == 1 else np.sqrt(V.diagonal())
        least = np.square(_CANCELLED * noise[:, :-1] @ z).sum(axis=0) * duration
        spread = np.append(np.sqrt(diagonal_sizes(V[:-1, :-1], 1 / scale, least)), 1)
        floor = _CANCELLED * (scale * (z[:-1] / scale).max() + drift[:-1, -1] * duration)
        sizes = Moments(
            (mean + np.append(floor, 0))[None],
            np.broadcast_to(np.outer(spread, spread), (1, *self._shape, len(z))),
            cost + _CANCELLED * (z @ weight @ z) * duration,
        )
        return self.rows(sizes)[0] + TINY

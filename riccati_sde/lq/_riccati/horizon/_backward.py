"""Riccati equations that do not lift, integrated from the end."""

from typing import NamedTuple

import numpy as np

from ...._base import Array, require_memory
from ...._numerics import CollocationStep, StepFailure, integrate, interpolate
from ..._model import (
    is_definite,
    is_semidefinite,
    resolve_times,
)
from ._breakdown import breakdown, least_convexity, not_convex, require_convex
from ._equation import RiccatiODE
from ._taylor import affordable_steps, taylor_steps

SPLINE_ACCURACY = 1e-6  # of the gain between a policy's times; the cost errs by its square
_LEAST_TOLERANCE = 1e-13  # Below this, a step's error is rounding.
_ENTRIES_AT_ONCE = 1 << 15  # of the matrices at the reported times


class Solution(NamedTuple):
    """P and the gain on z, over (time, ...) or (time, factor, ...)."""

    times: Array
    P: Array
    gain: Array
    method: str
    error: float = np.nan
    nodes: Array | None = None
    martingale: Array | None = None


def solve_backward(system: RiccatiODE, times: Array | None, tol: float) -> Solution:
    """Solve once if that is safe, and otherwise ever more tightly until two solutions agree."""
    # With these weights the flow is a contraction, so the steps' own estimates can be trusted.
    is_safe = is_semidefinite(system.samples.weight) and is_semidefinite(system.terminal)
    step_tol, rough = max(tol / 2, 100 * _LEAST_TOLERANCE), None
    while True:
        may_use_series = is_safe and rough is None and not system.varies
        explicit = _by_series(system, step_tol, times) if may_use_series else None
        steps, error = explicit or backward_steps(system, step_tol, times)
        if rough is not None or (is_safe and error <= tol):
            reported, P, gain = sample(system, steps, times, SPLINE_ACCURACY)
            if rough is not None:
                other = system.matrices(interpolate(rough, reported))
                # The tolerances are a hundred apart; a third of the difference leaves a margin.
                error = system.relative_error(other - P, P) / 3
            if error <= tol or step_tol < 100 * _LEAST_TOLERANCE:
                error = max(error, system.variation.unresolved)
                return Solution(reported, P, gain, "adaptive", error, system.nodes)
        rough, step_tol = steps, step_tol / 100


def _by_series(
    system: RiccatiODE, tol: float, times: Array | None
) -> tuple[list[CollocationStep], float] | None:
    """Return what `backward_steps` would, if the plant is mild enough for Taylor's series."""
    terms, (start, end), size = system.samples, system.span, system.problem.size
    if not is_definite(terms.weight[..., size:, size:]):
        return None
    most, steps = affordable_steps(terms.rescaled(system.scale), end - start), []
    for step in taylor_steps(terms, system.terminal, system.span, tol, system.sizes, most):
        if times is None or step.holds(times).any():
            steps.append(step)
        if step.end == start:
            return steps, step.error
    return None


def sample(
    system: RiccatiODE, steps: list[CollocationStep], times: Array | None, accuracy: float
) -> tuple[Array, Array, Array]:
    """Return times, P and the gain; without `times`, on a grid fine enough to interpolate."""
    shape = (*system.terminal.shape[:-2], system.problem.m, system.problem.size)

    def exact_gain(times: Array, rows: Array) -> Array:
        count = min(-(-rows.size // _ENTRIES_AT_ONCE), len(times))
        inner = system.variation.inside(times)
        parts = zip(np.array_split(inner, count), np.array_split(rows, count), strict=True)
        return np.concatenate([system.rate_and_gain(t)(part)[1] for t, part in parts])

    def gain(times: Array) -> Array:
        if coarse is None:
            return exact_gain(times, interpolate(steps, times))
        return interpolate(coarse, times).reshape(len(times), *shape)

    # Where nothing varies, the gain is as smooth as P, and for many times is interpolated too.
    coarse = None
    if not system.varies and (times is None or len(times) > sum(len(s.times) for s in steps)):
        coarse = [
            s._replace(rows=exact_gain(s.times, s.rows).reshape(len(s.rows), -1)) for s in steps
        ]
    if times is None:
        times = resolve_times(lambda t: gain(t) * system.scale, system.variation, accuracy)
    require_memory(
        16.0 * len(times) * system.terminal.size,
        f"The values of P at {len(times):,} times",
        "Report fewer of them, with times=.",
    )
    return times, system.matrices(interpolate(steps, times)), gain(times)


def backward_steps(
    system: RiccatiODE, tol: float, times: Array | None
) -> tuple[list[CollocationStep], float]:
    """Return the steps that hold `times`, or else all, and an estimate of their error."""
    t, unknowns, steps, error = system.span[1], system.start(), [], 0.0
    if least_convexity(system, t, unknowns).min() <= 0:
        raise not_convex(system, t, unknowns)
    may_lose_convexity = system.varies or not all(D.zero for D in system.problem.dynamics.D)
    try:
        for step in integrate(system, unknowns, system.variation, tol, backward=True):
            if may_lose_convexity:
                require_convex(system, step)
            if times is None or step.holds(times).any():
                steps.append(step)
            t, unknowns, error = step.end, step.rows[-1], max(error, step.error)
    except StepFailure:
        raise breakdown(system, t, unknowns) from None
    return steps, error

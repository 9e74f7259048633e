"""The discrete Riccati equation over a finite horizon, from the last sample back."""

import numpy as np

from ..._base import (
    OVERFLOW,
    Array,
    Span,
    as_asked,
    even_times,
    require_memory,
    sample_count,
    sample_numbers,
)
from .._model import IllPosedError, Problem, is_definite, is_semidefinite, symmetric
from ._backward import Solution
from ._map import best_gain, convexity, curvature_name, hamiltonian


def solve_by_recursion(problem: Problem, span: Span, times: Array | None) -> Solution:
    """The gain at the last sample acts on nothing, and is zero."""
    dt, regimes, size = problem.dynamics.dt, problem.dynamics.regimes, problem.size
    count, P = sample_count(span, dt), problem.terminal(span[1], regimes)
    stored = count + 1 if times is None else len(times)
    require_memory(
        16.0 * stored * P.size / size * (size + problem.m),
        f"P and K at {stored:,} samples",
        "Shorten t_span, report fewer samples with times=, or use lqr.",
    )
    wanted = np.arange(count + 1) if times is None else sample_numbers(times, span, dt, "times")
    values = np.repeat(P[None], stored, axis=0)
    gains, row = np.zeros((*values.shape[:-2], problem.m, size)), stored - 1 - (wanted[-1] == count)
    varies, terms = (
        any(c.uses_time(regimes) for c in problem.coefficients),
        problem.at(span[0], regimes),
    )
    is_convex = not varies and is_definite(terms.weight[..., size:, size:])
    is_convex = is_convex and is_semidefinite(terms.weight) and is_semidefinite(P)
    for k in range(count - 1, wanted[0] - 1, -1):
        t = even_times(span, count, np.array(k)).item() if varies or not is_convex else span[0]
        terms = problem.at(t, regimes) if varies else terms
        if not is_convex and convexity(terms, P).min() <= 0:
            remedy = ", or start the horizon after that time" if k < count - 1 else ""
            raise IllPosedError(
                f"{curvature_name(terms, 'P')} is not positive definite at t = {t:.6g}, so the "
                "cost "
                f"has no unique minimum over u. Increase R{remedy}.",
                t,
            )
        gain = best_gain(terms, P)
        # As the cost of that gain, P is a sum of squares, in which nothing cancels.
        P = symmetric(hamiltonian(terms.closed(gain), P))
        if not np.abs(P).max() < OVERFLOW:
            t = even_times(span, count, np.array(k)).item()
            raise IllPosedError(f"P overflows at t = {t:.6g}. Shorten the horizon.", t)
        while row >= 0 and wanted[row] == k:
            values[row], gains[row], row = P, gain, row - 1
    reported = even_times(span, count, wanted)
    reported = reported if times is None else as_asked(reported, times)
    return Solution(reported, values, gains, "recursion", 0.0, regimes)

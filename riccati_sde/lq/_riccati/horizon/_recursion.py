"""The discrete Riccati equation over a finite horizon, from the last sample back."""

from collections.abc import Iterator

import numpy as np

from ...._base import (
    OVERFLOW,
    Array,
    Span,
    as_asked,
    even_times,
    require_memory,
    sample_count,
    sample_numbers,
    sample_times,
)
from ...._numerics import ENTRIES_AT_ONCE
from ..._model import ControlProblem, IllPosedError, Terms, is_definite, is_semidefinite, symmetric
from .._map import best_gain, convexity, curvature_name, hamiltonian
from ._backward import Solution

_SAMPLES_AT_ONCE = 4096  # Their coefficients take a moment, so Ctrl-C is seen.


def solve_by_recursion(problem: ControlProblem, span: Span, times: Array | None) -> Solution:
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
    gains = np.zeros((*values.shape[:-2], problem.m, size))
    row = int(np.searchsorted(wanted, count)) - 1  # the last that is before the end
    is_convex = not problem.varying(regimes) and _is_convex(problem.at(span[0], regimes), P)
    for k, t, terms in _samples_backward(problem, span, wanted[0]):
        if not is_convex and convexity(terms, P).min() <= 0:
            remedy = ", or start the horizon after that time" if k < count - 1 else ""
            raise IllPosedError(
                f"{curvature_name(terms, 'P')} is not positive definite at t = {t:.6g}, so the "
                f"cost has no unique minimum over u. Increase R{remedy}.",
                t,
            )
        gain = best_gain(terms, P)
        # As the cost of that gain, P is a sum of squares, in which nothing cancels.
        P = symmetric(hamiltonian(terms.closed(gain), P))
        if not np.abs(P).max() < OVERFLOW:
            raise IllPosedError(f"P overflows at t = {t:.6g}. Shorten the horizon.", t)
        while row >= 0 and wanted[row] == k:
            values[row], gains[row], row = P, gain, row - 1
    reported = even_times(span, count, wanted)
    reported = reported if times is None else as_asked(reported, times)
    return Solution(reported, values, gains, "recursion", 0.0, regimes)


def _is_convex(terms: Terms, terminal: Array) -> bool:
    """Tell whether the weights alone keep the cost convex in u at every sample."""
    R = terms.weight[..., terms.size :, terms.size :]
    return is_definite(R) and is_semidefinite(terms.weight) and is_semidefinite(terminal)


def _samples_backward(
    problem: ControlProblem, span: Span, first: int
) -> Iterator[tuple[int, float, Terms]]:
    """Yield the number, the time and the terms of each sample before the end, down to `first`."""
    dt, regimes = problem.dynamics.dt, problem.dynamics.regimes
    terms = problem.at(span[0], regimes)
    at_once = max(
        1, min(_SAMPLES_AT_ONCE, ENTRIES_AT_ONCE // (terms.weight.size + terms.noise.size))
    )
    for last in range(sample_count(span, dt), first, -at_once):
        numbers = np.arange(last - 1, max(last - at_once, first) - 1, -1)
        times = sample_times(span, dt, numbers)
        batch = problem.over(times, regimes) if problem.varying(regimes) else None
        for row, (k, t) in enumerate(zip(numbers.tolist(), times.tolist(), strict=True)):
            yield k, t, terms if batch is None else batch.at(row)

"""The Radau IIA collocation rule of high order, and Newton's method for its stages.

The method is that of Hairer and Wanner, *Solving Ordinary Differential Equations II*, section
IV.8, with more stages. All stages of a step are evaluated in one array operation, so long steps
cost little more than short ones. SciPy's stiff solvers have order 5 at most and form the
Jacobian, but for LSODA, which is not re-entrant.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import roots_jacobi

from ..._base import Array

STAGES = 12  # More would take longer steps, but their eigenvectors are too ill conditioned.
STAGE_ROUNDING = 3e-15  # This much rounding was measured in the stages.
MOST_ITERATIONS = 16  # of Newton's method; a step is kept short enough to need about half
NEWTON_SHARE = 0.03  # of the tolerance; unlike the error within a step, this one accumulates
# Across a kink, Chebyshev's coefficients fall slowly: those of a spline by 0.13 in four degrees.
_SLOW_DECAY = 0.05
_TAIL = 20.0  # The terms that are left out then sum to this many times the last ones.
_TESTED_TERMS = 6  # The decay is read off so many coefficients, if there are two more below them.


class RadauRule(NamedTuple):
    """A step of length 1. The polynomial goes through its start and its stages."""

    nodes: Array  # 0, and the Radau points up to 1
    barycentric: Array  # the weights that interpolate between the nodes
    slopes: Array  # takes values at the nodes to the derivative there
    integrals: Array  # takes rates at the stages to the change up to each: Butcher's matrix
    chebyshev: Array  # takes values at the nodes to Chebyshev's coefficients
    shifts: Array  # an eigenvalue of `slopes` from each conjugate pair, the most nearly real first
    split: Array  # from the stages to those eigenvectors
    combine: Array  # and back, as the real part
    onset: Array  # how the start enters, along the eigenvectors


@cache
def radau_rule(stages: int) -> RadauRule:
    """Return the rule with an even number of stages."""
    nodes = np.concatenate([[0], (roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2, [1]])
    gaps = nodes[:, None] - nodes + np.eye(stages + 1)
    barycentric = 1 / gaps.prod(axis=1)
    slopes = barycentric / barycentric[:, None] / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    shifts, vectors = np.linalg.eig(slopes[1:, 1:])
    upper = np.argsort(shifts.imag)[stages // 2 :]
    split = np.linalg.inv(vectors)[upper]
    return RadauRule(
        nodes=nodes,
        barycentric=barycentric,
        slopes=slopes,
        integrals=np.linalg.inv(slopes[1:, 1:]),
        chebyshev=np.linalg.inv(chebvander(2 * nodes - 1, stages)),
        shifts=shifts[upper],
        split=split,
        combine=2 * vectors[:, upper],
        onset=-split @ slopes[1:, 0],
    )


def newton_stages(
    rule: RadauRule,
    h: float,
    start: Array,
    field: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    allowed: Callable[[Array], Array],
    *,
    varies: bool = True,
) -> tuple[Array, int]:
    """Return the rows at a step's nodes, and the iterations; `MOST_ITERATIONS` means failure.

    `solve` applies the resolvent at the rule's shifts over h. `allowed` takes the rows, and
    returns the error that each unknown may have.
    """
    rows = np.tile(start, (len(rule.nodes), 1))
    rates = field(rows[1:] if varies else rows[:1])
    moved, slopes = np.zeros_like(rows[1:]), rule.slopes[1:, 1:] / h
    earlier = np.inf
    for iteration in range(1, MOST_ITERATIONS):
        correction = (rule.combine @ solve(rule.split @ (rates - slopes @ moved))).real
        moved += correction
        rows[1:] = start + moved
        if iteration <= 2:
            limits = allowed(rows)
        size = (np.abs(correction).max(axis=0) / limits).max()
        ratio = size / earlier if iteration > 2 else 1 / 2
        if has_converged(size, ratio):
            return rows, iteration
        will_converge = size * ratio ** (MOST_ITERATIONS - iteration) < 1
        if iteration > 3 and not will_converge:
            break
        earlier, rates = size, field(rows[1:])
    return rows, MOST_ITERATIONS


def has_converged(size: float, ratio: float) -> bool:
    """Judge an iteration by its last correction, in tolerances, and the factor by which it fell."""
    is_negligible = size * ratio <= NEWTON_SHARE * (1 - ratio)
    has_met_rounding = ratio > 1 / 2 and size <= 1
    return is_negligible or has_met_rounding


class StepError(NamedTuple):
    """The error of each unknown inside a step, and the largest against its size."""

    inside: Array
    relative: float
    is_smooth: bool


def step_error(rule: RadauRule, pieces: Array, sizes: Array) -> StepError:
    """Estimate the error of polynomials over (piece, node, unknown).

    The last Chebyshev coefficient is the error of a polynomial of one degree less.
    """
    series = rule.chebyshev[-_TESTED_TERMS:] @ (pieces - pieces[:, :1])
    series = series[0] if len(pieces) == 1 else np.abs(series).max(axis=0)
    relative = np.abs(series / sizes).max(axis=1).tolist()
    falls_fast = max(relative[-2:]) <= max(_SLOW_DECAY * max(relative[:2]), STAGE_ROUNDING)
    if falls_fast or len(rule.nodes) < _TESTED_TERMS + 2:
        return StepError(series[-1] / 2, relative[-1] / 2, True)
    return StepError(_TAIL * np.abs(series[-3:]).max(axis=0), _TAIL * max(relative[-3:]), False)

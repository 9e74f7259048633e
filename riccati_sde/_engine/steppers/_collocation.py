"""Radau collocation of high order, for stiff and oscillating equations with a structured Jacobian.

All stages of a step are evaluated in one array operation, so long steps cost little more than
short ones. SciPy's stiff solvers have order 5 at most and form the Jacobian, but for LSODA, which
is not re-entrant.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.special import roots_jacobi

from ..._base import Array

# Takes complex shifts s; the result takes a right side for each of the first few, and returns
# roughly (s - Jacobian)^-1 right. It only steers Newton's method, and does not affect the result.
Resolvent: TypeAlias = Callable[[Array], Callable[[Array], Array]]

STAGES = 12  # More would take longer steps, but their eigenvectors are too ill conditioned.
MOST_ITERATIONS = 16  # of Newton's method; a step is kept short enough to need about half
NEWTON_SHARE = 0.03  # of the tolerance; unlike the error within a step, this one accumulates
_ON_NODE = 1e-150  # stands for a gap of zero, and gives that node all the weight


class ODE(Protocol):
    """A row holds one set of unknowns."""

    varies: bool
    stages: int  # an even number

    def field(self, elapsed: Array) -> Callable[[Array], Array]:
        """Return the map from rows to their rates; a single time serves any number of rows."""

    def sizes(self, rows: Array) -> Array:
        """Return what the error in each unknown is relative to, in a step through these rows."""


class Step(NamedTuple):
    """The rows at `times` define a polynomial. `error` includes what earlier errors grew to."""

    times: Array
    rows: Array
    error: float

    def at(self, elapsed: Array) -> Array:
        rule = radau_rule(len(self.times) - 1)
        gaps = ((elapsed - self.times[0]) / (self.times[-1] - self.times[0]))[:, None] - rule.nodes
        weights = rule.barycentric / np.where(gaps == 0, _ON_NODE, gaps)
        return weights / weights.sum(axis=1, keepdims=True) @ self.rows


def interpolate(steps: list[Step], elapsed: Array) -> Array:
    """Return the rows at times that these steps cover."""
    owner = np.searchsorted([step.times[-1] for step in steps[:-1]], elapsed)
    rows = np.empty((len(elapsed), steps[0].rows.shape[1]))
    for k in np.unique(owner):
        rows[owner == k] = steps[k].at(elapsed[owner == k])
    return rows


def collocation_stages(
    equation: ODE, times: Array, start: Array, solve: Callable[[Array], Array], tol: float
) -> tuple[Array, Array, int]:
    """Return the rows of a step, the rates at its times had nothing moved, and the iterations."""
    rule, field = radau_rule(equation.stages), equation.field(times)
    rows = np.tile(start, (len(times), 1))
    first = rates = field(rows) if equation.varies else field(rows[:1]).repeat(len(times), axis=0)
    moved, slopes = np.zeros_like(rows[1:]), rule.slopes[1:, 1:] / (times[-1] - times[0])
    earlier = np.inf
    for iteration in range(1, MOST_ITERATIONS):
        correction = (rule.combine @ solve(rule.split @ (rates[1:] - slopes @ moved))).real
        moved += correction
        rows[1:] = start + moved
        if iteration <= 2:
            allowed = tol * equation.sizes(rows)
        size = (np.abs(correction).max(axis=0) / allowed).max()
        ratio = size / earlier if iteration > 2 else 1 / 2
        # An iteration that stalls within the tolerance has met rounding.
        if size * ratio <= NEWTON_SHARE * (1 - ratio) or (ratio > 1 / 2 and size <= 1):
            return rows, first, iteration
        if iteration > 3 and not size * ratio ** (MOST_ITERATIONS - iteration) < 1:
            break
        earlier, rates = size, field(rows)
    return rows, first, MOST_ITERATIONS


class _Rule(NamedTuple):
    nodes: Array  # 0, and the Radau points up to 1
    barycentric: Array
    slopes: Array  # of the polynomial through the nodes, at the nodes
    shifts: Array  # an eigenvalue of `slopes` from each conjugate pair, the most nearly real first
    split: Array  # from the stages to those eigenvectors
    combine: Array  # and back, as the real part
    onset: Array  # how the start enters, along the eigenvectors


@cache
def radau_rule(stages: int) -> _Rule:
    nodes = np.concatenate([[0], (roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2, [1]])
    gaps = nodes[:, None] - nodes + np.eye(stages + 1)
    barycentric = 1 / gaps.prod(axis=1)
    slopes = barycentric / barycentric[:, None] / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    shifts, vectors = np.linalg.eig(slopes[1:, 1:])
    upper = np.argsort(shifts.imag)[stages // 2 :]
    split, combine = np.linalg.inv(vectors)[upper], 2 * vectors[:, upper]
    return _Rule(nodes, barycentric, slopes, shifts[upper], split, combine, -split @ slopes[1:, 0])

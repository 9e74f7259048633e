"""Watching the steps of a run, to sum one number along each path."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._base import SUMMED_ROUNDING, Array, Span
from .._numerics import Coefficient
from ..kernels import add_quadratic
from ..noise import NoiseGrid
from .steppers import reading_times

# Takes states[block, time], the node of their first time, and the totals[block] to add to.
Tally: TypeAlias = Callable[[Array, int, Array], None]

# Gregory's corrections to the trapezoid rule, which make it exact for cubics.
_END_CORRECTIONS = (-1 / 8, 1 / 6, -1 / 24)
_LEAST_JUMP = 1e-9  # as a share of the weight's largest value
_TABULATED_STEPS = 1024  # at once, so that a varying weight takes little memory


class Observer(ABC):
    """Its totals become the variable `name`. With `tol`, they take part in the choice of steps.

    That choice takes at least `least_steps`, and asks for no more than `finest_tolerance`.
    """

    name: str
    least_steps: float = 1
    finest_tolerance = 0.0

    @property
    def segment(self) -> float:
        """The most steps that one tally should cover."""
        return np.inf

    @abstractmethod
    def tally(self, grid: NoiseGrid, first: int, last: int) -> Tally:
        """Return the tally for the nodes from `first` to `last`, both included."""

    def rounding(self, span: Span) -> float:
        """Return the error of a total that no steps would reduce."""
        return 0.0


@dataclass(frozen=True)
class QuadraticCost(Observer):
    """The integral of z' running z dt plus z' terminal z at the end, with z = (x, 1)."""

    running: Coefficient
    terminal: Array
    least_steps: float = 1
    name = "cost"
    # On a rough path the sum converges at order 1 only, so more digits would be very dear.
    finest_tolerance = 1e-3

    @property
    def segment(self) -> float:
        return _TABULATED_STEPS if self.running.function else np.inf

    def tally(self, grid: NoiseGrid, first: int, last: int) -> Tally:
        running = self._at_nodes(grid, first, last) if self.running.function else self.running.value
        forms, terminal = triangular(running), triangular(self.terminal)
        size = len(self.terminal) - 1

        def add(states: Array, node: int, total: Array) -> None:
            nodes = np.arange(node, node + states.shape[1])
            these = forms if len(forms) == 1 else forms[nodes - first]
            add_quadratic(states, size, these, _quadrature_weights(grid, nodes), total)
            if nodes[-1] == grid.steps:
                add_quadratic(states[:, -1:].copy(), size, terminal, np.ones(1), total)

        return add

    def _at_nodes(self, grid: NoiseGrid, first: int, last: int) -> Array:
        """Return the running weights. A jump on a node counts on each side for that side's step."""
        nodes = np.arange(first, last + 1)
        earlier, later = reading_times(grid, nodes, self.running.over)
        times = grid.times(np.clip(nodes + np.array([[-1], [0], [1]]), 0, grid.steps))
        before, on, after = map(self.running.over, (earlier, times[1].clip(earlier, later), later))
        share = ((times[1] - times[0]) / (times[2] - times[0]))[:, None, None]
        # Elsewhere the node itself is read, since a fast reference moves between the two sides.
        jumps = np.abs(before - 2 * on + after) > _LEAST_JUMP * np.abs(on).max(axis=0)
        is_jump = jumps.any(axis=(1, 2), keepdims=True)
        return np.where(is_jump, after + share * (before - after), on)

    def rounding(self, span: Span) -> float:
        # On the reference itself, the cost is only what rounding leaves of reference' Q reference.
        running = self.running.at(sum(span) / 2)[-1, -1]
        constant = running * (span[1] - span[0]) + self.terminal[-1, -1]
        return SUMMED_ROUNDING * abs(constant)


def _quadrature_weights(grid: NoiseGrid, nodes: Array) -> Array:
    if not grid.is_even or grid.steps < 2:
        after, before = np.minimum(nodes + 1, grid.steps), np.maximum(nodes - 1, 0)
        return (grid.times(after) - grid.times(before)) / 2
    weights = np.where((nodes == 0) | (nodes == grid.steps), 0.5, 1.0)
    for offset, correction in enumerate(_END_CORRECTIONS):
        weights[nodes == offset] += correction
        weights[nodes == grid.steps - offset] += correction
    return weights * grid.lengths(0, 1)


def triangular(forms: Array) -> Array:
    upper = np.triu(forms) + np.triu(np.swapaxes(forms, -1, -2), 1)
    return np.ascontiguousarray(upper, float).reshape(-1, upper.shape[-1] ** 2)

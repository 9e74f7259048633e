"""The polynomials of an accepted step, and the solution between the steps' ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ._radau import radau_rule

_ON_NODE = 1e-150  # It stands for a gap of zero, and gives that node all the weight.


class CollocationStep(NamedTuple):
    """One polynomial, or one for each piece of a step that crosses kinks.

    Attributes
    ----------
    times, rows
        The nodes of one piece after another, each piece with its start. The times are those at
        which to read the coefficients, so at a jump they lie on the piece's own side.
    edges, lengths
        The ends of the pieces, times `direction`, and the exact lengths between them.
    lag
        How much later than its first edge the step starts. So a step may be shorter than the
        rounding of its time, as it must be in the layer of a huge terminal weight.
    carried, inside
        The error of each unknown at the end, with what earlier errors grew to; and that inside.
    error
        The largest sum of those two, relative to the unknown's size.
    """

    times: Array
    rows: Array
    edges: Array
    lengths: Array
    direction: int = 1
    lag: float = 0.0
    carried: Array = np.zeros(())
    inside: Array = np.zeros(())
    error: float = 0.0

    @property
    def end(self) -> float:
        """The last time that the step covers."""
        return self.direction * float(self.edges[-1]) + 0.0

    def holds(self, times: Array) -> Array:
        ahead = self.direction * times
        return (self.edges[0] <= ahead) & (ahead <= self.edges[-1])

    def at(self, times: Array) -> Array:
        """Return the rows at times that the step holds."""
        ahead, pieces = self.direction * times, len(self.lengths)
        rule = radau_rule(len(self.times) // pieces - 1)
        piece = np.searchsorted(self.edges[1:-1], ahead)
        shares = (ahead - self.edges[piece] - self.lag) / self.lengths[piece]
        gaps = shares[:, None] - rule.nodes
        weights = rule.barycentric / np.where(gaps == 0, _ON_NODE, gaps)
        weights /= weights.sum(axis=1, keepdims=True)
        if pieces == 1:
            return weights @ self.rows
        rows = self.rows.reshape(pieces, len(rule.nodes), -1)
        return (weights[:, None] @ rows[piece])[:, 0]


def interpolate(steps: Sequence[CollocationStep], times: Array) -> Array:
    """Return the rows at times that these steps cover."""
    direction = steps[0].direction
    ahead, ends = direction * times, np.array([step.edges[-1] for step in steps])
    owner = np.searchsorted(ends[:-1], ahead)
    rows = np.empty((len(times), steps[0].rows.shape[1]))
    order = np.argsort(owner, kind="stable")
    owners, firsts = np.unique(owner[order], return_index=True)
    for k, chosen in zip(owners, np.split(order, firsts[1:]), strict=True):
        rows[chosen] = steps[k].at(times[chosen])
    return rows

"""Steps of any lengths on the Brownian tree of a seed."""

from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np

from .._base import Array, Attributes
from ..kernels import DEEPEST_LEVEL, Tree, empty_blocks, uneven_integrals
from ._grid import UnevenGrid
from ._integrals import Request
from ._switches import GridOnTree

if TYPE_CHECKING:
    from ._brownian import Brownian

# The finest position, which leaves levels for the parts of a step and for its areas.
FINEST_LEVEL = DEEPEST_LEVEL - 25
_ROUNDING_UNITS = 16  # A time that is within a few roundings of a node is taken for that node.
_NODES_OF_ANY_TIME = 60  # about so many nodes tile a step between times that use all their bits


class TreeGrid(UnevenGrid, GridOnTree):
    """W at a time depends on the seed and that time alone, whatever the other times are.

    With `shares_leaves`, the areas are those of `source` on its own grid. Otherwise each step is
    split as finely as a `Brownian` of so many steps would be.
    """

    def __init__(self, source: "Brownian", times: Array, *, shares_leaves: bool) -> None:
        super().__init__(times)
        self.noises, self._source, self._shares_leaves = source.noises, source, shares_leaves
        self._root_length, self.key = source._root_length, source._key
        start = source.t_span[0]
        grain = _ROUNDING_UNITS * np.spacing(np.maximum(abs(times), abs(start))) / self._root_length
        grain = 2.0 ** np.ceil(np.log2(np.maximum(grain, 2.0**-FINEST_LEVEL)))
        self._cuts, self._group = np.round((times - start) / self._root_length / grain) * grain, 1
        if self.noises and (close := np.diff(self._cuts) <= 0).any():
            raise ValueError(
                f"The times near {times[1:][close][0]:.17g} are too close for float64 to tell "
                "their noise apart. Leave one out, or shift the time so that it starts near 0."
            )

    def subdivided(self, parts: int) -> Self:
        """Return the grid whose steps are the equal parts of these; `parts` is a power of two."""
        finer = copy(self)
        UnevenGrid.__init__(finer, _in_parts(self._times, parts))
        finer._cuts, finer._group = _in_parts(self._cuts[:: self._group], parts), 1
        return finer

    def coarsened(self, group: int) -> Self:
        """Return the grid whose steps join so many of these, with the same areas."""
        coarser = copy(self)
        UnevenGrid.__init__(coarser, self._times[::group])
        coarser._group = self._group * group
        return coarser

    def _positions(self, nodes: Array) -> Array:
        return self._cuts[nodes * self._group]

    def _levels(self, request: Request, cuts: Array) -> Array:
        """Return, for each interval, the least level of the nodes that tile it."""
        source, count = self._source, len(self._cuts) - 1
        if not len(request.pairs):
            return np.zeros(len(cuts) - 1, np.int64)
        if self._shares_leaves:
            level = source._depth + source._checked_halvings(request.order, self.steps)
            return np.full(len(cuts) - 1, level)
        halvings = replace(source, steps=count)._checked_halvings(request.order, count)
        own = np.ceil(-np.log2(np.maximum(np.diff(cuts), 2.0**-DEEPEST_LEVEL))).astype(np.int64)
        return np.minimum(own + halvings, DEEPEST_LEVEL)

    def sub_steps(self, request: Request) -> int:
        cuts = self._cuts[len(self._cuts) // 2 - 1 :][:2]
        length, is_round = cuts[1] - cuts[0], np.float32(cuts[0]) == cuts[0]
        leaves = max(1, length * 2.0 ** self._levels(request, cuts)[0])
        return int(self._group * (leaves + (0 if is_round else _NODES_OF_ANY_TIME)))

    def integrals(self, request: Request, blocks: range, steps: range, stop: Array) -> Array:
        cuts = self._cuts[steps.start * self._group : steps.stop * self._group + 1].copy()
        return self._between(request, blocks, cuts, stop)

    def _between(self, request: Request, blocks: range, cuts: Array, stop: Array) -> Array:
        """Return the integrals of the steps between these positions in the tree."""
        d, steps = self.noises, (len(cuts) - 1) // self._group
        out = empty_blocks(len(blocks), steps, request.width)
        if d:
            levels = self._levels(request, cuts)
            depth = int(max(levels.max(), 53 - np.frexp(cuts[cuts > 0][0])[1]))
            sampled = self._source.areas == "sampled"
            tree = Tree(*self._source._key, self._root_length, depth, self._group, sampled)
            known = np.empty(depth + 1, np.int64)
            work = empty_blocks(request.width + 2 * d + 2 + 4 * d * (depth + 1))
            uneven_integrals(
                tree, blocks.start, cuts, levels, d, request.pairs, request.triples, known, work,
                stop, out,
            )  # fmt: skip
        return out

    def provenance(self) -> Attributes:
        return self._source._provenance(is_own=not self._shares_leaves)


def _in_parts(edges: Array, parts: int) -> Array:
    inner = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(parts) / parts)
    return np.append(inner.ravel(), edges[-1])

"""What a run with regimes asks of a grid on the Brownian tree: clocks, and W between the nodes."""

import math
from abc import abstractmethod
from copy import copy
from typing import TYPE_CHECKING, Self

import numpy as np

from .._base import Array
from ..kernels import LANES, Clocks, Tree, empty_blocks, tree_values
from ._grid import NoiseGrid

if TYPE_CHECKING:
    from ._brownian import Brownian

_CHAIN = 0  # in place of the number of roots, so that the key is no tree's
# Beyond 2 log2(steps) levels below a step, the mean path is as good as order 3/2; these make it
# 8 times better.
_SPARE_LEVELS = 6
_MOST_BITS = 52  # of a node's number


class GridOnTree(NoiseGrid):
    """A grid whose nodes are positions on the tree of `_source`, counted in roots."""

    _source: "Brownian"

    @abstractmethod
    def _positions(self, nodes: Array) -> Array: ...

    def clocks(self, blocks: range, steps: range) -> Clocks:
        """The chain depends on the seed and the start alone, so every grid sees the same one."""
        offset = np.float64(self.span[0] - self._source.t_span[0]).view(np.uint64).item()
        sequence = np.random.SeedSequence(self._source.seed, spawn_key=(_CHAIN, offset))
        edges = self.times(np.array([steps.start, steps.stop])) - self.span[0]
        return Clocks(tuple(sequence.generate_state(2).tolist()), edges, np.empty((0, 0)))

    def within_steps(self, paths: Array, steps: Array, shares: Array, noises: int) -> Array:
        source, count, first = self._source, len(paths), steps.min()
        nodes, steps = self._positions(np.arange(first, steps.max() + 2)), steps - first
        roots, widths = np.floor(nodes[:-1]), np.diff(nodes)
        levels = 2 * math.ceil(math.log2(self.steps)) + _SPARE_LEVELS - np.frexp(widths)[1]
        levels = np.minimum(levels, _MOST_BITS - np.frexp(nodes[1:])[1])
        # The steps' starts come in blocks of their own, since they are near the top of the tree.
        places = np.zeros((4, 2, count + -count % LANES))
        used, elapsed = places[..., :count], shares * widths[steps]
        used[0], used[1] = paths.view(float), roots.astype(np.int64)[steps].view(float)
        used[2], used[3] = (nodes[:-1] - roots)[steps], levels[steps]
        used[2, 1] += elapsed
        tree, out = (
            Tree(*source._key, source._root_length, 0, 1, False),
            np.empty((noises, 2, *places.shape[1:])),
        )
        tree_values(tree, places.reshape(4, -1), empty_blocks(2), out)
        values = out[:, :, 1, :count] - out[:, :, 0, :count]
        values[:, 1] -= tree.root_length * elapsed * out[:, 0, 0, :count]
        return values

    def with_lean_areas(self) -> Self:
        lean = copy(self)
        lean._source = self._source._with_lean_areas()
        return lean

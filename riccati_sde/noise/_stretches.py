"""A quicker way to draw uneven steps, where most are nodes of the Brownian tree."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._base import Array
from ..kernels import LEAVES_AT_ONCE, Tree, empty_blocks, node_integrals
from ._bridge import LEAVES, draw_moments, join_moments, leaf_profiles
from ._integrals import Request
from ._tree import TreeGrid

_DEEPEST = 32  # level that the kernels for equal steps are asked for
_GRAINS = 4  # at least, in a leaf whose ends are moved to round positions


class StretchGrid(TreeGrid):
    """Draws each stretch of equal nodes as equal steps are drawn, and has the same W and H.

    The moments of the bridges are as accurate as those of a `TreeGrid`, but not the same numbers.
    """

    @cached_property
    def _node_levels(self) -> Array:
        """The level at which each step is a node of the tree, or -1."""
        lengths = np.diff(self._cuts)
        fractions, exponents = np.frexp(lengths)
        is_node = (fractions == 1 / 2) & (self._cuts[:-1] % lengths == 0)
        return np.where(is_node & (1 - exponents <= _DEEPEST), 1 - exponents, -1)

    def _stretches(self, steps: range) -> Iterator[tuple[range, slice, Tree | None, int]]:
        """Yield steps of one level, their place in `steps`, their tree and the first node."""
        levels = self._node_levels[steps.start : steps.stop]
        for first, last in pairwise([0, *(np.flatnonzero(np.diff(levels)) + 1), len(levels)]):
            these, level = steps[first:last], int(levels[first])
            tree = Tree(*self._source._key, self._root_length, level, 1, False)
            node = int(self._cuts[these.start] * 2.0**level)
            yield these, slice(first, last), tree if level >= 0 else None, node

    def subdivided(self, parts: int) -> TreeGrid:  # type: ignore[override]
        """Return a plain `TreeGrid`, since a copy would keep the levels of these steps."""
        return TreeGrid(self._source, self._times, shares_leaves=False).subdivided(parts)

    def integrals(self, request: Request, blocks: range, steps: range, stop: Array) -> Array:
        if len(request.pairs) or not self.noises:
            return super().integrals(request, blocks, steps, stop)
        out = empty_blocks(len(blocks), len(steps), request.width)
        work = empty_blocks(2, max(2 * LEAVES_AT_ONCE + 2, request.width))
        for these, place, tree, node in self._stretches(steps):
            if tree is None:
                part = super().integrals(request, blocks, these, stop)
            else:
                part = empty_blocks(len(blocks), len(these), request.width)
                node_integrals(tree, blocks.start, node, self.noises, work, part)
            out[:, place] = part
        return out

    def add_moments(
        self, request: Request, blocks: range, steps: range, stop: Array, out: Array
    ) -> None:
        for these, place, tree, node in self._stretches(steps):
            part = empty_blocks(len(blocks), len(these), request.width)
            part[...] = out[:, place]
            if tree is None:
                self._join_round_leaves(request, blocks, these, stop, part)
            else:
                draw_moments(request, tree, blocks.start, node, part)
            out[:, place] = part

    def _join_round_leaves(
        self, request: Request, blocks: range, steps: range, stop: Array, out: Array
    ) -> None:
        """Fill in the moments from nearly equal leaves, each of which a few nodes tile."""
        edges = self._cuts[steps.start : steps.stop + 1]
        lengths = np.diff(edges)[:, None]
        grain = 2.0 ** np.floor(np.log2(lengths / LEAVES / _GRAINS))
        cuts = np.round((edges[:-1, None] + lengths * np.arange(LEAVES) / LEAVES) / grain) * grain
        cuts[:, 0] = edges[:-1]
        cuts = np.append(cuts, edges[-1])
        leaves = self._between(Request(self.noises, (), 1), blocks, cuts, stop)
        profiles = leaf_profiles(np.diff(cuts).reshape(-1, LEAVES) / lengths, knows_H=True)
        join_moments(request, leaves, profiles, self.lengths(steps.start, steps.stop), out)

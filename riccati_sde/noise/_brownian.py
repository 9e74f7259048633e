"""Wiener paths drawn from a seed."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from .._base import Array, Attributes, are_equal_steps, as_count, as_seed, as_span, as_word
from ..kernels import LEAVES_AT_ONCE, Tree, brownian_integrals, empty_blocks, node_integrals
from ._bridge import draw_moments
from ._grid import NoiseGrid, require_divisor
from ._integrals import Request
from ._switches import GridOnTree
from ._tree import TreeGrid

AREAS = "sampled", "conditional"
MAX_PATHS = 2**32  # A path's number is one word of the generator's counter.
MAX_STEPS = 2**36  # With the sub-steps for areas, a node's number must fit in the other words.
_SAMPLED_SUB_STEPS = 64  # at most in one step, and at least on one path


@dataclass(frozen=True)
class Brownian:
    """Independent Wiener processes on a grid, with their iterated integrals.

    The object stores no random numbers. It can be reused, pickled and shared between threads,
    and path k depends on the seed and k alone. It serves every step count that divides its own,
    and any part of its span between two grid times, always with the same paths and areas. It also
    serves any list of times as `steps`, with the same paths.

    Parameters
    ----------
    noises : int
        The number of Wiener processes.
    t_span : (float, float)
        The start and the end.
    steps : int
        The number of equal steps in the finest grid.
    paths : int
        The number of paths.
    seed : int, SeedSequence, Generator or None
        None takes fresh entropy. The attribute `seed` is the integer that replays the paths.
    areas : {"sampled", "conditional"}
        How the integrals of non-commuting noises are made from Q sub-steps of each step h = T/N.
        "conditional" takes their means given the sub-steps, with Q >= N^(2 order - 1), and
        converges on each Wiener path. "sampled" also draws the rest of each Levy area, needs only
        Q of about N^(1/2), and converges to a path of the same law.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> noise = rs.Brownian(1, (0, 1), 60, paths=5, seed=1)
    >>> price = rs.LinearSDE(0.03, [0.2], calculus="ito")
    >>> ends = [rs.solve(price, 1, (0, 1), noise=noise, steps=n).W[:, -1] for n in (3, 20)]
    >>> bool(abs(ends[0] - ends[1]).max() < 1e-14)
    True
    """

    noises: int
    t_span: tuple[float, float]
    steps: int
    _: KW_ONLY
    paths: int
    seed: Any
    areas: str = "sampled"

    def __post_init__(self) -> None:
        checked = {
            "noises": as_count(self.noises, "noises", minimum=0),
            "t_span": as_span(self.t_span),
            "steps": as_count(self.steps, "steps", maximum=MAX_STEPS),
            "paths": as_count(self.paths, "paths", maximum=MAX_PATHS),
            "seed": as_seed(self.seed),
            "areas": as_word(self.areas, "areas", AREAS),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        start, end = self.t_span
        if (end - start) / self.steps < 8 * np.spacing(max(-start, end)):
            raise ValueError(
                f"{self.steps} steps on t_span = {self.t_span} are too short for float64 to tell "
                "their times apart. Shift the time so that it starts near 0."
            )

    def _grid(self, span: tuple[float, float], steps: int | None) -> NoiseGrid:
        first, last = 0, self.steps
        if span != self.t_span:
            whole = BrownianGrid(self, self.t_span, self.steps, first, last)
            first, last = whole.locate(np.array(span), "t_span, with this noise,").tolist()
            if first == last:
                raise ValueError(f"t_span must hold at least one step of the noise, got {span}.")
        require_divisor(steps or 1, last - first, "steps that the noise has")
        return BrownianGrid(self, span, steps or last - first, first, last)

    def _grid_at(self, times: Array) -> NoiseGrid:
        """Return the steps between any times; equal ones are those of a count."""
        span, steps = (times[0].item(), times[-1].item()), len(times) - 1
        whole = self._grid(self.t_span, None)
        if span != self.t_span:
            whole.require_within(times, "t_span, with this noise,")
        nodes = whole.nearest_nodes(times)
        if are_equal_steps(times) and (nodes[-1] - nodes[0]) % steps == 0 and whole.holds(times):
            return self._grid(span, steps)
        return TreeGrid(self, times.clip(*self.t_span), shares_leaves=True)

    @property
    def _depth(self) -> int:
        return _twos(self.steps)

    @property
    def _root_length(self) -> float:
        return (self.t_span[1] - self.t_span[0]) / (self.steps >> self._depth)

    @property
    def _key(self) -> tuple[int, int]:
        return _key_of(self.seed, self.steps >> self._depth)

    def _provenance(self, is_own: bool) -> Attributes:
        attrs: Attributes = {"seed": str(self.seed), "areas": self.areas}
        # Otherwise the seed alone would give other paths.
        return attrs if is_own else attrs | {"brownian": repr(self)}

    def _with_lean_areas(self) -> "Brownian":
        return SharedBrownian(**vars(self), halvings=0) if type(self) is Brownian else self

    def _checked_halvings(self, order: float, steps: int) -> int:
        extra = self._halvings(order, steps)
        if self.steps << extra > MAX_STEPS and self.areas == "conditional":
            raise ValueError(
                f'areas="conditional" needs {self.steps << extra:.1e} sub-steps on each path for '
                f'order {order:g}. Take fewer steps, a lower order, or areas="sampled".'
            )
        return extra

    def _halvings(self, order: float, steps: int) -> int:
        """Return how often each step of this object is halved for the areas of a run."""
        if self.areas == "sampled":
            # The law of the areas is as good as the sub-steps are many, even with one step.
            wanted = max(math.sqrt(self.steps), _SAMPLED_SUB_STEPS / self.steps)
            return math.ceil(math.log2(min(wanted, _SAMPLED_SUB_STEPS)))
        return max(0, math.ceil(math.log2(steps ** (2 * order) / self.steps)))


@dataclass(frozen=True)
class SharedBrownian(Brownian):
    """Noise for the finest grid of a comparison, whose steps are halved just `halvings` times.

    What its sub-steps miss is missed by every grid alike, so it needs fewer than a run does.
    """

    halvings: int = 0

    def _halvings(self, order: float, steps: int) -> int:
        return self.halvings


class BrownianGrid(GridOnTree):
    """`steps` steps that cover the steps from node `first` to node `last` of `source`."""

    def __init__(
        self, source: Brownian, span: tuple[float, float], steps: int, first: int, last: int
    ) -> None:
        self.span, self.steps, self.noises = span, steps, source.noises
        self._source, self._first, self._group = source, first, (last - first) // steps
        self._depth, self.key = source._depth, source._key

    def subdivided(self, parts: int) -> NoiseGrid:
        finer = replace(self._source, steps=self._source.steps * parts)
        last = self._first + self.steps * self._group
        return BrownianGrid(finer, self.span, self.steps * parts, self._first * parts, last * parts)

    def _positions(self, nodes: Array) -> Array:
        return (self._first + nodes * self._group) / 2.0**self._depth

    def _extra_depth(self, request: Request) -> int:
        if not len(request.pairs):  # W and H are exact on every level, so the coarsest serves.
            return -_twos(math.gcd(self._source.steps, self._first, self._group))
        return self._source._checked_halvings(request.order, -(-self._source.steps // self._group))

    def sub_steps(self, request: Request) -> int:
        return int(self._group * 2.0 ** self._extra_depth(request))

    def vectors_per_step(self, request: Request) -> int:
        is_direct = self.sub_steps(request) == 1  # Any moments then need no stored leaves.
        return request.width if is_direct else super().vectors_per_step(request)

    def _tree(self, request: Request, step: int) -> tuple[Tree, int]:
        """Return the tree whose leaves are the sub-steps, and the first leaf of a step."""
        source, extra, group = self._source, self._extra_depth(request), self.sub_steps(request)
        sampled = source.areas == "sampled"
        tree = Tree(*source._key, source._root_length, self._depth + extra, group, sampled)
        return tree, int(self._first * 2.0**extra) + step * group

    def integrals(self, request: Request, blocks: range, steps: range, stop: Array) -> Array:
        out = empty_blocks(len(blocks), len(steps), request.width)
        tree, first = self._tree(request, steps.start)
        d, room = self.noises, max(2 * LEAVES_AT_ONCE + 2, request.width)
        if d and tree.group == 1 and not len(request.pairs):
            node_integrals(tree, blocks.start, first, d, empty_blocks(2, room), out)
        elif d:
            work = empty_blocks(2 * d + 2 + len(request.pairs), room)
            brownian_integrals(
                tree, blocks.start, first, d, request.pairs, request.triples, work, stop, out
            )
        return out

    def add_moments(
        self, request: Request, blocks: range, steps: range, stop: Array, out: Array
    ) -> None:
        tree, first = self._tree(request, steps.start)
        if tree.group == 1:
            draw_moments(request, tree, blocks.start, first, out)
        else:
            super().add_moments(request, blocks, steps, stop, out)

    def provenance(self) -> Attributes:
        source = self._source
        return source._provenance(is_own=(source.t_span, source.steps) == (self.span, self.steps))


@lru_cache(16)  # Each tile asks for it.
def _key_of(seed: int, roots: int) -> tuple[int, int]:
    """Trees with other roots are other paths, so they share no numbers."""
    first, second = np.random.SeedSequence(seed, spawn_key=(roots,)).generate_state(2).tolist()
    return first, second


def _twos(number: int) -> int:
    """Return how often 2 divides `number`."""
    return (number & -number).bit_length() - 1
